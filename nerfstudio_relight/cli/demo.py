"""`ns-relight demo`."""

import shlex
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from nerfstudio_relight.cli import render, synth
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import read_json


@dataclass(kw_only=True)
class Command:
    output: Path = Path("outputs/demo")
    """Where the capture, the run and the pictures go. A capture that is there already is used again."""
    steps: int = 4000
    """Training steps."""

    def run(self) -> None:
        capture, stamp = self.output / "capture", datetime.now().strftime("%Y-%m-%d_%H%M%S")
        run = self.output / "runs" / "bigs" / stamp
        if not capture.exists():
            _announce("ns-relight", "synth", capture)
            synth.Command(output=capture).run()
        place = "--output-dir", self.output, "--experiment-name", "runs", "--timestamp", stamp
        _run_stock("train", "bigs", "--data", capture, *place, "--max-num-iterations", self.steps)
        results = "--output-path", run / "scores.json", "--render-output-path", run / "comparisons"
        _run_stock("eval", "--load-config", run / "config.yml", *results)
        picture, film = self.output / "relit.png", self.output / "orbit.mp4"
        _announce("ns-relight", "render", run, "--envmap", "sunny", "--output", picture)
        render.Command(scene=run, envmap="sunny", output=picture).run()
        _announce("ns-relight", "render", run, "--motion", "light-orbit", "--output", film)
        render.Command(scene=run, motion="light-orbit", output=film).run()
        scores = read_json(run / "scores.json")["results"]
        print(f"\nUnder held-out lights: PSNR {scores['psnr']:.1f} dB, SSIM {scores['ssim']:.3f}.")
        viewer = Path(sys.executable).with_name("ns-relight")
        print(f"Open {picture} and {film}, or relight it live:\n  {shlex.join([str(viewer), 'view', str(run)])}")


def _announce(*words: object) -> None:
    print(f"\n$ {shlex.join(map(str, words))}", flush=True)


def _run_stock(command: str, *arguments: object) -> None:
    _announce(f"ns-{command}", *arguments)
    if subprocess.run([sys.executable, "-m", f"nerfstudio.scripts.{command}", *map(str, arguments)]).returncode:
        raise InputError(f"ns-{command} failed. Its message is above.")
