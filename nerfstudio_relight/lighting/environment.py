"""Light from an equirectangular map."""

import dataclasses
import functools
import math
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import LINEAR_SUFFIXES, image_size, read_image
from nerfstudio_relight.lighting.lights import Lamp
from nerfstudio_relight.lighting.patches import Patches, map_coordinates, map_directions
from nerfstudio_relight.ops.image import from_srgb

UpAxis = Literal["+z", "-z", "+y", "-y", "+x", "-x"]

# Where the map's x, y and z go: the shortest turn that takes +z to the up axis.
_FRAMES: dict[str, list[list[int]]] = {
    "+z": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "-z": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],
    "+y": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "-y": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    "+x": [[0, 0, -1], [0, 1, 0], [1, 0, 0]],
    "-x": [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
}
MAPS_VARIABLE = "NERFSTUDIO_RELIGHT_MAPS"  # names a folder of maps, since the stock commands take no flags of ours
BUILT_IN_MAPS = ("sunny", "dusk", "softboxes", "overcast")
_derived_by_map: dict[int, dict[str, Any]] = {}


def up_frame(up: UpAxis) -> Float[Tensor, "3 3"]:
    """The world directions of a map's x, y and z, as rows."""
    return torch.tensor(_FRAMES[up], dtype=torch.float32)


def turn_about(up: UpAxis, degrees: float) -> Float[Tensor, "3 3"]:
    """The rotation about an axis, anticlockwise seen from above."""
    frame = up_frame(up)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return frame.T @ torch.tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) @ frame


@dataclass(frozen=True, eq=False)
class EnvironmentLight:
    """Distant light from all around. Treat `radiance` as read-only: what is derived from it is kept."""

    radiance: Float[Tensor, "H W 3"] = field(repr=False)
    """Linear RGB. With u to the right and v down, a pixel is pi v from up, at azimuth pi (1 - 2u) from +x to +y."""
    rotation_deg: float = 0.0
    """Turns the map about the up axis, anticlockwise seen from above."""
    scale: float = 1.0
    up: UpAxis = "+z"
    source: str | None = None
    """The file or built-in name that the map came from, which is how a lighting file refers to it."""

    def __post_init__(self) -> None:
        radiance = torch.as_tensor(self.radiance, dtype=torch.float32, device="cpu")
        if id(radiance) not in _derived_by_map:  # a map that has been used was checked before
            if radiance.dim() != 3 or radiance.shape[2] != 3 or radiance.numel() == 0:
                raise InputError(f"expected an environment map of shape [H, W, 3], got {list(radiance.shape)}")
            low, high = radiance.aminmax()
            if not (low >= 0 and high < 1e30):
                raise InputError(
                    f"expected an environment map that is finite and not negative, got {low:g} to {high:g}"
                )
        if self.up not in _FRAMES:
            raise InputError(f"expected a map's up axis to be one of {', '.join(_FRAMES)}, got {self.up!r}")
        if not (math.isfinite(self.rotation_deg) and 0 <= self.scale < 1e30):
            raise InputError(
                f"expected a finite rotation and a scale of 0 or more, got {self.rotation_deg} and {self.scale}"
            )
        object.__setattr__(self, "radiance", radiance)

    @classmethod
    def from_file(
        cls, path: str | PathLike[str], rotation_deg: float = 0.0, scale: float = 1.0, up: UpAxis = "+z"
    ) -> "EnvironmentLight":
        """Reads .exr or .hdr; or an ordinary picture, with a warning."""
        path = Path(path)
        width, height = image_size(path)
        if abs(width - 2 * height) > 0.1 * width:
            raise InputError(f"{path}: is {width} x {height}. Use an equirectangular map, twice as wide as it is high.")
        radiance = torch.from_numpy(read_image(path)[..., :3]).contiguous()
        if path.suffix.lower() not in LINEAR_SUFFIXES:
            warnings.warn(
                f"{path.name} has no values above white, so its light is flat. Use .exr or .hdr.", stacklevel=2
            )
            radiance = from_srgb(radiance)
        return cls(radiance, rotation_deg, scale, up, str(path.resolve()))

    @classmethod
    def built_in(
        cls, name: str, rotation_deg: float = 0.0, scale: float = 1.0, up: UpAxis = "+z"
    ) -> "EnvironmentLight":
        """One of the procedural maps: sunny, dusk, softboxes or overcast."""
        if name not in BUILT_IN_MAPS:
            raise InputError(f"expected one of the built-in maps {', '.join(BUILT_IN_MAPS)}, got {name!r}")
        return cls(_procedural_map(name), rotation_deg, scale, up, name)

    def _key(self) -> tuple[object, ...]:
        return id(self.radiance), self.rotation_deg, self.scale, self.up

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvironmentLight) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


