"""BiGS with each pixel's own shadow and highlight. docs/bigs.md explains the terms."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light, up_frame
from nerfstudio_relight.lighting.lights import Lamp, SpotLight, source_radius
from nerfstudio_relight.lighting.patches import Patches
from nerfstudio_relight.ops.deferred import (
    MATERIAL_WIDTHS,
    depth_confidence,
    gbuffer_channels,
    pixel_positions,
    shade_pixels,
    shade_splats,
)
from nerfstudio_relight.ops.records import DepthChannels, LightTable, ShadingChannels, SplatMaterials
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.probes import PROBE_FUNCTIONS, ProbeGrid
from nerfstudio_relight.scenes.bigs.sky_shadows import SkyShadows
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import checked_tensors
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.picture import Picture, Strip
from nerfstudio_relight.scenes.splats.raster import PIXEL_BLUR, Raster
from nerfstudio_relight.scenes.splats.shadows import Shadows, ShadowSettings

_MAX_SHARP_LIGHTS = 8  # a capture's own light, if it is the mean of more, has no sharp shadow to show
_OFF = -30.0  # a logit

# These decide how a stored scene looks, so they are part of its format.
_DARK = 0.002  # a smaller transmittance counts as none
_LIT = 0.75  # at a pixel, a larger one counts as full, which hides a surface's faint shadow on itself
_SHADOW_BIAS = 1.0  # in the capture's pixels
_SHADOW_CLEARANCE = 1.2
_SHADOW_VIEW_SIZES = (16, 16384)


class SharpLight(NamedTuple):
    """A lamp or a sun, whose shadow and highlight are found at each pixel."""

    light: LightTable
    shadows: Shadows
    visibility: Float[Tensor, " N"]
    spot: SpotLight | None = None
    """The lamp, if its light is limited to a cone."""


class DeferredLighting(NamedTuple):
    """The light that reaches the splats from one lamp or one map."""

    sharp: list[SharpLight]
    soft: LightTable
    """Lights that are wide or many, for which a splat's centre stands for the whole splat."""
    soft_visibility: Float[Tensor, "L N"]
    bounce: Float[Tensor, "N 3"]
    """The probes' light, from the sharp and the soft lights together."""


class ShadedPixels(NamedTuple):
    """A window's picture under one light, and the G-buffer from which it was made."""

    radiance: Float[Tensor, "H W 3"]
    """Linear, and premultiplied by `alpha`."""
    alpha: Float[Tensor, "H W 1"]
    shading: ShadingChannels
    planes: DepthChannels
    confidence: Float[Tensor, "H W"]
    """From `depth_confidence`."""


