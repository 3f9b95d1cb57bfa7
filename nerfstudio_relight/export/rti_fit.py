"""A scene as a .ptm or an .rti: it is drawn under a dome of lamps, and each pixel's function is fitted to that."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.files.rti_formats import hsh_basis, ptm_basis, write_lrgb_ptm, write_rgb_ptm, write_rti
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.scenes.flat import FlatView, strips_of
from nerfstudio_relight.scenes.relief.windows import Window

PtmFormat = Literal["rgb", "lrgb"]
HshTerms = Literal[4, 9, 16]
Progress = Callable[[list[Window]], Iterable[Window]]

_LAMPS = 48
_LAMPS_BELOW = 16
_WEIGHT_BELOW = 0.05
_GRAZING = 0.05  # the z of the lowest direction that is fitted
_MIN_BAND = 0.2  # in z; a narrower band below the capture's lamps needs none of its own
_MAX_LOWEST = 0.8
_LAMPS_PER_BATCH = 8


class Dome(NamedTuple):
    """The directions at which a function is fitted, in the picture's axes, and how much each counts."""

    directions: Float[np.ndarray, "L 3"]
    weights: Float[np.ndarray, " L"]


def dome_for(flat: FlatView) -> Dome:
    """Even directions, down to the capture's lowest lamp. A few that count little keep the fit tame below that."""
    lowest = min(flat.training_directions()[:, 2].tolist(), default=_GRAZING)
    lowest = min(max(lowest, _GRAZING), _MAX_LOWEST)
    directions = fibonacci_directions(_LAMPS, lowest).double().numpy()
    weights = np.ones(_LAMPS)
    if lowest - _GRAZING < _MIN_BAND:
        return Dome(directions, weights)
    count = round(_LAMPS_BELOW * (1 - _GRAZING) / (lowest - _GRAZING))
    below = fibonacci_directions(count, _GRAZING)[-_LAMPS_BELOW:].numpy()
    return Dome(np.vstack([directions, below]), np.append(weights, np.full(_LAMPS_BELOW, _WEIGHT_BELOW)))


def export_rti(flat: FlatView, path: Path, terms: HshTerms, progress: Progress = iter) -> None:
    """Writes the home view at its full size as hemispherical harmonics."""
    dome = dome_for(flat)
    write_rti(path, flat.size, terms, _fitted_strips(flat, dome, hsh_basis(dome.directions, terms), progress))


def export_ptm(flat: FlatView, path: Path, ptm_format: PtmFormat, progress: Progress = iter) -> None:
    """Writes the home view at its full size as a polynomial texture map."""
    dome = dome_for(flat)
    basis = ptm_basis(dome.directions)
    strips = _fitted_strips(flat, dome, basis, progress)
    if ptm_format == "rgb":
        write_rgb_ptm(path, flat.size, strips)
        return
    gram = (basis.T * dome.weights) @ basis / dome.weights.sum()
    write_lrgb_ptm(path, flat.size, (_as_luminance_and_colour(strip, gram.astype(np.float32)) for strip in strips))


def _fitted_strips(
    flat: FlatView, dome: Dome, basis: Float[np.ndarray, "L T"], progress: Progress
) -> Iterator[Float[np.ndarray, "T h W 3"]]:
    """Weighted least squares on sRGB values, which is what the viewers show without conversion."""
    root_weights = np.sqrt(dome.weights)
    solver = torch.from_numpy(np.linalg.pinv(basis * root_weights[:, None]) * root_weights).float()
    solver = solver.to(flat.scene.device)
    lamps = [flat.lamp(direction) for direction in dome.directions.tolist()]
    for window in progress(list(strips_of(flat.fitted()))):
        coefficients: Tensor = solver.new_zeros(len(solver), window.height * window.width * 3)
        for first in range(0, len(lamps), _LAMPS_PER_BATCH):
            batch = slice(first, first + _LAMPS_PER_BATCH)
            pictures = torch.stack([flat.render(window, [lamp])["rgb"] for lamp in lamps[batch]])
            coefficients.addmm_(solver[:, batch], pictures.flatten(1))
        yield coefficients.view(-1, window.height, window.width, 3).cpu().numpy()


def _as_luminance_and_colour(
    coefficients: Float[np.ndarray, "6 h W 3"], gram: Float[np.ndarray, "6 6"]
) -> tuple[Float[np.ndarray, "6 h W"], Float[np.ndarray, "h W 3"]]:
    """One polynomial, and the colour by which it best gives the three. `gram` is the basis's, over the dome."""
    luminance = coefficients.mean(-1)
    dual = np.tensordot(gram, luminance, 1)
    mean_square = np.maximum((dual * luminance).sum(0), 1e-8)
    tint = np.einsum("thw,thwc->hwc", dual, coefficients).clip(min=0) / mean_square[..., None]
    # The colour takes as much of the brightness as it can hold, since viewers show it as the unlit picture. A
    # luminance seldom peaks above twice its root mean square, so it then stays under 1.
    brightness = np.minimum(2 * np.sqrt(mean_square), 1 / np.maximum(tint.max(-1), 1))
    return luminance / brightness, tint * brightness[..., None]
