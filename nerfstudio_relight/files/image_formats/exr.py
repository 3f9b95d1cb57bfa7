"""OpenEXR: parts and layers, data and display windows, primaries, and premultiplied alpha."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import OpenEXR

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import colour
from nerfstudio_relight.files.image_formats.base import ImageFile, check_size

_PICTURE_LAYERS = ("combined", "rgba", "rgb", "beauty")  # as renderers call the finished picture
_NAMED_PRIMARIES = {
    "lin_rec709_scene": colour.REC_709,
    "lin_rec2020_scene": colour.REC_2020,
    "lin_p3d65_scene": colour.DISPLAY_P3,
    "lin_adobergb_scene": colour.ADOBE_1998,
    "lin_ap0_scene": colour.ACES_AP0,
    "lin_ap1_scene": colour.ACES_AP1,
}


class _Layer(NamedTuple):
    """Channels that make a picture."""

    part: int
    name: str
    """What precedes the last dot of its channels' names, or else the part's name, if any."""
    channels: list[str]
    """Grey or RGB, and then any alpha."""


class _Window(NamedTuple):
    """A rectangle of pixels."""

    left: int
    top: int
    width: int
    height: int

    @classmethod
    def of(cls, corners: Any) -> "_Window":
        (left, top), (right, bottom) = np.asarray(corners).tolist()
        return cls(left, top, right - left + 1, bottom - top + 1)

    def part_inside(self, other: "_Window") -> tuple[slice, slice]:
        """Its rows and columns that lie in the other window."""
        rows = np.clip([other.top - self.top, other.top + other.height - self.top], 0, self.height)
        columns = np.clip([other.left - self.left, other.left + other.width - self.left], 0, self.width)
        return slice(*rows), slice(*columns)


def open_exr(path: Path) -> ImageFile:
    """The finished picture in the file, over its display window."""
    headers = [part.header for part in OpenEXR.File(str(path), header_only=True).parts]
    channel_count = sum(len(header["channels"]) for header in headers)
    for header in headers:  # the library decodes every part
        stored = _Window.of(header["dataWindow"])
        check_size(path, stored.width, stored.height, channel_count)
        if header.get("type") in (OpenEXR.deepscanline, OpenEXR.deeptile):
            raise InputError(f"{path}: is a deep image, with many samples in a pixel. Flatten it.")
    layer = _picture_layer(path, headers)
    header = headers[layer.part]
    data = _Window.of(header["dataWindow"])
    display = _Window.of(header["displayWindow"])

    def decode() -> np.ndarray:
        channels = OpenEXR.File(str(path), separate_channels=True).parts[layer.part].channels
        pixels = np.zeros((display.height, display.width, len(layer.channels)), np.float32)
        shown = pixels[display.part_inside(data)]
        for index, name in enumerate(layer.channels):
            shown[..., index] = channels[name].pixels[data.part_inside(display)]
        return pixels

    return ImageFile((display.width, display.height), decode, colour_space=_colour_space(header), premultiplied=True)


def _picture_layer(path: Path, headers: list[dict[str, Any]]) -> _Layer:
    """The layer with no name, or else the one that is named as a finished picture, or else the only one."""
    layers = [layer for part, header in enumerate(headers) for layer in _layers(path, part, header)]
    unnamed = [layer for layer in layers if not layer.name]
    finished = [layer for layer in layers if layer.name.rpartition(".")[2].lower() in _PICTURE_LAYERS]
    candidates = unnamed or finished or layers
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        names = ", ".join(layer.name for layer in layers)
        raise InputError(f"{path}: has the layers {names}, and it is unclear which is the picture. Save just that one.")
    names = ", ".join(channel.name for header in headers for channel in header["channels"])
    raise InputError(f"{path}: has no R, G and B channels, and no Y, but {names[:200]}. Save it as RGB.")


def _layers(path: Path, part: int, header: dict[str, Any]) -> list[_Layer]:
    by_layer: dict[str, dict[str, str]] = {}
    for channel in header["channels"]:
        layer_name, _, role = channel.name.rpartition(".")
        by_layer.setdefault(layer_name, {})[role.upper()] = channel.name
    layers = []
    for layer_name, roles in by_layer.items():
        if "RY" in roles:
            raise InputError(f"{path}: holds luminance and chroma, which are not read. Save it as RGB.")
        if roles.keys() >= set("RGB"):
            channels = [roles[role] for role in "RGBA" if role in roles]
        elif "Y" in roles and "X" not in roles:  # X, Y and Z are a vector, such as the normal
            channels = [roles[role] for role in "YA" if role in roles]
        elif len(header["channels"]) == 1 and "Z" not in roles:  # such as a mask
            channels = list(roles.values())
        else:
            continue
        layers.append(_Layer(part, layer_name or (header.get("name", "") if part else ""), channels))
    return layers


def _colour_space(header: dict[str, Any]) -> colour.ColourSpace:
    chromaticities = header.get("chromaticities") or _NAMED_PRIMARIES.get(header.get("colorInteropID", ""))
    if chromaticities is None:
        return colour.LINEAR
    space = colour.colour_space("linear, in the EXR header's primaries", colour.linear_curve, chromaticities)
    return colour.LINEAR if space.matrix is None else space
