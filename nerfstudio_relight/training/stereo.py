"""Depths of single pixels, by a sweep along their rays. They put the first splats near the surfaces."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from nerfstudio_relight.geometry.camera import View

_DEPTH_COUNT = 64
_PATCH_SIDE = 4
_PATCH_SPACING = 1.5  # in pixels
_PARTNER_COUNT = 4
_AGREEING_PARTNERS = 2  # in the others, the point may be hidden
_BEST_ANGLE_RAD = math.radians(10)  # between two cameras, seen from the scene's centre
_NOISE = 0.01  # of grey values; a patch with less contrast correlates with nothing


class GreyPicture(NamedTuple):
    """A small photograph, with values from 0 to 1, and its camera."""

    view: View
    values: Float[Tensor, "H W"]

    def at(self, pixels: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch"]:
        """Its values at pixel coordinates, interpolated."""
        grid = 2 * pixels / pixels.new_tensor([self.view.width, self.view.height]) - 1
        sampled = grid_sample(self.values[None, None], grid.view(1, 1, -1, 2), "bilinear", "border", False)
        return sampled.view(pixels.shape[:-1])


def stereo_partners(picture: GreyPicture, others: list[GreyPicture], centre: Float[Tensor, "3"]) -> list[GreyPicture]:
    """The few of `others` that see the world point `centre` from a somewhat other direction, and from as far."""
    offset = picture.view.eye - centre
    offsets = torch.stack([other.view.eye for other in others]) - centre
    angles = torch.cosine_similarity(offsets, offset[None]).clamp(-1, 1).acos()
    log_distance_ratios = (offsets.norm(dim=-1) / offset.norm()).log()
    costs = (angles / _BEST_ANGLE_RAD).log().abs() + 2 * log_distance_ratios.abs()
    ranked = [others[index] for index in costs.argsort().tolist()]
    return [other for other in ranked if other is not picture][:_PARTNER_COUNT]


def swept_points(
    picture: GreyPicture, partners: list[GreyPicture], pixels: Float[Tensor, "P 2"], near: float, far: float
) -> tuple[Float[Tensor, "P 3"], Float[Tensor, " P"]]:
    """Where on their rays the patches around some pixels look most like what the partners see there.

    Args:
        picture: The photograph that the pixels are in.
        partners: One or more photographs from other places.
        pixels: Coordinates, x right and y down.
        near: The least depth to try, in world units.
        far: The greatest.

    Returns:
        World points, and the normalized cross-correlation of each, from -1 to 1.
    """
    view = picture.view
    steps = _PATCH_SPACING * (torch.arange(_PATCH_SIDE) - (_PATCH_SIDE - 1) / 2)
    patches = pixels[:, None] + torch.cartesian_prod(steps, steps)
    pattern = _standardized(picture.at(patches))
    depths = 1 / torch.linspace(1 / near, 1 / far, _DEPTH_COUNT)
    points = view.eye + depths[:, None, None, None] * offsets_at_unit_depth(view, patches)  # [depth, pixel, patch, 3]

    correlations = []
    for partner in partners:
        seen_at, partner_depths = partner.view.to_pixels(points.view(-1, 3))
        seen_at = seen_at.nan_to_num(0, 0, 0).view(*points.shape[:-1], 2)
        corner = seen_at[:, :, 0]
        size = corner.new_tensor([partner.view.width, partner.view.height])
        is_in_view = ((corner > 0) & (corner < size)).all(-1) & (partner_depths.view(points.shape[:-1])[..., 0] > 0)
        correlations.append((_standardized(partner.at(seen_at)) * pattern).sum(-1) * is_in_view)
    scores = torch.stack(correlations).topk(min(_AGREEING_PARTNERS, len(partners)), dim=0).values.mean(0)
    best_scores, best = scores.max(0)
    return view.eye + depths[best, None] * offsets_at_unit_depth(view, pixels), best_scores


def offsets_at_unit_depth(view: View, pixels: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch 3"]:
    """From the eye to each pixel's world point at depth 1."""
    x, y = pixels.unbind(-1)
    in_camera = torch.stack([(x - view.cx) / view.fx, (view.cy - y) / view.fy, -torch.ones_like(x)], -1)
    return in_camera @ view.rotation.T


def _standardized(patches: Float[Tensor, "*batch K"]) -> Float[Tensor, "*batch K"]:
    return normalize(patches - patches.mean(-1, keepdim=True), dim=-1, eps=_NOISE * _PATCH_SIDE)
