"""A BiGS scene's first parameters, and what it remembers of its capture."""

import dataclasses
import math

import torch
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.lights import light_table, seen_from
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.framing import capture_info_of, evenly_spaced
from nerfstudio_relight.training.initialization import InitialPoints, initial_geometry

_Y1 = math.sqrt(3) * Y0
_BRIGHT_ALBEDO = 0.6


def capture_info_for(kind: type[OlatScene], frames: list[Frame], initial_points: InitialPoints) -> CaptureInfo:
    centre, radius = initial_points.bounds()
    lights = light_table(dict.fromkeys(frame.light for frame in frames if frame.light))
    gain = _bright_reflectance(frames, centre) / _BRIGHT_ALBEDO * (math.pi if kind is BigsScene else 1)
    return dataclasses.replace(
        capture_info_of(frames, centre, radius), lights=tuple(map(tuple, lights.tolist())), gain=gain
    )


def _bright_reflectance(frames: list[Frame], centre: Tensor) -> float:
    """Radiance over irradiance for a bright, well lit part of the object."""
    ratios = []
    for frame in evenly_spaced(frames, 24):
        irradiance = seen_from(centre, light_table([frame.light] if frame.light else []))[1].amax()
        values = read_photograph(frame).linear.amax(-1).flatten()
        if values.max() > 0 and irradiance > 0:
            lit = values[values > 0.002 * values.max()]
            ratios.append(lit.kthvalue(math.ceil(0.95 * len(lit))).values / irradiance)
    if not ratios:
        raise InputError(
            f"{frames[0].image.parent}: the images, or their lights, are all black. Check the masks and intensities."
        )
    return float(torch.stack(ratios).quantile(0.75))


def initial_parameters(
    kind: type[OlatScene], initial_points: InitialPoints, capture_info: CaptureInfo
) -> dict[str, Tensor]:
    count = len(initial_points.points)
    stored = {name: torch.zeros(count, *shape) for name, shape in kind.shapes.items()} | initial_geometry(
        initial_points
    )
    x, y, z = initial_points.normals.unbind(-1)
    on_surface = initial_points.normals.norm(dim=-1)
    # T_dir starts as the cosine on a surface, and as 0.5 in a volume.
    stored["direct"][:, 0] = -0.4 * on_surface / Y0
    stored["direct"][:, 1:4] = torch.stack([-y, z, -x], -1) * (0.8 / _Y1) + 1e-3 * torch.randn(count, 3)
    if initial_points.reflectance is not None:
        stored["albedo"] = (
            initial_points.reflectance / capture_info.gain * (math.pi if kind is BigsScene else 1)
        ).logit(0.02)
    if kind is BigsScene:
        stored["indirect"][..., 0] = 0.05 / Y0
        stored["highlight"] += torch.tensor([0.03, 0.03, 0.03, 0.2, 0.5]).logit()
        stored["scattering"][:, 4:12] = 0.3 * torch.randn(count, 8)  # a product of zeros would have no gradient
        stored["shadowing"] -= 1
    return stored
