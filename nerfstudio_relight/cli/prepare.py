"""`ns-relight prepare`."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from rich.progress import Progress
from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import CpuOnlyOption
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.prepare.source import MIN_PHOTOGRAPHS, find_source

_DEFAULT_FRAMES = 100


@dataclass(kw_only=True)
class Command(CpuOnlyOption):
    """Finds the cameras of photographs or a video, and writes a capture that is ready to train on."""

    source: Positional[Path]
    """A folder of photographs (JPEG, HEIC, RAW and others), or a video. It is never changed."""
    output: Path
    """A new folder for the capture. After an interruption, name the same one to go on."""
    flash: bool = False
    """The object was lit by the camera's flash or torch."""
    frames: int | None = None
    """The most frames to take from a video; 100 by default."""

    def run(self) -> None:
        """Prepares the capture, says what was left out and why, and prints the command that trains on it."""
        self.refuse_gpu()
        source = find_source(self.source)
        if self.frames is not None and not source.is_video:
            raise InputError(f"{self.source}: holds photographs, and all of them are used. Leave out --frames.")
        if self.frames is not None and self.frames < MIN_PHOTOGRAPHS:
            raise InputError(f"expected --frames of {MIN_PHOTOGRAPHS} or more")
        from nerfstudio_relight.prepare.pipeline import prepare  # it takes seconds to import

        with Progress(transient=True) as bar:
            task = bar.add_task("Starting", total=None)
            lines = prepare(
                source,
                self.output,
                flash=self.flash,
                most_frames=self.frames or _DEFAULT_FRAMES,
                report=lambda step, done, total: bar.update(task, description=step, completed=done, total=total + 1),
            )
        print(*lines, sep="\n")
        print("To train:")
        print(" ", shlex.join(["ns-train", "bigs" if self.flash else "prtgs", "--data", str(self.output)]))
