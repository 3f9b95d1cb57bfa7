"""A PRTGS scene's first parameters."""

import dataclasses
import math

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Box, Frame, evenly_spaced, is_single_view, read_photograph
from nerfstudio_relight.dataparsers.extent import scene_extent, viewed_box
from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.rotations import quaternions_from_z_to
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.methods.prtgs.start_from import StartingSplats
from nerfstudio_relight.methods.prtgs.surroundings import Surroundings
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import neighbours, seen_normals
from nerfstudio_relight.training.framing import capture_info_of, framed_on
from nerfstudio_relight.training.initialization import initial_geometry
from nerfstudio_relight.training.stereo import GreyPicture, offsets_at_unit_depth, stereo_partners, swept_points

_INITIAL_ROUGHNESS = 0.5
_INITIAL_METALLIC = 0.1
_MOST_SAMPLED_FRAMES = 32
_LEAST_SHARE_IN_BOUNDS = 0.02  # of given splats; with fewer, they must be in another frame

# For photographs with a background.
_STEREO_SIDE = 240  # in pixels
_SWEPT_DEPTHS = (0.35, 4.0)  # in units of a camera's distance to the scene
_MOST_SWEPT_PIXELS = 600  # of one photograph
_LEAST_CORRELATION = 0.7
_MOST_DOME_SPLATS = 1200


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
    object_box: Box | None,
    count: int,
    object_only: bool,
) -> tuple[dict[str, Tensor], CaptureInfo]:
    """The stored parameters of the first splats, and what the scene remembers of its capture.

    Args:
        frames: The training frames.
        sparse_points: [P, 3] world points from structure from motion, if the capture has them.
        start_from: Splats that are used in place of new ones.
        object_box: Where the object is, in the scene's frame, if the capture or the user says.
        count: About how many new splats there are.
        object_only: Whether the photographs have no background, so that the visual hull bounds the scene.
    """
    views = [frame.view() for frame in evenly_spaced(frames, _MOST_SAMPLED_FRAMES)]
    if object_only:
        hull = visual_hull_points(frames, count)
        centre, radius = hull.bounds()
        capture_info = capture_info_of(frames, centre, radius)
        plain_splats = initial_geometry(hull) | {"colours": torch.full_like(hull.points, 0.3)}
        normals = hull.normals
    else:
        extent = scene_extent(evenly_spaced(frames, _MOST_SAMPLED_FRAMES))
        capture_info = capture_info_of(frames, extent.centre, extent.radius)
        if object_box is not None:
            lowest, highest = torch.tensor(object_box).float().view(2, 3)
            capture_info = capture_info_of(frames, (lowest + highest) / 2, float((highest - lowest).norm()) / 2)
        surroundings = surroundings_of(frames, capture_info, object_box)
        capture_info = dataclasses.replace(framed_on(surroundings.box, frames, capture_info), auto_exposure=True)
        plain_splats = _splats_with_background(frames, sparse_points, surroundings, extent.least_distance, count)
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


def surroundings_of(frames: list[Frame], capture_info: CaptureInfo, object_box: Box | None) -> Surroundings:
    """Those of photographs with a background. Without `object_box`, the object is what most of them show."""
    sampled_frames = evenly_spaced(frames, _MOST_SAMPLED_FRAMES)
    box = object_box or viewed_box(sampled_frames, torch.tensor(capture_info.centre), capture_info.radius)
    return Surroundings.of(frames, capture_info, box)


def _splats_with_background(
    frames: list[Frame], sparse_points: np.ndarray | None, surroundings: Surroundings, least_distance: float, count: int
) -> dict[str, Tensor]:
    """About `count` splats: the dome, up to half at the sparse points, and the rest on the rays of random pixels."""
    dome_count = min(count // 8, _MOST_DOME_SPLATS)
    known = torch.zeros(0, 3) if sparse_points is None else torch.tensor(sparse_points, dtype=torch.float32)
    known = known[known.isfinite().all(-1)]
    known = known[torch.randperm(len(known))[: count // 2]]
    on_rays, colours = _points_on_rays(frames, surroundings.centre, least_distance, count - dome_count - len(known))
    mean_colour = colours.mean(0)

    means = torch.cat([known, on_rays])
    to_neighbours = means[neighbours(means, 3)] - means[:, None]
    spacing = to_neighbours.norm(dim=-1).mean(-1, keepdim=True)
    distances = surroundings.camera_distances(means)
    sizes = (0.6 * spacing).clamp(1e-4 * distances, 0.05 * distances)
    round_splats = {
        "means": means,
        "scales": sizes.log().repeat(1, 3),
        "quats": torch.randn(len(means), 4),
        "opacities": torch.full((len(means), 1), -2.0),
        "colours": torch.cat([mean_colour.expand_as(known), colours]),
    }
    dome = _dome(surroundings, mean_colour, dome_count)
    return {name: torch.cat([values, dome[name]]) for name, values in round_splats.items()}


def _points_on_rays(
    frames: list[Frame], centre: Float[Tensor, "3"], least_distance: float, count: int
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, "N 3"]]:
    """World points and linear colours of random pixels. A depth that stereo cannot find is drawn near the centre's."""
    sampled_frames = evenly_spaced(frames, _MOST_SAMPLED_FRAMES)
    small_frames = [frame.downscaled(max(1, max(frame.size) / _STEREO_SIDE)) for frame in sampled_frames]
    images = [read_photograph(frame).linear for frame in small_frames]
    pictures = [GreyPicture(frame.view(), image.mean(-1).relu().sqrt()) for frame, image in zip(small_frames, images)]
    count_per_frame = math.ceil(count / len(pictures))
    nearest, farthest = _SWEPT_DEPTHS
    point_chunks = []
    colour_chunks = []
    for picture, image in zip(pictures, images):
        view = picture.view
        columns = torch.randint(view.width, (count_per_frame,))
        rows = torch.randint(view.height, (count_per_frame,))
        pixels = torch.stack([columns, rows], -1) + torch.rand(count_per_frame, 2)
        distance = max(float((view.eye - centre).norm()), least_distance)
        guessed_depths = distance * torch.exp(0.1 + 0.25 * torch.randn(count_per_frame, 1))
        points = view.eye + guessed_depths * offsets_at_unit_depth(view, pixels)

        partners = stereo_partners(picture, pictures, centre)
        swept_pixels = pixels[:_MOST_SWEPT_PIXELS]
        swept, correlations = swept_points(picture, partners, swept_pixels, nearest * distance, farthest * distance)
        found = (correlations > _LEAST_CORRELATION).nonzero()[:, 0]
        points[found] = swept[found]
        point_chunks.append(points)
        colour_chunks.append(image[rows, columns])
    return torch.cat(point_chunks), torch.cat(colour_chunks)


def _dome(surroundings: Surroundings, colour: Float[Tensor, "3"], count: int) -> dict[str, Tensor]:
    """Opaque discs of one linear colour, all around the scene."""
    directions = fibonacci_directions(count)
    spacing = surroundings.dome_radius * math.sqrt(4 * math.pi / count)
    return {
        "means": surroundings.centre + surroundings.dome_radius * directions,
        "scales": (spacing * torch.tensor([0.7, 0.7, 0.07])).log().expand(count, 3),
        "quats": quaternions_from_z_to(directions),
        "opacities": torch.full((count, 1), 4.0),
        "colours": colour.expand(count, 3),
    }


def _within_bounds(means: Float[Tensor, "N 3"], capture_info: CaptureInfo) -> Bool[Tensor, " N"]:
    distances = (means - means.new_tensor(capture_info.centre)).norm(dim=-1)
    return distances < capture_info.radius
