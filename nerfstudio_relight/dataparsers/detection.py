"""Telling which layout a folder has, and reading it."""

import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from nerfstudio_relight.dataparsers.capture import Capture, recentred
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
from nerfstudio_relight.errors import InputError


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
}


def detect_layout(place: Path, candidates: Sequence[str]) -> str:
    """The first of `candidates`, which are keys of `LAYOUTS`, that matches a folder or a layout's main file."""
    if not place.exists():
        raise InputError(f"{place}: there is no such folder. Give --data the folder of the capture.")
    found = next((name for name in candidates if LAYOUTS[name].matches(place)), None)
    if found is None:
        lines = "".join(f"\n  {LAYOUTS[name].title}: {LAYOUTS[name].looked_for}" for name in candidates)
        raise InputError(f"{place}: holds no capture in a known layout (see docs/data.md). Looked for:{lines}")
    # A GS3 capture also matches NRHints, whose layout it extends.
    if found == "nrhints" and "gs3" in candidates and nrhints.matches_gs3(place):
        return "gs3"
    return found


def read_capture(place: Path, candidates: Sequence[str] = tuple(LAYOUTS)) -> Capture:
    """The capture at `place`, in whichever of the candidate layouts it has."""
    layout = LAYOUTS[detect_layout(place, candidates)]
    return finalize(place, layout.read(place))


def finalize(place: Path, capture: Capture) -> Capture:
    """The last step for every layout: requires training images, warns of missing ones, and recentres the world."""
    missing = ""
    if capture.missing:
        missing = f"{len(capture.missing)} listed images are missing, the first being {capture.missing[0]}"
    if not capture.train:
        raise InputError(
            f"{place}: has no training images. {missing or 'None is listed'}. Check the names in its files."
        )
    if missing:
        warnings.warn(f"{missing}. They are skipped.", stacklevel=2)
    return recentred(capture)
