"""`ns-relight demo`."""

import shlex
import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from nerfstudio_relight.cli import export, render, synth
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import read_json


@dataclass(kw_only=True)
class Command:
    """Runs synth, ns-train, ns-eval, render and export in turn, and prints each command line as it goes."""

    output: Path = Path("outputs/demo")
    """Where the capture, the run, the pictures and the page go. A capture that is there already is used again."""
    steps: int = 4000
    """Training steps."""

    def run(self) -> None:
        """Reuses the capture in `output` if there is one, and trains in a new run folder."""
        capture = self.output / "capture"
        timestamp = datetime.now().strftime("%Y-%m-%d_%H%M%S")
        run = self.output / "runs" / "bigs" / timestamp
        if not capture.exists():
            _print_command("ns-relight", "synth", capture)
            synth.Command(output=capture).run()

        folder_options = ["--output-dir", self.output, "--experiment-name", "runs", "--timestamp", timestamp]
        _run_nerfstudio("train", "bigs", "--data", capture, *folder_options, "--max-num-iterations", self.steps)
        output_options = ["--output-path", run / "scores.json", "--render-output-path", run / "comparisons"]
        _run_nerfstudio("eval", "--load-config", run / "config.yml", *output_options)

        picture = self.output / "relit.png"
        _print_command("ns-relight", "render", run, "--envmap", "sunny", "--output", picture)
        render.Command(scene=run, envmap="sunny", output=picture).run()
        video = self.output / "orbit.mp4"
        _print_command("ns-relight", "render", run, "--motion", "light-orbit", "--output", video)
        render.Command(scene=run, motion="light-orbit", output=video).run()
        page = self.output / "demo.html"
        _print_command("ns-relight", "export", run, "--output", page)
        export.Command(scene=run, output=page).run()

        scores = read_json(run / "scores.json")["results"]
        print(f"\nUnder held-out lights: PSNR {scores['psnr']:.1f} dB, SSIM {scores['ssim']:.3f}.")
        program = Path(sys.executable).with_name("ns-relight")
        view_command = shlex.join([str(program), "view", str(run)])
        print(f"See {picture} and {video}, or the full viewer:\n  {view_command}")
        print(f"To relight it in a browser, or to send it to someone:\n  {page.resolve().as_uri()}")


def _print_command(*words: object) -> None:
    print(f"\n$ {shlex.join(map(str, words))}", flush=True)


def _run_nerfstudio(command: str, *arguments: object) -> None:
    _print_command(f"ns-{command}", *arguments)
    process = subprocess.run([sys.executable, "-m", f"nerfstudio.scripts.{command}", *map(str, arguments)])
    if process.returncode:
        raise InputError(f"ns-{command} failed. Its message is above.")
