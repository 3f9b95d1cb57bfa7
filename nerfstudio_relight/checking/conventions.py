"""Whether the axis conventions of a capture's cameras and lights agree with its photographs."""

import numpy as np
import scipy.ndimage
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, is_single_view, read_photograph
from nerfstudio_relight.dataparsers.extent import axes_meet, scene_extent
from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.geometry.camera import look_at_point
from nerfstudio_relight.geometry.photometric_stereo import MIN_NORMAL_Z, photometric_stereo
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.geometry.rotations import signed_permutations
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.records import LightTable

_MAX_CAMERAS = 200
_MIN_SHARE_LOOKING_AWAY = 0.8
_MAX_IMAGE_SIDE = 160  # pixels
_MIN_SAMPLES = 100  # with fewer points or pixels, the lights are not judged

# For many views.
_HULL_POINTS = 20_000
_MAX_HULL_FRAMES = 61
_SAMPLES_PER_FRAME = 300
_DEPTH_CELL_PIXELS = 4
_MIN_CORRELATION = 0.25
_MIN_CORRELATION_GAIN = 0.1  # over the lights as they are given

# For one view.
_MAX_STEREO_FRAMES = 48
_CLEARLY_LESS_CURL = 0.8  # as a ratio to the curl under the lights as they are given
_EQUAL_CURL = 1.001  # as a ratio


def camera_fault(frames: list[Frame]) -> str | None:
    """A message for the user if the cameras seem to be in OpenCV axes, and otherwise None."""
    views = [frame.view() for frame in evenly_spaced(frames, _MAX_CAMERAS)]
    if not axes_meet(views):
        return None
    centre, _ = look_at_point(views)
    looks_away = [float((centre - view.eye) @ view.back) > 0 for view in views]
    sees_seed_points = [frame.seed_depths is not None for frame in frames]  # as cameras do that look around a room
    if np.mean(looks_away) > _MIN_SHARE_LOOKING_AWAY and np.mean(sees_seed_points) < _MIN_SHARE_LOOKING_AWAY:
        return (
            "The cameras look away from the point where their axes meet, so they are probably in OpenCV axes (y down, "
            "looking along +z). Negate the second and third columns of each camera-to-world matrix."
        )
    return None


