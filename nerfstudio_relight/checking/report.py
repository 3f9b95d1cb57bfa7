"""The report that `ns-relight check FOLDER` prints."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from rich.progress import track

from nerfstudio_relight.checking.conventions import camera_fault, light_fault
from nerfstudio_relight.checking.rig_plot import plot_rig
from nerfstudio_relight.dataparsers.capture import Capture, Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import LAYOUTS, detect_layout, read_capture
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.images import image_size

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


def check_capture(folder: Path, picture: Path) -> bool:
    """Prints what a capture holds and what is wrong with it, and draws its rig in the .png `picture`.

    Returns:
        Whether no fault was found.
    """
    layout = detect_layout(folder, list(LAYOUTS))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        capture = read_capture(folder, [layout])
    frames = capture.train + capture.test
    print(f"Layout: {LAYOUTS[layout].title}")
    print(f"Training: {_summary(capture.train)}")
    print(f"Held out: {_summary(capture.test)}")

    faults, unusable = _file_faults(capture)
    warning_messages = [str(warning.message) for warning in caught]
    faults += [message for message in warning_messages if _MISSING.description not in message]  # those are listed above
    convention_fault = _convention_fault([frame for frame in capture.train if frame not in unusable])
    if convention_fault is not None:
        faults.append(convention_fault)

    write_bytes(picture, plot_rig(frames))
    print(f"The cameras and lights are drawn in {picture}.")
    for fault in faults:
        print(f"Fault: {fault}")
    if not faults:
        method = "bigs" if frames[0].light else "prtgs"
        print(f"No fault found. Next: ns-train {method} --data FOLDER")
    return not faults


def _summary(frames: list[Frame]) -> str:
    view_count = len({frame.camera_to_world for frame in frames})
    light_count = len({frame.light for frame in frames} - {None})
    return f"{len(frames)} images, {view_count} views, {light_count or 'no listed'} lights"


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
    sizes = [frame.size for frame in frames]
    usual_size = max(set(sizes), key=sizes.count)
    examples: defaultdict[_FileFault, list[str]] = defaultdict(list)
    unusable = set()
    for path in capture.missing:
        examples[_MISSING].append(f"{path}.")
    for frame in track(frames, "Reading the images", transient=True):
        try:
            dimmest_channel, brightest_channel = read_photograph(frame).linear.aminmax(dim=-1)
            if frame.mask and image_size(frame.mask) != frame.size:
                examples[_MASK_SIZE].append(f"{frame.mask}.")
        except InputError as error:
            examples[_UNUSABLE].append(str(error))
            unusable.add(frame)
            continue
        if frame.size != usual_size:
            examples[_IMAGE_SIZE].append(f"{frame.image}.")
        if brightest_channel.max() < _BLACK_LEVEL:
            examples[_BLACK].append(f"{frame.image}.")
        is_low_dynamic_range = brightest_channel.max() < 1.001
        white_pixels = (dimmest_channel > 0.99).sum()
        if is_low_dynamic_range and white_pixels > _MAX_CLIPPED_SHARE * (brightest_channel > 0).sum():
            examples[_CLIPPED].append(f"{frame.image}.")
    messages = [
        f"{len(set(files))} of the files {fault.description}, such as {files[0]} {fault.advice}"
        for fault, files in examples.items()
    ]
    return messages, unusable
