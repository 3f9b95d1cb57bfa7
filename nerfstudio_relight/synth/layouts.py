"""Each layout's rig and writer."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nerfstudio_relight.synth import olat_layouts as olat
from nerfstudio_relight.synth import photo_layouts as photo
from nerfstudio_relight.synth import rigs
from nerfstudio_relight.synth.encoding import Renders


class Writer(NamedTuple):
    """Where a layout's cameras and lights stand, and the function that writes their renders into a folder."""

    rig: rigs.Rig
    write: Callable[[Path, Renders], None]


WRITERS = {
    "nrhints": Writer(rigs.free_rig, olat.write_nrhints),
    "gs3": Writer(rigs.free_rig, partial(olat.write_nrhints, gs3=True)),
    "bigs": Writer(rigs.light_stage, olat.write_bigs),
    "openillumination": Writer(rigs.hold_out_last_view(rigs.light_stage), olat.write_openillumination),
    "diligent": Writer(rigs.fixed_view, olat.write_diligent),
    "rti": Writer(rigs.fixed_view, olat.write_rti),
    "diligent-mv": Writer(rigs.turntable, olat.write_diligent_mv),
    "psnerf": Writer(rigs.hold_out_last_view(rigs.turntable), olat.write_psnerf),
    "lamp": Writer(rigs.free_rig, olat.write_lamp),
    "flash": Writer(rigs.flash, olat.write_lamp),
    "tensoir": Writer(rigs.walk_around, photo.write_tensoir),
    "orb": Writer(rigs.walk_around, partial(photo.write_blender, orb=True)),
    "nerfstudio": Writer(rigs.walk_around, photo.write_blender),
}
