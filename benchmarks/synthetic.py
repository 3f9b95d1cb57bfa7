"""Whole runs on captures that the product renders: `python -m benchmarks.synthetic [SECTION ...]`."""

import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import nerfstudio_relight as nr
from benchmarks.common import RUNS, record, run_command, score, train_and_score
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.training.framing import view_of
from nerfstudio_relight.training.metrics import psnr

SPLATS = "--pipeline.model.max-primitives", 8000


def capture(layout: str, *options: object) -> Path:
    folder = RUNS / "captures" / "".join(map(str, (layout, *options)))
    if not folder.exists():
        run_command("ns-relight", "synth", folder, "--layout", layout, "--images", 100, "--size", 96, *options)
    return folder


def flash() -> dict[str, Any]:
    """Relighting from other directions, after training with the light on the camera."""
    figures = {}
    for name, room, learned in (
        ("dark room", 0, False),
        ("lit room, learned", 0.3, True),
        ("lit room, ignored", 0.3, False),
    ):
        data = capture("flash", "--room-light", room)
        run = train_and_score(
            "bigs", data, "flash", "--max-num-iterations", 2000, *SPLATS, "--pipeline.model.room-light", learned
        )[0]
        scene, frames = nr.load(run), read_capture(data).test
        scores = [
            psnr(scene.render(view_of(frame), [frame.light])["rgb"], to_srgb(read_photograph(frame).linear))
            for frame in frames
        ]
        figures[name] = round(float(np.mean(scores)), 2)
    return figures


def spectral_options() -> dict[str, Any]:
    names = {
        "neither": ("--pipeline.model.spectral-start", False),
        "spectral start": (),
        "lending": ("--pipeline.model.spectral-start", False, "--pipeline.model.lend-materials", True),
    }
    runs = {
        name: train_and_score("prtgs", capture("tensoir"), "options", "--max-num-iterations", 1500, *SPLATS, *flags)[1]
        for name, flags in names.items()
    }
    return {name: figures["relight_psnr"] for name, figures in runs.items()}


def killed() -> dict[str, Any]:
    """kill -9 at a random moment after the first checkpoint, then a resumed run, beside an unbroken one."""
    figures, chance = {}, random.Random(0)
    cases = ("bigs", "nrhints", 2500, SPLATS), ("prtgs", "tensoir", 1500, SPLATS), ("plenoctree", "tensoir", 800, ())
    for method, layout, steps, options in cases:
        data, broken = capture(layout), RUNS / "killed" / method / "first"
        shutil.rmtree(broken, ignore_errors=True)
        unbroken = train_and_score(method, data, "unbroken", "--max-num-iterations", steps, *options)[1]
        place = "--output-dir", RUNS, "--experiment-name", "killed", "--timestamp", "first"
        schedule = "--steps-per-save", steps // 7, "--max-num-iterations", steps
        line = Path(sys.executable).with_name("ns-train"), method, "--data", data, *place, *schedule, *options
        process = subprocess.Popen(list(map(str, line)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None and not any(broken.glob("*/*.ckpt")):
            time.sleep(0.2)
        time.sleep(chance.uniform(0, 0.5) * unbroken["seconds"])
        process.kill()
        process.wait()
        resumed = train_and_score(method, data, "killed", "--load-dir", broken, *options)[1]
        figures[method] = {
            "unbroken_psnr": unbroken["psnr"],
            "resumed_psnr": resumed["psnr"],
            "resumed_at": max(int(path.stem[5:]) for path in broken.glob("*/*.ckpt")),
            "steps": steps,
        }
    return figures


def big_capture() -> dict[str, Any]:
    """The same 640 x 640 photographs listed again and again, and each read once."""
    source, figures = capture("nrhints", "--images", 12, "--size", 640, "--samples", 1), {}
    for gigabytes in (1, 10):
        count, folder = round(gigabytes * 2**30 / (640 * 640 * 16)), RUNS / "captures" / f"big{gigabytes}"
        shutil.copytree(source, folder, dirs_exist_ok=True)
        content = json.loads((folder / "transforms_train.json").read_text())
        (folder / "transforms_train.json").write_text(
            json.dumps(content | {"frames": (content["frames"] * count)[:count]})
        )
        options = "--output-dir", RUNS, "--max-num-iterations", max(count, 500), "--pipeline.model.max-primitives", 1000
        cost = run_command("ns-train", "bigs", "--data", folder, *options)
        figures[f"{gigabytes} GB"] = {
            "images": count,
            "peak_gb": cost["peak_gb"],
            "ms_a_step_with_start_up": round(1000 * cost["seconds"] / max(count, 500)),
        }
    return figures


def demo() -> dict[str, Any]:
    shutil.rmtree(RUNS / "demo", ignore_errors=True)
    cost = run_command("ns-relight", "demo", "--output", RUNS / "demo")
    return cost | score(next(RUNS.glob("demo/runs/bigs/*"))) | {"threads": torch.get_num_threads()}


SECTIONS = {section.__name__: section for section in (flash, spectral_options, killed, big_capture, demo)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        record(f"synthetic {name}", SECTIONS[name]())
