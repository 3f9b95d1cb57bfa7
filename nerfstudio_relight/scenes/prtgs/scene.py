"""PRTGS: splats with a normal and a material each, lit through precomputed transfer and shaded at their centres.

deferred.py shades the same splats at each pixel. docs/prtgs.md has the formulas.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.brdf import lobe_responses
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, up_frame
from nerfstudio_relight.lighting.glossy import prefilter
from nerfstudio_relight.lighting.lights import SpotLight, source_radius
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import apply_transfer, reflect_lamps, reflect_sky
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.prtgs.editing import with_new_materials
from nerfstudio_relight.scenes.prtgs.lamp_shadows import LampShadows
from nerfstudio_relight.scenes.prtgs.own_light import OwnLight
from nerfstudio_relight.scenes.prtgs.sources import Source, coarse_table, lamp_source, map_source, whole_map_source
from nerfstudio_relight.scenes.prtgs.transfer import (
    MAX_MATRIX_DEGREE,
    Transfer,
    TransferOptions,
    VisibilityRays,
    glossy_matrices,
    self_transfer,
)
from nerfstudio_relight.scenes.scene import checked_tensors
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.scene import SplatScene

ENVIRONMENT_SHAPE = (24, 48, 3)
_MIN_OCCLUSION = 0.02  # bounds the radiance that bounced light is given in an open splat's few blocked directions


def uniform_environment() -> dict[str, Tensor]:
    """The parameters of a scene's own light, set to a white sky with no sun.

    `environment` is a small map of radiance. `sun` is a unit world direction and then an RGB irradiance.
    """
    return {"environment": torch.ones(ENVIRONMENT_SHAPE), "sun": torch.tensor([0.0, 0, 1, 0, 0, 0])}


class PrtLighting(NamedTuple):
    """What one light gives each splat, whatever the view."""

    source: Source
    casters: list[LampShadows]
    """One for each of the source's lamps."""
    shadows: Float[Tensor, "L N"]
    """Each lamp's visibility from each splat."""
    direct: Float[Tensor, "N 3"]
    """The irradiance that comes straight from the sky."""
    indirect: Float[Tensor, "N 3"]
    """The irradiance from the sky and the lamps that comes by way of other splats."""
    glossy: Float[Tensor, "N 3 K"] | None = None
    """The highlight as SH of the view direction, where transfer matrices take the place of a prefiltered map."""


class Precomputed:
    """The slow parts of a scene that do not depend on its materials. Edited copies and training steps share them."""

    def __init__(self) -> None:
        self.visibility_rays: LastValueCache[VisibilityRays] = LastValueCache()
        self.transfer: LastValueCache[Transfer] = LastValueCache()