Light = Lamp | EnvironmentLight


def map_to_world(light: EnvironmentLight) -> Float[Tensor, "3 3"]:
    return turn_about(light.up, light.rotation_deg) @ up_frame(light.up).T


def derived(light: EnvironmentLight, name: str, compute: Callable[[Patches], Any]) -> Any:
    """Something worked out from the map's patches in its own frame, and kept for as long as the map is."""
    key = id(light.radiance)
    if (kept := _derived_by_map.get(key)) is None:
        weakref.finalize(light.radiance, _derived_by_map.pop, key, None)
        kept = _derived_by_map[key] = {"patches": Patches.of(light.radiance)}
    if name not in kept:
        kept[name] = compute(kept["patches"])
    return kept[name]


def world_patches(light: EnvironmentLight, device: torch.device) -> Patches:
    """The map's patches, turned and scaled into the world."""
    patches = derived(light, "patches", lambda own: own)
    return dataclasses.replace(
        patches,
        directions=(patches.directions @ map_to_world(light).T).to(device),
        irradiance=(patches.irradiance * light.scale).to(device),
        labels=patches.labels.to(device),
    )


def radiance_along(light: EnvironmentLight, directions: Float[Tensor, "H W 3"]) -> Float[Tensor, "H W 3"]:
    """What the map shows in unit world directions."""
    uv = map_coordinates(directions.cpu() @ map_to_world(light))
    sampled = torch.nn.functional.grid_sample(
        light.radiance.permute(2, 0, 1)[None], 2 * uv[None] - 1, padding_mode="border", align_corners=False
    )
    return (sampled[0].permute(1, 2, 0) * light.scale).to(directions.device)


@functools.cache
def _procedural_map(name: str) -> Tensor:
    directions = map_directions(256, 512)
    height = directions[..., 2:]

    def sky(zenith: tuple[float, ...], horizon: tuple[float, ...], ground: float) -> Tensor:
        above = torch.lerp(torch.tensor(horizon), torch.tensor(zenith), height.clamp(min=0).sqrt())
        return torch.lerp(torch.full((3,), ground), above, torch.sigmoid(60 * height))

    def lamp(towards: tuple[float, ...], degrees: float, irradiance: tuple[float, ...]) -> Tensor:
        sharpness = 1 / math.radians(degrees) ** 2
        cosines = directions @ torch.nn.functional.normalize(torch.tensor(towards), dim=0)
        return torch.exp(sharpness * (cosines[..., None] - 1)) * sharpness / (2 * math.pi) * torch.tensor(irradiance)

    if name == "sunny":
        return sky((0.08, 0.17, 0.42), (0.4, 0.47, 0.55), 0.08) + lamp((0.6, -0.6, 0.7), 1, (3.0, 2.8, 2.4))
    if name == "dusk":
        return sky((0.05, 0.07, 0.2), (0.5, 0.24, 0.16), 0.02) + lamp((0.9, 0.4, 0.3), 1.5, (3.4, 1.5, 0.45))
    if name == "softboxes":
        key, fill = lamp((0.7, -0.7, 0.7), 10, (2.4, 2.3, 2.1)), lamp((-0.8, -0.5, 0.3), 16, (0.6, 0.7, 0.9))
        return 0.02 + key + fill + lamp((-0.2, 0.9, 0.6), 7, (1.2, 1.2, 1.2))
    return sky((0.95, 0.97, 1.0), (0.45, 0.46, 0.5), 0.1)
