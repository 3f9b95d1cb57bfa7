"""A picture of a capture's mirror balls, and of the highlight that was found in each photograph."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.patches import Circle

from nerfstudio_relight.dataparsers.ball import Ball, BallSighting
from nerfstudio_relight.dataparsers.ball_highlights import read_brightness
from nerfstudio_relight.dataparsers.capture import evenly_spaced

_COLUMNS = 12
_MAX_THUMBNAILS = 120
_CELL_HEIGHT = 1.2  # with its caption, in thumbnail widths
_OVERVIEW_ROWS = 4  # its height, in rows of thumbnails
_OVERVIEW_SIDE = 1000  # in pixels
_MAX_CAPTION = 16  # characters
_FOUND = "lime"
_FAULTY = "red"


def ball_plot_height(sightings: Sequence[BallSighting], width: float) -> float:
    """The height that `plot_balls` needs in a figure of that width."""
    return width / _COLUMNS * _CELL_HEIGHT * (_OVERVIEW_ROWS + _row_count(sightings))


def plot_balls(figure: FigureBase, sightings: Sequence[BallSighting]) -> None:
    """Draws one photograph with its balls, all the highlights on the first ball, and a thumbnail of each."""
    grid = figure.add_gridspec(2, 2, height_ratios=[_OVERVIEW_ROWS, _row_count(sightings)], width_ratios=[3, 2])
    _plot_photograph(figure.add_subplot(grid[0, 0]), sightings)
    _plot_highlights(figure.add_subplot(grid[0, 1]), [each for each in sightings if each.ball == sightings[0].ball])
    _plot_thumbnails(figure.add_subplot(grid[1, :]), sightings)


def _row_count(sightings: Sequence[BallSighting]) -> int:
    return math.ceil(min(len(sightings), _MAX_THUMBNAILS) / _COLUMNS)


def _show(axes: Axes, brightness: np.ndarray, bounds: tuple[float, float, float, float], white: float) -> None:
    axes.imshow((brightness / max(white, 1e-12)).clip(0, 1) ** (1 / 2.2), "gray", vmin=0, vmax=1, extent=bounds)


def _outline(axes: Axes, ball: Ball, colour: str) -> None:
    axes.add_artist(Circle((ball.x, ball.y), ball.radius, fill=False, color=colour, linewidth=0.8))


def _plot_photograph(axes: Axes, sightings: Sequence[BallSighting]) -> None:
    frame = max(sightings, key=lambda sighting: float(sighting.thumbnail.mean())).frame
    width, height = frame.size
    brightness = read_brightness(frame.downscaled(max(1, max(width, height) / _OVERVIEW_SIDE)))
    _show(axes, brightness, (0, width, height, 0), white=float(np.percentile(brightness, 99.5)))
    for sighting in sightings:
        if sighting.frame.image == frame.image:
            _outline(axes, sighting.ball, _FOUND)
    axes.set_title(frame.image.name, parse_math=False)


def _plot_highlights(axes: Axes, sightings: Sequence[BallSighting]) -> None:
    ball = sightings[0].ball
    mean = np.mean([sighting.thumbnail for sighting in sightings], 0)
    _show(axes, mean, sightings[0].bounds, white=float(mean.max()))
    _outline(axes, ball, _FOUND)
    clear = [sighting.highlight for sighting in sightings if sighting.fault is None]
    axes.plot([highlight.x for highlight in clear], [highlight.y for highlight in clear], "+", color=_FOUND)
    axes.set_title(f"--mirror-ball {ball.x:.1f} {ball.y:.1f} {ball.radius:.1f}")


def _plot_thumbnails(axes: Axes, sightings: Sequence[BallSighting]) -> None:
    """All are in one set of axes, a unit square each, since laying out a hundred axes takes seconds."""
    faulty = [sighting for sighting in sightings if sighting.fault][:_MAX_THUMBNAILS]
    clear = evenly_spaced([sighting for sighting in sightings if not sighting.fault], _MAX_THUMBNAILS - len(faulty))
    white = float(np.median([sighting.thumbnail.max() for sighting in sightings]))
    for index, sighting in enumerate(faulty + clear):
        row, column = divmod(index, _COLUMNS)
        cell_top = row * _CELL_HEIGHT
        left, right, _, top = sighting.bounds
        side = right - left
        _show(axes, sighting.thumbnail, (column, column + 1, cell_top + 1, cell_top), white)
        ball = Ball(sighting.ball.x - left, sighting.ball.y - top, sighting.ball.radius).scaled(1 / side)
        _outline(axes, Ball(column + ball.x, cell_top + ball.y, ball.radius), _FAULTY if sighting.fault else _FOUND)
        if not sighting.fault:
            x = column + (sighting.highlight.x - left) / side
            y = cell_top + (sighting.highlight.y - top) / side
            axes.plot(x, y, "o", color=_FOUND, fillstyle="none", markersize=9, markeredgewidth=0.8)
        caption = sighting.frame.image.stem[-_MAX_CAPTION:]
        colour = _FAULTY if sighting.fault else "black"
        axes.text(column + 0.5, cell_top + 1.03, caption, ha="center", va="top", size=7, c=colour, parse_math=False)
    axes.set(xlim=(0, _COLUMNS), ylim=(_row_count(sightings) * _CELL_HEIGHT, 0))
    axes.set_axis_off()
