"""Where a capture's scene is, from its cameras, seed points and photographs, wherever the world's origin lies."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import (
    Box,
    Capture,
    Frame,
    box_of,
    evenly_spaced,
    is_single_view,
    read_photograph,
)
from nerfstudio_relight.geometry.camera import View, look_at_point
from nerfstudio_relight.lighting.lights import PointLight

_MAX_SEED_POINTS = 2000
_MIN_SEEN_POINTS = 8
_SEED_PERCENTILES = (5, 50, 95)
_DEPTH_MARGIN = 1.5  # by which the axes may meet before or behind the seed points
_MIN_AXIS_SPREAD = math.sin(math.radians(2)) ** 2
_MIN_SHARE_IN_VIEW = 0.7  # of the cameras, that must see the point where their axes meet

_BOX_GRID_SIDE = 32
_BOX_SHARE_OF_VIEWS = 0.7  # of those that see the best seen point

_SWEEP_SIDE = 64  # pixels
_SWEEP_DEPTHS = 64
_SWEEP_PAIRS = 6
_MIN_OVERLAP = 0.3  # of a picture
_MAX_STEREO_FRAMES = 32
_STEREO_SIDE = 32  # pixels
_NEARLY_AS_GOOD = 1.25  # as a ratio of residuals


class SceneExtent(NamedTuple):
    """The part of the world that the photographs show."""

    centre: Float[Tensor, "3"]
    radius: float
    """About half the width of a picture there."""
    least_distance: float = 0.0
    """From a camera to what it sees, for cameras that stand inside the scene."""


def with_seed_depths(capture: Capture) -> Capture:
    """Tells each frame how far away the capture's seed points in its picture are."""
    if capture.points is None:
        return capture
    finite = capture.points[np.isfinite(capture.points).all(-1)]
    points = finite[:: len(finite) // _MAX_SEED_POINTS + 1].astype(np.float64)

    def with_depths(frame: Frame) -> Frame:
        right, up, back = ((points - frame.camera_position()) @ frame.camera_rotation()).T
        depths = -back
        camera = frame.intrinsics
        x = camera.fx * right + camera.cx * depths  # in units of the width, times the depth
        y = camera.cy * depths - camera.fy * up
        seen = depths[(x > 0) & (x < depths) & (y > 0) & (y < depths)]
        if len(seen) < _MIN_SEEN_POINTS:
            return frame
        return dataclasses.replace(frame, seed_depths=tuple(np.percentile(seen, _SEED_PERCENTILES).tolist()))

    return capture.with_each_frame(with_depths)


def axes_meet(views: list[View]) -> bool:
    """Whether the optical axes differ enough in direction for `look_at_point` to mean something."""
    axes = torch.stack([view.back for view in views]).double()
    mean_projector = torch.eye(3) - axes.T @ axes / len(axes)
    return float(torch.linalg.eigvalsh(mean_projector)[0]) > _MIN_AXIS_SPREAD


def scene_extent(frames: list[Frame]) -> SceneExtent:
    """Around the point where the cameras' axes meet; or, if they meet nowhere on the scene, at the scene's depth."""
    views = [frame.view() for frame in frames]
    seed_depths = [frame.seed_depths for frame in frames if frame.seed_depths]
    nearest, typical, farthest = np.median(seed_depths, 0).tolist() if seed_depths else (0, None, math.inf)
    if axes_meet(views):
        centre, radius = look_at_point(views)
        depths_in_view = [depth for view in views if (depth := _depth_in_view(view, centre)) is not None]
        is_seen = len(depths_in_view) >= _MIN_SHARE_IN_VIEW * len(views)
        if is_seen and nearest / _DEPTH_MARGIN < np.median(depths_in_view) < farthest * _DEPTH_MARGIN:
            return SceneExtent(centre, radius)

    depth = typical or (_single_view_depth(frames) if is_single_view(frames) else _stereo_depth(frames))
    targets = torch.stack([view.eye - depth * view.back for view in views])
    centre = targets.mean(0)
    half_width = np.median([depth * max(view.width / view.fx, view.height / view.fy) / 2 for view in views])
    spread = (targets - centre).norm(dim=-1).max()
    return SceneExtent(centre, float(half_width + spread), least_distance=depth)


def viewed_box(frames: list[Frame], centre: Float[Tensor, "3"], radius: float) -> Box:
    """Where the object must be: around the part of the scene's sphere that most of the pictures show."""
    steps = torch.linspace(-1, 1, _BOX_GRID_SIDE)
    offsets = torch.cartesian_prod(steps, steps, steps)
    points = centre + radius * offsets[offsets.norm(dim=-1) <= 1]
    view_counts = torch.zeros(len(points))
    for frame in frames:
        pixels, depths = frame.view().to_pixels(points)
        view_counts += (depths > 0) & ((pixels > 0) & (pixels < torch.tensor(frame.size))).all(-1)
    well_seen = points[view_counts >= _BOX_SHARE_OF_VIEWS * view_counts.max()].numpy()
    half_cell = radius / (_BOX_GRID_SIDE - 1)
    return box_of(np.concatenate([well_seen - half_cell, well_seen + half_cell]))


def _depth_in_view(view: View, point: Float[Tensor, "3"]) -> float | None:
    pixels, depths = view.to_pixels(point[None])
    x, y = pixels[0].tolist()
    is_in_view = depths[0] > 0 and 0 <= x <= view.width and 0 <= y <= view.height
    return float(depths[0]) if is_in_view else None


def _arbitrary_depth(view: View) -> float:
    """Where every depth explains the photographs equally well: the origin's, if it is in view."""
    distance = float(view.eye.norm())
    return _depth_in_view(view, torch.zeros(3)) or max(distance, 1.0)


def _reduced(frame: Frame, side: int) -> Frame:
    return frame.downscaled(max(1, max(frame.size) / side))


def _points_at_unit_depth(view: View) -> Float[Tensor, "P 3"]:
    """Each pixel's point at depth 1, as an offset from the eye."""
    rays = view.rays().flatten(0, 1)
    return rays / -(rays @ view.back)[:, None]


def _stereo_depth(frames: list[Frame]) -> float:
    """By a plane sweep: the depth at which pictures from neighbouring places agree best."""
    positions = torch.tensor([frame.camera_position() for frame in frames], dtype=torch.float64)
    pairs = []
    for index in evenly_spaced(range(len(frames)), _SWEEP_PAIRS):
        distances = (positions - positions[index]).norm(dim=-1)
        partner = int(distances.where(distances > 0, torch.inf).argmin())
        if distances[partner] > 0:
            pairs.append((_reduced(frames[index], _SWEEP_SIDE), _reduced(frames[partner], _SWEEP_SIDE)))
    if not pairs:  # a panorama
        return _arbitrary_depth(frames[0].view())

    baseline = np.median([math.dist(first.camera_position(), second.camera_position()) for first, second in pairs])
    view = pairs[0][0].view()
    disparities = np.geomspace((1 - _MIN_OVERLAP) * view.width, 0.25, _SWEEP_DEPTHS)  # in pixels
    depths = (baseline * view.fx / disparities).tolist()
    correlations = np.sum([_correlations(first, second, depths) for first, second in pairs], 0)
    return depths[int(correlations.argmax())]


def _correlations(first: Frame, second: Frame, depths: list[float]) -> list[float]:
    """Between two pictures, if the first shows a flat wall at each of the depths."""

    def pattern(frame: Frame) -> Float[Tensor, "H W"]:
        photograph = read_photograph(frame)
        return photograph.linear.mean(-1).sqrt() if photograph.coverage is None else photograph.coverage[..., 0]

    first_values = pattern(first).flatten()
    second_pattern = pattern(second)[None, None]
    first_view = first.view()
    second_view = second.view()
    offsets = _points_at_unit_depth(first_view)
    correlations = []
    for depth in depths:
        pixels, second_depths = second_view.to_pixels(first_view.eye + depth * offsets)
        grid = 2 * pixels / torch.tensor(second.size) - 1
        overlap = (grid.abs() < 1).all(-1) & (second_depths > 0)
        if overlap.float().mean() < _MIN_OVERLAP or overlap.sum() < 2:
            correlations.append(0.0)
            continue
        second_values = torch.nn.functional.grid_sample(
            second_pattern, grid[overlap][None, None], padding_mode="border", align_corners=False
        )
        values = torch.stack([first_values[overlap], second_values.flatten()])
        correlations.append(float(torch.corrcoef(values)[0, 1].nan_to_num()))
    return correlations


def _single_view_depth(frames: list[Frame]) -> float:
    """The depth at which point lights explain the shading best. Distant lights explain it at any depth."""
    view = frames[0].view()
    lit_frames = [frame for frame in frames if isinstance(frame.light, PointLight)]
    lit_frames = [_reduced(frame, _STEREO_SIDE) for frame in evenly_spaced(lit_frames, _MAX_STEREO_FRAMES)]
    lights = [frame.light for frame in lit_frames if isinstance(frame.light, PointLight)]
    if len({light.position for light in lights}) <= 3:  # a normal and an albedo fit any three
        return _arbitrary_depth(view)

    positions = torch.tensor([light.position for light in lights], dtype=torch.float64) - view.eye
    unit = float(positions.norm(dim=-1).median()) or float(positions.norm(dim=-1).max())
    intensities = torch.tensor([sum(light.intensity) for light in lights], dtype=torch.float64).clamp(min=1e-30)
    observed = torch.stack([read_photograph(frame).linear.sum(-1).flatten() for frame in lit_frames], -1) / intensities
    offsets = _points_at_unit_depth(lit_frames[0].view()).double()

    def residual_at(depth: float) -> float:
        return _lambertian_residual((positions - depth * offsets[:, None]) / unit, observed)

    best = min(np.geomspace(0.05 * unit, 20 * unit, _SWEEP_DEPTHS).tolist(), key=residual_at)
    best = min(np.geomspace(best / 1.1, best * 1.1, 17).tolist(), key=residual_at)
    # Shading gives the depth only roughly. So if the origin fits it too, the rig was measured from the object.
    origin_depth = _depth_in_view(view, torch.zeros(3))
    return origin_depth if origin_depth and residual_at(origin_depth) <= _NEARLY_AS_GOOD * residual_at(best) else best


def _lambertian_residual(to_lights: Float[Tensor, "P L 3"], observed: Float[Tensor, "P L"]) -> float:
    """How badly the best normal and albedo for each pixel explain its brightness under lights of equal intensity."""
    is_lit = observed > 0.2 * observed.mean(-1, keepdim=True)
    light_vectors = is_lit[..., None] * to_lights / to_lights.norm(dim=-1, keepdim=True).clamp(min=1e-6) ** 3
    targets = (is_lit * observed)[..., None]
    scaled_normals = torch.linalg.pinv(light_vectors.mT @ light_vectors, hermitian=True) @ (light_vectors.mT @ targets)
    return float((light_vectors @ scaled_normals - targets).abs().sum())
