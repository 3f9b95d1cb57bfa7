"""What PRTGS assumes of materials and of the light, where the photographs cannot tell."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from nerfstudio_relight.ops.records import Surface

_GROUND_WEIGHT = 0.02
_DARK_SHARE = 0.08  # of the mean albedo; differences between darker colours count for less
_SIGMOID_SLOPE = 0.25  # at its middle
_BRIGHTEST_PAINT = 0.98
_BRIGHTNESS_WEIGHT = 0.02
_HALF_METAL_WEIGHT = 0.005
_UNCERTAIN_WEIGHT = 4.0


def material_losses(
    surface: Surface,
    neighbour: Int[Tensor, " N"],
    is_drawn: Bool[Tensor, " N"],
    uncertainty: Tensor | None = None,
    albedo_edge: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Priors that materials are piecewise constant.

    Args:
        surface: The splats' materials.
        neighbour: Indexes one splat near each.
        is_drawn: The splats in this step's picture. Smoothing the others' albedo too would blur what few views show.
        uncertainty: [N, 1], from 0 to 1. The less the photographs say about a splat, the more it follows its neighbour.
        albedo_edge: A jump in the log albedo above which it is likely to be paint, and costs less than in proportion.

    Returns:
        The loss on the albedo, and that on roughness and metallic.
    """
    log_albedo = (surface.albedo + _DARK_SHARE * surface.albedo.mean()).log()
    # Roughness is learned as a logit. Jumps in the roughness itself would shrink if all of it moved towards 0 or 1.
    roughness_logits = _SIGMOID_SLOPE * surface.roughness.logit(eps=1e-4)
    materials = torch.cat([log_albedo, roughness_logits, surface.metallic], -1)
    jumps = (materials - materials.index_select(0, neighbour)).abs()
    albedo_jumps, specular_jumps = jumps.split([3, 2], -1)

    # Roughness and metallic jump more freely where the albedo does.
    edge_weights = torch.exp(-0.7 * albedo_jumps.detach().mean(-1, keepdim=True))
    if uncertainty is not None:
        edge_weights = edge_weights * (1 + _UNCERTAIN_WEIGHT * uncertainty)
    albedo_costs = albedo_edge * (albedo_jumps / albedo_edge).log1p()
    return (albedo_costs * is_drawn[:, None]).mean(), (specular_jumps * edge_weights).mean()


def metal_loss(surface: Surface) -> Tensor:
    """The prior that most things are not metal, and that no real metal is dark."""
    brightness = surface.albedo.detach().amax(-1, keepdim=True)
    return (surface.metallic * (1 - 2.5 * brightness).clamp(min=0.02)).mean()


def half_metal_loss(metallic: Float[Tensor, "N 1"]) -> Tensor:
    """Penalizes a material between paint and metal, which looks much like a rougher metal."""
    return _HALF_METAL_WEIGHT * (metallic * (1 - metallic)).mean()


def brightness_loss(albedo: Float[Tensor, "N 3"]) -> Tensor:
    """Penalizes an albedo that few real materials reach. A matt object would otherwise trade its light for albedo."""
    return _BRIGHTNESS_WEIGHT * (albedo - _BRIGHTEST_PAINT).relu().mean()


def ground_loss(environment: Float[Tensor, "H W 3"]) -> Tensor:
    """Penalizes an equirectangular map wherever its lower half is brighter than the mean of its upper half.

    Few splats see straight down, so the light there would otherwise grow to hide small errors.
    """
    sky, ground = environment.mean(-1).chunk(2)
    log_ratios = (ground / sky.mean().detach()).log()
    return _GROUND_WEIGHT * log_ratios.relu().mean()
