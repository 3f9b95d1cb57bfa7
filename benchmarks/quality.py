"""Default runs on the reference captures: `python -m benchmarks.quality [METHOD:CAPTURE ...]`. All take an hour."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, Figures, record, train_and_score
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.training.metrics import psnr

CASES = """bigs:spot-olat bigs:bob-olat bigs:smoke-olat bigs:diligent-cat bigs:rti-shell bigs:rti-coin
    bigs-paper:spot-olat bigs-paper:smoke-olat disturbed:spot-olat refined:spot-olat
    prtgs:spot-sunset prtgs:lego prtgs:fox nerf-sh:lego plenoctree:lego"""
# Which world points lie on each object beside the cow, in the spot captures.
SPOT_PARTS = {
    "plate": lambda points: points[:, 2] < -0.48,
    "ball": lambda points: (points - torch.tensor([0.58, 0.1, -0.3])).norm(dim=-1) < 0.215,
}
_TRAINING_LIGHTS = 40  # of spot-olat
_DISTURBANCE_DEG = 3


def under_maps(run: Path, capture: Path) -> Figures:
    """PSNR on the capture's path-traced views under maps whose lower halves are black, if it has any."""
    scene = nr.load(run)
    scores = []
    for folder in sorted(capture.glob("env_*")):
        map_name = folder.name.removeprefix("env_")
        radiance = nr.EnvironmentLight.from_file(DATA / "envmaps" / f"{map_name}.exr").radiance
        radiance[len(radiance) // 2 :] = 0
        relit = nerfstudio.read(folder / "transforms_test.json")
        for frame in relit.train + relit.test:
            rendered = scene.render(frame.view(), [nr.EnvironmentLight(radiance)])["rgb"]
            scores.append(float(psnr(rendered, to_srgb(read_photograph(frame).linear))))
    return {"psnr_under_maps": round(float(np.mean(scores)), 2)} if scores else {}


def spot_materials(run: Path) -> Figures:
    """Each object's median roughness and metallic, over its splats that are opaque and open to the sky."""
    scene = nr.load(run)
    parts = {name: contains(scene.positions()) for name, contains in SPOT_PARTS.items()}
    parts["cow"] = ~parts["plate"] & ~parts["ball"]
    visible = (scene.splats.opacities > 0.3) & (scene.transfer().occlusion[:, 0] < 0.5)
    figures = {}
    for part, in_part in parts.items():
        chosen = in_part & visible
        figures[f"{part}_roughness"] = round(float(scene.surface.roughness[chosen].median()), 2)
        figures[f"{part}_metallic"] = round(float(scene.surface.metallic[chosen].median()), 2)
    return figures


def with_disturbed_lights(capture: Path, name: str) -> Path:
    """A copy of the capture in which each training light is rotated a little about the origin."""
    copy = RUNS / name / "capture"
    random = np.random.default_rng(0)
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(capture, copy, copy_function=shutil.copyfile)
    for number in range(1, _TRAINING_LIGHTS + 1):
        path = copy / f"olat_{number}/transforms_train.json"
        content = json.loads(path.read_text())
        position = np.array(content["frames"][0]["light"]["position"])
        axis = np.cross(position, random.normal(size=3))
        rotation = Rotation.from_rotvec(_DISTURBANCE_DEG * axis / np.linalg.norm(axis), degrees=True)
        for frame in content["frames"]:
            frame["light"]["position"] = rotation.apply(position).tolist()
        path.write_text(json.dumps(content))
    return copy


def measure(method: str, name: str) -> Figures:
    """Trains on the capture `name`. "disturbed" is bigs with misplaced lights, and "refined" also corrects them."""
    if method in ("disturbed", "refined"):
        experiment = f"{name}-{method}"
        capture = with_disturbed_lights(DATA / name, experiment)
        refine = method == "refined"
        return train_and_score("bigs", capture, experiment, "--pipeline.model.refine-lights", refine).figures
    run, figures = train_and_score(method, DATA / name, name)
    scene = nr.load(run)
    if "means" in scene.parameters:
        count = len(scene.parameters["means"])
        figures |= {"splats": count, "bytes_a_splat": round(len(scene_bytes(scene)) / count, 1)}
    figures |= under_maps(run, DATA / name)
    if name == "spot-sunset":
        figures |= spot_materials(run)
    return figures


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES.split():
        method, capture_name = case.split(":")
        record(f"quality {case}", measure(method, capture_name))
