"""New materials for some of a PRTGS scene's splats."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.lights import triple


def with_new_materials(
    parameters: Mapping[str, Tensor],
    *,
    albedo: Sequence[float] | None,
    roughness: float | None,
    metallic: float | None,
    where: Tensor | None,
) -> dict[str, Tensor]:
    """A scene's stored parameters after `PrtScene.edited`, which describes the other arguments."""
    count = len(parameters["means"])
    device = parameters["means"].device
    selected = torch.as_tensor(torch.ones(count, dtype=torch.bool) if where is None else where, device=device)
    if selected.shape != (count,) or selected.dtype != torch.bool:
        raise InputError(
            f"expected `where` to be {count} booleans, got {selected.dtype} of shape {list(selected.shape)}"
        )
    changes = {
        "albedo": None if albedo is None else triple("albedo", albedo, signed=False),
        "roughness": roughness,
        "metallic": metallic,
    }
    edited = dict(parameters)
    for name, value in changes.items():
        if value is None:
            continue
        values = torch.tensor(value, dtype=torch.float32, device=device)
        dimensions = 1 if name == "albedo" else 0
        if not (values.dim() == dimensions and 0 <= values.min() <= values.max() <= 1):
            raise InputError(f"expected {name} from 0 to 1, got {value}")
        edited[name] = torch.where(selected[:, None], values.logit(eps=1e-6), edited[name])
    return edited
