"""PRTGS with each pixel's own reflection, highlight and shadow. docs/prtgs.md explains the terms."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.brdf import lobe_responses, mean_burley_factor
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.lighting.glossy import prefilter_sharply
from nerfstudio_relight.lighting.lights import SpotLight
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.surface import lobe_shares, reflect_lamps, reflect_map
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.prtgs.gbuffer import Gbuffer
from nerfstudio_relight.scenes.prtgs.own_light import OwnLight
from nerfstudio_relight.scenes.prtgs.scene import Precomputed, PrtLighting, PrtScene
from nerfstudio_relight.scenes.prtgs.sources import sharp_table
from nerfstudio_relight.scenes.prtgs.transfer import BOUNCE_FUNCTIONS, Transfer, TransferOptions
from nerfstudio_relight.scenes.scene import checked_tensors
from nerfstudio_relight.scenes.splats.picture import Picture, Strip
from nerfstudio_relight.scenes.splats.raster import Raster

SKY_SHAPE = (48, 96, 3)
SUN_COUNT = 3
_OWN_TABLE_SIDE = 65
_TRACED = "traced_"  # begins the names of the tensors in which a file keeps the transfer


class ShadedWindow(NamedTuple):
    """A window's picture under one light, and what training needs besides."""

    radiance: Float[Tensor, "H W 3"]
    """Linear, and premultiplied by the G-buffer's alpha."""
    gbuffer: Gbuffer
    extra: Float[Tensor, "H W C"]
    """The blend of the caller's own channels."""


