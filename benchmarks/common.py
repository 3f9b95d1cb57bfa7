"""What the benchmarks share: timing, the sphere scene, default runs and the file of results."""

import fcntl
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
from typing import Any

import torch

from nerfstudio_relight.cpu import library

ROOT = Path(__file__).resolve().parents[1]
RESULTS, RUNS = ROOT / "benchmarks/results.json", ROOT / "outputs/benchmarks"
DATA = Path(os.environ.get("NERFSTUDIO_RELIGHT_DATA", ROOT.parent / "shared/data"))


def milliseconds(work: Callable[[], object], repeats: int = 30) -> float:
    """The median time of `work`, after it has warmed the caches."""
    times = []
    for _ in range(repeats + min(repeats, 3)):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return round(1000 * statistics.median(times[-repeats:]), 2)


def sphere_scene(count: int, width: int, height: int) -> dict[str, Any]:
    """Arguments of `rasterization`: splats that cover the unit sphere, seen from 3 away."""
    torch.manual_seed(0)
    viewmat = torch.eye(4)
    viewmat[2, 3] = 3
    focal = 1.2 * height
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


def record(section: str, figures: dict[str, Any]) -> None:
    """Prints the figures, and puts them in results.json with what they were measured on."""
    print(section, json.dumps(figures, indent=1), flush=True)
    with RESULTS.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        results = json.loads(file.read() or "{}") | {"machine": _machine(), section: figures}
        file.truncate(0)
        file.write(json.dumps(dict(sorted(results.items())), indent=1) + "\n")


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    versions = {
        name: importlib.metadata.version(name) for name in ("nerfstudio-relight", "nerfstudio", "torch", "mitsuba")
    }
    processor = {"processor": names[0] if names else platform.processor(), "cores": os.cpu_count()}
    return processor | {"kernels": library.supported_builds()[-1], "python": platform.python_version(), **versions}


def run_command(*words: object, cwd: Path | None = None) -> dict[str, float]:
    """Runs one of the environment's programs, and gives its time and its peak memory."""
    start = time.monotonic()
    with tempfile.TemporaryFile("w+") as log:
        line = [str(Path(sys.executable).with_name(str(words[0]))), *map(str, words[1:])]
        _, status, usage = os.wait4(subprocess.Popen(line, cwd=cwd, stdout=log, stderr=log).pid, 0)
        log.seek(0)
        if status:
            sys.exit(log.read()[-4000:])
    return {"seconds": round(time.monotonic() - start, 1), "peak_gb": round(usage.ru_maxrss / 2**20, 2)}


def train_and_score(method: str, capture: Path, name: str, *options: object) -> tuple[Path, dict[str, Any]]:
    """The run folder, and what `ns-eval` says of it."""
    run = RUNS / name / method / "latest"
    shutil.rmtree(run, ignore_errors=True)
    place = "--output-dir", RUNS, "--experiment-name", name, "--timestamp", "latest"
    cost = run_command("ns-train", method, "--data", capture, *place, *options)
    return run, score(run) | cost | {"threads": torch.get_num_threads()}


def score(run: Path) -> dict[str, float]:
    run_command(
        "ns-eval",
        "--load-config",
        run / "config.yml",
        "--output-path",
        run / "scores.json",
        "--render-output-path",
        run / "pictures",
    )
    scores = json.loads((run / "scores.json").read_text())["results"]
    return {name: round(value, 3) for name, value in scores.items() if not name.endswith(("_std", "fps", "per_sec"))}
