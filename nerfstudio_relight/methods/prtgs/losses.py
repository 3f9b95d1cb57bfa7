"""What PRTGS asks of its splats besides matching the photographs."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import depth_normals

_THICKNESS = 0.3


def surface_channels(splats: Splats, normals: Tensor, view: View) -> Float[Tensor, "N 5"]:
    """To be blended for `surface_loss`: the normal, then depth and its square, in radii from the scene's centre."""
    depths = (splats.centre - splats.means) @ view.camera_to_world[:, 2:3] / splats.radius
    return torch.cat([normals, depths, depths.square()], -1)


def surface_loss(
    blended: Float[Tensor, "H W 5"], coverage: Tensor, splats: Splats, normals: Tensor, view: View
) -> Tensor:
    """The normals agree with those of the depth, the splats along a ray lie together, and each is thin."""
    drawn, moments = blended.split([3, 2], -1)
    depth, square = (moments / coverage.clamp(min=0.05)).split(1, -1)
    to_centre = (view.eye - splats.centre) @ view.camera_to_world[:, 2]
    wanted, trusted = depth_normals(to_centre + depth * splats.radius, coverage, view)
    disagreement = (trusted * (coverage.detach() - (drawn * wanted).sum(-1, keepdim=True))).mean()
    spread = (trusted * ((square - depth.square()).clamp(min=0) + 1e-5).sqrt()).mean()

    real, imaginary = normalize(splats.quats, dim=-1).split([1, 3], -1)
    twist = 2 * torch.linalg.cross(normals.detach(), imaginary)
    in_own_axes = normals.detach() + real * twist + torch.linalg.cross(twist, imaginary)
    thickness = (in_own_axes * splats.scales).norm(dim=-1) / splats.scales.detach().norm(dim=-1)
    return disagreement + spread + _THICKNESS * thickness.mean()


def material_loss(surface: Surface, neighbour: Int[Tensor, " N"]) -> Tensor:
    """Materials are constant in patches. Roughness and metallic jump more freely where the albedo does."""
    values = torch.cat([(surface.albedo + 0.02).log(), surface.roughness, surface.metallic], -1)
    albedo, rest = (values - values.index_select(0, neighbour)).abs().split([3, 2], -1)
    dark_metal = surface.metallic * (1 - 2.5 * surface.albedo.detach().amax(-1, keepdim=True)).clamp(
        min=0.02
    )  # no real metal is dark, and most things are not metal
    return albedo.mean() + dark_metal.mean() + (rest * torch.exp(-0.7 * albedo.detach().mean(-1, keepdim=True))).mean()


def ground_loss(environment: Float[Tensor, "H W 3"]) -> Tensor:
    """Few splats see straight down, so the light there would grow to hide small errors. Ground is no brighter than
    sky."""
    sky, ground = environment.mean(-1).chunk(2)
    return 0.02 * (ground / sky.mean().detach()).log().relu().mean()
