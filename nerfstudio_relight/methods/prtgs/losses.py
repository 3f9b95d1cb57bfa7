"""What PRTGS asks of its splats besides matching the photographs."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import depth_normals

_THICKNESS_WEIGHT = 0.3
_GROUND_WEIGHT = 0.02
_DEPTH_RATIOS = (0.2, 100)  # to the reference depth; nearer and farther depths count as these


def surface_channels(splats: Splats, normals: Float[Tensor, "N 3"], view: View) -> Float[Tensor, "N 5"]:
    """To be blended for `surface_loss`: the normal, then a contracted depth and its square.

    That depth is linear in disparity, so a distant background cannot outweigh the object. Near the scene's centre its
    unit is the scene's radius.
    """
    reference = _reference_depth(splats, view)
    ratios = ((view.eye - splats.means) @ view.camera_to_world[:, 2:3] / reference).clamp(*_DEPTH_RATIOS)
    depths = (1 - 1 / ratios) * (reference / splats.radius)
    return torch.cat([normals, depths, depths.square()], -1)


def _reference_depth(splats: Splats, view: View) -> float:
    return max(float((view.eye - splats.centre).norm()), splats.radius)


def surface_loss(
    blended: Float[Tensor, "H W 5"], coverage: Tensor, splats: Splats, normals: Tensor, view: View
) -> Tensor:
    """Makes the splats a surface: their normals match the depth map's, those along a ray lie together, each is thin.

    Args:
        blended: The image of `surface_channels`, premultiplied by coverage.
        coverage: [H, W, 1], of that image.
        splats: The splats that were drawn.
        normals: [N, 3], their unit normals in the world frame.
        view: The camera that drew them.
    """
    drawn_normals, depth_moments = blended.split([3, 2], -1)
    mean_depth, mean_square_depth = (depth_moments / coverage.clamp(min=0.05)).split(1, -1)
    reference = _reference_depth(splats, view)
    disparities = (1 - mean_depth * (splats.radius / reference)).clamp(min=1 / _DEPTH_RATIOS[1])
    target_normals, trusted = depth_normals(reference / disparities, coverage, view)

    cosines = (drawn_normals * target_normals).sum(-1, keepdim=True)  # premultiplied, so at best equal to the coverage
    normal_error = (trusted * (coverage.detach() - cosines)).mean()
    depth_variance = (mean_square_depth - mean_depth.square()).clamp(min=0)
    depth_spread = (trusted * (depth_variance + 1e-5).sqrt()).mean()
    thickness = _relative_thickness(splats, normals.detach())
    return normal_error + depth_spread + _THICKNESS_WEIGHT * thickness.mean()


def _relative_thickness(splats: Splats, normals: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
    """Each splat's standard deviation along its normal, over its overall size."""
    # Rotates the normal by the inverse of the splat's quaternion, into the splat's own axes.
    real, imaginary = normalize(splats.quats, dim=-1).split([1, 3], -1)
    twice_cross = 2 * torch.linalg.cross(normals, imaginary)
    local_normals = normals + real * twice_cross + torch.linalg.cross(twice_cross, imaginary)
    return (local_normals * splats.scales).norm(dim=-1) / splats.scales.detach().norm(dim=-1)


def material_losses(
    surface: Surface, neighbour: Int[Tensor, " N"], is_drawn: Bool[Tensor, " N"]
) -> tuple[Tensor, Tensor]:
    """Priors that materials are piecewise constant and seldom metal.

    Args:
        surface: The splats' materials.
        neighbour: Indexes one splat near each.
        is_drawn: The splats in this step's picture. Smoothing the others' albedo too would blur what few views show.

    Returns:
        The loss on the albedo, and that on roughness and metallic.
    """
    log_albedo = (surface.albedo + 0.02).log()
    materials = torch.cat([log_albedo, surface.roughness, surface.metallic], -1)
    jumps = (materials - materials.index_select(0, neighbour)).abs()
    albedo_jumps, specular_jumps = jumps.split([3, 2], -1)

    # No real metal is dark, and most things are not metal.
    brightness = surface.albedo.detach().amax(-1, keepdim=True)
    metal_penalty = surface.metallic * (1 - 2.5 * brightness).clamp(min=0.02)

    # Roughness and metallic jump more freely where the albedo does.
    edge_weights = torch.exp(-0.7 * albedo_jumps.detach().mean(-1, keepdim=True))
    return (albedo_jumps * is_drawn[:, None]).mean(), metal_penalty.mean() + (specular_jumps * edge_weights).mean()


def ground_loss(environment: Float[Tensor, "H W 3"]) -> Tensor:
    """Penalizes an equirectangular map wherever its lower half is brighter than the mean of its upper half.

    Few splats see straight down, so the light there would otherwise grow to hide small errors.
    """
    sky, ground = environment.mean(-1).chunk(2)
    log_ratios = (ground / sky.mean().detach()).log()
    return _GROUND_WEIGHT * log_ratios.relu().mean()
