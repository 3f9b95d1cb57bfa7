"""PRTGS: splats with a normal and a material each, lit through precomputed transfer. docs/prtgs.md has the formulas."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.brdf import lobe_responses
from nerfstudio_relight.lighting.environment import (
    EnvironmentLight,
    Light,
    derived,
    map_to_world,
    up_frame,
    world_patches,
)
from nerfstudio_relight.lighting.glossy import prefilter
from nerfstudio_relight.lighting.lights import Lamp, SpotLight, light_table, source_radius, triple
from nerfstudio_relight.lighting.patches import BLOCKS, map_directions, row_solid_angles
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import apply_transfer, reflect_lamps, reflect_sky
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.prtgs.transfer import (
    SURFACE_THICKNESS,
    Transfer,
    TransferOptions,
    VisibilityRays,
    glossy_matrices,
    self_transfer,
)
from nerfstudio_relight.scenes.scene import checked_tensors
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.scenes.splats.shadows import visibility

ENVIRONMENT_SHAPE = (24, 48, 3)
_MAP_UPSAMPLING = 8  # from the recovered map to the one that `environment` gives
_SUN_RADIUS = math.radians(1.5)  # of the disc that stands for the sun in that map
_MIN_OCCLUSION = 0.02  # bounds the radiance that bounced light is given in an open splat's few blocked directions
_MIN_LIFT_COSINE = 0.2  # bounds the shadow bias at grazing angles


def uniform_environment() -> dict[str, Tensor]:
    """The parameters of a scene's own light, set to a white sky with no sun.

    `environment` is a small map of radiance. `sun` is a unit world direction and then an RGB irradiance.
    """
    return {"environment": torch.ones(ENVIRONMENT_SHAPE), "sun": torch.tensor([0.0, 0, 1, 0, 0, 0])}


class PrtLighting(NamedTuple):
    """What one light gives each splat, whatever the view. A map is split into its suns and the rest, the sky."""

    lamps: LightTable
    """The light itself, or a map's suns."""
    shadows: Float[Tensor, "L N"]
    """Each lamp's visibility from each splat."""
    direct: Float[Tensor, "N 3"]
    """The irradiance that comes straight from the sky."""
    indirect: Float[Tensor, "N 3"]
    """The irradiance from the sky and the lamps that comes by way of other splats."""
    prefiltered: Float[Tensor, "levels side side 3"]
    """The sky's radiance, blurred for each roughness, in the map's frame."""
    map_to_world: Float[Tensor, "3 3"]
    glossy: Float[Tensor, "N 3 K"] | None = None
    """The highlight as SH of the view direction, where transfer matrices take the place of `prefiltered`."""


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
        own_light = checked_tensors(tensors, {"environment": ENVIRONMENT_SHAPE, "sun": (6,)})
        sun_direction, sun_irradiance = own_light["sun"].split(3)
        colours = torch.cat([own_light["environment"].flatten(), sun_irradiance])
        if not (0 <= colours.min() <= colours.max() < 1e20 and abs(sun_direction.norm() - 1) < 1e-3):
            raise ValueError("its environment is out of range")
        try:
            return cls(cls._checked(tensors) | own_light, capture_info, TransferOptions(**options))
        except InputError as error:
            raise ValueError(error) from error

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

    def environment(self) -> EnvironmentLight:
        """The light that was recovered from the photographs, as one map with the sun drawn into it."""
        up = self.capture_info.up
        small_map = self.parameters["environment"].detach().cpu()
        sun_direction, sun_irradiance = self.parameters["sun"].detach().cpu().split(3)
        channels_first = interpolate(small_map.permute(2, 0, 1)[None], scale_factor=_MAP_UPSAMPLING, mode="bilinear")
        sky = channels_first[0].permute(1, 2, 0)
        height, width = sky.shape[:2]
        cosines = map_directions(height, width) @ up_frame(up) @ sun_direction
        in_sun = cosines > math.cos(_SUN_RADIUS)
        sun_solid_angle = row_solid_angles(height, width) @ in_sun.sum(1).float()
        radiance = sky + in_sun[..., None] * sun_irradiance / sun_solid_angle
        return EnvironmentLight(radiance.contiguous(), up=up)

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
        count = len(self._blocks_light)
        selected = torch.ones_like(self._blocks_light) if where is None else torch.as_tensor(where, device=self.device)
        if selected.shape != (count,) or selected.dtype != torch.bool:
            raise InputError(
                f"expected `where` to be {count} booleans, got {selected.dtype} of shape {list(selected.shape)}"
            )
        changes = {
            "albedo": None if albedo is None else triple("albedo", albedo, signed=False),
            "roughness": roughness,
            "metallic": metallic,
        }
        parameters = dict(self.parameters)
        for name, value in changes.items():
            if value is None:
                continue
            values = torch.tensor(value, dtype=torch.float32, device=self.device)
            dimensions = 1 if name == "albedo" else 0
            if not (values.dim() == dimensions and 0 <= values.min() <= values.max() <= 1):
                raise InputError(f"expected {name} from 0 to 1, got {value}")
            parameters[name] = torch.where(selected[:, None], values.logit(eps=1e-6), parameters[name])
        return PrtScene(parameters, self.capture_info, self.options, self._shared)

    def with_transfer(self, **options: Any) -> "PrtScene":
        """A copy with other `TransferOptions`: sh_degree, bounces, directions, glossy or occlusion."""
        return PrtScene(self.parameters, self.capture_info, dataclasses.replace(self.options, **options), self._shared)

    def on_cpu(self, copy: bool = False) -> "PrtScene":
        """The scene on the CPU. With `copy` it never shares its parameters, so training cannot change it."""
        if self.device.type == "cpu" and not copy:
            return self
        parameters = {name: values.detach().to("cpu", copy=True) for name, values in self.parameters.items()}
        return PrtScene(parameters, self.capture_info, self.options)

    def irradiance(self, light: Light) -> Float[Tensor, "N 3"]:
        """The irradiance on each splat, bounces included. A lamp counts as seen from the scene's centre."""
        lighting = self._cached_lightings((light,))[0]
        lamp_directions, lamp_irradiance = lighting.lamps.seen_from(self.splats.centre)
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
        key = (self.options.directions, self.options.sh_degree, self.options.occlusion)
        return self._shared.transfer.get(
            key, lambda: Transfer.of(self.visibility_rays(), self.surface.normals.detach(), self.options)
        )

    def bounce_transfer(self) -> Float[Tensor, "N 3 B"]:
        """The `self_transfer` for the present albedo, which is computed on first use and carries no gradient."""

        def compute() -> Tensor:
            albedo = self.surface.albedo.detach()
            return self_transfer(self.visibility_rays(), self.transfer().direct, albedo, self.options.bounces)

        return self._bounce_cache.get(None, compute)

    def shade_for_training(
        self, eye: Float[Tensor, "3"], bounce_transfer: Float[Tensor, "N 3 B"]
    ) -> Float[Tensor, "N 3"]:
        """The radiance towards `eye` under the scene's own light, differentiable in the materials and that light.

        `bounce_transfer` is used in place of the scene's own, so that training can keep one for several steps.
        """
        self._bounce_cache.get(None, lambda: bounce_transfer)
        return self._radiance(self._compute_lighting(None), eye)

    def _compute_lighting(self, light: Light | None) -> PrtLighting:
        if light is None:
            return self._own_lighting()
        if isinstance(light, EnvironmentLight):
            return self._map_lighting(light)
        return self._lamp_lighting(light)

    def _own_lighting(self) -> PrtLighting:
        height, width = ENVIRONMENT_SHAPE[:2]
        to_world = up_frame(self.capture_info.up).T.to(self.device)
        solid_angles = row_solid_angles(height, width).to(self.device)
        irradiance = self.parameters["environment"] * solid_angles[:, None, None]
        directions = map_directions(height, width).flatten(0, 1).to(self.device) @ to_world.T
        sun_direction, sun_irradiance = self.parameters["sun"][None].split(3, -1)
        zero = sun_direction.new_zeros(1, 1)
        sun = LightTable.pack(sun_direction, is_point=zero, colour=sun_irradiance, spread=zero)
        return self._lighting(
            lamps=sun if sun_irradiance.any() else self._no_lamps(),
            sky_directions=directions,
            sky_irradiance=irradiance.flatten(0, 1),
            prefiltered=prefilter(irradiance),
            to_world=to_world,
        )

    def _lamp_lighting(self, lamp: Lamp) -> PrtLighting:
        no_samples = self.splats.centre.new_empty(0, 3)
        lighting = self._lighting(
            lamps=light_table([lamp], self.capture_info.centre).to(self.device),
            sky_directions=no_samples,
            sky_irradiance=no_samples,
            prefiltered=self._black_prefiltered(),
            to_world=torch.eye(3),
            lamp_radius=source_radius(lamp),
        )
        if not isinstance(lamp, SpotLight):
            return lighting
        beam = lamp.beam(self.splats.means)
        return lighting._replace(shadows=lighting.shadows * beam, indirect=lighting.indirect * beam[:, None])

    def _map_lighting(self, light: EnvironmentLight) -> PrtLighting:
        patches = world_patches(light, self.device)
        to_world = map_to_world(light)
        if self.options.glossy == "matrix":
            # In the paper's form the suns stay in the SH with the rest of the map.
            lighting = self._lighting(
                lamps=self._no_lamps(),
                sky_directions=patches.directions,
                sky_irradiance=patches.irradiance,
                prefiltered=self._black_prefiltered(),
                to_world=to_world,
            )
            light_sh = self._project_to_sh(patches.directions, patches.irradiance)
            return lighting._replace(glossy=self._glossy_sh(light_sh))
        in_sky = (patches.labels >= patches.suns)[:, None]
        # This is cached with the map, before its scale and rotation are applied.
        prefiltered = derived(
            light, "prefiltered", lambda unscaled: prefilter((unscaled.irradiance * in_sky.cpu()).view(*BLOCKS, 3))
        )
        return self._lighting(
            lamps=patches.light_table()[: patches.suns],
            sky_directions=patches.directions,
            sky_irradiance=patches.irradiance * in_sky,
            prefiltered=prefiltered.to(self.device) * light.scale,
            to_world=to_world,
        )

    def _no_lamps(self) -> LightTable:
        return LightTable(self.splats.centre.new_empty(0, LightTable.COLUMNS))

    def _black_prefiltered(self) -> Float[Tensor, "2 2 2 3"]:
        """The smallest table that `reflect_sky` takes."""
        return self.splats.centre.new_zeros(2, 2, 2, 3)

    def _project_to_sh(
        self, directions: Float[Tensor, "S 3"], irradiance: Float[Tensor, "S 3"]
    ) -> Float[Tensor, "K 3"]:
        """The SH of the radiance from S distant lights."""
        return sh_basis(directions, self.options.sh_degree).T @ irradiance

    def _lighting(
        self,
        *,
        lamps: LightTable,
        sky_directions: Float[Tensor, "S 3"],
        sky_irradiance: Float[Tensor, "S 3"],
        prefiltered: Float[Tensor, "levels side side 3"],
        to_world: Float[Tensor, "3 3"],
        lamp_radius: float = 0.0,
    ) -> PrtLighting:
        """Takes lamps, and a sky of S samples in the world frame, through the transfer and the shadows."""
        sky_sh = self._project_to_sh(sky_directions, sky_irradiance)
        bounce_transfer = self.bounce_transfer()

        # For the bounces, a lamp counts as distant.
        light_sh = sky_sh
        if len(lamps):
            lamp_directions, lamp_irradiance = lamps.seen_from(self.splats.centre)
            light_sh = sky_sh + self._project_to_sh(lamp_directions, lamp_irradiance)
        light_sh = light_sh[: bounce_transfer.shape[-1]]
        # Each colour channel has its own transfer, so the light becomes a block-diagonal [3 B, 3] matrix.
        indirect = apply_transfer(bounce_transfer.flatten(1), torch.block_diag(*light_sh.split(1, -1)))

        direct = apply_transfer(self.transfer().direct, sky_sh) if len(sky_directions) else torch.zeros_like(indirect)
        if len(lamps):
            shadows = torch.stack([self._lamp_visibility(lamp, lamp_radius) for lamp in lamps])
        else:
            shadows = lamps.packed.new_empty(0, len(direct))
        return PrtLighting(lamps, shadows, direct, indirect, prefiltered, to_world.to(self.device))

    def _lamp_visibility(self, lamp: LightTable, radius: float) -> Float[Tensor, " N"]:
        """The transmittance from one lamp, with a slope-scaled bias so that a surface does not shadow itself."""
        casters = dataclasses.replace(self.splats, opacities=self.splats.opacities * self._blocks_light)
        directions, _ = lamp.seen_from(self.splats.centre)
        cosines = self.surface.normals @ directions[0]
        lift = 0.5 * SURFACE_THICKNESS * self.splats.radius / cosines.detach().clamp(min=_MIN_LIFT_COSINE)
        if not lamp.is_point:
            # A splat that faces away gets no light anyway. Lifted in front of every caster, it costs nothing.
            lift = lift.masked_fill(cosines < 0, 4 * self.splats.radius)
        return visibility(casters, lamp, lift, radius)

    def _glossy_sh(self, light_sh: Float[Tensor, "K 3"]) -> Float[Tensor, "N 3 K"]:
        """The highlight as SH of the view direction: the light times the transfer matrices (eq. 41)."""
        matrices = self._matrix_cache.get(
            None, lambda: glossy_matrices(self.visibility_rays(), self.surface, self.options.sh_degree)
        )
        factor, constant = (matrices @ light_sh).mT.unbind(1)
        return torch.addcmul(constant, factor, self.surface.specular_colour()[..., None])

    def _radiance(self, lighting: PrtLighting, eye: Tensor) -> Tensor:
        surface = self.surface
        transfer = self.transfer()
        # Where the sky is blocked, a highlight reflects the bounced light, spread evenly over those directions.
        bounced = lighting.indirect / (math.pi * transfer.occlusion.clamp(min=_MIN_OCCLUSION))
        responses = lobe_responses().to(self.device)
        specular = reflect_sky(
            surface, transfer.blocked, bounced, lighting.prefiltered, lighting.map_to_world, responses, eye
        )
        diffuse_colour = surface.diffuse_colour()
        irradiance = lighting.direct + lighting.indirect
        radiance = torch.addcmul(specular, diffuse_colour, irradiance, value=1 / math.pi)
        if len(lighting.lamps):
            radiance = radiance + reflect_lamps(surface, lighting.lamps, lighting.shadows, eye)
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
