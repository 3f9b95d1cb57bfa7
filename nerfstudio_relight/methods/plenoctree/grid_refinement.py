"""A field's grids as training goes on: which cells are occupied, and finer grids in a tighter box."""

import torch
from jaxtyping import Float, UInt8
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.ops.grid import interpolate
from nerfstudio_relight.scenes.plenoctree.conversion import occupied_box
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene

_FAINTEST_ALPHA = 0.02  # of one ray-marching step


def cell_counts(box: Float[Tensor, "2 3"], resolution: float) -> tuple[int, ...]:
    """The cells along each axis that divide `box` into about resolution^3 near-cubic ones."""
    sides = (box[1] - box[0]).double()
    mean_side = sides.prod() ** (1 / 3)
    counts = (sides / mean_side * resolution).round().clamp(min=2)
    return tuple(counts.int().tolist())


def _any_of_eight(marks: Tensor) -> Tensor:
    """Whether each 2 x 2 x 2 block has a mark, which takes marks from vertices to cells or from cells to vertices."""
    for axis in range(3):
        length = marks.shape[axis] - 1
        marks = marks.narrow(axis, 0, length) | marks.narrow(axis, 1, length)
    return marks


@torch.no_grad()
def occupancy(scene: FieldScene) -> UInt8[Tensor, "X Y Z"]:
    """The new occupancy grid: of the cells that are occupied or beside one, those with a vertex that is not faint."""
    padded_cells = pad(scene.occupied, (1,) * 6)
    vertices = _any_of_eight(padded_cells).nonzero()
    points = vertices / scene.box.new_tensor(scene.occupied.shape)
    alphas = scene.density(points) * scene.step
    dense_vertices = vertices[alphas > _FAINTEST_ALPHA]
    if not len(dense_vertices):  # nothing has been learned yet
        return scene.occupied
    vertex_marks = scene.occupied.new_zeros([count + 1 for count in scene.occupied.shape])
    vertex_marks[dense_vertices.unbind(-1)] = 1
    return _any_of_eight(vertex_marks)


@torch.no_grad()
def refined(scene: FieldScene, resolution: float) -> dict[str, Tensor]:
    """The field's grids, `box` and `occupied`, resampled to about resolution^3 cells around what is occupied."""
    grids = {name: values for name, values in scene.parameters.items() if values.dim() == 4}
    # The new box's corners, in the old box's unit cube. A network is tied to its box, so only grids get a tighter one.
    if grids:
        cell_size = 1 / scene.box.new_tensor(scene.occupied.shape)
        corners = (occupied_box(scene) + torch.stack([-cell_size, cell_size])).clamp(0, 1)
    else:
        corners = scene.box.new_tensor([[0, 0, 0], [1, 1, 1]])
    box = scene.box[0] + corners * (scene.box[1] - scene.box[0])

    # The new vertices along each axis, in the old unit cube too.
    axes = [
        torch.linspace(low, high, count + 1, device=box.device)
        for (low, high), count in zip(corners.T.tolist(), cell_counts(box, resolution))
    ]
    vertex_counts = [len(axis) for axis in axes]
    resampled = {name: interpolate(grid, _lattice(axes)).view(*vertex_counts, -1) for name, grid in grids.items()}

    # A new cell is occupied if any of its vertices lies in an old cell that was.
    x, y, z = ((axis * count).clamp(max=count - 1).long() for axis, count in zip(axes, scene.occupied.shape))
    vertex_marks = scene.occupied[x][:, y][:, :, z]
    return resampled | {"box": box, "occupied": _any_of_eight(vertex_marks)}


def _lattice(axes: list[Tensor]) -> Float[Tensor, "N 3"]:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 2)
