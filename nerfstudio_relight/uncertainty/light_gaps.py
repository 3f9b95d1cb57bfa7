"""Where the lights of an OLAT capture leave gaps, and which lights to add."""

from typing import Any

from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.coverage import gaps_deg
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.lights import PointLight, shifted
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene

_SUGGESTED_LIGHTS = 10
_TESTED_DIRECTIONS = 2000


def light_gaps(scene: OlatScene | ReliefScene) -> dict[str, Any]:
    """The entries of report.json on how far directions are from the nearest training light.

    Gaps are measured above the horizon, or above the lowest light if that is lower.
    """
    frame = up_frame(scene.capture_info.up)
    light_directions = scene.training_directions()
    lowest = min(float((light_directions @ frame[2]).min()), 0.0)
    directions = fibonacci_directions(_TESTED_DIRECTIONS, lowest) @ frame
    gaps = gaps_deg(directions, light_directions)
    return {
        "widest_gap_deg": float(gaps.max()),
        "median_gap_deg": float(gaps.median()),
        "next_lights": _next_lights(scene, directions, gaps),
        "covered_share_of_sphere": float(scene.lit_share(fibonacci_directions(_TESTED_DIRECTIONS)).mean()),
    }


def _next_lights(
    scene: OlatScene | ReliefScene, directions: Float[Tensor, "D 3"], gaps: Float[Tensor, " D"]
) -> list[dict[str, Any]]:
    """Puts each new light in the widest gap left. If the capture has point lights, it is at their median distance."""
    lights = scene.training_lights()
    centre = lights.vector.new_tensor(scene.capture_info.centre)
    point_distances = (lights.vector - centre).norm(dim=-1)[lights.is_point[:, 0] > 0]
    suggestions = []
    for _ in range(_SUGGESTED_LIGHTS):
        direction = directions[gaps.argmax()]
        suggestion: dict[str, Any] = {"direction": direction.tolist()}
        if len(point_distances):
            position = centre + point_distances.median() * direction
            suggestion["position"] = shifted(PointLight(position.tolist()), scene.capture_info.origin).position
        suggestion["gap_deg"] = float(gaps.max())
        suggestions.append(suggestion)
        angles_to_new_light = (directions @ direction).clamp(-1, 1).acos().rad2deg()
        gaps = gaps.minimum(angles_to_new_light)
    return suggestions
