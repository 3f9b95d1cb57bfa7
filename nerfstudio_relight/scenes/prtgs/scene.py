"""PRTGS: splats with a normal and a material each, lit through precomputed transfer. docs/prtgs.md has the formulas."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import (
    EnvironmentLight,
    Light,
    derived,
    map_to_world,
    up_frame,
    world_patches,
)
from nerfstudio_relight.lighting.glossy import lobe_responses, prefilter
from nerfstudio_relight.lighting.lights import light_table, seen_from, triple
from nerfstudio_relight.lighting.patches import BLOCKS, map_directions, row_solid_angles
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.surface import apply_transfer, reflect_lamps, reflect_sky
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.prtgs.transfer import (
    SLAB,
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


def uniform_environment() -> dict[str, Tensor]:
    """A scene's own light is a small map, and a sun: a world direction and an irradiance."""
    return {"environment": torch.ones(ENVIRONMENT_SHAPE), "sun": torch.tensor([0.0, 0, 1, 0, 0, 0])}


class PrtLighting(NamedTuple):
    """What one light gives each splat."""

    lamps: Float[Tensor, "L 8"]
    """The light itself, or a map's suns."""
    shadows: Float[Tensor, "L N"]
    direct: Float[Tensor, "N 3"]
    """The irradiance from the rest of a map."""
    indirect: Float[Tensor, "N 3"]
    prefiltered: Tensor
    to_map: Float[Tensor, "3 3"]
    glossy: Float[Tensor, "N 3 K"] | None = None
    """The light times the transfer matrices, where they take the place of `prefiltered`."""


class Precomputed:
    """The parts of a scene that take long, which an edited copy or a training step can inherit."""

    def __init__(self) -> None:
        self.sight: LastValueCache[VisibilityRays] = LastValueCache()
        self.transfer: LastValueCache[Transfer] = LastValueCache()


