"""An octree whose leaves are interpolated, and its renderer. ops/reference/smooth_octree.py states the rule."""

import functools
import itertools
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import embedding_bag

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.ops.reference import smooth_octree as reference
from nerfstudio_relight.ops.reference.smooth_octree import BRICK_CELLS, CORNERS, Bricks
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE
from nerfstudio_relight.ops.sparse import RowKernel

MAX_SMOOTH_DEPTH = 11
FAINTEST = reference.FAINTEST
_STEP = 2 / 3  # in leaves
_LONGEST_JUMP = 12  # in bricks
_MAX_ASPECT = 16  # of the box; the step suits its shortest side, and a ray may cross its longest
_TWIN_RAYS_AT_ONCE = 4096
_TICKETS = itertools.count(1)  # by which the CPU kernel tells whether its record is of a given forward pass


class SmoothOctree(Octree):
    """A tree whose leaves are all at one depth, and whose values are trilinear between the leaves' centres.

    A leaf's last value is the logarithm of its density. The space between eight neighbouring centres is a cell, and it
    is empty unless all eight are leaves. The arguments are those of `Octree`.
    """

    def __init__(self, nodes: Int[Tensor, "M 8"], leaf_count: int, box: Float[Tensor, "2 3"]) -> None:
        super().__init__(nodes, leaf_count, box)
        sides = box[1] - box[0]
        if self.depth > MAX_SMOOTH_DEPTH or sides.max() > _MAX_ASPECT * sides.min():
            raise ValueError(f"a smooth tree is more than {MAX_SMOOTH_DEPTH} levels deep, or its box is flat")
        self.voxels = self._leaf_voxels()
        """Each leaf's place in the grid of side 2^depth. [L, 3]"""
        self.bricks = _bricks_of(self.voxels, self.to_tree * 2**self.depth)

    def _leaf_voxels(self) -> Int[Tensor, "L 3"]:
        *_, (last_nodes, last_cells) = self.levels()
        entries = self.nodes[last_nodes]
        is_leaf = entries < 0
        indices = ~entries[is_leaf].long()
        is_each_leaf_once = (indices.bincount(minlength=self.leaf_count) == 1).all()
        if not is_each_leaf_once or (self.nodes < 0).sum() != self.leaf_count:
            raise ValueError("a smooth tree must hold each leaf once, at its deepest level")
        voxels = self.nodes.new_empty(self.leaf_count, 3)
        voxels[indices] = self.child_cells(last_cells)[is_leaf]
        return voxels

    def solid_cells(self) -> Int[Tensor, "C 8"]:
        """The leaves at the vertices of each solid cell, by 4 x + 2 y + z."""
        corners = torch.stack(_cell_corners(self.bricks.vertices), -1).flatten(0, 3)
        return corners[corners.amin(-1) >= 0]

    @functools.cached_property
    def neighbours(self) -> Int[Tensor, "L 6"]:
        """The leaves before and after each one along x, y and z, or the leaf itself where its bricks have none."""
        own = torch.arange(self.leaf_count, dtype=torch.int32, device=self.nodes.device)
        neighbours = own[:, None].repeat(1, 6)
        for axis in range(3):
            before = self.bricks.vertices.narrow(1 + axis, 0, BRICK_CELLS)
            after = self.bricks.vertices.narrow(1 + axis, 1, BRICK_CELLS)
            is_edge = (before >= 0) & (after >= 0)
            before = before[is_edge]
            after = after[is_edge]
            neighbours[after, 2 * axis] = before
            neighbours[before, 2 * axis + 1] = after
        return neighbours

    @torch.no_grad()
    def blur(self, leaves: Float[Tensor, "L W"], shares: Float[Tensor, " W"]) -> None:
        """Moves each leaf, in place, towards the mean of its six neighbours. Each column moves its share of the way."""
        leaves.lerp_(embedding_bag(self.neighbours, leaves, mode="mean"), shares)

    def render(
        self, leaves: Tensor, origins: Tensor, directions: Tensor, stop: float, degree: int = MAX_KERNEL_DEGREE
    ) -> Float[Tensor, "R 6"]:
        """The five columns of `Octree.render`, and then how far each ray's weights spread along it.

        The spread is the sum of weight x weight x distance over all ordered pairs of samples, in world units.
        """
        functions, used = self._check_colours(leaves, degree, origins, directions)
        kernels = kernels_for(leaves)
        if kernels is None:
            chunks = zip(origins.split(_TWIN_RAYS_AT_ONCE), directions.split(_TWIN_RAYS_AT_ONCE))
            return torch.cat([reference.render(self.bricks, leaves, *rays, stop, used) for rays in chunks])
        leaves, origins, directions = contiguous(leaves, origins, directions)
        ticket = next(_TICKETS) if leaves.requires_grad and torch.is_grad_enabled() else 0
        inputs = (*self._kernel_arguments(), leaves, functions, used, len(origins), origins, directions, stop, ticket)
        return RowKernel.apply(leaves, kernels.smooth_octree, kernels.smooth_octree_backward, inputs, (len(origins), 6))

    def _draw_picture(
        self,
        kernels: Kernels,
        leaves: tuple[Tensor, int, int],
        view: tuple[Tensor, int, int],
        stop: float,
        images: list[Tensor],
    ) -> None:
        places = self.bricks.places
        kernels.smooth_octree_picture(*self._kernel_arguments(), *leaves, len(places), places, *view, stop, *images)

    @torch.no_grad()
    def accumulate_max_weights(
        self, weights: Float[Tensor, " L"], leaves: Tensor, origins: Tensor, directions: Tensor, stop: float
    ) -> None:
        """As `Octree.accumulate_max_weights`. A sample's whole weight goes to all eight leaves of its cell."""
        functions = self._check_inputs(leaves, origins, directions)
        check_shapes(weights=(weights, str(self.leaf_count)))
        kernels = kernels_for(leaves)
        if kernels is None:
            for chunk in zip(origins.split(_TWIN_RAYS_AT_ONCE), directions.split(_TWIN_RAYS_AT_ONCE)):
                samples = reference.find_samples(self.bricks, *chunk)
                sample_weights = reference.sample_weights(samples, leaves, self.bricks.step, stop)
                weights.scatter_reduce_(0, samples.leaves.flatten(), sample_weights.repeat_interleave(8), "amax")
            return
        rays = (len(origins), *contiguous(origins, directions))
        kernels.smooth_octree_weights(*self._kernel_arguments(), leaves.contiguous(), functions, *rays, stop, weights)

    def _kernel_arguments(self) -> tuple[Any, ...]:
        """The members of `Bricks` in include/smooth_octree.h."""
        bricks = self.bricks
        return (bricks.grid, *bricks.grid.shape, bricks.vertices, bricks.solid, bricks.to_lattice, bricks.step)


