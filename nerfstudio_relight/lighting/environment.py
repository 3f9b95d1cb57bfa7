"""Light from an equirectangular map."""

import dataclasses
import math
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import grid_sample

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import image_size, read_linear
from nerfstudio_relight.lighting.lights import MAX_MAGNITUDE, Lamp
from nerfstudio_relight.lighting.patches import Patches, map_coordinates
from nerfstudio_relight.lighting.procedural import procedural_map

UpAxis = Literal["+z", "-z", "+y", "-y", "+x", "-x"]
Value = TypeVar("Value")

# The world directions of the map's x, y and z, after the smallest rotation that takes +z to the up axis.
_UP_FRAMES: dict[str, list[list[int]]] = {
    "+z": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "-z": [[1, 0, 0], [0, -1, 0], [0, 0, -1]],
    "+y": [[1, 0, 0], [0, 0, -1], [0, 1, 0]],
    "-y": [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    "+x": [[0, 0, -1], [0, 1, 0], [1, 0, 0]],
    "-x": [[0, 0, 1], [0, 1, 0], [-1, 0, 0]],
}
MAPS_VARIABLE = "NERFSTUDIO_RELIGHT_MAPS"
"""The environment variable that names a folder of maps. nerfstudio's own commands take no flags of ours."""
BUILT_IN_MAPS = ("sunny", "dusk", "softboxes", "overcast")

# What has been computed from each map, by the id of its radiance tensor and then by name.
_map_caches: dict[int, dict[str, Any]] = {}


def up_frame(up: UpAxis) -> Float[Tensor, "3 3"]:
    """The world directions of a map's x, y and z, as rows."""
    return torch.tensor(_UP_FRAMES[up], dtype=torch.float32)


def turn_about(up: UpAxis, degrees: float) -> Float[Tensor, "3 3"]:
    """The rotation matrix about the up axis, anticlockwise seen from above."""
    frame = up_frame(up)
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    about_z = torch.tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return frame.T @ about_z @ frame


@dataclass(frozen=True, eq=False)
class EnvironmentLight:
    """Distant light from all around. Treat `radiance` as read-only: what is computed from it is cached."""

    radiance: Float[Tensor, "H W 3"] = field(repr=False)
    """Linear RGB. With u to the right and v down, a pixel is pi v from up, at azimuth pi (1 - 2u) from +x to +y."""
    rotation_deg: float = 0.0
    """Rotates the map about the up axis, anticlockwise seen from above."""
    scale: float = 1.0
    """Multiplies the radiance."""
    up: UpAxis = "+z"
    """The world axis that the top of the map points along."""
    source: str | None = None
    """The file or built-in name that the map came from, which is how a lighting file refers to it."""

    def __post_init__(self) -> None:
        radiance = torch.as_tensor(self.radiance, dtype=torch.float32, device="cpu")
        if id(radiance) not in _map_caches:  # a cached map has been checked already
            _check_radiance(radiance)
        if self.up not in _UP_FRAMES:
            raise InputError(f"expected a map's up axis to be one of {', '.join(_UP_FRAMES)}, got {self.up!r}")
        if not (math.isfinite(self.rotation_deg) and 0 <= self.scale < MAX_MAGNITUDE):
            raise InputError(
                f"expected a finite rotation and a scale of 0 or more, got {self.rotation_deg} and {self.scale}"
            )
        object.__setattr__(self, "radiance", radiance)

    @classmethod
    def from_file(
        cls, path: str | PathLike[str], rotation_deg: float = 0.0, scale: float = 1.0, up: UpAxis = "+z"
    ) -> "EnvironmentLight":
        """Reads an equirectangular .exr or .hdr. An 8- or 16-bit image is accepted too, with a warning."""
        path = Path(path)
        width, height = image_size(path)
        if abs(width - 2 * height) > 0.1 * width:
            raise InputError(f"{path}: is {width} x {height}. Use an equirectangular map, twice as wide as it is high.")
        image = read_linear(path)
        if image.white <= 1:
            warnings.warn(
                f"{path.name} has no values above white, so its light is flat. Use .exr or .hdr.", stacklevel=2
            )
        return cls(torch.from_numpy(image.rgb), rotation_deg, scale, up, str(path.resolve()))

    @classmethod
    def built_in(
        cls, name: str, rotation_deg: float = 0.0, scale: float = 1.0, up: UpAxis = "+z"
    ) -> "EnvironmentLight":
        """One of the procedural maps: sunny, dusk, softboxes or overcast."""
        if name not in BUILT_IN_MAPS:
            raise InputError(f"expected one of the built-in maps {', '.join(BUILT_IN_MAPS)}, got {name!r}")
        return cls(procedural_map(name), rotation_deg, scale, up, name)

    def _key(self) -> tuple[object, ...]:
        """Maps are compared by identity, since comparing their pixels on every frame would be slow."""
        return id(self.radiance), self.rotation_deg, self.scale, self.up

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvironmentLight) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


Light = Lamp | EnvironmentLight


def _check_radiance(radiance: Tensor) -> None:
    if radiance.dim() != 3 or radiance.shape[2] != 3 or radiance.numel() == 0:
        raise InputError(f"expected an environment map of shape [H, W, 3], got {list(radiance.shape)}")
    low, high = radiance.aminmax()
    if not (low >= 0 and high < MAX_MAGNITUDE):
        raise InputError(f"expected an environment map that is finite and not negative, got {low:g} to {high:g}")


def map_to_world(light: EnvironmentLight) -> Float[Tensor, "3 3"]:
    """The rotation that takes column vectors from the map's own frame, in which +z is up, to the world."""
    return turn_about(light.up, light.rotation_deg) @ up_frame(light.up).T


def derived(light: EnvironmentLight, name: str, compute: Callable[[Patches], Value]) -> Value:
    """A value that is computed once for each map, and cached under `name` for as long as the map lives.

    `compute` is given the map's patches on the CPU, before the light's rotation and scale.
    """
    key = id(light.radiance)
    cache = _map_caches.get(key)
    if cache is None:
        weakref.finalize(light.radiance, _map_caches.pop, key, None)
        cache = {"patches": Patches.of(light.radiance)}
        _map_caches[key] = cache
    if name not in cache:
        cache[name] = compute(cache["patches"])
    return cache[name]


def world_patches(light: EnvironmentLight, device: torch.device) -> Patches:
    """The map's patches in the world frame, with the light's scale applied."""
    patches = derived(light, "patches", lambda patches: patches)
    return dataclasses.replace(
        patches,
        directions=(patches.directions @ map_to_world(light).T).to(device),
        irradiance=(patches.irradiance * light.scale).to(device),
        labels=patches.labels.to(device),
    )


def radiance_along(light: EnvironmentLight, directions: Float[Tensor, "H W 3"]) -> Float[Tensor, "H W 3"]:
    """The map's linear radiance in unit world directions, interpolated bilinearly."""
    device = directions.device
    uv = map_coordinates(directions @ map_to_world(light).to(device))
    pixels = light.radiance
    if pixels.device != device:
        pixels = derived(light, f"pixels on {device}", lambda _: light.radiance.to(device))
    channels_first = pixels.permute(2, 0, 1)
    sampled = grid_sample(channels_first[None], 2 * uv[None] - 1, padding_mode="border", align_corners=False)
    return sampled[0].permute(1, 2, 0) * light.scale