class PrtScene(SplatScene[PrtLighting]):
    """Besides `render`, its public methods are `edited`, `with_transfer`, `environment` and `positions`."""

    kind = "prtgs"
    components = ("albedo", "roughness", "metallic", "normal", "occlusion", "direct", "indirect")
    shapes: ClassVar = GEOMETRY_SHAPES | {
        "normals": (3,),
        "albedo": (3,),
        "roughness": (1,),
        "metallic": (1,),
        "blocks": (1,),
    }

    def __init__(
        self,
        parameters: Mapping[str, Tensor],
        capture_info: CaptureInfo,
        options: TransferOptions,
        shared: Precomputed | None = None,
    ) -> None:
        super().__init__(parameters, capture_info)
        self.options, self._shared = options, shared or Precomputed()
        material = (parameters[name].sigmoid() for name in ("albedo", "roughness", "metallic"))
        self.surface = Surface(self.splats.means, normalize(parameters["normals"], dim=-1), *material)
        self._blocks = parameters["blocks"][:, 0] > 0
        self._bounces: LastValueCache[Tensor] = LastValueCache()
        self._matrices: LastValueCache[Tensor] = LastValueCache()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "PrtScene":
        environment = checked_tensors(tensors, {"environment": ENVIRONMENT_SHAPE, "sun": (6,)})
        values = torch.cat([environment["environment"].flatten(), environment["sun"][3:]])
        if not (0 <= values.min() <= values.max() < 1e20 and abs(environment["sun"][:3].norm() - 1) < 1e-3):
            raise ValueError("its environment is out of range")
        try:
            return cls(cls._checked(tensors) | environment, capture_info, TransferOptions(**options))
        except InputError as error:
            raise ValueError(error) from error

    def stored_options(self) -> dict[str, Any]:
        return dataclasses.asdict(self.options)

    def positions(self) -> Float[Tensor, "N 3"]:
        """The splats' centres, from which to make a selection for `edited`."""
        means, origin = self.splats.means, self.capture_info.origin
        return means.double() + means.new_tensor(origin, dtype=torch.float64) if any(origin) else means.clone()

    def environment(self) -> EnvironmentLight:
        """The light that was recovered from the photographs."""
        sky, sun = (self.parameters[name].detach().cpu() for name in ("environment", "sun"))
        radiance = interpolate(sky.permute(2, 0, 1)[None], scale_factor=8, mode="bilinear")[0].permute(1, 2, 0)
        disc = map_directions(*radiance.shape[:2]) @ up_frame(self.capture_info.up) @ sun[:3] > math.cos(
            math.radians(1.5)
        )
        solid_angle = row_solid_angles(*radiance.shape[:2]) @ disc.sum(1).float()
        return EnvironmentLight(
            (radiance + disc[..., None] * sun[3:] / solid_angle).contiguous(), up=self.capture_info.up
        )

    def edited(
        self,
        *,
        albedo: Sequence[float] | None = None,
        roughness: float | None = None,
        metallic: float | None = None,
        where: Tensor | None = None,
    ) -> "PrtScene":
        """A copy with a new linear albedo, roughness or metallic, each from 0 to 1, on the splats that the boolean
        [N] tensor `where` selects, or on all."""
        count = len(self._blocks)
        chosen = torch.ones_like(self._blocks) if where is None else torch.as_tensor(where, device=self.device)
        if chosen.shape != (count,) or chosen.dtype != torch.bool:
            raise InputError(
                f"expected `where` to be {count} booleans, got {chosen.dtype} of shape {list(chosen.shape)}"
            )
        changes = {
            "albedo": None if albedo is None else triple("albedo", albedo, signed=False),
            "roughness": roughness,
            "metallic": metallic,
        }
        parameters = dict(self.parameters)
        for name, value in changes.items():
            if value is not None:
                values = torch.tensor(value, dtype=torch.float32, device=self.device)
                if not (values.dim() == (name == "albedo") and 0 <= values.min() <= values.max() <= 1):
                    raise InputError(f"expected {name} from 0 to 1, got {value}")
                parameters[name] = values.logit(1e-6).where(chosen[:, None], parameters[name])
        return PrtScene(parameters, self.capture_info, self.options, self._shared)

    def with_transfer(self, **options: Any) -> "PrtScene":
        """A copy with another sh_degree, bounces, directions, glossy or occlusion."""
        return PrtScene(self.parameters, self.capture_info, dataclasses.replace(self.options, **options), self._shared)

    def on_cpu(self, copy: bool = False) -> "PrtScene":
        if self.device.type == "cpu" and not copy:
            return self
        return PrtScene(
            {name: values.detach().to("cpu", copy=True) for name, values in self.parameters.items()},
            self.capture_info,
            self.options,
        )

    def irradiance(self, light: Light) -> Float[Tensor, "N 3"]:
        """On each splat, bounces included. A lamp counts as seen from the scene's centre."""
        incident = self._lit_by((light,))[0]
        directions, irradiance = seen_from(self.splats.centre, incident.lamps)
        return (
            incident.direct
            + incident.indirect
            + ((self.surface.normals @ directions.T).clamp(min=0) * incident.shadows.T) @ irradiance
        )

    def sight(self) -> VisibilityRays:
        count = self.options.directions
        return self._shared.sight.get(
            count, lambda: VisibilityRays.trace(self.splats, self.surface.normals.detach(), self._blocks, count)
        )

    def transfer(self) -> Transfer:
        key = self.options.directions, self.options.sh_degree, self.options.occlusion
        return self._shared.transfer.get(
            key, lambda: Transfer.of(self.sight(), self.surface.normals.detach(), self.options)
        )

    def bounce_transfer(self) -> Float[Tensor, "N 3 K"]:
        albedo, bounces = self.surface.albedo.detach(), self.options.bounces
        return self._bounces.get(None, lambda: self_transfer(self.sight(), self.transfer().direct, albedo, bounces))

    def shade_for_training(self, eye: Tensor, bounce_transfer: Tensor) -> Float[Tensor, "N 3"]:
        """Differentiable in the materials and the environment. The bounces may be from a few steps ago."""
        self._bounces.get(None, lambda: bounce_transfer)
        return self._radiance(self._incident(None), eye)

    def _incident(self, light: Light | None) -> PrtLighting:
        no_lamps = self.splats.centre.new_empty(0, 8)
        if light is None:
            to_world = up_frame(self.capture_info.up).T.to(self.device)
            rows, columns = ENVIRONMENT_SHAPE[:2]
            irradiance = self.parameters["environment"] * row_solid_angles(rows, columns).to(self.device)[:, None, None]
            directions = map_directions(rows, columns).flatten(0, 1).to(self.device) @ to_world.T
            sun = torch.nn.functional.pad(self.parameters["sun"].view(2, 3), (0, 1)).view(1, 8)
            return self._lit(
                sun if sun[0, 4:].any() else no_lamps,
                directions,
                irradiance.flatten(0, 1),
                prefilter(irradiance),
                to_world,
            )
        if not isinstance(light, EnvironmentLight):
            nothing = no_lamps[:, :3]
            return self._lit(
                light_table([light]).to(self.device), nothing, nothing, nothing.new_zeros(2, 2, 2, 3), torch.eye(3)
            )
        patches, to_world = world_patches(light, self.device), map_to_world(light)
        if self.options.glossy == "matrix":
            sky = self._lit(no_lamps, patches.directions, patches.irradiance, no_lamps.new_zeros(2, 2, 2, 3), to_world)
            return sky._replace(glossy=self._through_matrices(self._projected(patches.directions, patches.irradiance)))
        in_sky = (patches.labels >= patches.suns)[:, None]
        blurred = derived(light, "prefiltered", lambda own: prefilter((own.irradiance * in_sky.cpu()).view(*BLOCKS, 3)))
        suns = patches.light_table()[: patches.suns]
        return self._lit(
            suns, patches.directions, patches.irradiance * in_sky, blurred.to(self.device) * light.scale, to_world
        )

    def _projected(self, directions: Tensor, irradiance: Tensor) -> Float[Tensor, "K 3"]:
        return sh_basis(directions, self.options.sh_degree).T @ irradiance

    def _lit(
        self, lamps: Tensor, directions: Tensor, irradiance: Tensor, prefiltered: Tensor, to_world: Tensor
    ) -> PrtLighting:
        sky = self._projected(directions, irradiance)
        bounces = self.bounce_transfer()
        everything = (sky + self._projected(*seen_from(self.splats.centre, lamps)) if len(lamps) else sky)[
            : bounces.shape[-1]
        ]
        indirect = apply_transfer(bounces.flatten(1), torch.block_diag(*everything.split(1, -1)))
        direct = apply_transfer(self.transfer().direct, sky) if len(directions) else torch.zeros_like(indirect)
        shadows = torch.stack([self._shadow(lamp) for lamp in lamps]) if len(lamps) else lamps.new_empty(0, len(direct))
        return PrtLighting(lamps, shadows, direct, indirect, prefiltered, to_world.to(self.device))

    def _shadow(self, lamp: Tensor) -> Float[Tensor, " N"]:
        casters = dataclasses.replace(self.splats, opacities=self.splats.opacities * self._blocks)
        cosines = self.surface.normals @ seen_from(self.splats.centre, lamp[None])[0][0]
        lift = 0.5 * SLAB * self.splats.radius / cosines.detach().clamp(min=0.2)
        if not lamp[3]:  # a splat that faces away gets no light anyway, and out in front it costs nothing
            lift = lift.masked_fill(cosines < 0, 4 * self.splats.radius)
        return visibility(casters, lamp, lift)

    def _through_matrices(self, sky: Float[Tensor, "K 3"]) -> Float[Tensor, "N 3 K"]:
        matrices = self._matrices.get(None, lambda: glossy_matrices(self.sight(), self.surface, self.options.sh_degree))
        scale, constant = (matrices @ sky).mT.unbind(1)
        return torch.addcmul(constant, scale, self.surface.specular_colour()[..., None])

    def _radiance(self, incident: PrtLighting, eye: Tensor) -> Tensor:
        surface, transfer = self.surface, self.transfer()
        bounced = incident.indirect / (math.pi * transfer.occlusion.clamp(min=0.02))
        tables = incident.prefiltered, incident.to_map, lobe_responses().to(self.device)
        radiance = reflect_sky(surface, transfer.blocked, bounced, *tables, eye)
        radiance = torch.addcmul(
            radiance, surface.diffuse_colour(), incident.direct + incident.indirect, value=1 / math.pi
        )
        if len(incident.lamps):
            radiance = radiance + reflect_lamps(surface, incident.lamps, incident.shadows, eye)
        if incident.glossy is not None:
            basis = sh_basis(eye - surface.means, self.options.sh_degree)
            radiance = radiance + (incident.glossy @ basis[..., None])[..., 0].clamp(min=0)
        return radiance

    def _component(self, name: str, incidents: list[PrtLighting], eye: Tensor) -> Tensor:
        if name in ("direct", "indirect"):
            direct = self._total([self._radiance(each._replace(indirect=0 * each.indirect), eye) for each in incidents])
            return (
                direct if name == "direct" else self._total([self._radiance(each, eye) for each in incidents]) - direct
            )
        values = (
            1 - self.transfer().occlusion
            if name == "occlusion"
            else getattr(self.surface, name.replace("normal", "normals"))
        )
        return values.expand(-1, 3)
