"""The points from which training starts."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

_BOUNDS_MARGIN = 1.1


@dataclass(frozen=True)
class InitialPoints:
    """World positions for the first splats, and what is known of the surface at each."""

    points: Float[Tensor, "N 3"]
    normals: Float[Tensor, "N 3"]
    """Of length 1 on a surface, and shorter where there may be none."""
    size: float
    """The splats' standard deviation, in world units."""
    opacity: float
    """Of every splat, between 0 and 1."""
    reflectance: Float[Tensor, "N 3"] | None = None
    """Radiance over irradiance at normal incidence, where it is known."""

    def bounds(self) -> tuple[Float[Tensor, "3"], float]:
        """The centre and radius of a sphere around the points."""
        centre = (self.points.amin(0) + self.points.amax(0)) / 2
        farthest = float((self.points - centre).norm(dim=-1).max())
        return centre, _BOUNDS_MARGIN * farthest + self.size