def _bricks_of(voxels: Int[Tensor, "L 3"], to_voxels: Float[Tensor, "2 3"]) -> Bricks:
    """The tables through which a ray finds leaves. `to_voxels` is the scale and offset from the world to their grid."""
    scale, offset = to_voxels.float()
    lowest = voxels.amin(0) if len(voxels) else voxels.new_zeros(3)
    places, vertices = _vertex_tables(voxels - lowest)

    # Only the bricks that have a solid cell are kept. They go in Z order, so that neighbours are near in memory.
    is_solid = torch.stack(_cell_corners(vertices >= 0)).all(0).flatten(1)
    kept = is_solid.any(-1).nonzero()[:, 0]
    kept = kept[morton_codes(places[kept], MAX_SMOOTH_DEPTH).argsort()]
    places = places[kept]
    bits = is_solid[kept].unflatten(1, (2, 32)).long() << torch.arange(32, device=voxels.device)

    size = (places.amax(0) + 1).tolist() if len(places) else [1, 1, 1]
    has_brick = voxels.new_zeros(size, dtype=torch.bool)
    has_brick[places.unbind(-1)] = True
    grid = -_distances_to(has_brick)
    grid[places.unbind(-1)] = torch.arange(len(places), dtype=torch.int32, device=voxels.device)
    return Bricks(
        grid=grid,
        vertices=vertices[kept],
        solid=bits.sum(-1).int(),
        places=places.int().contiguous(),
        to_lattice=torch.stack([scale, offset - 0.5 - lowest]),
        step=_STEP / float(scale.max()),
    )


def _vertex_tables(vertices: Int[Tensor, "L 3"]) -> tuple[Int[Tensor, "B 3"], Int[Tensor, "B 5 5 5"]]:
    """The places of the bricks that own any of these lattice vertices, and the index of each brick's vertices or -1."""
    owners = vertices // BRICK_CELLS
    size = (owners.amax(0) + 2).tolist() if len(owners) else [1, 1, 1]
    grid = vertices.new_zeros(size)
    grid[owners.unbind(-1)] = 1
    places = grid.nonzero()
    # Bricks count from 1 here, and brick 0 stands for any that is missing.
    grid[places.unbind(-1)] = torch.arange(1, len(places) + 1, dtype=grid.dtype, device=grid.device)
    owned = vertices.new_full((len(places) + 1, *[BRICK_CELLS] * 3), -1)
    indices = torch.arange(len(vertices), dtype=owned.dtype, device=owned.device)
    owned[(grid[owners.unbind(-1)], *(vertices % BRICK_CELLS).unbind(-1))] = indices

    # A brick's last vertices along each axis are the first of its neighbours.
    tables = vertices.new_empty(len(places), *[BRICK_CELLS + 1] * 3)
    for corner in CORNERS:
        neighbours = grid[(places + places.new_tensor(corner)).unbind(-1)]
        x, y, z = (slice(0, 1 if is_beyond else BRICK_CELLS) for is_beyond in corner)
        to_x, to_y, to_z = (slice(BRICK_CELLS, None) if is_beyond else slice(0, BRICK_CELLS) for is_beyond in corner)
        tables[:, to_x, to_y, to_z] = owned[:, x, y, z][neighbours]
    return places, tables


def _cell_corners(tables: Tensor) -> list[Tensor]:
    """From [B, 5, 5, 5] values of vertices to the [B, 4, 4, 4] values of the cells' corners, by 4 x + 2 y + z."""
    return [tables[:, x, y, z] for x, y, z in itertools.product([slice(0, -1), slice(1, None)], repeat=3)]


def _distances_to(marks: Bool[Tensor, "X Y Z"]) -> Int[Tensor, "X Y Z"]:
    """The Chebyshev distance to the nearest mark, up to `_LONGEST_JUMP`."""
    distances = torch.zeros_like(marks, dtype=torch.int32)
    for _ in range(_LONGEST_JUMP):
        distances += ~marks
        for axis, length in enumerate(marks.shape):
            grown = marks.clone()
            grown.narrow(axis, 1, length - 1).logical_or_(marks.narrow(axis, 0, length - 1))
            grown.narrow(axis, 0, length - 1).logical_or_(marks.narrow(axis, 1, length - 1))
            marks = grown
    return distances
