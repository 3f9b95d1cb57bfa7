"""Point and directional lights, in the capture's world frame and units."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.ops.records import LightTable

MAX_MAGNITUDE = 1e30
"""A number this large counts as infinite, since float32 arithmetic on it soon overflows."""

LightT = TypeVar("LightT")


def triple(name: str, values: Any, signed: bool = True) -> tuple[float, float, float]:
    """Checks that the user gave three finite numbers, and raises InputError otherwise.

    Args:
        name: What the message calls them.
        values: The user's input.
        signed: False for a colour, which cannot be negative, and for which one number means grey.
    """
    if not signed and isinstance(values, int | float):
        values = [values] * 3
    numbers = _three_floats(values)
    if numbers is None or not all(_in_range(number, signed) for number in numbers):
        condition = "" if signed else ", none negative"
        raise InputError(f"expected {name} to be three finite numbers{condition}, got {values!r}")
    return numbers


def _three_floats(values: Any) -> tuple[float, float, float] | None:
    if isinstance(values, str):
        return None
    try:
        x, y, z = (float(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        return None
    return x, y, z


def _in_range(number: float, signed: bool) -> bool:
    return abs(number) < MAX_MAGNITUDE and (signed or number >= 0)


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
    """A distant light of linear RGB `irradiance`. `direction` points from the object to it, and may have any length."""

    direction: Sequence[float]
    irradiance: Sequence[float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", triple("a light's direction", self.direction))
        object.__setattr__(self, "irradiance", triple("a light's irradiance", self.irradiance, signed=False))
        if math.hypot(*self.direction) == 0:
            raise InputError("expected a light's direction to point somewhere, got (0, 0, 0)")


Lamp = PointLight | DirectionalLight
"""Any light but an environment map."""


def shifted(light: LightT, offset: Iterable[float]) -> LightT:
    """The light in a world whose points have all moved by `offset`. Only a point light changes."""
    if not isinstance(light, PointLight):
        return light
    position = [coordinate + step for coordinate, step in zip(light.position, offset)]
    return cast(LightT, PointLight(position, light.intensity))


def light_table(lamps: Iterable[Lamp]) -> LightTable:
    """The lamps in the form that the shading operations take, as float32 on the CPU."""
    packed = torch.tensor([_table_row(lamp) for lamp in lamps], dtype=torch.float32)
    return LightTable(packed.reshape(-1, LightTable.COLUMNS))


def _table_row(lamp: Lamp) -> list[float]:
    """The vector, is_point, colour and spread of `LightTable`."""
    if isinstance(lamp, PointLight):
        return [*lamp.position, 1, *lamp.intensity, 0]
    length = math.hypot(*lamp.direction)
    unit_direction = [value / length for value in lamp.direction]
    return [*unit_direction, 0, *lamp.irradiance, 0]


def lights_from_table(table: LightTable) -> list[Lamp]:
    """The inverse of `light_table`. A lamp has no spread, so that is dropped."""
    rows = zip(table.vector.tolist(), table.is_point[:, 0].tolist(), table.colour.tolist())
    return [
        PointLight(vector, colour) if is_point else DirectionalLight(vector, colour)
        for vector, is_point, colour in rows
    ]
