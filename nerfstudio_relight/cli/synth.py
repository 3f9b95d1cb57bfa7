"""`ns-relight synth`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from rich.progress import track
from tyro.conf import Positional

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import new_folder
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import photograph, still_life


@dataclass(kw_only=True)
class Command:
    output: Positional[Path]
    """A new folder for the capture."""
    layout: Literal["nrhints", "bigs", "gs3", "diligent", "rti", "tensoir", "orb", "nerfstudio"] = "nrhints"
    """How the files are arranged, which also decides where the cameras and lights stand."""
    images: int = 150
    """About how many training images to make."""
    size: int = 160
    """The side of each image, in pixels."""
    samples: int = 16
    """Paths for each pixel. Held-out images get four times as many."""
    seed: int = 0
    """Chooses the cameras, the lights and the noise."""

    def run(self) -> None:
        if self.images < 4 or not 16 <= self.size <= 4096 or self.samples < 1 or self.seed < 0:
            raise InputError(
                "expected --images of 4 or more, --size from 16 to 4096, --samples above 0 and a --seed from 0"
            )
        writer, shapes, random = WRITERS[self.layout], still_life(), np.random.default_rng(self.seed)
        shots = writer.rig(self.images, self.size, random)
        pictures = (
            (
                shot,
                photograph(
                    shapes, shot.view, [shot.light], self.samples * (1 + 3 * shot.held_out), int(random.integers(2**31))
                ),
            )
            for shot in track(shots, "Path tracing", transient=True)
        )
        with new_folder(self.output) as folder:
            writer.write(folder, pictures)
        print(f"Wrote {len(shots)} images to {self.output}.")
