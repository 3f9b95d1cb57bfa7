"""A PRTGS scene's first parameters."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import neighbours, seen_normals
from nerfstudio_relight.training.framing import capture_info_of, evenly_spaced, is_single_view, looked_at, view_of
from nerfstudio_relight.training.initialization import initial_geometry, stands_alone, visual_hull_points

_ROUGHNESS, _METALLIC = 0.5, 0.1


def initial_scene(
    frames: list[Frame], points: np.ndarray | None, start_from: Path | None, budget: int
) -> tuple[dict[str, Tensor], CaptureInfo, bool]:
    """Also whether the object stands alone, with no background."""
    if is_single_view(frames):
        raise InputError(
            f"{frames[0].image.parent}: all the photographs are from one place. For one view, use ns-train bigs."
        )
    alone = stands_alone(frames)
    views = [view_of(frame) for frame in evenly_spaced(frames, 32)]
    if alone:
        initial_points = visual_hull_points(frames, budget // 3)
        capture_info = capture_info_of(frames, *initial_points.bounds())
        plain, normals = (
            initial_geometry(initial_points) | {"colours": torch.full_like(initial_points.points, 0.3)},
            initial_points.normals,
        )
    else:
        capture_info = capture_info_of(frames, *looked_at(views))
        plain = _with_background(frames, points, capture_info, budget // 3)
        normals = normalize(torch.stack([view.eye for view in views]).mean(0) - plain["means"], dim=-1)
    if start_from is not None:
        plain = read_plain_splats(start_from)
        if (
            (plain["means"] - torch.tensor(capture_info.centre)).norm(dim=-1) < capture_info.radius
        ).float().mean() < 0.02:
            raise InputError(
                f"{start_from}: its splats are not where the cameras look. "
                "Give the run, or a .ply in the capture's frame."
            )
        normals = seen_normals(
            Splats.of(plain, capture_info.centre, capture_info.radius), views, up_frame(capture_info.up)[2]
        )
    return with_materials(plain, normals + 0.05 * torch.randn_like(normals), _ROUGHNESS, _METALLIC), capture_info, alone


def _with_background(
    frames: list[Frame], points: np.ndarray | None, capture_info: CaptureInfo, count: int
) -> dict[str, Tensor]:
    """The capture's sparse points, and for the rest, points along random rays, in their pixels' colours."""
    known = torch.zeros(0, 3) if points is None else torch.tensor(points, dtype=torch.float32)
    known = known[known.isfinite().all(-1)]
    known = known[torch.randperm(len(known))[: count * 3 // 4]]
    means, colours, used = [known], [torch.full_like(known, 0.2)], evenly_spaced(frames, 32)
    for frame in used:
        view: View = view_of(frame)
        pixels = torch.randint(view.width * view.height, (math.ceil((count - len(known)) / len(used)),))
        distance = (view.eye - torch.tensor(capture_info.centre)).norm()
        means.append(
            view.eye
            + view.rays().flatten(0, 1)[pixels] * distance * torch.exp(0.1 + 0.25 * torch.randn(len(pixels), 1))
        )
        colours.append(read_photograph(frame).linear.flatten(0, 1)[pixels])
    means_, ones = torch.cat(means), torch.ones(sum(map(len, means)), 1)
    spacing = (means_[neighbours(means_, 3)] - means_[:, None]).norm(dim=-1).mean(-1, keepdim=True)
    scales = (0.6 * spacing).clamp(1e-4 * capture_info.radius, 0.3 * capture_info.radius).log().repeat(1, 3)
    return {
        "means": means_,
        "scales": scales,
        "quats": torch.randn(len(ones), 4),
        "opacities": -2 * ones,
        "colours": torch.cat(colours),
    }


def inside_box(means: Tensor, box: tuple[float, ...] | None, capture_info: CaptureInfo, alone: bool) -> Tensor:
    """Which splats belong to the object, and so block light."""
    if box is not None:
        means = means.double() + means.new_tensor(capture_info.origin, dtype=torch.float64)
        return ((means >= means.new_tensor(box[:3])) & (means <= means.new_tensor(box[3:]))).all(-1)
    return ((means - means.new_tensor(capture_info.centre)).norm(dim=-1) < capture_info.radius) | alone
