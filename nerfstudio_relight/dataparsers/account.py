"""An account of a capture's folder for the user: what was found, what was assumed, and what was left out."""

import functools
import os
import re
from collections import Counter, defaultdict
from pathlib import Path

from nerfstudio_relight.dataparsers.capture import Capture, Frame, LeftOut
from nerfstudio_relight.dataparsers.folder import folders_under, images_in, is_named_as_mask
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import colour_space_of, open_image

_REDUCED_COPIES = re.compile(r"(images|masks)_\d+")  # as ns-process-data makes them


def account_of(capture: Capture, most_names: int) -> list[str]:
    """The lines to print. Each reason for leaving files out names up to `most_names` of them."""
    lines = [
        f"Layout: {capture.layout}",
        f"Training: {_summary(capture.train)}",
        f"Held out: {_summary(capture.test)}",
    ]
    if capture.points is not None and len(capture.points):
        lines.append(f"Seed points: {len(capture.points):,}")
    lines += notes_of(capture)

    names_by_reason = defaultdict(list)
    for path, reason in (*capture.left_out, *_unused_images(capture)):
        names_by_reason[reason].append(os.path.relpath(path, capture.root or "."))
    for reason, names in names_by_reason.items():
        lines.append(f"Left out ({len(names)}), {reason}: {some_of(names, most_names)}")
    return lines


def notes_of(capture: Capture) -> list[str]:
    """The lines that say what was assumed."""
    frames = capture.train + capture.test
    frame_notes = Counter(note for frame in frames for note in (*_colour_note(frame), *frame.notes))
    lines = [f"Note: {note}" for note in capture.notes]
    return lines + [f"Note, for {_counted(count, 'image')}: {note}" for note, count in frame_notes.most_common()]


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def _summary(frames: list[Frame]) -> str:
    view_count = len({frame.camera_to_world for frame in frames})
    light_count = len({frame.light for frame in frames} - {None})
    lights = _counted(light_count, "light") if light_count else "no listed lights"
    return f"{_counted(len(frames), 'image')}, {_counted(view_count, 'view')}, {lights}"


def _colour_note(frame: Frame) -> list[str]:
    if frame.linear:
        return ["Pixel values are linear, as always in this layout."]
    try:
        return [f"Colour is read as {colour_space_of(frame.image, open_image(frame.image)).name}."]
    except InputError:  # decoding it will report that
        return []


def _unused_images(capture: Capture) -> list[LeftOut]:
    """Every image under the capture's folder that no frame uses, and for which the layout has given no reason."""
    if capture.root is None:
        return []
    real_folder = functools.cache(os.path.realpath)

    def identity(path: Path) -> tuple[str, str]:
        return real_folder(path.parent), path.name

    frames = [*capture.train, *capture.test, *(each.frame for each in capture.relit)]
    accounted = {identity(path) for frame in frames for path in frame.files()}
    accounted |= {identity(each.frame.image) for each in capture.ball_sightings}
    accounted |= {identity(each.path) for each in capture.left_out}
    images = (path for folder in folders_under(capture.root) for path in images_in(folder))
    return [LeftOut(path, _reason_unused(path, capture)) for path in images if identity(path) not in accounted]


def _reason_unused(path: Path, capture: Capture) -> str:
    folders = [Path(name) for name in Path(os.path.relpath(path.parent, capture.root)).parts]
    if any(_REDUCED_COPIES.fullmatch(folder.name) for folder in folders):
        return "as reduced copies"
    if any(map(is_named_as_mask, [path, *folders])):
        return "as masks that no photograph in use has"
    return capture.unlisted_reason
