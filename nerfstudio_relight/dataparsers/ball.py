"""A mirror ball, and what one photograph shows of it. Positions are in pixels of the image file, from its corner."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Frame


class Ball(NamedTuple):
    """A mirror ball's outline."""

    x: float
    y: float
    radius: float

    def scaled(self, factor: float) -> "Ball":
        """The same outline in a picture that is `factor` times as large."""
        return Ball(self.x * factor, self.y * factor, self.radius * factor)


class Highlight(NamedTuple):
    """The strongest bright spot on a ball."""

    x: float
    y: float
    strength: float
    """Its linear brightness above its surroundings. 0 if nothing stands out."""
    rival: float = 0.0
    """The light in the next strongest spot, as a share of the light in this one."""


@dataclass(frozen=True)
class BallSighting:
    """One ball in one photograph, as `ns-relight check` draws it."""

    frame: "Frame"
    """The photograph that shows the ball."""
    ball: Ball
    highlight: Highlight
    thumbnail: Float[np.ndarray, "S S"] = field(compare=False)
    """The linear brightness around the ball."""
    bounds: tuple[float, float, float, float]
    """The thumbnail's left, right, bottom and top."""
    fault: str | None = None
    """Why the highlight is not taken for the lamp's, if it is not."""
