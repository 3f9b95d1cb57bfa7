"""Measurements on the runs that `benchmarks.quality` leaves: `python -m benchmarks.studies [SECTION ...]`."""

import dataclasses
import itertools
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, Figures, milliseconds, record, train_and_score
from benchmarks.quality import SPOT_PARTS
from nerfstudio_relight.cpu import library
from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.export.baked_splats import bake
from nerfstudio_relight.files.images import read_image
from nerfstudio_relight.methods.prtgs.evaluation import truth_scores
from nerfstudio_relight.scenes.io.svox import write_npz
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.training.metrics import psnr

ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no indirect light": {"bounces": 0},
    "occlusion only": {"bounces": 0, "occlusion": "ambient"},
    **{f"matrices of order {order}": {"glossy": "matrix", "sh_degree": order - 1} for order in (2, 3, 6)},
}


def run_of(method: str, name: str) -> Path:
    """The folder of the default run on the capture `name`, which is trained first if it is not there."""
    run = RUNS / name / method / "latest"
    if (run / "scores.json").exists():
        return run
    return train_and_score(method, DATA / name, name).folder


def ablations() -> Figures:
    """One trained PRTGS scene, relit with each kind of transfer."""
    scene = nr.load(run_of("prtgs", "spot-sunset"))
    capture = read_capture(DATA / "spot-sunset")
    sky = nr.EnvironmentLight.from_file(DATA / "envmaps/forest.exr")
    figures = {}
    for name, options in ABLATIONS.items():
        variant = scene.with_transfer(**options)
        score = truth_scores(variant, [], capture.relit, DATA / "envmaps", None)["relight_psnr"]
        figures[name] = {"relight_psnr": round(score, 2), "frame_ms": _turning_map_ms(variant, sky)}
    return figures


def _turning_map_ms(scene: Scene, sky: nr.EnvironmentLight) -> float:
    view = scene.capture_info.home_view()
    angles = itertools.count()
    return milliseconds(lambda: scene.render(view, [dataclasses.replace(sky, rotation_deg=next(angles))]), repeats=10)


def octree() -> Figures:
    """A PlenOctree's speed beside its field's and the torch twin's, and the size and PSNR of its .npz files."""
    tree = nr.load(run_of("plenoctree", "lego"))
    field = nr.load(run_of("nerf-sh", "lego"))
    frames = read_capture(DATA / "lego").test
    views = [frame.view().resized(800, 800) for frame in frames[::5]]
    tree_ms = milliseconds(lambda: [tree.render(view) for view in views], repeats=3) / len(views)
    field_ms = milliseconds(lambda: [field.render(view) for view in views], repeats=1) / len(views)
    figures: Figures = {"leaves": len(tree.leaves), "800px_ms": round(tree_ms, 1), "field_800px_ms": round(field_ms)}

    small_view = views[0].resized(100, 100)
    figures["100px_ms"] = milliseconds(lambda: tree.render(small_view), repeats=5)
    with mock.patch.object(library, "load", return_value=None):
        figures["twin_100px_ms"] = milliseconds(lambda: tree.render(small_view), repeats=1)

    truths = [_over_black(read_image(frame.image)) for frame in frames]
    for name, compress in (("float16", False), ("compressed", True)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "tree.npz"
            write_npz(path, tree, compress)
            reloaded = nr.load(path)
            scores = [psnr(reloaded.render(frame.view())["rgb"], truth) for frame, truth in zip(frames, truths)]
            figures[name] = {"megabytes": round(path.stat().st_size / 1e6, 1), "psnr": round(float(np.mean(scores)), 2)}
    return figures


def _over_black(rgba: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(rgba[..., :3] * rgba[..., 3:])


def baked_ply() -> Figures:
    """How closely ordinary splats with a map baked in match the relit scene."""
    scene = nr.load(run_of("bigs", "spot-olat"))
    lights = [nr.EnvironmentLight.from_file(DATA / "envmaps/forest.exr")]
    baked = bake(scene, lights)
    scores = []
    for frame in read_capture(DATA / "spot-olat").test:
        view = frame.view()
        images, _, _ = nr.ops.rasterization(
            means=baked["means"],
            quats=baked["quats"],
            scales=baked["scales"].exp(),
            opacities=baked["opacities"][:, 0].sigmoid(),
            colors=baked["colours"],
            viewmats=view.viewmat()[None],
            Ks=view.intrinsics()[None],
            width=view.width,
            height=view.height,
            sh_degree=3,
        )
        scores.append(psnr(images[0].clamp(0, 1), scene.render(view, lights)["rgb"]))
    return {"psnr_against_our_render": round(float(np.mean(scores)), 2)}


def uncertainty() -> Figures:
    """Roughness errors on spot-sunset, by thirds of entropy."""
    run = run_of("prtgs", "spot-sunset")
    estimate = nr.material_uncertainty(run, DATA / "envmaps/sunset.exr").splats
    points = nr.load(run).positions()
    true_roughness = torch.full((len(points),), 0.4)  # the cow's
    true_roughness[SPOT_PARTS["ball"](points)] = 0.55
    true_roughness[SPOT_PARTS["plate"](points)] = 0.8
    errors = (estimate.roughness - true_roughness).abs()[estimate.known]
    entropy = estimate.entropy[estimate.known]
    thirds = errors[entropy.argsort()].chunk(3)
    return {
        "error_from_most_to_least_certain": [round(float(third.mean()), 3) for third in thirds],
        "certain_share": round(float((entropy < 0.5).float().mean()), 2),
    }


def no_spectral_start() -> Figures:
    return train_and_score("prtgs", DATA / "spot-sunset", "plain", "--pipeline.model.spectral-start", False).figures


def half_the_steps() -> Figures:
    return train_and_score("bigs", DATA / "spot-olat", "half", "--max-num-iterations", 3000).figures


SECTIONS = {
    section.__name__: section
    for section in (ablations, octree, baked_ply, uncertainty, no_spectral_start, half_the_steps)
}

if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:] or SECTIONS:
        record(f"study {name}", SECTIONS[name]())
