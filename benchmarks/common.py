"""What the benchmarks share: timing, the sphere scene, default runs and the file of results."""

import importlib.metadata
import json
import math
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import FileLock

from nerfstudio_relight.cpu import library

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks/results.json"
RUNS = ROOT / "outputs/benchmarks"
DATA = Path(os.environ.get("NERFSTUDIO_RELIGHT_DATA") or "$NERFSTUDIO_RELIGHT_DATA")
"""The folder of third-party captures. If none is named, the error about a missing capture shows the variable."""
FOCAL_OVER_HEIGHT = 1.2
"""Of the camera that sees the sphere scene."""

Figures = dict[str, Any]
"""Named measurements, as they go into results.json."""


class TrainedRun(NamedTuple):
    """A finished run, with its scores and what it cost."""

    folder: Path
    figures: Figures


def milliseconds(work: Callable[[], object], repeats: int = 30) -> float:
    """The median time of `work`, after it has warmed the caches."""
    warm_ups = min(repeats, 3)
    times = []
    for _ in range(warm_ups + repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return round(1000 * statistics.median(times[warm_ups:]), 2)


def sphere_scene(count: int, width: int, height: int) -> dict[str, Any]:
    """Arguments of `rasterization`: splats that cover the unit sphere, seen from 3 away."""
    torch.manual_seed(0)
    viewmat = torch.eye(4)
    viewmat[2, 3] = 3
    focal = FOCAL_OVER_HEIGHT * height
    return {
        "means": torch.nn.functional.normalize(torch.randn(count, 3), dim=-1),
        "quats": torch.randn(count, 4),
        "scales": 0.7 * math.sqrt(4 * math.pi / count) * torch.exp(0.4 * torch.randn(count, 3)),
        "opacities": 0.3 + 0.69 * torch.rand(count),
        "colors": torch.rand(count, 3),
        "viewmats": viewmat[None],
        "Ks": torch.tensor([[[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]]]),
        "width": width,
        "height": height,
    }


def record(section: str, figures: Figures) -> None:
    """Prints the figures, and puts them in results.json with what they were measured on."""
    print(section, json.dumps(figures, indent=1), flush=True)
    lock = FileLock(Path(tempfile.gettempdir()) / "nerfstudio-relight-results.lock")
    with lock, RESULTS.open("a+") as file:
        file.seek(0)
        results = json.loads(file.read() or "{}") | {"machine": _machine(), section: figures}
        file.truncate(0)
        file.write(json.dumps(dict(sorted(results.items())), indent=1) + "\n")


def _machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    processors = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    packages = ("nerfstudio-relight", "nerfstudio", "torch", "mitsuba")
    return {
        "processor": processors[0] if processors else platform.processor(),
        "cores": os.cpu_count(),
        "kernels": library.supported_builds()[-1],
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }


def command_line(program: str, *arguments: object) -> list[str]:
    """The words that run a program of this Python environment."""
    return [str(Path(sys.executable).with_name(program)), *map(str, arguments)]


def run_command(program: str, *arguments: object, cwd: Path | None = None) -> dict[str, float]:
    """Runs a program of this Python environment, and gives its "seconds" and "peak_gb". Exits if it fails."""
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command_line(program, *arguments), cwd=cwd, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(log.read()[-4000:])
    return {"seconds": round(time.monotonic() - start, 1), "peak_gb": round(usage.ru_maxrss / 2**20, 2)}


def train_and_score(method: str, capture: Path, name: str, *options: object) -> TrainedRun:
    """Runs `ns-train` with the given options and then `ns-eval`, replacing any earlier run of the experiment `name`."""
    run = RUNS / name / method / "latest"
    shutil.rmtree(run, ignore_errors=True)
    folder_options = ["--output-dir", RUNS, "--experiment-name", name, "--timestamp", "latest"]
    cost = run_command("ns-train", method, "--data", capture, *folder_options, *options)
    return TrainedRun(run, score(run) | cost | {"threads": torch.get_num_threads()})


def score(run: Path) -> dict[str, float]:
    """The mean scores that `ns-eval` gives a run, without its timings."""
    output_options = ["--output-path", run / "scores.json", "--render-output-path", run / "pictures"]
    run_command("ns-eval", "--load-config", run / "config.yml", *output_options)
    scores = json.loads((run / "scores.json").read_text())["results"]
    return {name: round(value, 3) for name, value in scores.items() if not name.endswith(("_std", "fps", "per_sec"))}
