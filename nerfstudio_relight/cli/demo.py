"""`ns-relight demo`."""

import json
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from nerfstudio_relight.cli.device_option import DeviceOption
from nerfstudio_relight.cli.main import main
from nerfstudio_relight.errors import InputError

_SIDE = 800  # of the photographs and of the results, in pixels
_SEED = 11  # with which the default view faces the knot, and has the ball in front of it
# Path tracing is slow on a CPU. Many noisy photographs teach more than a few clean ones, since training averages them.
_CAPTURE_OPTIONS = ("--size", _SIDE, "--images", 96, "--samples", 1, "--seed", _SEED)
_SPLATS = 40_000  # the still life is smooth, and needs fewer than the default for its size
_ORBIT_FRAMES = 60


@dataclass(kw_only=True)
class Command(DeviceOption):
    """Runs synth, ns-train, ns-eval, render and export in turn, and prints each command line as it goes."""

    output: Path = Path("outputs/demo")
    """Where the capture, the run, the pictures and the page go. A capture that is there already is used again."""
    steps: int = 3000
    """Training steps."""

    def run(self) -> None:
        """Reuses the capture in `output` if there is one, and trains in a new run folder."""
        if self.steps < 1:
            raise InputError(f"expected --steps of 1 or more, got {self.steps}")
        self.require_gpu_if_named()
        capture = self.output / "capture"
        if capture.exists():
            print(f"The capture in {capture} is used again. Delete it to render a new one at {_SIDE} x {_SIDE}.")
        else:
            _run_relight("synth", capture, *_CAPTURE_OPTIONS)
        run = self._train_and_score(capture)

        picture = self.output / "relit.png"
        video = self.output / "orbit.mp4"
        page = self.output / "demo.html"
        size = ("--size", _SIDE, _SIDE)
        orbit = ("--motion", "light-orbit", "--frames", _ORBIT_FRAMES)
        device = () if self.device == "auto" else ("--device", self.device)
        _run_relight("render", run, "--envmap", "sunny", *size, *device, "--output", picture)
        _run_relight("render", run, *orbit, *size, *device, "--output", video)
        _run_relight("export", run, *device, "--output", page)

        scores = json.loads((run / "scores.json").read_bytes())["results"]
        print(f"\nUnder held-out lights: PSNR {scores['psnr']:.1f} dB, SSIM {scores['ssim']:.3f}.")
        program = Path(sys.executable).with_name("ns-relight")
        view_command = shlex.join([str(program), "view", str(run)])
        print(f"See {picture} and {video}, or the full viewer:\n  {view_command}")
        print(f"To relight it in a browser, or to send it to someone:\n  {page.resolve().as_uri()}")

    def _train_and_score(self, capture: Path) -> Path:
        """Gives the new run's folder, which then holds scores.json."""
        timestamp = datetime.now().strftime("%Y-%m-%d_%H%M%S")
        run = self.output / "runs" / "bigs" / timestamp
        folder_options = ["--output-dir", self.output, "--experiment-name", "runs", "--timestamp", timestamp]
        budget = ["--max-num-iterations", self.steps, "--pipeline.model.max-primitives", _SPLATS]
        self._run_nerfstudio("train", "bigs", "--data", capture, *folder_options, *budget)
        output_options = ["--output-path", run / "scores.json", "--render-output-path", run / "comparisons"]
        self._run_nerfstudio("eval", "--load-config", run / "config.yml", *output_options)
        return run

    def _run_nerfstudio(self, command: str, *arguments: object) -> None:
        _print_command(f"ns-{command}", *arguments)
        # ns-eval has no option for the device, and takes any GPU that it sees.
        hidden_gpus = {"CUDA_VISIBLE_DEVICES": ""} if self.device == "cpu" else {}
        words = [sys.executable, "-m", f"nerfstudio.scripts.{command}", *map(str, arguments)]
        process = subprocess.run(words, env=os.environ | hidden_gpus)
        if process.returncode:
            raise InputError(f"ns-{command} failed. Its message is above.")


def _print_command(*words: object) -> None:
    print(f"\n$ {shlex.join(map(str, words))}", flush=True)


def _run_relight(*arguments: object) -> None:
    """Runs the command in this process, which saves importing torch again."""
    _print_command("ns-relight", *arguments)
    main([str(argument) for argument in arguments])
