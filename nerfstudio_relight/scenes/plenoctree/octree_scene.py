"""A PlenOctree: density and SH colour in the leaves of a sparse octree."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE, Y0
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.scene import checked_tensors

EARLY_STOP = 0.01


class OctreeScene(BakedScene):
    kind = "plenoctree"

    def __init__(self, tree: Octree, leaves: Tensor, capture_info: CaptureInfo) -> None:
        self.tree, self.leaves, self.capture_info = tree, leaves, capture_info
        self.parameters = {"nodes": tree.nodes, "leaves": leaves, "box": tree.box}
        self.degree = math.isqrt(leaves.shape[1] // 3) - 1
        if not 0 <= self.degree <= MAX_KERNEL_DEGREE or leaves.shape[1] != 3 * (self.degree + 1) ** 2 + 1:
            raise ValueError(f"expected leaves with SH of degree 0 to 4, got {leaves.shape[1]} values in each")

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]
    ) -> "OctreeScene":
        count, width = tensors["leaves"].shape
        checked = checked_tensors(tensors, {"leaves": (count, width), "box": (2, 3)})
        return cls(Octree(tensors["nodes"], count, checked["box"]), checked["leaves"], capture_info)

    def along(self, origins: Tensor, directions: Tensor, degree: int) -> Tensor:
        out = self.tree.render(self.leaves, origins, directions, EARLY_STOP, degree)
        # A ray that stopped early is opaque; its missing share goes to what it met.
        return out.div_(out[:, 3:4].where(out[:, 3:4] >= 1 - EARLY_STOP, 1))

    def over_black(self, view: View, degree: int) -> dict[str, Tensor]:
        quick = self.tree.picture(
            self.leaves, torch.tensor(view.numbers()[:16]), (view.width, view.height), EARLY_STOP, degree
        )
        return quick or super().over_black(view, degree)

    def with_cells_shown(self, level: int) -> "OctreeScene":
        """The same shape, with each cell at that depth tinted at random."""
        tints = self.leaves.new_zeros(len(self.leaves), 3)
        for depth, (rows, cells) in enumerate(self.tree.levels(), 1):
            entries = self.tree.nodes[rows]
            codes = morton_codes(self.tree.child_cells(cells)[entries < 0] >> max(depth - level, 0), min(depth, level))
            hashed = (
                (codes[:, None] % 1_000_003 + depth * (depth < level)).square()
                * codes.new_tensor([7919, 104_729, 15_485])
                % 1009
            )
            tints[~entries[entries < 0].long()] = (hashed / 1009 - 0.5) * 3 / Y0
        colours = 0.5 * self.leaves[:, : -1 : (self.degree + 1) ** 2] + tints
        return OctreeScene(self.tree, torch.cat([colours, self.leaves[:, -1:]], -1), self.capture_info)
