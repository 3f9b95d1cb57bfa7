"""A PRTGS scene's first parameters."""

import math

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, is_single_view, read_photograph
from nerfstudio_relight.dataparsers.extent import SceneExtent, scene_extent
from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.methods.prtgs.start_from import StartingSplats
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import neighbours, seen_normals
from nerfstudio_relight.training.framing import capture_info_of
from nerfstudio_relight.training.initialization import initial_geometry

_INITIAL_ROUGHNESS = 0.5
_INITIAL_METALLIC = 0.1
_MOST_SAMPLED_FRAMES = 32
_LEAST_SHARE_IN_BOUNDS = 0.02  # of given splats; with fewer, they must be in another frame


def check_several_views(frames: list[Frame]) -> None:
    """Raises InputError for a capture from one place, whose geometry PRTGS cannot find."""
    if is_single_view(frames):
        raise InputError(
            f"{frames[0].image.parent}: all the photographs are from one place. For one view, use ns-train bigs."
        )


def initial_scene(
    frames: list[Frame],
    *,
    sparse_points: np.ndarray | None,
    start_from: StartingSplats | None,
    budget: int,
    object_only: bool,
) -> tuple[dict[str, Tensor], CaptureInfo]:
    """The stored parameters of the first splats, and what the scene remembers of its capture.

    Args:
        frames: The training frames.
        sparse_points: [P, 3] world points from structure from motion, if the capture has them.
        start_from: Splats that are used in place of new ones.
        budget: The number of splats to grow to. New splats start at a third of it.
        object_only: Whether the photographs have no background, so that the visual hull bounds the scene.
    """
    views = [frame.view() for frame in evenly_spaced(frames, _MOST_SAMPLED_FRAMES)]
    count = budget // 3
    if object_only:
        hull = visual_hull_points(frames, count)
        centre, radius = hull.bounds()
        capture_info = capture_info_of(frames, centre, radius)
        plain_splats = initial_geometry(hull) | {"colours": torch.full_like(hull.points, 0.3)}
        normals = hull.normals
    else:
        extent = scene_extent(evenly_spaced(frames, _MOST_SAMPLED_FRAMES))
        capture_info = capture_info_of(frames, extent.centre, extent.radius)
        plain_splats = _splats_with_background(frames, sparse_points, extent, count)
        mean_eye = torch.stack([view.eye for view in views]).mean(0)
        normals = normalize(mean_eye - plain_splats["means"], dim=-1)

    if start_from is not None:
        plain_splats = start_from.parameters
        share_in_bounds = _within_bounds(plain_splats["means"], capture_info).float().mean()
        if share_in_bounds < _LEAST_SHARE_IN_BOUNDS:
            raise InputError(
                f"{start_from.path}: its splats are not where the cameras look. "
                "Give the run, or a .ply in the capture's frame."
            )
        splats = Splats.of(plain_splats, capture_info.centre, capture_info.radius)
        up = up_frame(capture_info.up)[2]
        normals = seen_normals(splats, views, up)

    jittered_normals = normals + 0.05 * torch.randn_like(normals)
    return with_materials(plain_splats, jittered_normals, _INITIAL_ROUGHNESS, _INITIAL_METALLIC), capture_info


def _splats_with_background(
    frames: list[Frame], sparse_points: np.ndarray | None, extent: SceneExtent, count: int
) -> dict[str, Tensor]:
    """About `count` round splats: up to three quarters at the sparse points, and the rest along random pixels' rays."""
    known = torch.zeros(0, 3) if sparse_points is None else torch.tensor(sparse_points, dtype=torch.float32)
    known = known[known.isfinite().all(-1)]
    known = known[torch.randperm(len(known))[: count * 3 // 4]]
    position_chunks = [known]
    colour_chunks = [torch.full_like(known, 0.2)]

    sampled_frames = evenly_spaced(frames, _MOST_SAMPLED_FRAMES)
    count_per_frame = math.ceil((count - len(known)) / len(sampled_frames))
    for frame in sampled_frames:
        view = frame.view()
        pixels = torch.randint(view.width * view.height, (count_per_frame,))
        directions = view.rays().flatten(0, 1)[pixels]
        distance = (view.eye - extent.centre).norm().clamp(min=extent.least_distance)
        distance_factors = torch.exp(0.1 + 0.25 * torch.randn(count_per_frame, 1))
        position_chunks.append(view.eye + directions * distance * distance_factors)
        colour_chunks.append(read_photograph(frame).linear.flatten(0, 1)[pixels])

    means = torch.cat(position_chunks)
    to_neighbours = means[neighbours(means, 3)] - means[:, None]
    spacing = to_neighbours.norm(dim=-1).mean(-1, keepdim=True)
    sizes = (0.6 * spacing).clamp(1e-4 * extent.radius, 0.3 * extent.radius)
    return {
        "means": means,
        "scales": sizes.log().repeat(1, 3),
        "quats": torch.randn(len(means), 4),
        "opacities": torch.full((len(means), 1), -2.0),
        "colours": torch.cat(colour_chunks),
    }


def belongs_to_object(
    means: Float[Tensor, "N 3"], crop_box: tuple[float, ...] | None, capture_info: CaptureInfo, *, object_only: bool
) -> Bool[Tensor, " N"]:
    """Which splats are the object's, and so block light.

    They are those in `crop_box`, which is a lowest and a highest corner in the capture's own frame. Without a box they
    are all the splats if `object_only`, and otherwise those in the capture's bounding sphere.
    """
    if crop_box is None:
        return _within_bounds(means, capture_info) | object_only
    positions = means.double() + means.new_tensor(capture_info.origin, dtype=torch.float64)
    lowest = positions.new_tensor(crop_box[:3])
    highest = positions.new_tensor(crop_box[3:])
    return ((positions >= lowest) & (positions <= highest)).all(-1)


def _within_bounds(means: Float[Tensor, "N 3"], capture_info: CaptureInfo) -> Bool[Tensor, " N"]:
    distances = (means - means.new_tensor(capture_info.centre)).norm(dim=-1)
    return distances < capture_info.radius