class DeferredPrtScene(PrtScene):
    """A `PrtScene` whose normals and materials are blended first, and lit at each pixel afterwards.

    What varies slowly stays with the splats: the diffuse light of the sky, the bounces, and how much of the glossy lobe
    is blocked. The diffuse term is Burley's. With transfer matrices, all the shading is done at the splats.

    Args:
        parameters: Those of `shapes` and of `light_shapes`.
        capture_info: What the scene keeps of its capture.
        options: How finely the transfer is computed.
        shared: The tracing of a scene that has the same geometry.
        pixel_size: The width of the capture's pixels on the object, in world units: the finest detail that it holds.
    """

    format_version = 2
    light_shapes: ClassVar = {"environment": SKY_SHAPE, "suns": (SUN_COUNT, 7)}

    def __init__(
        self,
        parameters: Mapping[str, Tensor],
        capture_info: CaptureInfo,
        options: TransferOptions,
        shared: Precomputed | None = None,
        *,
        pixel_size: float,
    ) -> None:
        super().__init__(parameters, capture_info, options, shared)
        self.pixel_size = pixel_size
        self._picture_cache: LastValueCache[Picture] = LastValueCache()

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]
    ) -> "DeferredPrtScene":
        pixel_size = float(options["pixel_size"])
        if not 0 < pixel_size < math.inf:
            raise ValueError("its pixel size is out of range")
        try:
            transfer_options = TransferOptions(**{name: options[name] for name in options.keys() - {"pixel_size"}})
        except InputError as error:
            raise ValueError(error) from error
        parameters = cls._checked(tensors) | checked_tensors(tensors, cls.light_shapes)
        scene = cls(parameters, capture_info, transfer_options, pixel_size=pixel_size)
        scene.own_light().check()
        if any(name.startswith(_TRACED) for name in tensors):
            scene._use_traced_tensors(tensors)
        return scene

    def stored_options(self) -> dict[str, Any]:
        return super().stored_options() | {"pixel_size": self.pixel_size}

    @torch.no_grad()
    def traced_tensors(self) -> dict[str, Tensor]:
        """The transfer in half precision, for a file to keep beside the parameters. `restore` then need not trace."""
        traced = self.transfer()._asdict() | {"bounce": self.bounce_transfer()}
        return {_TRACED + name: values.half() for name, values in traced.items()}

    def _use_traced_tensors(self, tensors: Mapping[str, Tensor]) -> None:
        count = len(self.splats.means)
        functions = (self.options.sh_degree + 1) ** 2
        widths = {
            "direct": (functions,),
            "blocked": (16,),
            "occlusion": (1,),
            "bounce": (3, min(functions, BOUNCE_FUNCTIONS)),
        }
        shapes = {_TRACED + name: (count, *width) for name, width in widths.items()}
        direct, blocked, occlusion, bounce = checked_tensors(tensors, shapes).values()
        self.use_transfer(Transfer(direct, blocked, occlusion), bounce)

    def rebuilt(
        self, parameters: Mapping[str, Tensor], options: TransferOptions, shared: Precomputed | None = None
    ) -> "DeferredPrtScene":
        return DeferredPrtScene(parameters, self.capture_info, options, shared, pixel_size=self.pixel_size)

    def own_light(self) -> OwnLight:
        return OwnLight.of(self.parameters["environment"], self.parameters["suns"], self.capture_info.up)

    def own_table(self) -> Float[Tensor, "levels side side 3"]:
        return prefilter_sharply(self.parameters["environment"], _OWN_TABLE_SIDE)

    def map_table(self, light: EnvironmentLight) -> Float[Tensor, "levels side side 3"]:
        return sharp_table(light)

    # Shading.

    def _diffuse_radiance(self, lighting: PrtLighting, eye: Tensor) -> Float[Tensor, "N 3"]:
        surface = self.surface
        with torch.no_grad():
            cosines = (normalize(eye - surface.means, dim=-1) * surface.normals).sum(-1, keepdim=True)
        return super()._diffuse_radiance(lighting, eye) * mean_burley_factor(cosines, surface.roughness)

    def _reflect_lamps(self, surface: Surface, lamps: LightTable, shadows: Tensor, eye: Tensor) -> Tensor:
        return reflect_lamps(surface, lamps, shadows, eye, burley=True)

    def draw_under_own_light(
        self, raster: Raster, extra: Float[Tensor, "N C"], correction: Float[Tensor, "N 3"] | float = 0.0
    ) -> ShadedWindow:
        """Shades a window with gradients to the splats and the light. Training calls this.

        `extra` is blended too, and `correction` is added to each splat's radiance.
        """
        return self._shade(raster, self._compute_lighting(None), extra, correction)

    def _shade(
        self, raster: Raster, lighting: PrtLighting, extra: Float[Tensor, "N C"], correction: Tensor | float = 0.0
    ) -> ShadedWindow:
        source = lighting.source
        eye = raster.eye
        responses = lobe_responses().to(self.device)

        # At the splats: the diffuse light of the sky and the bounces, and the glossy reflection of the bounces.
        blocked_share, scale, bias = lobe_shares(self.surface, self.transfer().blocked, responses, eye).split(1, -1)
        lobe_albedo = torch.addcmul(bias, self.surface.specular_colour(), scale)
        mirrored = lobe_albedo * blocked_share * self._bounced_radiance(lighting)
        at_splats = [
            self._diffuse_radiance(lighting, eye) + mirrored + correction,
            blocked_share,
            lighting.shadows.detach().T,
            extra,
        ]
        gbuffer = Gbuffer.of(raster, self.surface, torch.cat(at_splats, -1))
        if gbuffer.surface.roughness.requires_grad:
            gbuffer = gbuffer.with_rims_not_training_roughness(eye)
        finished, blocked_image, shadow_image, extra_image = gbuffer.extra.split([x.shape[1] for x in at_splats], -1)

        # At the pixels: the reflection of the sky, and the lamps.
        surface = gbuffer.surface
        radiance = torch.zeros_like(surface.means)
        if source.prefiltered is not None and source.map_to_world is not None:
            open_share = 1 - gbuffer.at_pixels(blocked_image).detach()
            radiance = open_share * reflect_map(surface, source.prefiltered, source.map_to_world, responses, eye)
        if len(source.lamps):
            shadows = torch.stack([each.at_points(surface.means, surface.normals) for each in lighting.casters])
            if isinstance(source.lamp, SpotLight):
                shadows = shadows * source.lamp.beam(surface.means)
            # A pixel on the edge between two surfaces has a position on neither, so it takes its splats' shadows.
            shadows = torch.lerp(gbuffer.at_pixels(shadow_image).detach().T, shadows, gbuffer.confidence)
            radiance = radiance + self._reflect_lamps(surface, source.lamps, shadows, eye)
        return ShadedWindow(gbuffer.add_to(finished, radiance), gbuffer, extra_image)

    def _draw_lighting(self, raster: Raster, lighting: PrtLighting) -> Float[Tensor, "H W 3"]:
        if self.options.glossy == "matrix":
            return raster.sorted.blend(self._radiance(lighting, raster.eye))[0]
        return self._shade(raster, lighting, extra=self.splats.means[:, :0]).radiance

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        picture = self._picture_cache.get(view.numbers(), lambda: Picture(self.splats, view, self.pixel_size))
        lightings = self._cached_lightings(lights)

        def draw_components(strip: Strip, linear: Tensor) -> Iterator[Tensor]:
            direct = torch.zeros_like(linear)
            for lighting in lightings if {"direct", "indirect"} & set(components) else ():
                without_bounces = lighting._replace(indirect=torch.zeros_like(lighting.indirect))
                direct += strip.reduced(self._draw_lighting(strip.raster, without_bounces))
            for name in components:
                if name in ("direct", "indirect"):
                    yield direct if name == "direct" else linear - direct
                else:
                    yield strip.reduced(strip.raster.sorted.blend(self._component(name, [], view.eye))[0])

        return picture.draw(lightings, self._draw_lighting, backdrop, components, draw_components)
