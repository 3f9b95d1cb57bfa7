"""From a NeRF-SH field to an octree. It works in slices and chunks, so memory follows the voxels that are kept."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops.octree import Octree, morton_codes
from nerfstudio_relight.scenes.plenoctree.field_scene import POINTS_AT_ONCE, FieldScene
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene

_RESOLUTIONS = tuple(2**depth for depth in range(3, 12))
MAX_DEFAULT_RESOLUTION = 512
_MAX_SAMPLES = 4096
_DEFAULT_GPU_SAMPLES = 256
_DEFAULT_CPU_SAMPLES = 8
_MIN_OPTICAL_DEPTH = 1e-3  # along a voxel's diagonal
_MIN_RAY_WEIGHT = 5e-3

Progress = Callable[[Any, str], Iterable[Any]]
"""Takes some items and a label, and yields the items while it shows a progress bar."""


class VoxelGrid(NamedTuple):
    """The grid of the octree's leaves, which has 2^depth voxels a side."""

    depth: int
    corner: Float[Tensor, "3"]
    """In the field's unit cube."""
    voxel_size: Float[Tensor, "3"]
    """In the field's unit cube."""
    box: Float[Tensor, "2 3"]
    """The grid's two corners in the world frame."""

    def to_unit_cube(self, coordinates: Float[Tensor, "... 3"]) -> Float[Tensor, "... 3"]:
        """From coordinates that count voxels to the field's unit cube."""
        return self.corner + self.voxel_size * coordinates


def check_conversion(resolution: int | None, samples: int | None) -> None:
    """Raises InputError for options that `to_octree` cannot take. None stands for the default."""
    resolution_is_valid = resolution is None or resolution in _RESOLUTIONS
    samples_is_valid = samples is None or 1 <= samples <= _MAX_SAMPLES
    if not (resolution_is_valid and samples_is_valid):
        raise InputError(
            f"expected a resolution of 8, 16, ... 2048 and 1 to {_MAX_SAMPLES} samples, got {resolution} and {samples}"
        )


def default_resolution(image_side: int, most: int = MAX_DEFAULT_RESOLUTION) -> int:
    """The power of two, up to `most`, at which a voxel is about as wide as a pixel of an image with this side."""
    limit = min(1.25 * image_side, most)
    return max((resolution for resolution in _RESOLUTIONS if resolution <= limit), default=_RESOLUTIONS[0])


def occupied_box(scene: FieldScene) -> Float[Tensor, "2 3"]:
    """The corners of the smallest box around the occupied cells, in the field's unit cube. All of it if none is."""
    spans = []
    for axis in range(3):
        slice_is_occupied = scene.occupied.movedim(axis, 0).flatten(1).any(1)
        slices = slice_is_occupied.nonzero()[:, 0]
        if not len(slices):
            return scene.box.new_tensor([[0, 0, 0], [1, 1, 1]])
        spans.append(torch.stack([slices[0], slices[-1] + 1]))
    return torch.stack(spans, -1) / scene.box.new_tensor(scene.occupied.shape)


@torch.no_grad()
def to_octree(
    scene: FieldScene, views: list[View], resolution: int | None, samples: int | None, track: Progress
) -> OctreeScene:
    """The paper's conversion: evaluates the density on a grid, drops what no view sees, and averages each voxel left.

    Args:
        scene: The trained field.
        views: The cameras that decide which voxels are seen.
        resolution: Voxels along each side of the occupied box. By default a voxel is about a pixel wide.
        samples: Points averaged in each voxel. By default 8, or on a GPU the paper's 256.
        track: Shows the progress of each stage.
    """
    check_conversion(resolution, samples)
    if resolution is None:
        resolution = default_resolution(max(views[0].width, views[0].height))
    if samples is None:
        samples = _DEFAULT_GPU_SAMPLES if scene.box.is_cuda else _DEFAULT_CPU_SAMPLES
    grid = _grid_around(scene, depth=resolution.bit_length() - 1)

    slices = [dense_voxels(scene, grid, x) for x in track(range(2**grid.depth), "Finding voxels")]
    voxels = torch.cat([slice_voxels for slice_voxels, _ in slices])
    densities = torch.cat([slice_densities for _, slice_densities in slices])

    weights = _max_ray_weights(grid, voxels, densities, views, track)
    voxels = voxels[weights >= _MIN_RAY_WEIGHT]
    voxels = voxels[morton_codes(voxels, grid.depth).argsort()]

    leaves = voxel_averages(scene, grid, voxels, samples, track)
    return OctreeScene(Octree.from_cells(voxels, grid.depth, grid.box), leaves, scene.capture_info)


