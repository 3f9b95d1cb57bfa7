"""What each photograph shows of each splat."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.prtgs.transfer import SURFACE_THICKNESS
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats

_MIN_VIEW_COSINE = 0.2  # at a more grazing angle, a pixel mixes too much of the surface
_MIN_COVERAGE = 0.9
_DEPTH_TOLERANCE = 0.7 * SURFACE_THICKNESS  # in scene radii, along the normal
_CLIPPING_LEVEL = 0.99
_MAX_LOW_DYNAMIC_RANGE = 1.001  # an image with a brighter value is HDR, and does not clip
_MAX_CLIPPED_SHARE = 0.25  # of a bilinear sample
_OUTSIDE_IMAGE = 2  # as a grid coordinate


class Observations(NamedTuple):
    """The samples of N splats in V photographs."""

    eyes: Float[Tensor, "V 3"]
    """The cameras' world positions."""
    radiance: Float[Tensor, "N V 3"]
    """The photograph's linear value at the splat's centre."""
    seen: Bool[Tensor, "N V"]
    """Whether that value is usable: the splat is visible, and the pixel is neither clipped nor hidden."""

    @classmethod
    def of(cls, scene: PrtScene, photographs: Iterable[tuple[View, Tensor]]) -> "Observations":
        """Samples linear [H, W, 3] photographs, holding one at a time. NaN marks a hidden pixel."""
        eyes = []
        radiance = []
        seen = []
        for view, linear in photographs:
            visible, grid = visible_splats(scene, view)
            hidden = linear[..., :1].isnan()
            linear = linear.nan_to_num()
            can_clip = linear.max() < _MAX_LOW_DYNAMIC_RANGE
            clipped = (linear.amax(-1, keepdim=True) >= _CLIPPING_LEVEL) & can_clip
            colours, unusable_share = _sample_image(torch.cat([linear, clipped | hidden], -1), grid).split([3, 1], -1)
            eyes.append(view.eye)
            radiance.append(colours)
            seen.append(visible & (unusable_share[:, 0] < _MAX_CLIPPED_SHARE))
        return cls(torch.stack(eyes), torch.stack(radiance, 1), torch.stack(seen, 1))


def visible_splats(scene: PrtScene, view: View) -> tuple[Bool[Tensor, " N"], Float[Tensor, "N 2"]]:
    """Which splats a view shows, unoccluded and clear of outlines; and where, in grid coordinates from -1 to 1."""
    means = scene.splats.means
    pixels, depths = view.to_pixels(means)
    grid = 2 * pixels / torch.tensor([view.width, view.height]) - 1
    grid = grid.nan_to_num(nan=_OUTSIDE_IMAGE, posinf=_OUTSIDE_IMAGE, neginf=_OUTSIDE_IMAGE)

    depth_and_alpha = torch.cat(ProjectedSplats(scene.splats, view).draw(depths[:, None]), -1)
    premultiplied_depths, coverage = _sample_image(depth_and_alpha, grid).unbind(-1)
    surface_depths = premultiplied_depths / coverage.clamp(min=1e-6)
    cosines = (normalize(view.eye - means, dim=-1) * scene.surface.normals).sum(-1)
    on_surface = (surface_depths - depths).abs() * cosines < _DEPTH_TOLERANCE * scene.capture_info.radius
    visible = on_surface & (coverage > _MIN_COVERAGE) & (cosines > _MIN_VIEW_COSINE) & (depths > 0)
    return visible, grid


class MirrorSamples(NamedTuple):
    """For S splats and V views, where in the environment each specular reflection comes from."""

    directions: Float[Tensor, "S V 3"]
    """The direction to the eye, reflected about the normal, in the world frame."""
    cosines: Float[Tensor, "S V"]
    """Between the normal and the direction to the eye."""
    weights: Float[Tensor, "S V"]
    """The cosine, times the unoccluded share of the mirror direction; 0 where the view does not show the splat."""

    @classmethod
    def of(
        cls, scene: PrtScene, indices: Int[Tensor, " S"], eyes: Float[Tensor, "*batch V 3"], seen: Bool[Tensor, "S V"]
    ) -> "MirrorSamples":
        """For the splats at `indices`. They may share their `eyes`, or each have their own."""
        normals = scene.surface.normals[indices, None]
        to_eye = normalize(eyes - scene.splats.means[indices, None], dim=-1)
        cosines = (normals * to_eye).sum(-1)
        directions = 2 * cosines[..., None] * normals - to_eye
        unoccluded = 1 - scene.visibility_rays().blocked_along(indices, directions)
        return cls(directions, cosines, weights=cosines.clamp(min=0) * unoccluded * seen)


def _sample_image(image: Float[Tensor, "H W C"], grid: Float[Tensor, "N 2"]) -> Float[Tensor, "N C"]:
    sampled = grid_sample(image.permute(2, 0, 1)[None], grid[None, None], align_corners=False)
    return sampled[0, :, 0].T
