"""A field's grids as training goes on: which cells are occupied, and finer grids in a tighter box."""

import torch
from jaxtyping import Float, UInt8
from torch import Tensor

from nerfstudio_relight.ops.grid import interpolate
from nerfstudio_relight.scenes.plenoctree.conversion import occupied_box
from nerfstudio_relight.scenes.plenoctree.field_scene import FieldScene

_FAINTEST_ALPHA = 0.02


def cells_for(box: Float[Tensor, "2 3"], resolution: float) -> tuple[int, ...]:
    """Near-cubic cells, about resolution^3 of them."""
    sides = (box[1] - box[0]).double()
    return tuple((sides / sides.prod() ** (1 / 3) * resolution).round().clamp(min=2).int().tolist())


def _lattice(axes: list[Tensor]) -> Float[Tensor, "N 3"]:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 2)


def _grown(marks: Tensor) -> Tensor:
    """Of one less each way: whether any of eight neighbours is set."""
    for axis in range(3):
        marks = marks.narrow(axis, 0, marks.shape[axis] - 1) | marks.narrow(axis, 1, marks.shape[axis] - 1)
    return marks


@torch.no_grad()
def occupancy(scene: FieldScene) -> UInt8[Tensor, "X Y Z"]:
    """Of the cells that are occupied or beside one, those with a vertex that is not faint."""
    near = _grown(torch.nn.functional.pad(scene.occupied, (1,) * 6)).nonzero()
    dense = near[scene.density(near / scene.box.new_tensor(scene.occupied.shape)) * scene.step > _FAINTEST_ALPHA]
    if not len(dense):  # nothing has been learned yet
        return scene.occupied
    marks = scene.occupied.new_zeros([side + 1 for side in scene.occupied.shape])
    marks[dense.unbind(-1)] = 1
    return _grown(marks)


@torch.no_grad()
def refined(scene: FieldScene, resolution: float) -> dict[str, Tensor]:
    """The parameters that change. A network is tied to its box, so only grids move to a tighter one."""
    tables = {name: values for name, values in scene.parameters.items() if values.dim() == 4}
    part, size = occupied_box(scene), scene.box.new_tensor(scene.occupied.shape)
    part = (part + torch.stack([-1 / size, 1 / size])).clamp(0, 1) if tables else torch.stack([0 * size, size / size])
    box = scene.box[0] + part * (scene.box[1] - scene.box[0])
    cells = cells_for(box, resolution)
    vertices = [
        torch.linspace(low, high, count + 1, device=box.device) for (low, high), count in zip(part.T.tolist(), cells)
    ]
    changed = {
        name: interpolate(values, _lattice(vertices)).view(*map(len, vertices), -1) for name, values in tables.items()
    }
    x, y, z = ((axis * side).clamp(max=side - 1).long() for axis, side in zip(vertices, scene.occupied.shape))
    return changed | {"box": box, "occupied": _grown(scene.occupied[x][:, y][:, :, z])}
