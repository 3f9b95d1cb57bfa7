"""Fitting glTF's metallic-roughness material to each splat of a BiGS scene."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.export.mesh.material_fit import DEFAULT_ROUGHNESS, MaterialFit, spread
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.ops.deferred import shade_splats
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import Highlight
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.shadows import visibility

_LIGHTS = 32
_EYES_PER_LIGHT = 8
_COMPARED_VIEWS = 8
_MAX_COMPARED_SIDE = 400


class _Reflections(NamedTuple):
    """The model under one distant light of unit irradiance."""

    to_light: Float[Tensor, "3"]
    visibility: Float[Tensor, " N"]
    radiance_towards: Callable[[Tensor], Float[Tensor, "N 3"]]
    """Gives the direct light that each splat sends to an eye."""


def fit_materials(scene: OlatScene) -> PrtScene:
    """The same splats, each with the base colour, roughness and metallic that best give its direct light.

    Shadows and indirect light are left out of the fit, since whoever renders the mesh adds their own.
    """
    normals = _normals_of(scene)
    fit = MaterialFit(normals, scene.parameters["albedo"].sigmoid(), _roughness_of(scene))
    all_eyes = torch.stack([View.from_numbers(view).eye for view in scene.capture_info.views])
    generator = torch.Generator().manual_seed(0)
    for to_light, light_visibility, radiance_towards in _reflections(scene):
        eyes = all_eyes[torch.randperm(len(all_eyes), generator=generator)[:_EYES_PER_LIGHT]]
        to_eyes = normalize(eyes - scene.splats.means[:, None], dim=-1)
        fit.add(to_light, light_visibility, to_eyes, torch.stack([radiance_towards(eye) for eye in eyes], 1))
    albedo, roughness, metallic = fit.best()
    parameters = {name: scene.parameters[name] for name in GEOMETRY_SHAPES} | {
        "normals": normals,
        "albedo": albedo.logit(eps=1e-4),
        "roughness": roughness.logit(eps=1e-4),
        "metallic": metallic.logit(eps=1e-4),
        "blocks": torch.ones_like(metallic),
    }
    return PrtScene(parameters | uniform_environment(), scene.capture_info, TransferOptions(directions=128))


def fit_psnr(scene: OlatScene, fitted: PrtScene) -> float:
    """How well the fitted splats give the model's pictures: the mean PSNR in sRGB over the object's pixels, in dB.

    The views and the lights' directions are some of the capture's.
    """
    views = spread(scene.capture_info.views, _COMPARED_VIEWS)
    directions = spread(scene.training_directions().tolist(), _COMPARED_VIEWS)
    scores = []
    for numbers, direction in zip(views, directions):
        view = View.from_numbers(numbers)
        if max(view.width, view.height) > _MAX_COMPARED_SIDE:
            view = view.resized(_MAX_COMPARED_SIDE, _MAX_COMPARED_SIDE)
        # Under an irradiance of pi, a matt surface that faces the light shows its albedo.
        model = scene.render(view, [DirectionalLight(direction, [math.pi / scene.capture_info.gain] * 3)])
        fit = fitted.render(view, [DirectionalLight(direction, [math.pi] * 3)])
        errors = (to_srgb(fit["linear"]) - model["rgb"]).square().mean(-1, keepdim=True)
        mean_error = (errors.sum() / model["accumulation"].sum().clamp(min=1)).clamp(min=1e-10)
        scores.append(-10 * math.log10(mean_error))
    return sum(scores) / len(scores)


def _normals_of(scene: OlatScene) -> Float[Tensor, "N 3"]:
    if isinstance(scene, DeferredBigsScene):
        return normalize(scene.materials.normals, dim=-1)
    # The direction in which the direct transfer grows. Band 1 of SH is (-y, +z, -x).
    minus_y, z, minus_x = scene.parameters["direct"][:, 1:4].unbind(-1)
    return normalize(torch.stack([-minus_x, -minus_y, z], -1), dim=-1)


def _roughness_of(scene: OlatScene) -> Float[Tensor, "N 1"]:
    if isinstance(scene, DeferredBigsScene):
        return scene.materials.roughness.sigmoid()
    if isinstance(scene, BigsScene):
        return Highlight(scene.parameters["highlight"].sigmoid()).roughness
    return torch.full_like(scene.parameters["opacities"], DEFAULT_ROUGHNESS)


def _reflections(scene: OlatScene) -> Iterator[_Reflections]:
    """The model under the directions of some of its training lights."""
    directions = spread(scene.training_directions().tolist(), _LIGHTS)
    if isinstance(scene, DeferredBigsScene):
        return (_deferred_reflections(scene, DirectionalLight(direction)) for direction in directions)
    no_indirect = scene.parameters | {"indirect": torch.zeros_like(scene.parameters["indirect"])}
    direct_only = type(scene)(no_indirect, scene.capture_info)
    return (_per_splat_reflections(direct_only, DirectionalLight(direction)) for direction in directions)


def _deferred_reflections(scene: DeferredBigsScene, light: DirectionalLight) -> _Reflections:
    table = light_table([light])
    at_centres = scene.sharp_light(table).visibility
    # A surface is shadowed at its pixels, where it is fully lit though other splats of it may dim this one's centre.
    lit = torch.lerp(at_centres, torch.ones(()), scene.materials.surface_share.sigmoid()[:, 0])
    no_bounce = torch.zeros_like(scene.splats.means)
    frame = up_frame(scene.capture_info.up)

    def radiance_towards(eye: Tensor) -> Tensor:
        return shade_splats(scene.splats.means, scene.materials, no_bounce, lit[None], table, eye, frame)

    return _Reflections(table.vector[0], at_centres, radiance_towards)


def _per_splat_reflections(scene: OlatScene, light: DirectionalLight) -> _Reflections:
    table = light_table([light])

    def radiance_towards(eye: Tensor) -> Tensor:
        return scene.primitive_radiance(eye, [light]) / scene.capture_info.gain

    return _Reflections(table.vector[0], visibility(scene.splats, table), radiance_towards)