def _grid_around(scene: FieldScene, depth: int) -> VoxelGrid:
    corners = occupied_box(scene)
    return VoxelGrid(
        depth=depth,
        corner=corners[0],
        voxel_size=(corners[1] - corners[0]) / 2**depth,
        box=scene.box[0] + corners * (scene.box[1] - scene.box[0]),
    )


def dense_voxels(scene: FieldScene, grid: VoxelGrid, x: int) -> tuple[Int[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The voxels of slice `x` whose centres are occupied and dense enough to see, and their densities."""
    # Each column gives, for one axis, the occupancy cell that holds each voxel's centre.
    steps = torch.arange(2**grid.depth, device=grid.corner.device)
    cell_counts = grid.voxel_size.new_tensor(scene.occupied.shape)
    centres = grid.to_unit_cube(steps[:, None] + 0.5)
    cells_x, cells_y, cells_z = (centres * cell_counts).clamp(min=0).minimum(cell_counts - 1).long().unbind(-1)
    inside_x, inside_y, inside_z = ((centres >= 0) & (centres <= 1)).unbind(-1)

    occupied_slice = scene.occupied[cells_x[x]] * inside_x[x]
    occupied_yz = (occupied_slice[cells_y][:, cells_z] * inside_y[:, None] * inside_z).nonzero()
    voxels = torch.nn.functional.pad(occupied_yz, (1, 0), value=x).int()
    densities = scene.density(grid.to_unit_cube(voxels + 0.5))
    diagonal = (grid.voxel_size * (scene.box[1] - scene.box[0])).norm()
    is_dense = densities * diagonal > _MIN_OPTICAL_DEPTH
    return voxels[is_dense], densities[is_dense]


def _max_ray_weights(
    grid: VoxelGrid, voxels: Int[Tensor, "N 3"], densities: Float[Tensor, " N"], views: list[View], track: Progress
) -> Float[Tensor, " N"]:
    """The largest weight, transmittance times alpha, that any pixel's ray gives each voxel."""
    tree = Octree.from_cells(voxels, grid.depth, grid.box)
    weights = torch.zeros_like(densities)
    for view in track(views, "Weighing voxels"):
        on_device = view.to(grid.box.device)
        directions = on_device.rays().flatten(0, 1)
        origins = on_device.eye.expand_as(directions)
        tree.accumulate_max_weights(weights, densities[:, None], origins, directions, _MIN_RAY_WEIGHT)
    return weights


def voxel_averages(
    scene: FieldScene, grid: VoxelGrid, voxels: Int[Tensor, "N 3"], samples: int, track: Progress
) -> Float[Tensor, "N 3*K+1"]:
    """The octree's leaves: the field's mean SH coefficients and density in each voxel. One sample is at the centre."""
    device = grid.box.device
    leaves = grid.box.new_empty(len(voxels), 3 * (scene.degree + 1) ** 2 + 1)
    # Each voxel has the same low-discrepancy samples, shifted at random.
    pattern = torch.quasirandom.SobolEngine(3).draw(samples).to(device)
    chunk_size = max(POINTS_AT_ONCE // samples, 1)
    chunks = list(zip(leaves.split(chunk_size), voxels.split(chunk_size)))
    for chunk_leaves, chunk_voxels in track(chunks, "Filling voxels"):
        shifts = torch.rand(len(chunk_voxels), 1, 3, device=device)
        offsets = (pattern + shifts) % 1 if samples > 1 else 0.5
        points = grid.to_unit_cube(chunk_voxels[:, None] + offsets).flatten(0, 1)
        coefficients = scene.field.coefficients(points).flatten(1)
        values = torch.cat([coefficients, scene.density(points)[:, None]], -1)
        chunk_leaves.copy_(values.unflatten(0, (len(chunk_voxels), samples)).mean(1))
    return leaves
