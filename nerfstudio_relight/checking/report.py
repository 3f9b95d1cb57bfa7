"""The report that `ns-relight check FOLDER` prints."""

import io
import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from rich.progress import track

from nerfstudio_relight.checking.ball_plot import ball_plot_height, plot_balls
from nerfstudio_relight.checking.conventions import camera_fault, light_fault
from nerfstudio_relight.checking.rig_plot import plot_rig
from nerfstudio_relight.dataparsers.account import account_of
from nerfstudio_relight.dataparsers.capture import Capture, Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import StaleIntrinsicsWarning
from nerfstudio_relight.dataparsers.photograph import Photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import image_size

_NAMES_SHOWN = 200  # of the files that have a fault, or are left out for one reason
_FIGURE_WIDTH = 13  # in inches
_RIG_HEIGHT = 4.6
_BLACK_LEVEL = 1e-3  # linear
_MAX_CLIPPED_SHARE = 0.3  # of the pixels that are not black


class _FileFault(NamedTuple):
    """Something that can be wrong with a file."""

    description: str
    """Completes "3 of the files ..."."""
    advice: str


_MISSING = _FileFault("are missing", "They are skipped; restore them, or take them off the list.")
_UNUSABLE = _FileFault("cannot be used", "Training stops at such a file.")
_MASK_SIZE = _FileFault(
    "are masks of another size than their image", "They are scaled to fit; check that they belong to it."
)
_IMAGE_SIZE = _FileFault(
    "have another size than most", "Their intrinsics are scaled to fit; check that they were not cropped."
)
_BLACK = _FileFault("are black", "Check that the lamp fired, and that the mask is white on the object.")
_CLIPPED = _FileFault("are white over much of the object", "Clipped pixels say little; use a shorter exposure.")


def check_capture(read: Callable[[], Capture], picture: Path) -> bool:
    """Prints what the capture from `read` holds and what is wrong with it, and draws its rig in the .png `picture`.

    Returns:
        Whether no fault was found.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        capture = read()
    frames = capture.train + capture.test
    print(*account_of(capture, _NAMES_SHOWN), sep="\n")

    faults, unusable = _file_faults(capture)
    warning_messages = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    faults += [message for message in warning_messages if _MISSING.description not in message]  # those are listed above
    # Under wrong intrinsics the lights would seem wrong too.
    if not any(warning.category is StaleIntrinsicsWarning for warning in caught):
        convention_fault = _convention_fault([frame for frame in capture.train if frame not in unusable])
        if convention_fault is not None:
            faults.append(convention_fault)

    _draw(capture, picture)
    for fault in faults:
        print(f"Fault: {fault}")
    if not faults:
        method = "bigs" if frames[0].light else "prtgs"
        print(f"No fault found. Next: ns-train {method} --data FOLDER")
    return not faults


def _draw(capture: Capture, picture: Path) -> None:
    frames = capture.train + capture.test
    figure = Figure(layout="constrained")
    if not capture.ball_sightings:
        figure.set_size_inches(_FIGURE_WIDTH, _RIG_HEIGHT)
        plot_rig(figure, frames)
        subject = "The cameras and lights"
    else:
        ball_height = ball_plot_height(capture.ball_sightings, _FIGURE_WIDTH)
        figure.set_size_inches(_FIGURE_WIDTH, ball_height + _RIG_HEIGHT)
        rows = figure.add_gridspec(2, 1, height_ratios=[ball_height, _RIG_HEIGHT])
        plot_balls(figure.add_subfigure(rows[0]), capture.ball_sightings)
        plot_rig(figure.add_subfigure(rows[1]), frames)
        subject = "The mirror ball, its highlights, the cameras and the lights"
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    write_bytes(picture, png.getvalue())
    print(f"{subject} are drawn in {picture}.")


def _convention_fault(frames: list[Frame]) -> str | None:
    """The lights are judged only if the cameras seem right."""
    if not frames:
        return None
    try:
        fault = camera_fault(frames)
        if fault is None and frames[0].light:
            return light_fault(frames)
        return fault
    except InputError as error:
        return str(error)


def _file_faults(capture: Capture) -> tuple[list[str], set[Frame]]:
    """One message for each kind of fault in the files, and the frames that cannot be read."""
    frames = capture.train + capture.test
    usual_sides = statistics.mode(tuple(sorted(frame.size)) for frame in frames)  # portrait or landscape
    files_by_fault: defaultdict[_FileFault, list[str]] = defaultdict(list)
    unusable = set()
    for path in capture.missing:
        files_by_fault[_MISSING].append(str(path))
    for frame in track(frames, "Reading the images", transient=True):
        try:
            photograph = read_photograph(frame)
            for mask in filter(None, (frame.mask, frame.ignore_mask)):
                if sorted(image_size(mask)) != sorted(image_size(frame.image)):
                    files_by_fault[_MASK_SIZE].append(str(mask))
        except InputError as error:
            files_by_fault[_UNUSABLE].append(str(error).rstrip("."))
            unusable.add(frame)
            continue
        if tuple(sorted(frame.size)) != usual_sides:
            files_by_fault[_IMAGE_SIZE].append(str(frame.image))
        if photograph.linear.max() < _BLACK_LEVEL:
            files_by_fault[_BLACK].append(str(frame.image))
        if _is_mostly_clipped(photograph):
            files_by_fault[_CLIPPED].append(str(frame.image))
    return [_message(fault, list(dict.fromkeys(files))) for fault, files in files_by_fault.items()], unusable


def _is_mostly_clipped(photograph: Photograph) -> bool:
    dimmest_channel, brightest_channel = photograph.linear.aminmax(dim=-1)
    if photograph.clipped is not None:
        is_white = photograph.clipped.amin(-1) > 0.5
    elif math.isinf(photograph.white) and brightest_channel.max() < 1.001:  # floats that were made from 8 bits
        is_white = dimmest_channel > 0.99
    else:
        is_white = dimmest_channel > 0.99 * photograph.white
    return bool(is_white.sum() > _MAX_CLIPPED_SHARE * (brightest_channel > 0).sum())


def _message(fault: _FileFault, files: list[str]) -> str:
    first, *others = files
    message = f"{len(files)} of the files {fault.description}, such as {first}. {fault.advice}"
    return f"{message}\n  The others: {some_of(others, _NAMES_SHOWN)}." if others else message
