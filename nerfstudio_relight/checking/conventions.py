"""Whether a capture's cameras and lights agree with its photographs."""

import itertools

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.lighting.lights import light_table, seen_from
from nerfstudio_relight.training.framing import evenly_spaced, is_single_view, looked_at, view_of
from nerfstudio_relight.training.initialization import photometric_stereo, visual_hull_points

_SIDE = 160
_SIGNED_PERMUTATIONS = [
    torch.eye(3)[list(order)] * torch.tensor(signs)[:, None]
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def camera_fault(frames: list[Frame]) -> str | None:
    if is_single_view(frames):
        return None
    views = [view_of(frame) for frame in evenly_spaced(frames, 200)]
    centre, _ = looked_at(views)
    if np.mean([float(view.to_pixels(centre[None])[1]) < 0 for view in views]) > 0.8:
        return (
            "The cameras look away from the point where their axes meet, so they are probably in OpenCV axes (y down, "
            "looking along +z). Negate the second and third columns of each camera-to-world matrix."
        )
    return None


def light_fault(frames: list[Frame]) -> str | None:
    """Tries every flip and swap of the lights' axes."""
    small = [frame.downscaled(max(1, max(frame.size) / _SIDE)) for frame in frames]
    cure = _cure_for_one_view(small) if is_single_view(frames) else _cure_for_many_views(small)
    if cure is None or torch.equal(cure, torch.eye(3)):
        return None
    taken, signs = cure.abs().argmax(-1).tolist(), cure.sum(-1).tolist()
    terms = ", ".join("-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(taken, signs))
    negated = " and ".join(name for name, sign in zip("xyz", signs) if sign < 0)
    what = f"have {negated} negated" if taken == [0, 1, 2] else "have their axes swapped"
    return f"The shading in the photographs says that the lights {what}. Replace each light's (x, y, z) by ({terms})."


def _cure_for_many_views(frames: list[Frame]) -> Tensor | None:
    """The one under which the visual hull's cosines best follow the brightness."""
    hull, grey, normals, tables = visual_hull_points(frames, 20_000), [], [], []
    outside = hull.normals.norm(dim=-1) > 0.5
    for frame in evenly_spaced(frames, 61):
        view, image = view_of(frame), read_photograph(frame).linear.mean(-1)
        pixels, depths = view.to_pixels(hull.points)
        x, y = (pixels[:, axis].long().clamp(0, side - 1) for axis, side in enumerate(frame.size))
        cells = y // 4 * _SIDE + x // 4
        nearest = torch.full((_SIDE**2,), torch.inf).scatter_reduce(0, cells, depths, "amin")[cells]
        shown = (outside & (depths < nearest + 3 * hull.size)).nonzero()[:, 0]
        shown = shown[torch.randperm(len(shown))[:300]]
        grey.append(image[y[shown], x[shown]].sqrt())
        normals.append(normalize(hull.normals[shown], dim=-1))
        tables.append(light_table([frame.light] if frame.light else []))
    if sum(map(len, grey)) < 100:
        return None
    table, centre, scores = torch.cat(tables), hull.bounds()[0], []
    for cure in _SIGNED_PERMUTATIONS:
        directions = seen_from(centre, torch.cat([table[:, :3] @ cure.T, table[:, 3:]], -1))[0]
        cosines = torch.cat([each @ direction for each, direction in zip(normals, directions)]).clamp(min=0)
        scores.append(float(torch.corrcoef(torch.stack([cosines.sqrt(), torch.cat(grey)]))[0, 1].nan_to_num()))
    return _SIGNED_PERMUTATIONS[int(np.argmax(scores))] if max(scores) > max(scores[0] + 0.1, 0.25) else None


def _cure_for_one_view(frames: list[Frame]) -> Tensor | None:
    """Any linear change of the lights fits one view equally, but only the right one gives normals that are a
    surface's."""
    frames, axes = evenly_spaced(frames, 48), view_of(frames[0]).camera_to_world[:, :3]
    directions, irradiance = seen_from(
        looked_at([view_of(frames[0])])[0], light_table(frame.light for frame in frames if frame.light)
    )
    forwards = torch.diag(torch.tensor([1, 1, 1.0 if (directions @ axes)[:, 2].median() > 0 else -1.0]))
    ratios = (
        torch.stack([read_photograph(frame).linear for frame in frames]) / irradiance.clamp(min=1e-12)[:, None, None]
    )
    normals = (
        photometric_stereo(ratios.flatten(1, 2), directions @ axes @ forwards, torch.tensor([0, 0, 1.0]))[0]
        .view(*ratios.shape[1:])
        .numpy()
    )
    lit = (ratios.amax((0, 3)) > 0.01 * ratios.mean()).numpy()
    inner = scipy.ndimage.binary_erosion(lit, iterations=3)
    if inner.sum() < 100:
        return None
    slopes = scipy.ndimage.gaussian_filter(normals[..., :2] / normals[..., 2:].clip(min=0.3), (1, 1, 0))
    down, across = (change[inner] for change in np.gradient(slopes, axis=(0, 1)))
    in_plane = [cure for cure in _SIGNED_PERMUTATIONS if cure[2, 2] == 1]
    curls = np.array([np.abs(across @ cure[1, :2].numpy() + down @ cure[0, :2].numpy()).mean() for cure in in_plane])
    # A dent under mirrored lights looks like a bump, so of such a pair the bulging one is taken.
    bulges = np.array([(across @ cure[0, :2].numpy() - down @ cure[1, :2].numpy()).mean() for cure in in_plane])
    best = int(np.where(curls < 1.001 * curls.min(), bulges, -np.inf).argmax())
    has_outline = not lit[[0, -1]].any() and not lit[:, [0, -1]].any()
    clear = curls[best] < 0.8 * curls[0] or (has_outline and curls[0] < 1.001 * curls[best])
    return (axes @ (in_plane[best] if clear else torch.eye(3)) @ forwards @ axes.T).round()
