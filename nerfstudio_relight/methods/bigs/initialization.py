"""A BiGS scene's first parameters, and what it remembers of its capture."""

import dataclasses
import math

import torch
from scipy.special import logit
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, is_single_view, read_photograph
from nerfstudio_relight.dataparsers.visual_hull import visual_hull_points
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.records import Highlight, Scattering, SplatMaterials
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.probes import PROBE_FUNCTIONS, probe_counts
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.training.framing import capture_info_of
from nerfstudio_relight.training.initialization import initial_geometry, photometric_stereo_points

_Y1 = math.sqrt(3) * Y0  # the factor of SH band 1
_BRIGHT_ALBEDO = 0.6  # what a bright part of the object is taken to have
_MOST_SAMPLED_FRAMES = 24
_BLACK_LEVEL = 0.002  # of a photograph's brightest pixel


def initial_points_for(frames: list[Frame], budget: int) -> InitialPoints:
    """Where the splats start: all of them on a single view's relief, or else a third of them in the visual hull."""
    if is_single_view(frames):
        return photometric_stereo_points(frames, budget)
    return visual_hull_points(frames, budget // 3)


def capture_info_for(kind: type[OlatScene], frames: list[Frame], initial_points: InitialPoints) -> CaptureInfo:
    """The capture's bounds and views, its distinct lights, and the gain that brings its albedo to order 1."""
    centre, radius = initial_points.bounds()
    distinct_lights = dict.fromkeys(frame.light for frame in frames if frame.light)
    lights = light_table(distinct_lights)
    gain = _bright_reflectance(frames, centre) / _BRIGHT_ALBEDO * _albedo_per_reflectance(kind)
    return dataclasses.replace(capture_info_of(frames, centre, radius), lights=lights.rows(), gain=gain)


def _albedo_per_reflectance(kind: type[OlatScene]) -> float:
    """Our diffuse term is albedo / pi, and the paper's is the albedo itself."""
    return 1 if kind is BigsPaperScene else math.pi


def _bright_reflectance(frames: list[Frame], centre: Tensor) -> float:
    """Radiance over irradiance for a bright, well lit part of the object."""
    reflectances = []
    for frame in evenly_spaced(frames, _MOST_SAMPLED_FRAMES):
        light = light_table([frame.light] if frame.light else [])
        _, rgb_irradiance = light.seen_from(centre)
        irradiance = rgb_irradiance.amax()
        radiances = read_photograph(frame).linear.amax(-1).flatten()
        if radiances.max() > 0 and irradiance > 0:
            lit = radiances[radiances > _BLACK_LEVEL * radiances.max()]
            percentile_95 = lit.kthvalue(math.ceil(0.95 * len(lit))).values
            reflectances.append(percentile_95 / irradiance)
    if not reflectances:
        raise InputError(
            f"{frames[0].image.parent}: the images, or their lights, are all black. Check the masks and intensities."
        )
    return float(torch.stack(reflectances).quantile(0.75))


def initial_parameters(
    kind: type[OlatScene], initial_points: InitialPoints, capture_info: CaptureInfo
) -> dict[str, Tensor]:
    """The stored parameters, [N, *shape] for each of `kind.shapes`, of one matt splat at each point."""
    count = len(initial_points.points)
    parameters = {name: torch.zeros(count, *shape) for name, shape in kind.shapes.items()}
    parameters |= initial_geometry(initial_points)

    # T_dir, which is 0.5 + SH, starts as 0.1 + 0.8 cos on a surface and as 0.5 in a volume.
    on_surface = initial_points.normals.norm(dim=-1)
    x, y, z = initial_points.normals.unbind(-1)
    normals_in_band_1 = torch.stack([-y, z, -x], -1)
    parameters["direct"][:, 0] = -0.4 * on_surface / Y0
    parameters["direct"][:, 1:4] = normals_in_band_1 * (0.8 / _Y1) + 1e-3 * torch.randn(count, 3)

    if initial_points.reflectance is not None:
        albedo = initial_points.reflectance / capture_info.gain * _albedo_per_reflectance(kind)
        parameters["albedo"] = albedo.logit(eps=0.02)
    if kind is BigsScene:
        parameters["indirect"][..., 0] = 0.05 / Y0
        parameters["highlight"] += _faint_highlight().packed.logit()
        # Scattering multiplies two of these factors, so zeros would get no gradient.
        factor = Scattering(parameters["scattering"]).factor
        factor.copy_(0.3 * torch.randn(factor.shape))
        parameters["shadowing"] -= 1  # a logit: about a quarter of the light leaks into shadows
    return parameters


def _faint_highlight() -> Highlight:
    highlight = Highlight(torch.zeros(1, Highlight.COLUMNS))
    highlight.colour.fill_(0.03)
    highlight.grazing.fill_(0.2)
    highlight.roughness.fill_(0.5)
    return highlight


def initial_deferred_parameters(initial_points: InitialPoints) -> dict[str, Tensor]:
    """The stored parameters of a `DeferredBigsScene`'s splats: one that is grey and nearly matt at each point."""
    count = len(initial_points.points)
    parameters = {name: torch.zeros(count, *shape) for name, shape in DeferredBigsScene.shapes.items()}
    parameters |= initial_geometry(initial_points)
    materials = SplatMaterials._make(parameters[name] for name in SplatMaterials._fields)
    # T_dir starts as 0.1 + 0.8 cos on a surface, and as 0.5 in a volume.
    materials.normals.copy_(0.8 * initial_points.normals + 1e-2 * torch.randn(count, 3))
    materials.direct_constant.copy_(0.5 - 0.4 * initial_points.normals.norm(dim=-1, keepdim=True))
    materials.albedo.fill_(logit(0.27))
    materials.specular.fill_(logit(0.04))
    materials.translucency.fill_(logit(0.007))
    materials.leak.fill_(logit(0.12))
    materials.surface_share.fill_(logit(0.73))
    return parameters


def initial_probes(initial_points: InitialPoints) -> dict[str, Tensor]:
    """A grid of dim probes around the points, with about as many probes as there are points."""
    points = initial_points.points
    box = torch.stack([points.amin(0) - initial_points.size, points.amax(0) + initial_points.size])
    probes = torch.zeros(*probe_counts(box, len(points)), 3, PROBE_FUNCTIONS)
    probes[..., 0] = 0.01 / Y0
    return {"probes": probes, "probe_box": box}


def finest_pixel_size(frames: list[Frame], capture_info: CaptureInfo) -> float:
    """The width, in world units, of the smallest pixel that any camera lays on the near side of the object."""
    centre = torch.tensor(capture_info.centre)
    sizes = []
    for frame in frames:
        view = frame.view()
        distance = float((view.eye - centre).norm())
        sizes.append(max(distance - capture_info.radius, distance / 2) / view.fx)
    return min(sizes)
