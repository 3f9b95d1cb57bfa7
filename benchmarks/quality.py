"""Default runs on the reference captures: `python -m benchmarks.quality [METHOD:CAPTURE ...]`. All take an hour."""

import json
import shutil
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, record, train_and_score
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.training.framing import view_of
from nerfstudio_relight.training.metrics import psnr

CASES = """bigs:spot-olat bigs:bob-olat bigs:smoke-olat bigs:diligent-cat bigs:rti-shell bigs:rti-coin
    bigs-paper:spot-olat bigs-paper:smoke-olat disturbed:spot-olat refined:spot-olat
    prtgs:spot-sunset prtgs:lego prtgs:fox nerf-sh:lego plenoctree:lego"""
SPOT_PARTS = {
    "plate": lambda points: points[:, 2] < -0.48,
    "ball": lambda points: (points - torch.tensor([0.58, 0.1, -0.3])).norm(dim=-1) < 0.215,
}


def under_maps(run: Path, capture: Path) -> dict[str, float]:
    """The capture's path-traced views under maps whose lower halves are black."""
    scene, scores = nr.load(run), []
    for folder in sorted(capture.glob("env_*")):
        radiance = nr.EnvironmentLight.from_file(DATA / "envmaps" / f"{folder.name[4:]}.exr").radiance
        radiance[len(radiance) // 2 :] = 0
        listed = nerfstudio.read(folder / "transforms_test.json")
        for frame in listed.train + listed.test:
            rendered = scene.render(view_of(frame), [nr.EnvironmentLight(radiance)])["rgb"]
            scores.append(float(psnr(rendered, to_srgb(read_photograph(frame).linear))))
    return {"psnr_under_maps": round(float(np.mean(scores)), 2)} if scores else {}


def spot_materials(run: Path) -> dict[str, float]:
    """The median over each object's splats that are opaque and open to the sky."""
    scene = nr.load(run)
    parts = {name: inside(scene.positions()) for name, inside in SPOT_PARTS.items()}
    parts["cow"] = ~parts["plate"] & ~parts["ball"]
    seen = (scene.splats.opacities > 0.3) & (scene.transfer().occlusion[:, 0] < 0.5)
    values = {"roughness": scene.surface.roughness, "metallic": scene.surface.metallic}
    return {
        f"{part}_{name}": round(float(each[chosen & seen].median()), 2)
        for part, chosen in parts.items()
        for name, each in values.items()
    }


def with_disturbed_lights(capture: Path, name: str) -> Path:
    """A copy in which each training light has been turned by 3 degrees about the origin."""
    copy, random = RUNS / name / "capture", np.random.default_rng(0)
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(capture, copy, copy_function=shutil.copyfile)
    for number in range(1, 41):
        content = json.loads((path := copy / f"olat_{number}/transforms_train.json").read_text())
        position = np.array(content["frames"][0]["light"]["position"])
        axis = np.cross(position, random.normal(size=3))
        for frame in content["frames"]:
            frame["light"]["position"] = (
                Rotation.from_rotvec(3 * axis / np.linalg.norm(axis), degrees=True).apply(position).tolist()
            )
        path.write_text(json.dumps(content))
    return copy


def measure(method: str, name: str) -> dict[str, Any]:
    if method in ("disturbed", "refined"):
        capture = with_disturbed_lights(DATA / name, f"{name}-{method}")
        return train_and_score(
            "bigs", capture, f"{name}-{method}", "--pipeline.model.refine-lights", method == "refined"
        )[1]
    run, figures = train_and_score(method, DATA / name, name)
    if "means" in (scene := nr.load(run)).parameters:
        count = len(scene.parameters["means"])
        figures |= {"splats": count, "bytes_a_splat": round(len(scene_bytes(scene)) / count, 1)}
    return figures | under_maps(run, DATA / name) | (spot_materials(run) if name == "spot-sunset" else {})


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES.split():
        record(f"quality {case}", measure(*case.split(":")))