class PrtScene(SplatScene[PrtLighting]):
    """Splats with a normal, albedo, roughness and metallic each, and the light that they were photographed under.

    Besides `render`, its public methods are `edited`, `with_transfer`, `environment` and `positions`.
    """

    kind = "prtgs"
    components = ("albedo", "roughness", "metallic", "normal", "occlusion", "direct", "indirect")
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "normals": (3,),
        "albedo": (3,),  # the three material parameters are logits
        "roughness": (1,),
        "metallic": (1,),
        "blocks": (1,),  # positive for a splat that blocks and bounces light
    }
    light_shapes: ClassVar[dict[str, tuple[int, ...]]] = {"environment": ENVIRONMENT_SHAPE, "sun": (6,)}
    """The parameters of the scene's own light."""

    def __init__(
        self,
        parameters: Mapping[str, Tensor],
        capture_info: CaptureInfo,
        options: TransferOptions,
        shared: Precomputed | None = None,
    ) -> None:
        super().__init__(parameters, capture_info)
        self.options = options
        self.surface = Surface(
            means=self.splats.means,
            normals=normalize(parameters["normals"], dim=-1),
            albedo=parameters["albedo"].sigmoid(),
            roughness=parameters["roughness"].sigmoid(),
            metallic=parameters["metallic"].sigmoid(),
        )
        self._blocks_light = parameters["blocks"][:, 0] > 0
        self._shared = shared or Precomputed()
        self._bounce_cache: LastValueCache[Tensor] = LastValueCache()
        self._matrix_cache: LastValueCache[Tensor] = LastValueCache()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "PrtScene":
        try:
            transfer_options = TransferOptions(**options)
        except InputError as error:
            raise ValueError(error) from error
        scene = cls(cls._checked(tensors) | checked_tensors(tensors, cls.light_shapes), capture_info, transfer_options)
        scene.own_light().check()
        return scene

    def stored_options(self) -> dict[str, Any]:
        return dataclasses.asdict(self.options)

    @property
    def is_object(self) -> Bool[Tensor, " N"]:
        """Which splats are the object's. The others are background, and block no light."""
        return self._blocks_light

    def positions(self) -> Float[Tensor, "N 3"]:
        """The splats' centres in the capture's world frame, from which to make a selection for `edited`."""
        means = self.splats.means
        origin = self.capture_info.origin
        if not any(origin):
            return means.clone()
        return means.double() + means.new_tensor(origin, dtype=torch.float64)

    def own_light(self) -> OwnLight:
        """The light that was recovered from the photographs, in the form that is stored."""
        sun_without_spread = pad(self.parameters["sun"][None], (0, 1))
        return OwnLight.of(self.parameters["environment"], sun_without_spread, self.capture_info.up)

    def environment(self) -> EnvironmentLight:
        """The light that was recovered from the photographs, as one map with the suns drawn into it."""
        return self.own_light().as_map()

    def rebuilt(
        self, parameters: Mapping[str, Tensor], options: TransferOptions, shared: Precomputed | None = None
    ) -> "PrtScene":
        """A scene of this one's class and capture. `shared` is given only if the geometry stays as it is."""
        return PrtScene(parameters, self.capture_info, options, shared)

    def edited(
        self,
        *,
        albedo: Sequence[float] | None = None,
        roughness: float | None = None,
        metallic: float | None = None,
        where: Tensor | None = None,
    ) -> "PrtScene":
        """A copy with new materials. A value that is None stays as it is.

        Args:
            albedo: Linear RGB, each from 0 to 1.
            roughness: From 0 to 1.
            metallic: From 0 to 1.
            where: [N] booleans that select the splats to change. By default all are changed.
        """
        parameters = with_new_materials(
            self.parameters, albedo=albedo, roughness=roughness, metallic=metallic, where=where
        )
        copy = self.rebuilt(parameters, self.options, self._shared)
        if albedo is None:
            copy._bounce_cache = self._bounce_cache
        return copy

    def with_transfer(self, **options: Any) -> "PrtScene":
        """A copy with other `TransferOptions`: sh_degree, bounces, directions, glossy or occlusion."""
        if options.get("glossy") == "matrix":
            options.setdefault("sh_degree", min(self.options.sh_degree, MAX_MATRIX_DEGREE))
        return self.rebuilt(self.parameters, dataclasses.replace(self.options, **options), self._shared)

    def on_cpu(self, copy: bool = False) -> "PrtScene":
        """The scene on the CPU. With `copy` it never shares its parameters, so training cannot change it."""
        if self.device.type == "cpu" and not copy:
            return self
        parameters = {name: values.detach().to("cpu", copy=True) for name, values in self.parameters.items()}
        shared = Precomputed()
        if self.device.type != "cpu":  # which traces much faster than the CPU would
            rays = VisibilityRays._make(values.cpu() for values in self.visibility_rays())
            shared.visibility_rays.get(self.options.directions, lambda: rays)
        return self.rebuilt(parameters, self.options, shared)

    def irradiance(self, light: Light | None) -> Float[Tensor, "N 3"]:
        """The irradiance on each splat, bounces included. A lamp counts as seen from the scene's centre."""
        lighting = self._cached_lightings(None if light is None else (light,))[0]
        lamp_directions, lamp_irradiance = lighting.source.lamps.seen_from(self.splats.centre)
        cosines = (self.surface.normals @ lamp_directions.T).clamp(min=0)
        from_lamps = (cosines * lighting.shadows.T) @ lamp_irradiance
        return lighting.direct + lighting.indirect + from_lamps

    def visibility_rays(self) -> VisibilityRays:
        """The visibility rays of all splats, which are traced on first use."""
        count = self.options.directions

        def trace() -> VisibilityRays:
            return VisibilityRays.trace(self.splats, self.surface.normals.detach(), self._blocks_light, count)

        return self._shared.visibility_rays.get(count, trace)

    def transfer(self) -> Transfer:
        """The transfer of direct light, which is computed on first use."""
        return self._shared.transfer.get(
            self._transfer_key(),
            lambda: Transfer.of(self.visibility_rays(), self.surface.normals.detach(), self.options),
        )

    def bounce_transfer(self) -> Float[Tensor, "N 3 B"]:
        """The `self_transfer` for the present albedo, which is computed on first use and carries no gradient."""

        def compute() -> Tensor:
            albedo = self.surface.albedo.detach()
            return self_transfer(self.visibility_rays(), self.transfer().direct, albedo, self.options.bounces)

        return self._bounce_cache.get(None, compute)

    def use_transfer(self, transfer: Transfer, bounce_transfer: Float[Tensor, "N 3 B"]) -> None:
        """Spares a new scene the tracing, with a transfer that a file has stored or that training keeps for a while."""
        self._shared.transfer.get(self._transfer_key(), lambda: transfer)
        self._bounce_cache.get(None, lambda: bounce_transfer)

    def _transfer_key(self) -> tuple[int, int, str]:
        return self.options.directions, self.options.sh_degree, self.options.occlusion

    def own_radiance(self, eye: Float[Tensor, "3"]) -> Float[Tensor, "N 3"]:
        """Each splat's radiance towards `eye` under the scene's own light, with gradients to both."""
        return self._radiance(self._compute_lighting(None), eye)

    # The light that reaches the splats, which does not depend on the camera.

    def _compute_lighting(self, light: Light | None) -> PrtLighting:
        """Takes a light through the transfer and the shadows."""
        source = self._source_of(light)
        indirect = self._bounced_irradiance(source)
        direct = torch.zeros_like(indirect)
        if source.sky_sh is not None:
            direct = apply_transfer(self.transfer().direct, source.sky_sh)

        casters = [
            LampShadows(self.splats, self._blocks_light, lamp, source_radius(source.lamp)) for lamp in source.lamps
        ]
        rows = [each.at_splats(self.surface.normals) for each in casters]
        shadows = torch.stack(rows) if rows else direct.new_empty(0, len(direct))
        if isinstance(source.lamp, SpotLight):
            beam = source.lamp.beam(self.splats.means)
            shadows = shadows * beam
            indirect = indirect * beam[:, None]

        glossy = None
        if source.sky_sh is not None and source.prefiltered is None:
            glossy = self._glossy_sh(source.sky_sh)
        return PrtLighting(source, casters, shadows, direct, indirect, glossy)

    def _source_of(self, light: Light | None) -> Source:
        degree = self.options.sh_degree
        if light is None:
            own = self.own_light()
            to_world = up_frame(own.up).T.to(self.device)
            return Source(own.lit_suns(), own.sky_sh(degree), self.own_table(), to_world)
        if not isinstance(light, EnvironmentLight):
            return lamp_source(light, self.capture_info.centre, self.device)
        if self.options.glossy == "matrix":
            return whole_map_source(light, degree, self.device)
        return map_source(light, degree, self.map_table, self.device)

    def own_table(self) -> Float[Tensor, "levels side side 3"]:
        """The prefiltered sky of the scene's own light."""
        return prefilter(self.own_light().sky_irradiance())

    def map_table(self, light: EnvironmentLight) -> Float[Tensor, "levels side side 3"]:
        """The prefiltered sky of a map, before its scale and rotation."""
        return coarse_table(light)

    def _bounced_irradiance(self, source: Source) -> Float[Tensor, "N 3"]:
        """For the bounces, a lamp counts as distant."""
        bounce_transfer = self.bounce_transfer()
        functions = bounce_transfer.shape[-1]
        directions, irradiance = source.lamps.seen_from(self.splats.centre)
        light_sh = irradiance.new_zeros(functions, 3) if source.sky_sh is None else source.sky_sh[:functions]
        if len(source.lamps):
            light_sh = light_sh + sh_basis(directions, math.isqrt(functions) - 1).T @ irradiance
        # Each colour channel has its own transfer, so the light becomes a block-diagonal [3 B, 3] matrix.
        return apply_transfer(bounce_transfer.flatten(1), torch.block_diag(*light_sh.split(1, -1)))

    def _glossy_sh(self, light_sh: Float[Tensor, "K 3"]) -> Float[Tensor, "N 3 K"]:
        """The highlight as SH of the view direction: the light times the transfer matrices (eq. 41)."""
        matrices = self._matrix_cache.get(
            None, lambda: glossy_matrices(self.visibility_rays(), self.surface, self.options.sh_degree)
        )
        factor, constant = (matrices @ light_sh).mT.unbind(1)
        return torch.addcmul(constant, factor, self.surface.specular_colour()[..., None])

    # Shading.

    def _bounced_radiance(self, lighting: PrtLighting) -> Float[Tensor, "N 3"]:
        """What a highlight reflects where the sky is blocked: the bounced light, spread over those directions."""
        return lighting.indirect / (math.pi * self.transfer().occlusion.clamp(min=_MIN_OCCLUSION))

    def _diffuse_radiance(self, lighting: PrtLighting, eye: Tensor) -> Float[Tensor, "N 3"]:
        """The diffuse reflection of the sky and of the bounced light."""
        return self.surface.diffuse_colour() * (lighting.direct + lighting.indirect) / math.pi

    def _reflect_lamps(self, surface: Surface, lamps: LightTable, shadows: Tensor, eye: Tensor) -> Tensor:
        return reflect_lamps(surface, lamps, shadows, eye)

    def _radiance(self, lighting: PrtLighting, eye: Tensor) -> Tensor:
        surface = self.surface
        source = lighting.source
        prefiltered = eye.new_zeros(2, 2, 2, 3) if source.prefiltered is None else source.prefiltered
        to_world = torch.eye(3, device=self.device) if source.map_to_world is None else source.map_to_world
        bounced = self._bounced_radiance(lighting)
        responses = lobe_responses().to(self.device)
        specular = reflect_sky(surface, self.transfer().blocked, bounced, prefiltered, to_world, responses, eye)
        radiance = specular + self._diffuse_radiance(lighting, eye)
        if len(source.lamps):
            radiance = radiance + self._reflect_lamps(surface, source.lamps, lighting.shadows, eye)
        if lighting.glossy is not None:
            basis = sh_basis(eye - surface.means, self.options.sh_degree)
            highlight = (lighting.glossy @ basis[..., None])[..., 0]
            radiance = radiance + highlight.clamp(min=0)
        return radiance

    def _component(self, name: str, lightings: list[PrtLighting], eye: Tensor) -> Tensor:
        if name == "direct":
            return self._direct_radiance(lightings, eye)
        if name == "indirect":
            total = self._total([self._radiance(lighting, eye) for lighting in lightings])
            return total - self._direct_radiance(lightings, eye)
        if name == "occlusion":
            return (1 - self.transfer().occlusion).expand(-1, 3)
        if name == "normal":
            return self.surface.normals
        return getattr(self.surface, name).expand(-1, 3)

    def _direct_radiance(self, lightings: list[PrtLighting], eye: Tensor) -> Float[Tensor, "N 3"]:
        without_bounces = [lighting._replace(indirect=0 * lighting.indirect) for lighting in lightings]
        return self._total([self._radiance(lighting, eye) for lighting in without_bounces])
