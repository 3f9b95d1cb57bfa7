"""Telling which layout a folder has, and reading it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nerfstudio_relight.dataparsers import mirror_ball
from nerfstudio_relight.dataparsers.capture import Capture, Frame, recentred
from nerfstudio_relight.dataparsers.extent import with_seed_depths
from nerfstudio_relight.dataparsers.layouts import (
    bigs,
    colmap,
    diligent,
    diligent_mv,
    lamp,
    nerfstudio,
    nrhints,
    openillumination,
    orb,
    psnerf,
    rti,
    tensoir,
)
from nerfstudio_relight.dataparsers.masks import MaskMeaning, with_mask_meaning
from nerfstudio_relight.dataparsers.unprepared import advice_to_prepare, is_half_prepared, unprepared_source
from nerfstudio_relight.errors import InputError

# Of the image size that a principal point implies, to the real size, or the other way round.
_DOUBTFUL_SIZE_RATIO = 1.2
_WRONG_SIZE_RATIO = 1.8
_SAME_RATIO = 0.1  # relative, between the ratios of the widths and of the heights


class StaleIntrinsicsWarning(UserWarning):
    """The intrinsics seem to be for images of another size."""


class Layout(NamedTuple):
    """How to recognize and read one layout of capture folder."""

    title: str
    looked_for: str
    """The files that identify it, in words, for the message when no layout matches."""
    matches: Callable[[Path], bool]
    read: Callable[[Path], Capture]


LAYOUTS = {
    "bigs": Layout("BiGS", bigs.LOOKED_FOR, bigs.matches, bigs.read),
    "nrhints": Layout("NRHints", nrhints.LOOKED_FOR, nrhints.matches, nrhints.read),
    "gs3": Layout("GS3", nrhints.GS3_LOOKED_FOR, nrhints.matches, functools.partial(nrhints.read, gs3=True)),
    "diligent": Layout("DiLiGenT", diligent.LOOKED_FOR, diligent.matches, diligent.read),
    "rti": Layout("RTI", rti.LOOKED_FOR, rti.matches, rti.read),
    "diligent-mv": Layout("DiLiGenT-MV", diligent_mv.LOOKED_FOR, diligent_mv.matches, diligent_mv.read),
    "psnerf": Layout("PS-NeRF", psnerf.LOOKED_FOR, psnerf.matches, psnerf.read),
    "openillumination": Layout(
        "OpenIllumination", openillumination.LOOKED_FOR, openillumination.matches, openillumination.read
    ),
    "lamp": Layout("nerfstudio with lights", lamp.LOOKED_FOR, lamp.matches, lamp.read),
    "tensoir": Layout("TensoIR", tensoir.LOOKED_FOR, tensoir.matches, tensoir.read),
    "orb": Layout("Stanford-ORB", orb.LOOKED_FOR, orb.matches, orb.read),
    "nerfstudio": Layout(
        "nerfstudio, instant-ngp or Blender", nerfstudio.LOOKED_FOR, nerfstudio.matches, nerfstudio.read
    ),
    "colmap": Layout("COLMAP", colmap.LOOKED_FOR, colmap.matches, colmap.read),
    "mirror-ball": Layout(mirror_ball.TITLE, mirror_ball.LOOKED_FOR, mirror_ball.matches, mirror_ball.read),
}


def detect_layout(place: Path, candidates: Sequence[str]) -> str:
    """The first of `candidates`, which are keys of `LAYOUTS`, that matches a folder or a layout's main file."""
    if not place.exists():
        raise InputError(f"{place}: there is no such folder. Give --data the folder of the capture.")
    if is_half_prepared(place):
        raise InputError(f"{place}: ns-relight prepare has not finished here. Run the same command again, to go on.")
    found = next((name for name in candidates if LAYOUTS[name].matches(place)), None)
    if found is None:
        raise InputError(_no_layout_message(place, candidates))
    # A GS3 capture also matches NRHints, whose layout it extends.
    if found == "nrhints" and "gs3" in candidates and nrhints.matches_gs3(place):
        return "gs3"
    return found


