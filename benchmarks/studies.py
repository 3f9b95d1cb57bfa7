"""Measurements on the runs that `benchmarks.quality` leaves: `python -m benchmarks.studies [SECTION ...]`."""

import dataclasses
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, milliseconds, record, train_and_score
from benchmarks.quality import SPOT_PARTS
from nerfstudio_relight.cpu import library
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.export.baked_splats import bake
from nerfstudio_relight.files.images import read_image
from nerfstudio_relight.methods.prtgs.evaluation import truth_scores
from nerfstudio_relight.scenes.io.svox import write_npz
from nerfstudio_relight.training.framing import view_of
from nerfstudio_relight.training.metrics import psnr

ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no indirect light": {"bounces": 0},
    "occlusion only": {"bounces": 0, "occlusion": "ambient"},
    **{f"matrices of order {order}": {"glossy": "matrix", "sh_degree": order - 1} for order in (2, 3, 6)},
}


def run_of(method: str, name: str) -> Path:
    run = RUNS / name / method / "latest"
    return run if (run / "scores.json").exists() else train_and_score(method, DATA / name, name)[0]


def ablations() -> dict[str, Any]:
    """One trained scene, relit in each way."""
    scene, capture, figures = nr.load(run_of("prtgs", "spot-sunset")), read_capture(DATA / "spot-sunset"), {}
    view, sky = scene.capture_info.home_view(), nr.EnvironmentLight.from_file(DATA / "envmaps/forest.exr")
    for name, options in ABLATIONS.items():
        variant, turns = scene.with_transfer(**options), iter(range(100))
        score = truth_scores(variant, [], capture.relit, DATA / "envmaps", None)["relight_psnr"]
        frame = milliseconds(
            lambda v=variant, t=turns: v.render(view, [dataclasses.replace(sky, rotation_deg=next(t))]), 10
        )
        figures[name] = {"relight_psnr": round(score, 2), "frame_ms": frame}
    return figures


def octree() -> dict[str, Any]:
    tree, field, frames = (
        nr.load(run_of("plenoctree", "lego")),
        nr.load(run_of("nerf-sh", "lego")),
        read_capture(DATA / "lego").test,
    )
    views = [view_of(frame).resized(800, 800) for frame in frames[::5]]
    figures: dict[str, Any] = {
        "leaves": len(tree.leaves),
        "800px_ms": round(milliseconds(lambda: [tree.render(view) for view in views], 3) / len(views), 1),
    }
    figures["field_800px_ms"] = round(milliseconds(lambda: [field.render(view) for view in views], 1) / len(views))
    figures["100px_ms"] = milliseconds(lambda: tree.render(views[0].resized(100, 100)), 5)
    with mock.patch.object(library, "load", return_value=None):
        figures["twin_100px_ms"] = milliseconds(lambda: tree.render(views[0].resized(100, 100)), 1)
    truths = [
        torch.from_numpy(pixels[..., :3] * pixels[..., 3:]) for pixels in (read_image(frame.image) for frame in frames)
    ]
    for name in ("float16", "compressed"):
        with tempfile.TemporaryDirectory() as folder:
            write_npz(path := Path(folder) / "tree.npz", tree, name == "compressed")
            read = nr.load(path)
            score = np.mean([psnr(read.render(view_of(frame))["rgb"], truth) for frame, truth in zip(frames, truths)])
            figures[name] = {"megabytes": round(path.stat().st_size / 1e6, 1), "psnr": round(float(score), 2)}
    return figures


def baked_ply() -> dict[str, Any]:
    scene, sky = nr.load(run_of("bigs", "spot-olat")), [nr.EnvironmentLight.from_file(DATA / "envmaps/forest.exr")]
    stored, scores = bake(scene, sky), []
    splats = (
        stored["means"],
        stored["quats"],
        stored["scales"].exp(),
        stored["opacities"][:, 0].sigmoid(),
        stored["colours"],
    )
    for view in map(view_of, read_capture(DATA / "spot-olat").test):
        plain = nr.ops.rasterization(
            *splats, view.viewmat()[None], view.intrinsics()[None], view.width, view.height, sh_degree=3
        )[0][0]
        scores.append(psnr(plain.clamp(0, 1), scene.render(view, sky)["rgb"]))
    return {"psnr_against_our_render": round(float(np.mean(scores)), 2)}


def uncertainty() -> dict[str, Any]:
    """Roughness errors on spot-sunset, by thirds of entropy."""
    run = run_of("prtgs", "spot-sunset")
    estimate, points = nr.material_uncertainty(run, DATA / "envmaps/sunset.exr").splats, nr.load(run).positions()
    truth = torch.where(SPOT_PARTS["plate"](points), 0.8, torch.where(SPOT_PARTS["ball"](points), 0.55, 0.4))
    errors = (estimate.roughness - truth).abs()[estimate.known][estimate.entropy[estimate.known].argsort()]
    return {
        "error_from_most_to_least_certain": [round(float(third.mean()), 3) for third in errors.chunk(3)],
        "certain_share": round(float((estimate.entropy[estimate.known] < 0.5).float().mean()), 2),
    }


def no_spectral_start() -> dict[str, Any]:
    return train_and_score("prtgs", DATA / "spot-sunset", "plain", "--pipeline.model.spectral-start", False)[1]


def half_the_steps() -> dict[str, Any]:
    return train_and_score("bigs", DATA / "spot-olat", "half", "--max-num-iterations", 3000)[1]


SECTIONS = {
    section.__name__: section
    for section in (ablations, octree, baked_ply, uncertainty, no_spectral_start, half_the_steps)
}

if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:] or SECTIONS:
        record(f"study {name}", SECTIONS[name]())
