"""A sparse octree, and its renderer. The twin states the rule."""

import math
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import octree as reference
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE
from nerfstudio_relight.ops.sparse import RowGradient

MAX_DEPTH = 20  # kOctreeBits in include/octree.h
_PICTURE = {"rgb": 3, "linear": 3, "accumulation": 1, "depth": 1}
_CHILD_CORNERS = [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)]


class Octree:
    """The shape of a tree, checked once. Each node has eight entries: a node's index, 0 for empty, or ~leaf."""

    def __init__(self, nodes: Int[Tensor, "M 8"], leaf_count: int, box: Float[Tensor, "2 3"]) -> None:
        count = check_shapes(nodes=(nodes, "M 8"), box=(box, "2 3"))["M"]
        if nodes.dtype != torch.int32 or not count or nodes.max() >= count or ~nodes.min() >= leaf_count:
            raise ValueError("an index in the tree is out of range")
        self.to_tree = torch.stack([torch.ones_like(box[0]), -box[0]]) / (box[1] - box[0])
        if not (self.to_tree.isfinite().all() and self.to_tree[0].min() > 0):
            raise ValueError("the tree's box is empty or not finite")
        if (nodes[nodes > 0].bincount(minlength=1) > 1).any():
            raise ValueError("the tree has a cycle, or a node with two parents")
        self.nodes, self.leaf_count, self.box = nodes.clone(memory_format=torch.contiguous_format), leaf_count, box
        self.depth = sum(1 for _ in self.levels())

    @classmethod
    def of_cells(cls, cells: Int[Tensor, "L 3"], depth: int, box: Tensor) -> "Octree":
        """A tree whose leaves are these distinct cells, in their order, of a grid of side 2^depth."""
        codes, entries = morton_codes(cells, depth), ~torch.arange(len(cells), device=cells.device)
        levels: list[Tensor] = []
        for _ in range(depth):
            parents, rows = (codes >> 3).unique(return_inverse=True)
            table = entries.new_zeros(max(len(parents), 1), 8).index_put((rows, codes & 7), entries)
            levels.insert(0, table)
            codes, entries = parents, torch.arange(1, len(parents) + 1, device=cells.device)
        starts = torch.tensor([len(table) for table in levels]).cumsum(0).tolist()
        return cls(
            torch.cat([table + (table > 0) * (start - 1) for table, start in zip(levels, starts)]).int(),
            len(cells),
            box,
        )

    def to(self, device: torch.device) -> "Octree":
        return Octree(self.nodes.to(device), self.leaf_count, self.box.to(device))

    def levels(self) -> Any:
        """Yields, from the root down, the nodes at each depth and their cells."""
        rows, cells = self.nodes.new_zeros(1, dtype=torch.int64), self.nodes.new_zeros(1, 3)
        for _ in range(MAX_DEPTH):
            yield rows, cells
            entries = self.nodes[rows]
            rows, cells = entries[entries > 0].long(), self.child_cells(cells)[entries > 0]
            if not len(rows):
                return
        raise ValueError(f"the tree is more than {MAX_DEPTH} levels deep")

    @staticmethod
    def child_cells(cells: Int[Tensor, "M 3"]) -> Int[Tensor, "M 8 3"]:
        return 2 * cells[:, None] + cells.new_tensor(_CHILD_CORNERS)

    def render(
        self, leaves: Tensor, origins: Tensor, directions: Tensor, stop: float, degree: int = MAX_KERNEL_DEGREE
    ) -> Float[Tensor, "R 5"]:
        """Red, green, blue, alpha and the weighted sum of depths, for unit directions; differentiable in `leaves`."""
        functions = self._checked(leaves, origins, directions)
        if degree < 0 or not functions:
            raise ValueError(f"expected leaves with colours and an SH degree of 0 or more, got degree {degree}")
        used = min(functions, (degree + 1) ** 2)
        if (kernels := kernels_for(leaves)) is None:
            return reference.render(self.nodes, leaves, origins, directions, self.to_tree, stop, used)
        rays = len(origins), *dense(origins, directions), self.to_tree, stop
        return _Render.apply(kernels, self.nodes, leaves.contiguous(), (functions, used, *rays))

    @torch.no_grad()
    def picture(
        self, leaves: Tensor, camera: Float[Tensor, "16"], size: tuple[int, int], stop: float, degree: int
    ) -> dict[str, Tensor] | None:
        """The CPU's quicker way to a whole picture, or None where there is none. `camera` is the pose, fx, fy, cx,
        cy."""
        functions, (width, height) = self._checked(leaves, leaves.new_empty(0, 3), leaves.new_empty(0, 3)), size
        check_shapes(camera=(camera, "16"))
        if not functions or degree < 0 or (kernels := kernels_for(leaves)) is None or not kernels.has("octree_picture"):
            return None
        out = {name: leaves.new_empty(height, width, channels) for name, channels in _PICTURE.items()}
        used = min(functions, (degree + 1) ** 2)
        kernels.octree_picture(
            self.nodes, leaves.contiguous(), functions, used, camera, *size, self.to_tree, stop, *out.values()
        )
        return out

    @torch.no_grad()
    def raise_to_weights(
        self, weights: Float[Tensor, " L"], leaves: Tensor, origins: Tensor, directions: Tensor, stop: float
    ) -> None:
        """Raises each leaf's entry, which is not negative, to the largest weight that any of the rays gives it."""
        functions = self._checked(leaves, origins, directions)
        check_shapes(weights=(weights, str(self.leaf_count)))
        if (kernels := kernels_for(leaves)) is not None:
            rays = len(origins), *dense(origins, directions), self.to_tree, stop
            return kernels.octree_weights(self.nodes, leaves.contiguous(), functions, *rays, weights)
        for _, found, given, _ in reference.weighted_leaves(
            self.nodes, leaves, origins, directions, self.to_tree, stop
        ):
            weights.scatter_reduce_(0, found, given, "amax")

    def _checked(self, leaves: Tensor, origins: Tensor, directions: Tensor) -> int:
        width = check_shapes(
            leaves=(leaves, f"{self.leaf_count} W"), origins=(origins, "R 3"), directions=(directions, "R 3")
        )["W"]
        if width not in [3 * count**2 + 1 for count in range(MAX_KERNEL_DEGREE + 2)]:
            raise ValueError(f"expected leaves of 3 x (SH functions of degree 4 at most) + 1 values, got {width}")
        return math.floor(width / 3)


def morton_codes(cells: Int[Tensor, "L 3"], depth: int) -> Int[Tensor, " L"]:
    """Sorting by these puts the cells of each subtree together."""
    codes = cells.new_zeros(len(cells), dtype=torch.int64)
    for bit in range(depth):
        x, y, z = (cells >> bit & 1).long().unbind(-1)
        codes |= (4 * x + 2 * y + z) << 3 * bit
    return codes


class _Render(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, nodes: Tensor, leaves: Tensor, rest: tuple[Any, ...]) -> Tensor:
        out = leaves.new_empty(rest[2], 5)
        kernels.octree(nodes, leaves, *rest, out)
        ctx.kernels, ctx.arguments = kernels, (nodes, leaves, *rest)
        ctx.save_for_backward(out)
        return out

    @staticmethod
    def backward(ctx: Any, v_out: Tensor) -> tuple[Tensor | None, ...]:
        rows, v_leaves = RowGradient.for_backward(ctx.arguments[1])
        ctx.kernels.octree_backward(*ctx.arguments, *ctx.saved_tensors, v_out.contiguous(), rows.values, rows.touched)
        return None, None, v_leaves, None
