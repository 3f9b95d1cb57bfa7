"""The surface that each pixel shows: the splats' normals, materials and depths, blended."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.ops.deferred import depth_confidence, pixel_positions
from nerfstudio_relight.ops.records import DepthChannels, Surface
from nerfstudio_relight.scenes.splats.raster import Raster

_MIN_COVERAGE = 0.004  # a pixel with less has no depth, and is not shaded
_SURFACE_WIDTHS = (3, 3, 1, 1)  # normal, albedo, roughness and metallic
_PLANE_WIDTH = 3
_RIM_COSINES = (0.1, 0.3)  # between the normal and the direction to the eye


class Gbuffer(NamedTuple):
    """A window's blended channels, and the P pixels of it that the splats cover."""

    alpha: Float[Tensor, "H W 1"]
    normals: Float[Tensor, "H W 3"]
    """Premultiplied by `alpha`."""
    extra: Float[Tensor, "H W C"]
    """The caller's own channels, premultiplied too."""
    pixels: Int[Tensor, " P"]
    """The covered pixels, counted row by row."""
    coverage: Float[Tensor, "P 1"]
    surface: Surface
    """One row for each covered pixel. Its positions carry no gradient."""
    confidence: Float[Tensor, " P"]
    """1 where a pixel's position can be trusted, and 0 on the edge between two surfaces."""

    @classmethod
    def of(cls, raster: Raster, splats: Surface, extra: Float[Tensor, "N C"]) -> "Gbuffer":
        """Blends the splats, and `extra` in the same pass."""
        with torch.no_grad():
            corner_depths = raster.depths[:, None] - (raster.slopes * raster.means2d).sum(-1, keepdim=True)
        channels = torch.cat([*splats[1:], corner_depths, raster.slopes, extra], -1)
        image, alpha = raster.sorted.blend(channels, raster.on_absgrad)
        materials, planes, extra_image = image.split([sum(_SURFACE_WIDTHS), _PLANE_WIDTH, extra.shape[1]], -1)

        pixels = (alpha.flatten() >= _MIN_COVERAGE).nonzero()[:, 0]
        coverage = alpha.view(-1, 1).index_select(0, pixels)
        blended = materials.flatten(0, 1).index_select(0, pixels) / coverage
        normals, albedo, roughness, metallic = blended.split(_SURFACE_WIDTHS, -1)
        with torch.no_grad():
            depths = DepthChannels(torch.cat([alpha, planes], -1))
            positions = pixel_positions(depths, raster.camera_to_world, raster.K).flatten(0, 1).index_select(0, pixels)
            confidence = depth_confidence(depths, raster.K).flatten().index_select(0, pixels)
        surface = Surface(positions, normalize(normals, dim=-1, eps=1e-6), albedo, roughness.clamp(0, 1), metallic)
        return cls(alpha, materials[..., :3], extra_image, pixels, coverage, surface, confidence)

    def with_rims_not_training_roughness(self, eye: Float[Tensor, "3"]) -> "Gbuffer":
        """The same values, with no gradient to the roughness from an edge, or from a surface that is seen edge-on.

        Splats draw the Fresnel rim of a curved surface too wide, and a smooth one would turn rough to dim it.
        """
        surface = self.surface
        with torch.no_grad():
            cosines = (normalize(eye - surface.means, dim=-1) * surface.normals).sum(-1, keepdim=True)
            low, high = _RIM_COSINES
            trust = ((cosines - low) / (high - low)).clamp(0, 1) * self.confidence[:, None]
        roughness = torch.lerp(surface.roughness.detach(), surface.roughness, trust)
        return self._replace(surface=surface._replace(roughness=roughness))

    def at_pixels(self, image: Float[Tensor, "H W C"]) -> Float[Tensor, "P C"]:
        """The covered pixels of a premultiplied image, divided by their coverage."""
        return image.flatten(0, 1).index_select(0, self.pixels) / self.coverage

    def add_to(self, image: Float[Tensor, "H W 3"], radiance: Float[Tensor, "P 3"]) -> Float[Tensor, "H W 3"]:
        """A premultiplied image, plus the radiance of the covered pixels."""
        return image.flatten(0, 1).index_add(0, self.pixels, radiance * self.coverage).view(image.shape)