class DeferredBigsScene(OlatScene[DeferredLighting]):
    """colour = E V (T_dir albedo phase / pi + transmission + highlight) + the probes' light.

    E is the light's irradiance and V its transmittance through the splats. Each splat is part surface and part volume.
    The surface's V and highlight are worked out at each pixel, from a G-buffer; the volume's V at the splat's centre.

    Args:
        parameters: Those of `shapes`, and `probes` and `probe_box`, as `ProbeGrid` takes them.
        capture_info: What the scene keeps of its capture.
        pixel_size: The width of the capture's pixels on the object, in world units: the finest detail that it holds.
    """

    kind = "bigs"
    format_version = 2
    shapes: ClassVar = GEOMETRY_SHAPES | {name: (width,) for name, width in MATERIAL_WIDTHS.items()}
    _max_unmerged_lights = 64

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, pixel_size: float) -> None:
        super().__init__(parameters, capture_info)
        self.pixel_size = pixel_size
        self.materials = SplatMaterials._make(parameters[name] for name in SplatMaterials._fields)
        self.probes = ProbeGrid(parameters["probes"], parameters["probe_box"])
        self._up_frame = up_frame(capture_info.up).to(self.splats.means)
        self._sky_shadow_cache: LastValueCache[SkyShadows] = LastValueCache()
        self._picture_cache: LastValueCache[Picture] = LastValueCache()
        self._spare_gbuffers: WeakKeyDictionary[Raster, ShadedPixels] = WeakKeyDictionary()

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]
    ) -> "DeferredBigsScene":
        counts = tuple(tensors["probes"].shape[:3])
        probes = checked_tensors(tensors, {"probes": (*counts, 3, PROBE_FUNCTIONS), "probe_box": (2, 3)})
        low, high = probes["probe_box"]
        if min(counts) < 2 or not (low < high).all():
            raise ValueError("its grid of probes is flat")
        pixel_size = float(options["pixel_size"])
        if not 0 < pixel_size < math.inf:
            raise ValueError("its pixel size is out of range")
        return cls(cls._checked(tensors) | probes, capture_info, pixel_size)

    def stored_options(self) -> dict[str, Any]:
        return {"pixel_size": self.pixel_size}

    # The light that reaches the splats, which does not depend on the camera.

    def sharp_light(
        self, light: LightTable, wanted: Bool[Tensor, " N"] | None = None, lamp: Lamp | None = None
    ) -> SharpLight:
        """Casts the shadows of a table of one row, to which the capture's gain has been applied.

        `wanted` is as in `Shadows.at_splats`, and `lamp` gives the light's size and its cone.
        """
        shadows = self._shadows_from(light, source_radius(lamp))
        visibility = _ramp(shadows.at_splats(wanted=wanted), _DARK, 1.0)
        return SharpLight(light, shadows, visibility, lamp if isinstance(lamp, SpotLight) else None)

    def _shadows_from(self, light: LightTable, radius: float) -> Shadows:
        smallest, largest = _SHADOW_VIEW_SIZES
        size = min(max(round(2 * self.splats.radius / self.pixel_size), smallest), largest)
        bias = _SHADOW_BIAS * self.pixel_size / self.splats.radius
        return Shadows(self.splats, light, ShadowSettings(size, PIXEL_BLUR, bias, _SHADOW_CLEARANCE, _DARK), radius)

    def _visibilities(self, lights: LightTable) -> Float[Tensor, "L N"]:
        rows = [self.sharp_light(light).visibility for light in lights]
        return torch.stack(rows) if rows else self.splats.means.new_zeros(0, len(self.splats.means))

    def _lamp_lighting(self, lights: LightTable, lamp: Lamp | None = None) -> DeferredLighting:
        sharp_count = len(lights) if len(lights) <= _MAX_SHARP_LIGHTS else 0
        sharp = [self.sharp_light(light, lamp=lamp) for light in lights[:sharp_count]]
        soft = lights[sharp_count:]
        return DeferredLighting(sharp, soft, self._visibilities(soft), self.probes.light_at(self.splats.means, lights))

    def _environment_lighting(self, patches: Patches) -> DeferredLighting:
        """Each sun is a sharp light. The other patches blend shadows that were cast once, from fixed directions."""
        lights = patches.light_table()
        is_lit = lights.colour.sum(-1) > 0
        suns = lights[: patches.suns][is_lit[: patches.suns]]
        sky_shadows = self._sky_shadow_cache.get(None, lambda: SkyShadows(self, self._visibilities))
        return DeferredLighting(
            sharp=[self.sharp_light(sun) for sun in suns],
            soft=lights[patches.suns :][is_lit[patches.suns :]],
            soft_visibility=sky_shadows.of_patches(patches, is_lit),
            bounce=self.probes.light_at(self.splats.means, lights[is_lit]),
        )

    # Shading.

    def draw_sharp_light(
        self,
        raster: Raster,
        sharp: SharpLight,
        bounce: Float[Tensor, "N 3"],
        materials: SplatMaterials,
        earlier: ShadedPixels | None = None,
    ) -> ShadedPixels:
        """Fills and shades a window's G-buffer, under one light and the probes' `bounce`. Training calls this.

        `earlier` is a result for the same raster and materials, whose G-buffer is then overwritten, without gradients.
        """
        channels = gbuffer_channels(
            self.splats.means,
            materials,
            bounce,
            sharp.visibility,
            raster.means2d,
            raster.depths,
            sharp.light,
            raster.slopes,
            raster.eye,
        )
        if sharp.spot is not None:
            beam = sharp.spot.beam(self.splats.means)[:, None]
            ShadingChannels(channels).radiance.mul_(beam)
            ShadingChannels(channels).visibility.mul_(beam)
        if earlier is None:
            shading, planes, alpha = raster.sorted.blend_gbuffer(channels, raster.on_absgrad)
            confidence = depth_confidence(planes, raster.K)
        else:
            _, alpha, shading, planes, confidence = earlier
            raster.sorted.relight_gbuffer(channels, shading)
        transmittance = sharp.shadows.at_pixels(planes, raster.camera_to_world, raster.K, _without_acne)
        if sharp.spot is not None:
            transmittance *= sharp.spot.beam(pixel_positions(planes, raster.camera_to_world, raster.K))
        camera = (raster.camera_to_world, raster.K)
        radiance = shade_pixels(shading, planes, transmittance, confidence, *camera, sharp.light, self._up_frame)
        return ShadedPixels(radiance, alpha, shading, planes, confidence)

    def _draw_lighting(
        self, raster: Raster, lighting: DeferredLighting, materials: SplatMaterials, *, with_bounce: bool = True
    ) -> Float[Tensor, "H W 3"]:
        """A window's linear radiance: one pass for all the soft lights, and one for each sharp one."""
        no_bounce = torch.zeros_like(lighting.bounce)
        bounce = lighting.bounce if with_bounce else no_bounce
        images = []
        if len(lighting.soft) or not lighting.sharp:
            radiance = self._shade_splats(materials, bounce, lighting.soft_visibility, lighting.soft, raster.eye)
            images.append(raster.sorted.blend(radiance)[0])
        for sharp in lighting.sharp:
            # A G-buffer is taken out while it is in use, so that no two threads write to it.
            earlier = self._spare_gbuffers.pop(raster, None) if materials is self.materials else None
            pixels = self.draw_sharp_light(raster, sharp, no_bounce if images else bounce, materials, earlier)
            images.append(pixels.radiance)
            if materials is self.materials:
                self._spare_gbuffers[raster] = pixels
        return sum(images[1:], start=images[0])

    def _shade_splats(
        self, materials: SplatMaterials, bounce: Tensor, visibility: Tensor, lights: LightTable, eye: Tensor
    ) -> Float[Tensor, "N 3"]:
        return shade_splats(self.splats.means, materials, bounce, visibility, lights, eye, self._up_frame)

    def _radiance(self, lighting: DeferredLighting, eye: Tensor) -> Tensor:
        lights = LightTable(torch.cat([lighting.soft.packed, *(sharp.light.packed for sharp in lighting.sharp)]))
        visibility = torch.cat([lighting.soft_visibility, *(sharp.visibility[None] for sharp in lighting.sharp)])
        radiance = self._shade_splats(self.materials, lighting.bounce, visibility, lights, eye)
        spot = lighting.sharp[0].spot if lighting.sharp else None  # a spot light is alone in its lighting
        return radiance if spot is None else radiance * spot.beam(self.splats.means)[:, None]

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        picture = self._picture_cache.get(view.numbers(), lambda: Picture(self.splats, view, self.pixel_size))
        lightings = self._cached_lightings(lights)

        def draw_components(strip: Strip, _linear: Tensor) -> Iterator[Tensor]:
            for name in components:
                yield strip.reduced(self._draw_component(name, strip.raster, lightings))

        draw_lighting = functools.partial(self._draw_lighting, materials=self.materials)
        return picture.draw(lightings, draw_lighting, backdrop, components, draw_components)

    def _draw_component(self, name: str, raster: Raster, lightings: list[DeferredLighting]) -> Float[Tensor, "H W 3"]:
        """Each term is the picture of a scene that has only that term, or the difference of two such."""

        def draw(materials: SplatMaterials, *, with_bounce: bool = False) -> Tensor:
            image = raster.eye.new_zeros(raster.window.height, raster.window.width, 3)
            for lighting in lightings:
                image += self._draw_lighting(raster, lighting, materials, with_bounce=with_bounce)
            return image

        if name == "albedo":
            return raster.sorted.blend(self.materials.albedo.sigmoid())[0]
        if name == "indirect":
            return draw(self.materials, with_bounce=True) - draw(self.materials)
        matt = _without_scattering(self.materials)
        if name == "direct":
            return draw(matt._replace(albedo=torch.full_like(matt.albedo, -_OFF)))
        return draw(self.materials) - draw(matt)


def _ramp(transmittance: Tensor, dark: float, lit: float) -> Tensor:
    """0 up to `dark`, 1 from `lit` on, and linear between."""
    return torch.nn.functional.hardtanh((transmittance - dark) / (lit - dark), 0, 1)


def _without_acne(transmittance: Tensor) -> Tensor:
    return _ramp(transmittance, _DARK, _LIT)


def _without_scattering(materials: SplatMaterials) -> SplatMaterials:
    """A copy with no highlight, phase function or translucency."""
    matt = materials._replace(highlight=materials.highlight.clone(), scattering=materials.scattering.clone())
    matt.specular.fill_(_OFF)
    matt.phase.zero_()
    matt.translucency.fill_(_OFF)
    return matt
