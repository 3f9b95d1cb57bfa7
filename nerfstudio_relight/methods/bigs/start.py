"""A BiGS scene's first parameters, and what it remembers of its capture."""

import math
import typing

import torch
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.lighting.lights import light_table, seen_from
from nerfstudio_relight.methods.seeding import Seeds, is_single_view, spread_over, view_of
from nerfstudio_relight.scenes.bigs import BigsScene
from nerfstudio_relight.scenes.olat import OlatScene
from nerfstudio_relight.scenes.scene import Setting

_Y0, _Y1 = 0.28209479, 0.48860251
_BRIGHT_ALBEDO = 0.6
_PIXEL_SCALE, _IND0, _LEAK = 0.35, 0.05, 3


def setting_for(kind: type[OlatScene], frames: list[Frame], seeds: Seeds) -> Setting:
    centre = (seeds.points.amin(0) + seeds.points.amax(0)) / 2
    radius = 1.1 * float((seeds.points - centre).norm(dim=-1).max()) + seeds.spacing
    lights = light_table(dict.fromkeys(frame.light for frame in frames if frame.light))
    gain = _bright_reflectance(frames, centre) / _BRIGHT_ALBEDO * (math.pi if kind is BigsScene else 1)
    shown = [frames[0] if is_single_view(frames) else _three_quarter_view(frames), *spread_over(frames, 96)]
    views = tuple(dict.fromkeys(view_of(frame).numbers() for frame in shown))
    return Setting(tuple(centre.tolist()), radius, _up_axis(frames), views, tuple(map(tuple, lights.tolist())), gain)


def _mean_up(frames: list[Frame]) -> Tensor:
    return (
        torch.tensor([frame.camera_to_world for frame in frames], dtype=torch.float32).view(-1, 3, 4)[:, :, 1].mean(0)
    )


def _up_axis(frames: list[Frame]) -> UpAxis:
    if is_single_view(frames):
        return "+z"  # towards the camera, as for an object that lies under a dome of lights
    up = _mean_up(frames)
    axis = int(up.abs().argmax())
    return typing.cast(UpAxis, ("+" if up[axis] > 0 else "-") + "xyz"[axis])


def _three_quarter_view(frames: list[Frame]) -> Frame:
    """The camera that looks down by nearest to 25 degrees."""
    backs = torch.tensor([frame.camera_to_world[2::4] for frame in frames], dtype=torch.float32)
    return frames[int((backs @ normalize(_mean_up(frames), dim=0) - math.sin(math.radians(25))).abs().argmin())]


def _bright_reflectance(frames: list[Frame], centre: Tensor) -> float:
    """Radiance over irradiance for a bright, well lit part of the object."""
    ratios = []
    for frame in spread_over(frames, 24):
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


def first_parameters(kind: type[OlatScene], seeds: Seeds, setting: Setting) -> dict[str, Tensor]:
    count = len(seeds.points)
    stored = {name: torch.zeros(count, *shape) for name, shape in kind.shapes.items()}
    x, y, z = seeds.normals.unbind(-1)
    on_surface = seeds.normals.norm(dim=-1)
    stored["means"] = seeds.points.clone()
    stored["opacities"] += math.log(seeds.opacity / (1 - seeds.opacity))
    stored["scales"] += math.log((0.7 if seeds.reflectance is None else _PIXEL_SCALE) * seeds.spacing)
    stored["scales"][:, 2] -= on_surface
    stored["quats"] = normalize(
        torch.stack([on_surface + z + 1e-4, -y, x, torch.zeros_like(x)], -1), dim=-1
    )  # +z to the normal
    # T_dir starts as the cosine on a surface, and as 0.5 in a volume.
    stored["direct"][:, 0] = -0.4 * on_surface / _Y0
    stored["direct"][:, 1:4] = torch.stack([-y, z, -x], -1) * (0.8 / _Y1) + 1e-3 * torch.randn(count, 3)
    if seeds.reflectance is not None:
        stored["albedo"] = (seeds.reflectance / setting.gain * (math.pi if kind is BigsScene else 1)).logit(0.02)
    if kind is BigsScene:
        stored["indirect"][..., 0] = _IND0 / _Y0
        stored["highlight"] += torch.tensor([0.03, 0.03, 0.03, 0.2, 0.5]).logit()
        stored["scattering"][:, 4:12] = 0.3 * torch.randn(count, 8)  # a product of zeros would have no gradient
        stored["shadowing"] -= _LEAK
    return stored
