"""From a NeRF-SH field to a smooth octree, and the pruning and growth of its leaves."""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.octree import morton_codes
from nerfstudio_relight.ops.smooth_octree import SmoothOctree
from nerfstudio_relight.scenes.plenoctree.conversion import VoxelGrid, dense_voxels, occupied_box, voxel_averages
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene

_MIN_DENSITY = 1e-6  # in place of none, which has no logarithm
_RAYS_PER_VOXEL_FACE = 60  # of all views together, for each voxel on one face of the tree's cube
_STOP_TRANSMITTANCE = 1e-3
_SHARE_OF_LARGEST_WEIGHT = 0.1
_HIDDEN_LAYERS = 2
# Of one step along a ray.
_DENSE_OPTICAL_DEPTH = 0.1
_NEW_OPTICAL_DEPTH = 3e-3


@torch.no_grad()
def to_smooth_octree(
    field: FieldScene, views: list[View], resolution: int, samples: int, min_weight: float
) -> SmoothOctreeScene:
    """Samples a field at the centres of cubic voxels, around where it is dense and seen.

    Args:
        field: The trained field.
        views: The cameras that decide which voxels are seen.
        resolution: Voxels along the longest side of the occupied box. A power of two.
        samples: Points averaged in each voxel.
        min_weight: As in `pruned`.
    """
    grid = _cube_around(field, depth=resolution.bit_length() - 1)
    voxels = _with_neighbours(torch.cat([dense_voxels(field, grid, x)[0] for x in range(resolution)]), resolution)
    voxels = voxels[morton_codes(voxels, grid.depth).argsort()]
    log_densities = field.density(grid.to_unit_cube(voxels + 0.5)).clamp(min=_MIN_DENSITY).log()
    weights = _max_weights(SmoothOctree.from_cells(voxels, grid.depth, grid.box), log_densities, views)
    voxels = voxels[_is_seen(weights, min_weight)]

    leaves = voxel_averages(field, grid, voxels, samples, lambda items, _: items)
    leaves[:, -1] = leaves[:, -1].clamp(min=_MIN_DENSITY).log()
    return SmoothOctreeScene(SmoothOctree.from_cells(voxels, grid.depth, grid.box), leaves, field.capture_info)


@torch.no_grad()
def pruned(scene: SmoothOctreeScene, views: list[View], min_weight: float, most_leaves: int) -> SmoothOctreeScene:
    """The scene with only the cells in which some view's ray gives a sample a weight of `min_weight` or more.

    Dense leaves just behind those stay too, so that a view between the cameras finds no holes. If that is more than
    `most_leaves` leaves, those with the largest weights are kept.
    """
    weights = _max_weights(scene.tree, scene.leaves[:, -1], views)
    kept = _is_seen(weights, min_weight)
    is_dense = scene.leaves[:, -1] > math.log(_DENSE_OPTICAL_DEPTH / scene.tree.bricks.step)
    for _ in range(_HIDDEN_LAYERS):
        kept |= is_dense & kept[scene.tree.neighbours].any(-1)
    if kept.sum() > most_leaves:
        kept[weights.argsort(descending=True)[most_leaves:]] = False
    return scene.with_leaves(kept)


@torch.no_grad()
def grown(scene: SmoothOctreeScene) -> SmoothOctreeScene:
    """The scene with one more layer of leaves all around, into which its surfaces can move as they learn.

    The new leaves take their neighbours' colours, and are at most barely visible.
    """
    old = scene.tree
    voxels = _with_neighbours(old.voxels, 2**old.depth)
    codes, order = morton_codes(voxels, old.depth).sort()
    tree = SmoothOctree.from_cells(voxels[order], old.depth, old.box)
    old_rows = torch.searchsorted(codes, morton_codes(old.voxels, old.depth))
    leaves = scene.leaves.new_zeros(len(voxels), scene.leaves.shape[1]).index_copy_(0, old_rows, scene.leaves)
    is_filled = leaves.new_zeros(len(leaves)).index_fill_(0, old_rows, 1)

    # A new leaf shares a face, an edge or a corner with an old one, so it is reached in three rounds.
    barely_visible = math.log(_NEW_OPTICAL_DEPTH / tree.bricks.step)
    for _ in range(3):
        rows = (is_filled == 0).nonzero()[:, 0]
        neighbours = tree.neighbours[rows]
        shares = normalize(is_filled[neighbours], p=1, dim=-1)
        values = embedding_bag(neighbours, leaves, per_sample_weights=shares, mode="sum")
        values[:, -1].clamp_(max=barely_visible)
        leaves[rows] = values
        is_filled[rows] = shares.any(-1).to(is_filled.dtype)
    return SmoothOctreeScene(tree, leaves, scene.capture_info)


def _is_seen(weights: Float[Tensor, " L"], min_weight: float) -> Bool[Tensor, " L"]:
    """Whether each weight is large enough. The limit is lower for a scene that is faint throughout, as a new one is."""
    largest = float(weights.max()) if len(weights) else 0
    return weights >= min(min_weight, _SHARE_OF_LARGEST_WEIGHT * largest)


def _cube_around(field: FieldScene, depth: int) -> VoxelGrid:
    """The grid whose outermost voxels' centres enclose the field's occupied box."""
    field_size = field.box[1] - field.box[0]
    low, high = field.box[0] + occupied_box(field) * field_size
    voxel_width = (high - low).max() / (2**depth - 1)
    half_side = voxel_width * 2**depth / 2
    centre = (low + high) / 2
    box = torch.stack([centre - half_side, centre + half_side])
    return VoxelGrid(depth, corner=(box[0] - field.box[0]) / field_size, voxel_size=voxel_width / field_size, box=box)


def _with_neighbours(voxels: Int[Tensor, "N 3"], resolution: int) -> Int[Tensor, "M 3"]:
    """The voxels and the 26 around each, so that every cell which touches one of them is solid."""
    marks = voxels.new_zeros([resolution] * 3, dtype=torch.bool)
    marks[voxels.unbind(-1)] = True
    for axis in range(3):
        grown = marks.clone()
        grown.narrow(axis, 1, resolution - 1).logical_or_(marks.narrow(axis, 0, resolution - 1))
        grown.narrow(axis, 0, resolution - 1).logical_or_(marks.narrow(axis, 1, resolution - 1))
        marks = grown
    return marks.nonzero().int()


def _max_weights(tree: SmoothOctree, log_densities: Float[Tensor, " L"], views: list[View]) -> Float[Tensor, " L"]:
    """For each leaf, the largest weight that a ray gives a sample in its cells. The number of rays suits the tree."""
    colourless_leaves = log_densities[:, None].contiguous()
    weights = log_densities.new_zeros(len(log_densities))
    rays_per_view = _RAYS_PER_VOXEL_FACE * 4**tree.depth / len(views)
    for view in views:
        scale = math.sqrt(rays_per_view / (view.width * view.height))
        sampled = view.resized(math.ceil(scale * view.width), math.ceil(scale * view.height)).to(tree.box.device)
        directions = sampled.rays().flatten(0, 1)
        origins = sampled.eye.expand_as(directions)
        tree.accumulate_max_weights(weights, colourless_leaves, origins, directions, _STOP_TRANSMITTANCE)
    return weights
