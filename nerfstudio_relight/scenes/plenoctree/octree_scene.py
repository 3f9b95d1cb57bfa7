"""A PlenOctree: density and SH colour in the leaves of a sparse octree."""

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE, Y0
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.scene import checked_tensors

EARLY_STOP = 0.01  # the transmittance at which a ray stops
_TINT_RANGE = 3  # of the cells' tints, in logits


class OctreeScene(BakedScene):
    """An octree and the values in its leaves.

    A leaf's row has K SH coefficients for red, K for green, K for blue, and last the density for each unit of world
    length.
    """

    kind = "plenoctree"
    tree_class: ClassVar[type[Octree]] = Octree
    empty_density: ClassVar[float] = 0
    """The last value of a leaf that holds nothing."""

    def __init__(self, tree: Octree, leaves: Float[Tensor, "L 3*K+1"], capture_info: CaptureInfo) -> None:
        self.tree = tree
        self.leaves = leaves
        self.capture_info = capture_info
        self.parameters = {"nodes": tree.nodes, "leaves": leaves, "box": tree.box}
        width = leaves.shape[1]
        self.degree = math.isqrt(width // 3) - 1
        if not 0 <= self.degree <= MAX_KERNEL_DEGREE or width != 3 * (self.degree + 1) ** 2 + 1:
            raise ValueError(f"expected leaves with SH of degree 0 to 4, got {width} values in each")

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]
    ) -> "OctreeScene":
        count, width = tensors["leaves"].shape
        checked = checked_tensors(tensors, {"leaves": (count, width), "box": (2, 3)})
        return cls(cls.tree_class(tensors["nodes"], count, checked["box"]), checked["leaves"], capture_info)

    def render_rays(self, origins: Tensor, directions: Tensor, degree: int) -> Tensor:
        rendered = self.tree.render(self.leaves, origins, directions, EARLY_STOP, degree)[:, :5]
        # A ray that stopped early counts as opaque, so its sums are scaled up to an alpha of 1.
        alpha = rendered[:, 3:4]
        stopped_early = alpha >= 1 - EARLY_STOP
        return rendered / alpha.where(stopped_early, 1)

    def over_black(self, view: View, degree: int) -> dict[str, Tensor]:
        pose_and_intrinsics = torch.tensor(view.numbers()[:16])
        outputs = self.tree.picture(self.leaves, pose_and_intrinsics, (view.width, view.height), EARLY_STOP, degree)
        if outputs is None:  # this device has no kernel for a whole picture
            return super().over_black(view, degree)
        return outputs

    def with_constant_leaves(self) -> "OctreeScene":
        """The scene as a tree in which each leaf has one value throughout, which is how svox draws a tree."""
        return self

    def cropped(self, contains: Callable[[Float[Tensor, "N 3"]], Bool[Tensor, " N"]]) -> "OctreeScene":
        """A copy in which a leaf is empty unless `contains` holds for its centre, in the world frame."""
        low, high = self.tree.box
        leaves = self.leaves.clone()
        for depth, (nodes, cells) in enumerate(self.tree.levels(), start=1):
            entries = self.tree.nodes[nodes]
            is_leaf = entries < 0
            centres = low + (high - low) * (self.tree.child_cells(cells)[is_leaf] + 0.5) / 2**depth
            leaf_indices = ~entries[is_leaf].long()
            leaves[leaf_indices[~contains(centres)], -1] = self.empty_density
        return type(self)(self.tree, leaves, self.capture_info)

    def with_cells_shown(self, level: int) -> "OctreeScene":
        """The same shape at SH degree 0, with a random tint for each cell at depth `level` and each leaf above it."""
        tints = self.leaves.new_zeros(len(self.leaves), 3)
        for depth, (nodes, cells) in enumerate(self.tree.levels(), start=1):
            entries = self.tree.nodes[nodes]
            is_leaf = entries < 0
            leaf_cells = self.tree.child_cells(cells)[is_leaf]
            shown_depth = min(depth, level)
            shown_cells = leaf_cells >> (depth - shown_depth)
            salt = depth if depth < level else 0  # cells of different depths may have the same code
            noise = _hash_to_rgb(morton_codes(shown_cells, shown_depth), salt)
            leaf_indices = ~entries[is_leaf].long()
            tints[leaf_indices] = (noise - 0.5) * _TINT_RANGE / Y0
        functions = (self.degree + 1) ** 2
        constant_terms = self.leaves[:, :-1:functions]
        densities = self.leaves[:, -1:]
        leaves = torch.cat([0.5 * constant_terms + tints, densities], -1)
        return type(self)(self.tree, leaves, self.capture_info)


def _hash_to_rgb(codes: Int[Tensor, " N"], salt: int) -> Float[Tensor, "N 3"]:
    """Three repeatable pseudo-random numbers in [0, 1) for each code. The constants are arbitrary."""
    keys = codes[:, None] % 1_000_003 + salt
    hashed = keys.square() * codes.new_tensor([7919, 104_729, 15_485]) % 1009
    return hashed / 1009
