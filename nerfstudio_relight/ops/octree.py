"""A sparse octree, and its volume renderer. ops/reference/octree.py states the rule."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.reference import octree as reference
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE
from nerfstudio_relight.ops.sparse import RowKernel

# Equal to kMaxOctreeDepth in include/octree.h. It is stated here too because the twin runs with no library.
MAX_DEPTH = 20
_PICTURE_CHANNELS = {"rgb": 3, "linear": 3, "accumulation": 1, "depth": 1}  # in the order of the kernel's outputs
_CHILD_CORNERS = [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)]
_LEAF_WIDTHS = [3 * bands**2 + 1 for bands in range(MAX_KERNEL_DEGREE + 2)]
_SPREADING_MASKS = {
    32: 0x001F00000000FFFF,
    16: 0x001F0000FF0000FF,
    8: 0x100F00F00F00F00F,
    4: 0x10C30C30C30C30C3,
    2: 0x1249249249249249,
}

TreeT = TypeVar("TreeT", bound="Octree")


class Octree:
    """The structure of a tree, validated once. The leaves' values are passed to each method.

    A leaf's values are its SH coefficients for red, then green, then blue, and last its density per world unit.
    Every method's `stop` is the transmittance at which a ray ends.

    Args:
        nodes: Each node's eight children: a node's index, 0 for empty, or ~index for a leaf. Node 0 is the root. [M, 8]
        leaf_count: How many leaves there are.
        box: The root's lowest and highest corner, in the world frame. [2, 3]
    """

    def __init__(self, nodes: Int[Tensor, "M 8"], leaf_count: int, box: Float[Tensor, "2 3"]) -> None:
        node_count = check_shapes(nodes=(nodes, "M 8"), box=(box, "2 3"))["M"]
        if nodes.dtype != torch.int32 or not node_count or nodes.max() >= node_count or ~nodes.min() >= leaf_count:
            raise ValueError("an index in the tree is out of range")
        low, high = box
        self.to_tree = torch.stack([torch.ones_like(low), -low]) / (high - low)
        """The scale and the offset that take a world position into the unit cube. [2, 3]"""
        scale, _ = self.to_tree
        if not (self.to_tree.isfinite().all() and scale.min() > 0):
            raise ValueError("the tree's box is empty or not finite")
        parent_counts = nodes[nodes > 0].bincount(minlength=1)
        if (parent_counts > 1).any():
            raise ValueError("the tree has a cycle, or a node with two parents")
        self.nodes = nodes.clone(memory_format=torch.contiguous_format)
        self.leaf_count = leaf_count
        self.box = box
        self.depth = sum(1 for _ in self.levels())

    @classmethod
    def from_cells(cls: type[TreeT], cells: Int[Tensor, "L 3"], depth: int, box: Tensor) -> TreeT:
        """A tree whose leaves are these distinct cells, in their order, of a grid of side 2^depth over `box`."""
        # Build the levels from the leaves up. Until they are joined, a child node's index counts from 1 in its level.
        codes = morton_codes(cells, depth)
        children = ~torch.arange(len(cells), device=cells.device)
        levels: list[Tensor] = []
        for _ in range(depth):
            parent_codes, parents = (codes >> 3).unique(return_inverse=True)
            octants = codes & 7
            empty_level = children.new_zeros(max(len(parent_codes), 1), 8)
            levels.insert(0, empty_level.index_put((parents, octants), children))
            codes = parent_codes
            children = torch.arange(1, len(parent_codes) + 1, device=cells.device)
        next_level_starts = torch.tensor([len(level) for level in levels]).cumsum(0).tolist()
        renumbered = [level + (level > 0) * (start - 1) for level, start in zip(levels, next_level_starts)]
        return cls(torch.cat(renumbered).int(), len(cells), box)

    def to(self: TreeT, device: torch.device) -> TreeT:
        """The same tree on another device."""
        return type(self)(self.nodes.to(device), self.leaf_count, self.box.to(device))

    def levels(self) -> Iterator[tuple[Int[Tensor, " K"], Int[Tensor, "K 3"]]]:
        """Yields, from the root down, the indices of the nodes at each depth and their cells in that depth's grid."""
        indices = self.nodes.new_zeros(1, dtype=torch.int64)
        cells = self.nodes.new_zeros(1, 3)
        for _ in range(MAX_DEPTH):
            yield indices, cells
            children = self.nodes[indices]
            is_node = children > 0
            indices = children[is_node].long()
            cells = self.child_cells(cells)[is_node]
            if not len(indices):
                return
        raise ValueError(f"the tree is more than {MAX_DEPTH} levels deep")

    @staticmethod
    def child_cells(cells: Int[Tensor, "M 3"]) -> Int[Tensor, "M 8 3"]:
        """Each cell's eight children in the next finer grid, in the order of a node's entries."""
        return 2 * cells[:, None] + cells.new_tensor(_CHILD_CORNERS)

    def render(
        self, leaves: Tensor, origins: Tensor, directions: Tensor, stop: float, degree: int = MAX_KERNEL_DEGREE
    ) -> Float[Tensor, "R 5"]:
        """Each ray's red, green, blue, alpha and weighted sum of depths. It is differentiable in `leaves`.

        Args:
            leaves: The leaves' values. [leaf_count, W]
            origins: In the world frame. [R, 3]
            directions: Of unit length. [R, 3]
            stop: The transmittance at which a ray ends.
            degree: The highest SH band to use, if the leaves have it.
        """
        functions, used = self._check_colours(leaves, degree, origins, directions)
        kernels = kernels_for(leaves)
        if kernels is None:
            return reference.render(self.nodes, leaves, origins, directions, self.to_tree, stop, used)
        leaves, origins, directions = contiguous(leaves, origins, directions)
        inputs = (self.nodes, leaves, functions, used, len(origins), origins, directions, self.to_tree, stop)
        return RowKernel.apply(leaves, kernels.octree, kernels.octree_backward, inputs, (len(origins), 5))

    @torch.no_grad()
    def picture(
        self, leaves: Tensor, camera: Float[Tensor, "16"], size: tuple[int, int], stop: float, degree: int
    ) -> dict[str, Tensor] | None:
        """A whole image over black by the CPU's faster kernel, or None where that kernel cannot run.

        Args:
            leaves: The leaves' values. [leaf_count, W]
            camera: The 3 x 4 camera-to-world matrix row by row, then fx, fy, cx and cy in pixels. [16]
            size: The width and the height, in pixels.
            stop: The transmittance at which a ray ends.
            degree: The highest SH band to use, if the leaves have it.

        Returns:
            "rgb" and "linear" [H, W, 3], and "accumulation" and "depth" [H, W, 1].
        """
        functions, used = self._check_colours(leaves, degree)
        width, height = size
        check_shapes(camera=(camera, "16"))
        kernels = kernels_for(leaves)
        if kernels is None or not kernels.has("octree_picture"):
            return None
        images = {name: leaves.new_empty(height, width, channels) for name, channels in _PICTURE_CHANNELS.items()}
        view = (camera, width, height)
        self._draw_picture(kernels, (leaves.contiguous(), functions, used), view, stop, list(images.values()))
        return images

    def _draw_picture(
        self,
        kernels: Kernels,
        leaves: tuple[Tensor, int, int],
        view: tuple[Tensor, int, int],
        stop: float,
        images: list[Tensor],
    ) -> None:
        """Calls the kernel. `leaves` has the numbers of stored and used SH functions, and `view` the image's size."""
        kernels.octree_picture(self.nodes, *leaves, *view, self.to_tree, stop, *images)

    @torch.no_grad()
    def accumulate_max_weights(
        self, weights: Float[Tensor, " L"], leaves: Tensor, origins: Tensor, directions: Tensor, stop: float
    ) -> None:
        """Raises each leaf's entry in `weights`, in place, to the largest rendering weight that any ray gives it.

        The entries must not be negative. The other arguments are as in `render`.
        """
        functions = self._check_inputs(leaves, origins, directions)
        check_shapes(weights=(weights, str(self.leaf_count)))
        kernels = kernels_for(leaves)
        if kernels is None:
            for hits in reference.weighted_leaves(self.nodes, leaves, origins, directions, self.to_tree, stop):
                weights.scatter_reduce_(0, hits.leaves, hits.weights, "amax")
            return
        rays = (len(origins), *contiguous(origins, directions))
        kernels.octree_weights(self.nodes, leaves.contiguous(), functions, *rays, self.to_tree, stop, weights)

    def _check_colours(self, leaves: Tensor, degree: int, *rays: Tensor) -> tuple[int, int]:
        """Checks the shapes, and returns how many SH functions a colour channel has, and how many `degree` uses."""
        functions = self._check_inputs(leaves, *rays)
        if degree < 0 or not functions:
            raise ValueError(f"expected leaves with colours and an SH degree of 0 or more, got degree {degree}")
        return functions, min(functions, (degree + 1) ** 2)

    def _check_inputs(self, leaves: Tensor, origins: Tensor | None = None, directions: Tensor | None = None) -> int:
        """Checks the shapes, and returns how many SH functions each of a leaf's colour channels has."""
        sizes = check_shapes(
            leaves=(leaves, f"{self.leaf_count} W"), origins=(origins, "R 3"), directions=(directions, "R 3")
        )
        width = sizes["W"]
        if width not in _LEAF_WIDTHS:
            raise ValueError(f"expected leaves of 3 x (SH functions of degree 4 at most) + 1 values, got {width}")
        return (width - 1) // 3


def morton_codes(cells: Int[Tensor, "L 3"], depth: int) -> Int[Tensor, " L"]:
    """The Z-order codes of cells in a grid of side 2^depth. Sorting by them puts each subtree's cells together."""
    x, y, z = _spread_bits(cells.long() & (2**depth - 1)).unbind(-1)
    return 4 * x + 2 * y + z


def _spread_bits(numbers: Tensor) -> Tensor:
    """Moves bit k of each number to bit 3 k, by halving the runs of bits five times."""
    for shift, mask in _SPREADING_MASKS.items():
        numbers = (numbers | numbers << shift) & mask
    return numbers
