"""Point and directional lights, in the capture's world frame and units."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError


def triple(name: str, values: Any, signed: bool = True) -> tuple[float, float, float]:
    """Three finite numbers. Where they cannot be negative, they are a colour, and one number means grey."""
    try:
        if not signed and isinstance(values, int | float):
            values = [values] * 3
        x, y, z = (float(value) for value in ([] if isinstance(values, str) else values))
    except (TypeError, ValueError, OverflowError):
        x = y = z = math.nan
    if not all(abs(value) < 1e30 and (signed or value >= 0) for value in (x, y, z)):
        raise InputError(
            f"expected {name} to be three finite numbers{'' if signed else ', none negative'}, got {values!r}"
        )
    return x, y, z


@dataclass(frozen=True)
class PointLight:
    """A light at `position`, whose irradiance is its linear RGB `intensity` over the squared distance."""

    position: Sequence[float]
    intensity: Sequence[float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", triple("a light's position", self.position))
        object.__setattr__(self, "intensity", triple("a light's intensity", self.intensity, signed=False))


@dataclass(frozen=True)
class DirectionalLight:
    """A distant light. `direction` points from the object to it, and may have any length."""

    direction: Sequence[float]
    irradiance: Sequence[float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", triple("a light's direction", self.direction))
        object.__setattr__(self, "irradiance", triple("a light's irradiance", self.irradiance, signed=False))
        if math.hypot(*self.direction) == 0:
            raise InputError("expected a light's direction to point somewhere, got (0, 0, 0)")


Lamp = PointLight | DirectionalLight


def shifted(light: Any, offset: Iterable[float]) -> Any:
    """Any light, in a world whose points have all moved by `offset`."""
    return (
        PointLight([a + b for a, b in zip(light.position, offset)], light.intensity)
        if isinstance(light, PointLight)
        else light
    )


def light_table(lamps: Iterable[Lamp]) -> Float[Tensor, "L 8"]:
    """The rows that the shading operations take (see ops/reference/shading.py)."""
    rows = [
        [*lamp.position, 1, *lamp.intensity, 0]
        if isinstance(lamp, PointLight)
        else [*(value / math.hypot(*lamp.direction) for value in lamp.direction), 0, *lamp.irradiance, 0]
        for lamp in lamps
    ]
    return torch.tensor(rows, dtype=torch.float32).reshape(-1, 8)


def lights_from_table(table: Float[Tensor, "L 8"]) -> list[Lamp]:
    return [(PointLight if row[3] else DirectionalLight)(row[:3], row[4:7]) for row in table.tolist()]


def scaled(table: Float[Tensor, "L 8"], factor: Tensor | float) -> Float[Tensor, "L 8"]:
    """The same lights, brighter by `factor`, which is a number or has shape [L, 1] or [L, 3]."""
    return torch.cat([table[:, :4], table[:, 4:7] * factor, table[:, 7:]], -1)


def seen_from(point: Tensor, table: Float[Tensor, "L 8"]) -> tuple[Float[Tensor, "L 3"], Float[Tensor, "L 3"]]:
    """The direction towards each light from one point, and the irradiance there."""
    offsets = table[:, :3] - table[:, 3:4] * point
    distances = offsets.norm(dim=-1, keepdim=True).clamp(min=1e-12)
    return offsets / distances, table[:, 4:7] / distances ** (2 * table[:, 3:4])
