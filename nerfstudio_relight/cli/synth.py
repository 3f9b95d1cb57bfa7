"""`ns-relight synth`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from rich.progress import track
from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import CpuOnlyOption
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.atomic import new_folder
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light
from nerfstudio_relight.synth.bare_photographs import BARE_PHOTOGRAPHS
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.medal import medal
from nerfstudio_relight.synth.rigs import Shot
from nerfstudio_relight.synth.stage import photograph, still_life, textured_still_life

_HELD_OUT_SAMPLE_FACTOR = 4


@dataclass(kw_only=True)
class Command(CpuOnlyOption):
    """Path-traces a still life, and writes the images as a capture in the chosen layout."""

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
        "photographs",
    ] = "nrhints"
    """How the files are arranged, which also decides where the cameras and lights stand. With photographs there is
    no file of cameras, and ns-relight prepare has to find them."""
    medal: bool = False
    """Photograph a flat medal in place of the still life. It suits the layouts with one view, rti and diligent."""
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
        """Renders and writes every image. Held-out ones get more samples, and no room light."""
        self.refuse_gpu()
        if self.images < 4 or not 16 <= self.size <= 4096 or self.samples < 1 or self.seed < 0:
            raise InputError(
                "expected --images of 4 or more, --size from 16 to 4096, --samples above 0 and a --seed from 0"
            )
        is_bare = self.layout == "photographs"
        writer = BARE_PHOTOGRAPHS if is_bare else WRITERS[self.layout]
        shapes = textured_still_life() if is_bare else still_life()  # prepare needs texture to match
        if self.medal:
            shapes = medal()
        random = np.random.default_rng(self.seed)
        room_lights: list[Light] = []
        if self.room_light != 0:
            room_lights.append(EnvironmentLight.built_in("overcast", scale=self.room_light))
        shots = writer.rig(self.images, self.size, random)

        def path_trace(shot: Shot) -> np.ndarray:
            lights = [shot.light] if shot.held_out else [shot.light, *room_lights]
            samples = self.samples * _HELD_OUT_SAMPLE_FACTOR if shot.held_out else self.samples
            return photograph(shapes, shot.view, lights, samples, seed=int(random.integers(2**31)))

        pictures = ((shot, path_trace(shot)) for shot in track(shots, "Path tracing", transient=True))
        with new_folder(self.output) as folder:
            writer.write(folder, pictures)
        print(f"Wrote {len(shots)} images to {self.output}.")