def light_fault(frames: list[Frame]) -> str | None:
    """A message for the user if some flip or swap of the lights' axes fits the shading better, and otherwise None."""
    reduced = [frame.downscaled(max(1, max(frame.size) / _MAX_IMAGE_SIDE)) for frame in frames]
    correction = _correction_for_one_view(reduced) if is_single_view(frames) else _correction_for_many_views(reduced)
    if correction is None or torch.equal(correction, torch.eye(3)):
        return None
    source_axes = correction.abs().argmax(-1).tolist()
    signs = correction.sum(-1).tolist()
    terms = ", ".join(("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(source_axes, signs))
    negated = " and ".join(name for name, sign in zip("xyz", signs) if sign < 0)
    what = f"have {negated} negated" if source_axes == [0, 1, 2] else "have their axes swapped"
    return f"The shading in the photographs says that the lights {what}. Replace each light's (x, y, z) by ({terms})."


def _correction_for_many_views(frames: list[Frame]) -> Float[Tensor, "3 3"] | None:
    """The change of the lights' axes under which n . l on the visual hull correlates best with the photographs."""
    hull = visual_hull_points(frames, _HULL_POINTS)
    sampled_frames = evenly_spaced(frames, _MAX_HULL_FRAMES)
    normals_by_frame, brightness_by_frame = zip(*(_shading_samples(hull, frame) for frame in sampled_frames))
    # Square roots stand in for gamma, so that highlights do not dominate.
    observed = torch.cat(brightness_by_frame).sqrt()
    if len(observed) < _MIN_SAMPLES:
        return None
    lights = light_table(frame.light for frame in sampled_frames if frame.light)
    centre, _ = hull.bounds()

    def correlation_under(correction: Tensor) -> float:
        corrected = LightTable.pack(lights.vector @ correction.T, lights.is_point, lights.colour, lights.spread)
        directions, _ = corrected.seen_from(centre)
        cosines = torch.cat([normals @ direction for normals, direction in zip(normals_by_frame, directions)])
        predicted = cosines.clamp(min=0).sqrt()
        return float(torch.corrcoef(torch.stack([predicted, observed]))[0, 1].nan_to_num())

    candidates = signed_permutations()
    correlations = [correlation_under(candidate) for candidate in candidates]
    as_given = correlations[0]
    if max(correlations) > max(as_given + _MIN_CORRELATION_GAIN, _MIN_CORRELATION):
        return candidates[int(np.argmax(correlations))]
    return None


def _shading_samples(hull: InitialPoints, frame: Frame) -> tuple[Float[Tensor, "S 3"], Float[Tensor, " S"]]:
    """The world normals and the linear brightness of some random points of the hull that the frame sees."""
    image = read_photograph(frame).linear.mean(-1)
    pixels, depths = frame.view().to_pixels(hull.points)
    width, height = frame.size
    x = pixels[:, 0].long().clamp(0, width - 1)
    y = pixels[:, 1].long().clamp(0, height - 1)
    cells = y // _DEPTH_CELL_PIXELS * _MAX_IMAGE_SIDE + x // _DEPTH_CELL_PIXELS
    depth_buffer = torch.full((_MAX_IMAGE_SIDE**2,), torch.inf).scatter_reduce(0, cells, depths, "amin")
    in_front = depths < depth_buffer[cells] + 3 * hull.size
    on_surface = hull.normals.norm(dim=-1) > 0.5
    visible = (on_surface & in_front).nonzero()[:, 0]
    chosen = visible[torch.randperm(len(visible))[:_SAMPLES_PER_FRAME]]
    return normalize(hull.normals[chosen], dim=-1), image[y[chosen], x[chosen]]


def _correction_for_one_view(frames: list[Frame]) -> Float[Tensor, "3 3"] | None:
    """The change of the lights' axes under which photometric stereo gives integrable normals.

    Every linear change of the lights fits one view equally well, but only the right one gives a surface's normals.
    """
    view = frames[0].view()
    frames = evenly_spaced(frames, _MAX_STEREO_FRAMES)
    centre = scene_extent(frames).centre
    directions, irradiance = light_table(frame.light for frame in frames if frame.light).seen_from(centre)
    camera_directions = directions @ view.rotation
    # Most lights must be on the camera's side of the object.
    z_sign = 1.0 if camera_directions[:, 2].median() > 0 else -1.0
    z_correction = torch.diag(torch.tensor([1, 1, z_sign]))

    ratios = torch.stack([read_photograph(frame).linear for frame in frames])
    ratios = ratios / irradiance.clamp(min=1e-12)[:, None, None]
    normals, _ = photometric_stereo(
        ratios.flatten(1, 2), camera_directions @ z_correction, towards_eye=torch.tensor([0, 0, 1.0])
    )
    lit = ratios.amax((0, 3)) > 0.01 * ratios.mean()
    xy_correction = _most_integrable(normals.view(*ratios.shape[1:]).numpy(), lit.numpy())
    if xy_correction is None:
        return None
    return (view.rotation @ xy_correction @ z_correction @ view.rotation.T).round()


def _most_integrable(normals: Float[np.ndarray, "H W 3"], lit: Bool[np.ndarray, "H W"]) -> Float[Tensor, "3 3"] | None:
    """The flip or swap of camera x and y that leaves the least curl in the slopes; the identity if that is unclear."""
    interior = scipy.ndimage.binary_erosion(lit, iterations=3)
    if interior.sum() < _MIN_SAMPLES:
        return None
    slopes = normals[..., :2] / normals[..., 2:].clip(min=MIN_NORMAL_Z)
    slopes = scipy.ndimage.gaussian_filter(slopes, sigma=(1, 1, 0))
    change_down, change_across = (change[interior] for change in np.gradient(slopes, axis=(0, 1)))

    candidates = [matrix for matrix in signed_permutations() if matrix[2, 2] == 1]
    curls = []
    convexities = []
    for candidate in candidates:
        new_x, new_y = candidate[:2, :2].numpy()
        curls.append(np.abs(change_across @ new_y + change_down @ new_x).mean())
        convexities.append((change_across @ new_x - change_down @ new_y).mean())
    # A dent under mirrored lights looks like a bump and has the same curl, so the convex one of the pair is taken.
    has_least_curl = np.array(curls) < _EQUAL_CURL * min(curls)
    best = int(np.where(has_least_curl, np.array(convexities), -np.inf).argmax())

    curl_as_given = curls[0]
    clearly_better = curls[best] < _CLEARLY_LESS_CURL * curl_as_given
    # Only an object whose whole silhouette is in the picture is sure to be convex overall.
    has_silhouette = not lit[[0, -1]].any() and not lit[:, [0, -1]].any()
    decided_by_convexity = has_silhouette and curl_as_given < _EQUAL_CURL * curls[best]
    return candidates[best] if clearly_better or decided_by_convexity else torch.eye(3)