def _no_layout_message(place: Path, candidates: Sequence[str]) -> str:
    source = unprepared_source(place)
    has_cameras = any(layout.matches(place) for name, layout in LAYOUTS.items() if name != "mirror-ball")
    if source is not None and not has_cameras:
        return f"{place}: has no cameras or lights in a known layout (see docs/data.md). {advice_to_prepare(source)}"
    lines = "".join(f"\n  {LAYOUTS[name].title}: {LAYOUTS[name].looked_for}" for name in candidates)
    return f"{place}: holds no capture in a known layout (see docs/data.md). Looked for:{lines}"


def read_capture(place: Path, candidates: Sequence[str] = tuple(LAYOUTS), masks: MaskMeaning = "auto") -> Capture:
    """The capture at `place`, in whichever of the candidate layouts it has."""
    layout = LAYOUTS[detect_layout(place, candidates)]
    return finalize(place, dataclasses.replace(layout.read(place), layout=layout.title), masks)


def read_unlisted_lights(
    place: Path, ball: Sequence[float] | None, light_on_camera: bool, masks: MaskMeaning = "auto"
) -> Capture:
    """A capture whose files give no lights: they are either shown by a mirror ball (x, y, radius), or a flash."""
    if ball is not None and light_on_camera:
        raise InputError("expected either --mirror-ball or --light-on-camera, not both")
    if ball is not None:
        return finalize(place, mirror_ball.read(place, ball), masks)
    detect_layout(place, ["nerfstudio"])  # raises if there is no transforms.json
    capture = lamp.read(place, light_on_camera=True)
    return finalize(place, dataclasses.replace(capture, layout="nerfstudio, with a flash"), masks)


def finalize(place: Path, capture: Capture, masks: MaskMeaning = "auto") -> Capture:
    """The last step for every layout: checks the capture as a whole, settles its masks, and recentres its world."""
    missing = ""
    if capture.missing:
        missing = f"{len(capture.missing)} listed images are missing, the first being {capture.missing[0]}"
    if not capture.train:
        raise InputError(
            f"{place}: has no training images. {missing or 'None is listed'}. Check the names in its files."
        )
    if missing:
        warnings.warn(f"{missing}. They are skipped.", stacklevel=2)
    _check_principal_points(place, capture.train)
    capture = with_mask_meaning(dataclasses.replace(capture, root=capture.root or place), masks)
    capture = recentred(with_seed_depths(capture))
    if any(capture.origin):
        origin = ", ".join(f"{value:.12g}" for value in capture.origin)
        capture = capture.with_notes(f"The cameras are far from the origin, so the scene is kept about ({origin}).")
    return capture


def _check_principal_points(place: Path, frames: list[Frame]) -> None:
    """With no w and h, only the principal point, which is near the middle, shows that the images were resized."""
    doubted = [frame for frame in frames if frame.intrinsics.size_is_assumed]
    if not doubted:
        return
    across, down = 2 * np.median([(frame.intrinsics.cx, frame.intrinsics.cy) for frame in doubted], 0).clip(min=1e-6)
    ratio = max(across, 1 / across, down, 1 / down)
    if ratio < _DOUBTFUL_SIZE_RATIO:
        return
    width, height = doubted[0].size
    message = (
        f"{place}: the intrinsics put the principal point at ({across * width / 2:g}, {down * height / 2:g}) in images "
        f"of {width} x {height}, so they seem to be for images of about {across * width:.0f} x {down * height:.0f}. "
        "Give w and h, the size that the intrinsics are for."
    )
    if ratio > _WRONG_SIZE_RATIO and np.isclose(across, down, rtol=_SAME_RATIO):
        raise InputError(message)
    warnings.warn(message, StaleIntrinsicsWarning, stacklevel=3)
