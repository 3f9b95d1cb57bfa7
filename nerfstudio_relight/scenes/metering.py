"""The exposure that shows an object under a new light about as bright as it was in its photographs."""

import math
from collections.abc import Iterable, Sequence

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.scenes.scene import Scene

_METERED_SIDE = 96  # in pixels
_HIGHLIGHT_QUANTILE = 0.98
_MOST_STOPS = 20


def metered_exposure(scene: Scene, shots: Iterable[tuple[View, Sequence[Light] | None]]) -> float:
    """One exposure for all the shots, in stops, to a tenth. It is that of the brightest, or 0 if all are black."""
    stops = [_stops_for(scene, view, lights) for view, lights in shots]
    least = min((each for each in stops if each is not None), default=0.0)
    return round(min(max(least, -_MOST_STOPS), _MOST_STOPS), 1)


def _stops_for(scene: Scene, view: View, lights: Sequence[Light] | None) -> float | None:
    """Matches the middle of the picture to that under the scene's own light, as far as its highlights allow."""
    # A square half as wide as the picture's shorter side, which keeps most of the background out.
    zoom = 2 * _METERED_SIDE / min(view.width, view.height)
    middle = _METERED_SIDE / 2
    spot = View(view.camera_to_world, view.fx * zoom, view.fy * zoom, middle, middle, _METERED_SIDE, _METERED_SIDE)
    as_captured = scene.render(spot)["linear"].mean(-1)
    relit = scene.render(spot, lights)["linear"].mean(-1)
    if not (as_captured.mean() > 0 and relit.mean() > 0):
        return None
    gain = float(as_captured.mean() / relit.mean())
    highlight = float(relit.quantile(_HIGHLIGHT_QUANTILE))
    return math.log2(gain / max(1.0, gain * highlight))
