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

_MIN_VIEW_COSINE = 0.12  # a steeper slope is taken for an edge between two surfaces
_MIN_COVERAGE = 0.5
_SHORTEST_AXIS_WEIGHT = 1e-3  # in pixels, so it matters only for a splat that no view draws
_SMOOTHING_NEIGHBOURS = 8


def depth_normals(
    depth: Float[Tensor, "H W 1"], coverage: Float[Tensor, "H W 1"], view: View
) -> tuple[Float[Tensor, "H W 3"], Float[Tensor, "H W 1"]]:
    """Normals by central differences of a map of depth along the camera's axis.

    Returns:
        Unit normals in the world frame; and a mask that is 1 where they are reliable, away from outlines and edges.
    """
    rays = view.rays()
    axis_cosines = -(rays @ view.camera_to_world[:, 2:3])
    points = rays * (depth / axis_cosines)
    downwards = points[2:, 1:-1] - points[:-2, 1:-1]
    rightwards = points[1:-1, 2:] - points[1:-1, :-2]
    normals = normalize(torch.linalg.cross(downwards, rightwards), dim=-1, eps=1e-30)
    normals = pad(normals, (0, 0, 1, 1, 1, 1))  # the border has no central difference

    solid = coverage > _MIN_COVERAGE
    interior = solid & solid.roll(1, 0) & solid.roll(-1, 0) & solid.roll(1, 1) & solid.roll(-1, 1)
    faces_camera = (normals * rays).sum(-1, keepdim=True) < -_MIN_VIEW_COSINE
    return normals, (interior & faces_camera).float()


def seen_normals(splats: Splats, views: Sequence[View], up: Float[Tensor, "3"]) -> Float[Tensor, "N 3"]:
    """A unit world normal for each splat: the mean depth normal of the pixels that it is drawn in.

    A thin sheet is seen from both sides, so the axis comes from outer products, which ignore the sign. The side that
    is seen more gives the sign, and views from above count a little more. A splat that no view draws gets its
    shortest axis, pointing outwards.
    """
    outwards = splats.means - splats.centre
    totals = _SHORTEST_AXIS_WEIGHT * _with_outer_products(_flipped_towards(_shortest_axes(splats), outwards))
    for view in views:
        projected = ProjectedSplats(splats, view)
        _, coverage, depth = projected.draw_with_depth(splats.means)  # any colours would do
        normals, reliable = depth_normals(depth, coverage, view)
        weights = reliable * (1 + 0.5 * view.camera_to_world[:, 2] @ up)
        totals += _scatter_to_splats(projected, _with_outer_products(normals) * weights, len(totals))

    smoothed = totals + totals[neighbours(splats.means, _SMOOTHING_NEIGHBOURS)].mean(1)
    normal_sums, outer_products = smoothed.split([3, 9], -1)
    principal_axes = torch.linalg.eigh(outer_products.view(-1, 3, 3)).eigenvectors[..., -1]
    return _flipped_towards(principal_axes, normal_sums)


def _shortest_axes(splats: Splats) -> Float[Tensor, "N 3"]:
    columns = splats.scales.argmin(-1)[:, None, None].expand(-1, 3, 1)
    return rotation_matrices(splats.quats).gather(2, columns)[..., 0]


def _flipped_towards(axes: Float[Tensor, "N 3"], directions: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3"]:
    opposed = (axes * directions).sum(-1, keepdim=True) < 0
    return axes * torch.where(opposed, -1, 1)


def _with_outer_products(normals: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 12"]:
    outer_products = normals[..., None] * normals[..., None, :]
    return torch.cat([normals, outer_products.flatten(-2)], -1)


def _scatter_to_splats(projected: ProjectedSplats, image: Float[Tensor, "H W C"], count: int) -> Float[Tensor, "N C"]:
    """Each splat's sum of the pixels, by its blending weights. That is the gradient of blending in the colours."""
    colours = image.new_zeros(count, image.shape[-1], requires_grad=True)
    with torch.enable_grad():
        drawn, _ = projected.draw(colours)
        return torch.autograd.grad(drawn, colours, grad_outputs=image)[0]


def neighbours(points: Float[Tensor, "N 3"], count: int) -> Int[Tensor, "N count"]:
    """The indices of each point's nearest other points. With too few points, the last point fills the gaps."""
    array = points.detach().cpu().numpy()
    ranks = range(2, count + 2)  # the nearest of all is the point itself
    _, indices = KDTree(array).query(array, ranks, workers=torch.get_num_threads())
    return torch.from_numpy(indices).clamp(max=len(array) - 1).to(points.device)
