"""A PlenOctree whose leaves are interpolated, so that it looks smooth from near by and needs fewer of them."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.ops.smooth_octree import FAINTEST, SmoothOctree
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene

_CELLS_AT_ONCE = 2**15
_MIN_CONSTANT_OPTICAL_DEPTH = 0.01  # across a constant leaf; a fainter one is left out
_MAX_CONSTANT_OPTICAL_DEPTH = 20


class SmoothOctreeScene(OctreeScene):
    """As `OctreeScene`, but values are trilinear between the leaves' centres, and a leaf holds its density's logarithm.

    Interpolating the logarithm lets a surface be much thinner than a leaf.
    """

    format_version = 2
    tree_class = SmoothOctree
    empty_density = -30
    tree: SmoothOctree

    def subdivided(self) -> "SmoothOctreeScene":
        """Nearly the same scene, with leaves that are half as wide."""
        faintest = math.log(FAINTEST / self.tree.bricks.step)
        voxels, leaves = self._children(lambda log_densities: (log_densities > faintest).any(-1, keepdim=True))
        tree = SmoothOctree.from_cells(voxels, self.tree.depth + 1, self.tree.box)
        return SmoothOctreeScene(tree, leaves, self.capture_info)

    def with_constant_leaves(self) -> OctreeScene:
        low, high = self.tree.box
        width = float((high - low).min()) / 2 ** (self.tree.depth + 1)  # of a new leaf
        ignored_density = FAINTEST / self.tree.bricks.step
        faintest = math.log(_MIN_CONSTANT_OPTICAL_DEPTH / width + ignored_density)
        voxels, leaves = self._children(lambda log_densities: log_densities > faintest)
        densities = leaves[:, -1].exp() - ignored_density
        leaves[:, -1] = densities.clamp(max=_MAX_CONSTANT_OPTICAL_DEPTH / width)
        return OctreeScene(Octree.from_cells(voxels, self.tree.depth + 1, self.tree.box), leaves, self.capture_info)

    def with_leaves(self, kept: Bool[Tensor, " L"]) -> "SmoothOctreeScene":
        """The scene without the other leaves, and so without the cells that they are vertices of."""
        tree = SmoothOctree.from_cells(self.tree.voxels[kept], self.tree.depth, self.tree.box)
        return SmoothOctreeScene(tree, self.leaves[kept], self.capture_info)

    @torch.no_grad()
    def _children(
        self, is_wanted: Callable[[Float[Tensor, "C 8"]], Tensor]
    ) -> tuple[Int[Tensor, "N 3"], Float[Tensor, "N W"]]:
        """The voxels of the next finer grid that fill the solid cells, in Z order, and the values at their centres.

        `is_wanted` chooses among each cell's eight, from their log densities.
        """
        cells = self.tree.solid_cells().long()
        # A child's centre is a quarter of the cell from the nearest vertex, along each axis.
        along_axis = self.leaves.new_tensor([[0.75, 0.25], [0.25, 0.75]])
        shares = torch.kron(along_axis, torch.kron(along_axis, along_axis))
        wanted = is_wanted(self.leaves[:, -1][cells] @ shares).expand(-1, 8)
        voxels = (Octree.child_cells(self.tree.voxels[cells[:, 0]]) + 1)[wanted]
        order = morton_codes(voxels, self.tree.depth + 1).argsort()
        rows = torch.empty_like(order).index_copy_(0, order, torch.arange(len(order), device=order.device))

        leaves = self.leaves.new_empty(len(voxels), self.leaves.shape[1])
        done = 0
        for chunk_cells, chunk_wanted in zip(cells.split(_CELLS_AT_ONCE), wanted.split(_CELLS_AT_ONCE)):
            values = (shares @ self.leaves[chunk_cells])[chunk_wanted]
            leaves.index_copy_(0, rows[done : done + len(values)], values)
            done += len(values)
        return voxels[order], leaves
