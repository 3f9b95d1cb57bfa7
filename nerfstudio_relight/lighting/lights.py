"""Point, spot and directional lights, in the capture's world frame and units."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.ops.records import LightTable

MAX_MAGNITUDE = 1e30
"""A number this large counts as infinite, since float32 arithmetic on it soon overflows."""

MAX_SUN_ANGLE_DEG = 90.0
"""A wider distant light is better given as an environment map."""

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


def _number(name: str, value: Any, low: float, high: float) -> float:
    """Checks that the user gave one number from `low` to `high`, and raises InputError otherwise."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise InputError(f"expected {name} to be a number from {low:g} to {high:g}, got {value!r}")
    return number


@dataclass(frozen=True)
class PointLight:
    """A light at `position`, whose irradiance is its linear RGB `intensity` over the squared distance.

    With a `radius` it is a glowing ball of the same intensity, whose shadows are soft.
    """

    position: Sequence[float]
    intensity: Sequence[float] = (1.0, 1.0, 1.0)
    radius: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", triple("a light's position", self.position))
        object.__setattr__(self, "intensity", triple("a light's intensity", self.intensity, signed=False))
        object.__setattr__(self, "radius", _number("a light's radius", self.radius, 0, MAX_MAGNITUDE))


@dataclass(frozen=True)
class DirectionalLight:
    """A distant light of linear RGB `irradiance`. `direction` points from the object to it, and may have any length.

    `angle_deg` is its angular diameter, which softens its shadows. The sun's is 0.53.
    """

    direction: Sequence[float]
    irradiance: Sequence[float] = (1.0, 1.0, 1.0)
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "direction", triple("a light's direction", self.direction))
        object.__setattr__(self, "irradiance", triple("a light's irradiance", self.irradiance, signed=False))
        object.__setattr__(self, "angle_deg", _number("a light's angle_deg", self.angle_deg, 0, MAX_SUN_ANGLE_DEG))
        if math.hypot(*self.direction) == 0:
            raise InputError("expected a light's direction to point somewhere, got (0, 0, 0)")


@dataclass(frozen=True)
class SpotLight:
    """A point light that shines only in a cone around the line to the point `target`, as Blender's does.

    `angle_deg` is the cone's full angle. `blend`, from 0 to 1, is the share of the cone in which it fades out.
    """

    position: Sequence[float]
    target: Sequence[float]
    intensity: Sequence[float] = (1.0, 1.0, 1.0)
    angle_deg: float = 45.0
    blend: float = 0.15

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", triple("a light's position", self.position))
        object.__setattr__(self, "target", triple("a spot light's target", self.target))
        object.__setattr__(self, "intensity", triple("a light's intensity", self.intensity, signed=False))
        object.__setattr__(self, "angle_deg", _number("a spot light's angle_deg", self.angle_deg, 1, 180))
        object.__setattr__(self, "blend", _number("a spot light's blend", self.blend, 0, 1))
        if self.position == self.target:
            raise InputError(f"expected a spot light's target apart from its position, got {self.target} for both")

    def beam(self, points: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch"]:
        """The share of the intensity that goes towards each world point: a smoothstep in the cosine off the axis."""
        distance = math.dist(self.target, self.position)
        axis = points.new_tensor([(end - start) / distance for start, end in zip(self.position, self.target)])
        cosines = normalize(points - points.new_tensor(self.position), dim=-1) @ axis
        edge_cosine = math.cos(math.radians(self.angle_deg / 2))
        fade_width = max((1 - edge_cosine) * self.blend, 1e-12)
        inside = ((cosines - edge_cosine) / fade_width).clamp(0, 1)
        return inside * inside * (3 - 2 * inside)


Lamp = PointLight | DirectionalLight | SpotLight
"""Any light but an environment map."""


def source_radius(lamp: Lamp | None) -> float:
    """A ball's radius in world units, or the tangent of a distant light's angular radius. Otherwise it is 0."""
    if isinstance(lamp, DirectionalLight):
        return math.tan(math.radians(lamp.angle_deg / 2))
    return lamp.radius if isinstance(lamp, PointLight) else 0.0


def shifted(light: LightT, offset: Iterable[float]) -> LightT:
    """The light in a world whose points have all moved by `offset`. A distant light does not change."""
    steps = list(offset)

    def moved(point: Sequence[float]) -> list[float]:
        return [coordinate + step for coordinate, step in zip(point, steps)]

    if isinstance(light, SpotLight):
        return cast(LightT, dataclasses.replace(light, position=moved(light.position), target=moved(light.target)))
    if isinstance(light, PointLight):
        return cast(LightT, dataclasses.replace(light, position=moved(light.position)))
    return light


def light_table(lamps: Iterable[Lamp], centre: Sequence[float] = (0.0, 0.0, 0.0)) -> LightTable:
    """The lamps in the form that the shading operations take, as float32 on the CPU.

    A ball's spread is that which is seen from the world point `centre`. A spot light's cone is left out.
    """
    packed = torch.tensor([_table_row(lamp, centre) for lamp in lamps], dtype=torch.float32)
    return LightTable(packed.reshape(-1, LightTable.COLUMNS))


def _table_row(lamp: Lamp, centre: Sequence[float]) -> list[float]:
    """The vector, is_point, colour and spread of `LightTable`."""
    if isinstance(lamp, DirectionalLight):
        length = math.hypot(*lamp.direction)
        unit_direction = [value / length for value in lamp.direction]
        return [*unit_direction, 0, *lamp.irradiance, _spread(math.radians(lamp.angle_deg / 2))]
    angular_radius = math.atan2(source_radius(lamp), math.dist(lamp.position, centre))
    return [*lamp.position, 1, *lamp.intensity, _spread(angular_radius)]


def _spread(angular_radius: float) -> float:
    """What a round light adds to GGX's alpha^2. It is the same as for a patch of a map."""
    return (1 - math.cos(angular_radius)) / 4


def lights_from_table(table: LightTable) -> list[Lamp]:
    """The inverse of `light_table`. It drops the spread."""
    rows = zip(table.vector.tolist(), table.is_point[:, 0].tolist(), table.colour.tolist())
    return [
        PointLight(vector, colour) if is_point else DirectionalLight(vector, colour)
        for vector, is_point, colour in rows
    ]
