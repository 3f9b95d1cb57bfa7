"""Pictures and maps of a one-view scene at any size, drawn and written a strip at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from nerfstudio_relight.files.strips import write_exr_strips, write_png_strips
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.scenes.display import DisplaySettings, develop, displayed
from nerfstudio_relight.scenes.flat import FlatView, strips_of
from nerfstudio_relight.scenes.relief.windows import Window

_COVERED = 0.5


def write_map(flat: FlatView, window: Window, path: Path, name: str, background: Sequence[float]) -> str:
    """Writes one of `MAPS`: as a 16-bit .png over `background`, or as an .exr of the values themselves.

    Returns:
        How to read a .png of heights, which the file also holds; otherwise nothing.
    """
    size = (window.width, window.height)
    if path.suffix.lower() == ".exr":
        write_exr_strips(path, size, (torch.cat(strip, -1).numpy() for strip in _map_strips(flat, window, name)))
        return ""
    if name != "height":
        strips = (
            _unblended(name, values, coverage, background).numpy()
            for values, coverage in _map_strips(flat, window, name)
        )
        write_png_strips(path, size, strips, channels=3, bits=16)
        return ""

    lowest, highest = height_range(_map_strips(flat, window, name), least_span=flat.pixel_size)
    description = (
        f"Black is a height of {lowest:.6g} and white of {highest:.6g}, "
        f"in units in which a pixel is {flat.pixel_size / window.zoom:.6g} wide."
    )
    grey = sum(background) / 3
    strips = (
        height_as_grey(values, coverage, lowest, highest).where(coverage > _COVERED, grey).numpy()
        for values, coverage in _map_strips(flat, window, name)
    )
    write_png_strips(path, size, strips, channels=1, bits=16, description=description)
    return description


def write_picture(
    flat: FlatView, window: Window, path: Path, lights: Sequence[Light] | None, settings: DisplaySettings
) -> None:
    """Writes what `develop` gives, as an 8-bit .png or a linear .exr."""
    size = (window.width, window.height)
    strips = (develop(flat.scene, flat.view_of(strip), lights, settings) for strip in strips_of(window))
    if path.suffix.lower() == ".png":
        write_png_strips(path, size, (strip["rgb"].cpu().numpy() for strip in strips), channels=3, bits=8)
        return

    def with_alpha(strip: dict[str, Tensor]) -> Tensor:
        colour = strip["depth"].expand(-1, -1, 3) if settings.component == "depth" else strip["linear"]
        return torch.cat([colour, strip["accumulation"]], -1)

    write_exr_strips(path, size, (with_alpha(strip).cpu().numpy() for strip in strips))


def height_range(strips: Iterable[tuple[Tensor, Tensor]], least_span: float) -> tuple[float, float]:
    """The lowest and the highest point in strips of premultiplied heights and coverage, `least_span` apart or more."""
    lowest = math.inf
    highest = -math.inf
    for values, coverage in strips:
        heights = (values[..., :1] / coverage)[coverage > _COVERED]
        if len(heights):
            lowest = min(lowest, float(heights.min()))
            highest = max(highest, float(heights.max()))
    if math.isinf(lowest):
        return 0.0, least_span
    return lowest, max(highest, lowest + least_span)


def height_as_grey(values: Tensor, coverage: Tensor, lowest: float, highest: float) -> Tensor:
    """Premultiplied heights [H, W, 3] as a ramp [H, W, 1] from 0 to 1, with 0 where there is nothing."""
    ramp = (values[..., :1] / coverage - lowest) / (highest - lowest)
    return ramp.where(coverage > _COVERED, 0).clamp(0, 1)


def _map_strips(flat: FlatView, window: Window, name: str) -> Iterator[tuple[Tensor, Tensor]]:
    """The premultiplied values and the coverage of each strip."""
    for strip in strips_of(window):
        outputs = flat.render(strip, [], [name])
        yield outputs[name].cpu(), outputs["accumulation"].cpu()


def _unblended(name: str, values: Tensor, coverage: Tensor, background: Sequence[float]) -> Tensor:
    """A map is data, so a pixel that is partly covered gets its own value or the background, never a mix."""
    display = displayed(name, values / coverage.clamp(min=_COVERED), torch.ones_like(coverage))
    return display.where(coverage > _COVERED, torch.tensor(background))
