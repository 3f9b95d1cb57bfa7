"""Normals from the depth that splats render."""

from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize, pad

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.rotations import rotation_matrices
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats, Splats

_STEEPEST = 0.12  # a smaller cosine to the ray is taken for an edge between two surfaces


def depth_normals(
    depth: Float[Tensor, "H W 1"], coverage: Tensor, view: View
) -> tuple[Float[Tensor, "H W 3"], Float[Tensor, "H W 1"]]:
    """World normals of the depth map, and 1 where they can be trusted."""
    rays = view.rays()
    points = rays * (depth / -(rays @ view.camera_to_world[:, 2:3]))
    normals = torch.linalg.cross(points[2:, 1:-1] - points[:-2, 1:-1], points[1:-1, 2:] - points[1:-1, :-2])
    normals = pad(normalize(normals, dim=-1, eps=1e-30), (0, 0, 1, 1, 1, 1))
    solid = coverage > 0.5
    solid = solid & solid.roll(1, 0) & solid.roll(-1, 0) & solid.roll(1, 1) & solid.roll(-1, 1)
    return normals, (solid & ((normals * rays).sum(-1, keepdim=True) < -_STEEPEST)).float()


def seen_normals(splats: Splats, views: Sequence[View], up: Float[Tensor, "3"]) -> Float[Tensor, "N 3"]:
    """Each splat's depth normal over the pixels that it is drawn in; if in none, its shortest axis, outwards.

    A thin sheet is seen from both sides, so the axis comes from outer products, which ignore the sign. The side that
    is seen more gives the sign, and views from above count a little more.
    """

    def with_products(normals: Tensor) -> Tensor:
        return torch.cat([normals, (normals[..., None] * normals[..., None, :]).flatten(-2)], -1)

    axes = rotation_matrices(splats.quats).gather(2, splats.scales.argmin(-1)[:, None, None].expand(-1, 3, 1))[..., 0]
    totals = 1e-3 * with_products(
        axes * torch.where((axes * (splats.means - splats.centre)).sum(-1, keepdim=True) < 0, -1, 1)
    )
    for view in views:
        canvas, colours = ProjectedSplats(splats, view), torch.zeros_like(totals, requires_grad=True)
        _, coverage, depth = canvas.draw_with_depth(splats.means)
        normals, trusted = depth_normals(depth, coverage, view)
        weights = trusted * (1 + 0.5 * view.camera_to_world[:, 2] @ up)
        with torch.enable_grad():  # the gradient of blending spreads each pixel over its splats, by their weights
            totals += torch.autograd.grad(canvas.draw(colours)[0], colours, with_products(normals) * weights)[0]
    sides, products = (totals + totals[neighbours(splats.means, 8)].mean(1)).split([3, 9], -1)
    normals = torch.linalg.eigh(products.view(-1, 3, 3))[1][..., -1]
    return normals * torch.where((normals * sides).sum(-1, keepdim=True) < 0, -1, 1)


def neighbours(points: Float[Tensor, "N 3"], count: int) -> Int[Tensor, "N count"]:
    """Each point's nearest others. With too few points, the last is repeated."""
    array = points.detach().cpu().numpy()
    found = KDTree(array).query(array, range(2, count + 2), workers=torch.get_num_threads())[1]
    return torch.from_numpy(found).clamp(max=len(array) - 1).to(points.device)
