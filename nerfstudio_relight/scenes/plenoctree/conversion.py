"""From a NeRF-SH field to an octree. It works in slabs and chunks, so memory follows the voxels that are kept."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.scenes.plenoctree.field_scene import POINTS_AT_ONCE, FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene

_FAINTEST_ALPHA, _LEAST_WEIGHT = 1e-3, 5e-3


def check_conversion(resolution: int | None, samples: int | None) -> None:
    if resolution not in (None, *(2**depth for depth in range(3, 12))) or not (samples is None or 1 <= samples <= 4096):
        raise InputError(
            f"expected a resolution of 8, 16, ... 2048 and 1 to 4096 samples, got {resolution} and {samples}"
        )


def occupied_box(scene: FieldScene) -> Float[Tensor, "2 3"]:
    """The smallest box around the occupied cells, as a part of the field's unit cube."""
    ends = [scene.occupied.movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0] for axis in range(3)]
    if not len(ends[0]):
        return scene.box.new_tensor([[0, 0, 0], [1, 1, 1]])
    return torch.stack([torch.stack([cells[0], cells[-1] + 1]) for cells in ends], -1) / scene.box.new_tensor(
        scene.occupied.shape
    )


@torch.no_grad()
def to_octree(
    scene: FieldScene,
    views: list[View],
    resolution: int | None,
    samples: int | None,
    track: Callable[[Any, str], Iterable[Any]],
) -> OctreeScene:
    """By default a voxel is about a pixel wide, and averages 8 samples, or on a GPU the paper's 256."""
    check_conversion(resolution, samples)
    depth = (resolution or min(int(1.25 * max(views[0].width, views[0].height)), 512)).bit_length() - 1
    samples, part = samples or (256 if scene.box.is_cuda else 8), occupied_box(scene)
    box, cell = scene.box[0] + part * (scene.box[1] - scene.box[0]), (part[1] - part[0]) / 2**depth

    found = [_dense_cells(scene, x, 2**depth, part[0], cell) for x in track(range(2**depth), "Finding voxels")]
    cells, densities = map(torch.cat, zip(*found))
    candidates, weights = Octree.of_cells(cells, depth, box), torch.zeros_like(densities)
    for view in track(views, "Weighing voxels"):
        directions = view.to(box.device).rays().flatten(0, 1)
        candidates.raise_to_weights(
            weights, densities[:, None], view.eye.to(box.device).expand_as(directions), directions, _LEAST_WEIGHT
        )
    cells = cells[weights >= _LEAST_WEIGHT]
    cells = cells[morton_codes(cells, depth).argsort()]

    leaves = box.new_empty(len(cells), 3 * (scene.degree + 1) ** 2 + 1)
    # Each voxel has the same spread-out samples, shifted at random.
    pattern, size = torch.quasirandom.SobolEngine(3).draw(samples).to(box.device), max(POINTS_AT_ONCE // samples, 1)
    for rows, chunk in track(list(zip(leaves.split(size), cells.split(size))), "Filling voxels"):
        points = (
            part[0] + cell * (chunk[:, None] + (pattern + torch.rand(len(chunk), 1, 3, device=box.device)) % 1)
        ).flatten(0, 1)
        values = torch.cat([scene.field.coefficients(points).flatten(1), scene.density(points)[:, None]], -1)
        rows.copy_(values.unflatten(0, (len(chunk), samples)).mean(1))
    return OctreeScene(Octree.of_cells(cells, depth, box), leaves, scene.capture_info)


def _dense_cells(
    scene: FieldScene, x: int, side: int, corner: Tensor, cell: Tensor
) -> tuple[Int[Tensor, "N 3"], Float[Tensor, " N"]]:
    """Those of one slab whose centres are occupied and not faint, and their densities."""
    size = cell.new_tensor(scene.occupied.shape)
    across = ((corner + cell * (torch.arange(side, device=cell.device)[:, None] + 0.5)) * size).minimum(size - 1).long()
    cells = torch.nn.functional.pad(
        scene.occupied[across[x, 0]][across[:, 1]][:, across[:, 2]].nonzero(), (1, 0), value=x
    ).int()
    densities = scene.density(corner + cell * (cells + 0.5))
    kept = densities * (cell * (scene.box[1] - scene.box[0])).norm() > _FAINTEST_ALPHA
    return cells[kept], densities[kept]
