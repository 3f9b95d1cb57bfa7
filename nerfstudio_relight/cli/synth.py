"""`ns-relight synth`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from rich.progress import track
from tyro.conf import Positional

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import new_folder
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import photograph, still_life


@dataclass(kw_only=True)
class Command:
    output: Positional[Path]
    """A new folder for the capture."""
    layout: Literal[
        "nrhints",
        "bigs",
        "gs3",
        "diligent",
        "rti",
        "diligent-mv",
        "psnerf",
        "openillumination",
        "lamp",
        "flash",
        "tensoir",
        "orb",
        "nerfstudio",
    ] = "nrhints"
    """How the files are arranged, which also decides where the cameras and lights stand."""
    images: int = 150
    """About how many training images to make."""
    size: int = 160
    """The side of each image, in pixels."""
    samples: int = 16
    """Paths for each pixel. Held-out images get four times as many."""
    room_light: float = 0.0
    """The brightness of an even sky that also lights the training images; 0.2 is a dim room."""
    seed: int = 0
    """Chooses the cameras, the lights and the noise."""

    def run(self) -> None:
        if self.images < 4 or not 16 <= self.size <= 4096 or self.samples < 1 or self.seed < 0:
            raise InputError(
                "expected --images of 4 or more, --size from 16 to 4096, --samples above 0 and a --seed from 0"
            )
        writer, shapes, random = WRITERS[self.layout], still_life(), np.random.default_rng(self.seed)
        room: list[Light] = [EnvironmentLight.built_in("overcast", scale=self.room_light)] * (self.room_light != 0)
        shots = writer.rig(self.images, self.size, random)
        pictures = (
            (
                shot,
                photograph(
                    shapes,
                    shot.view,
                    [shot.light] + room * (not shot.held_out),
                    self.samples * (1 + 3 * shot.held_out),
                    int(random.integers(2**31)),
                ),
            )
            for shot in track(shots, "Path tracing", transient=True)
        )
        with new_folder(self.output) as folder:
            writer.write(folder, pictures)
        print(f"Wrote {len(shots)} images to {self.output}.")
