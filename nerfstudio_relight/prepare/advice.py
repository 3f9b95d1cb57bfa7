"""Why photographs could not be placed, and what the user can do about it."""

import statistics
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from nerfstudio_relight.prepare.records import Solution, WorkingCopy

_BLURRED_SHARE = 0.6  # of the typical sharpness
_BLURRED_SHARPNESS = 0.2  # which no picture in focus is under, whatever the others are like
_MIN_FEATURES = 100
_CIRCLE_TOLERANCE = 0.003  # of the radius; no hand is that steady

STILL_CAMERA = (
    "much of the picture stays in place from one photograph to the next, as with a turntable or a camera on a tripod. "
    "Keep the object still, and walk around it. For one view under a moving lamp, see docs/capturing.md."
)
TURNTABLE = (
    "The cameras lie on an exact circle, as with a turntable. Then the light turns about the object, which prtgs "
    "cannot explain. Keep the object still and walk around it, or light it by a flash alone and add --flash."
)
_BLUR = "Blurred. Hold still or move more slowly, add light, and tap the object to focus"
_NO_DETAIL = "Too plain or too dark. Stand the object on something patterned, such as a newspaper, and add light"
_OTHER_GROUP = "These fit each other and not the rest. Add photographs that bridge the gap, and do not move the object"
_NO_OVERLAP = "Too little overlap with the others. Add photographs in between, no more than about 15° apart"


def unplaced_by_cause(copies: Mapping[str, WorkingCopy], solution: Solution) -> dict[str, list[str]]:
    """The names of the photographs that have no camera, under the likeliest cause and its cure.

    Args:
        copies: By the name of the photograph.
        solution: What the solver made of them.
    """
    blur_limit = _blur_limit(copies)
    names_by_cause: dict[str, list[str]] = {}
    for name, copy in copies.items():
        if copy.name in solution.cameras:
            continue
        if copy.name in solution.in_other_groups:
            cause = _OTHER_GROUP
        elif 0 < copy.sharpness < blur_limit:
            cause = _BLUR
        elif solution.feature_counts[copy.name] < _MIN_FEATURES:
            cause = _NO_DETAIL
        else:
            cause = _NO_OVERLAP
        names_by_cause.setdefault(cause, []).append(name)
    return names_by_cause


def placed_but_blurred(copies: Mapping[str, WorkingCopy], solution: Solution) -> list[str]:
    """The names of the photographs that have a camera, and would blur the scene."""
    blur_limit = _blur_limit(copies)
    return [name for name, copy in copies.items() if copy.name in solution.cameras and copy.sharpness < blur_limit]


def _blur_limit(copies: Mapping[str, WorkingCopy]) -> float:
    return max(_BLURRED_SHARE * statistics.median(copy.sharpness for copy in copies.values()), _BLURRED_SHARPNESS)


def lie_on_a_circle(eyes: Float[np.ndarray, "N 3"]) -> bool:
    """Whether the cameras' positions fit one circle more closely than a person could walk it."""
    offsets = eyes - eyes.mean(0)
    principal_axes = np.linalg.svd(offsets, full_matrices=False)[2]
    in_plane = offsets @ principal_axes[:2].T
    heights = offsets @ principal_axes[2]
    # |p|² = 2 p·centre + constant, for the points p of a circle.
    design = np.column_stack([2 * in_plane, np.ones(len(eyes))])
    centre = np.linalg.lstsq(design, (in_plane**2).sum(1), rcond=None)[0][:2]
    radii = np.linalg.norm(in_plane - centre, axis=1)
    size = min(radii.mean(), np.linalg.norm(offsets, axis=1).max())  # a straight line fits a huge circle
    is_curved = radii.mean() < 4 * size
    return bool(is_curved and np.hypot(radii.std(), heights.std()) < _CIRCLE_TOLERANCE * size)
