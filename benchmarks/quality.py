"""Default runs on the reference captures: `python -m benchmarks.quality [METHOD:CAPTURE ...]`. All take hours."""

import itertools
import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from benchmarks.common import DATA, RUNS, Figures, milliseconds, record, train_and_score
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.layouts import nerfstudio
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import scene_bytes
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.training.metrics import psnr

CASES = """bigs:desk-olat high:desk-olat draft:bob-olat turned:bob-olat realigned:bob-olat
    bigs:spot-olat bigs:bob-olat bigs:smoke-olat bigs:diligent-cat bigs:rti-shell bigs:rti-coin
    bigs-paper:spot-olat bigs-paper:smoke-olat disturbed:spot-olat refined:spot-olat
    prtgs:spot-sunset prtgs:lego prtgs:fox nerf-sh:lego plenoctree:lego"""
# Which world points lie on each object beside the cow, in the spot captures.
SPOT_PARTS = {
    "plate": lambda points: points[:, 2] < -0.48,
    "ball": lambda points: (points - torch.tensor([0.58, 0.1, -0.3])).norm(dim=-1) < 0.215,
}
_TRAINING_LIGHTS = 40  # of spot-olat
_DISTURBANCE_DEG = 3
_CAMERA_TURN_DEG = 0.3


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


def with_turned_cameras(capture: Path, name: str) -> Path:
    """A copy of an NRHints capture in which each training camera is turned a little about a random axis of its own."""
    copy = RUNS / name / "capture"
    random = np.random.default_rng(0)
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(capture, copy, copy_function=shutil.copyfile)
    path = copy / "transforms_train.json"
    content = json.loads(path.read_text())
    for frame in content["frames"]:
        axis = random.normal(size=3)
        pose = np.array(frame["transform_matrix"])
        turn = Rotation.from_rotvec(_CAMERA_TURN_DEG * axis / np.linalg.norm(axis), degrees=True)
        pose[:3, :3] = pose[:3, :3] @ turn.as_matrix()
        frame["transform_matrix"] = pose.tolist()
    path.write_text(json.dumps(content))
    return copy


def moving_light_ms(scene: Scene) -> float:
    """The time of a frame of 800 x 800, from its home view, while a lamp goes around the object."""
    view = scene.capture_info.home_view().resized(800, 800)
    angles = itertools.count(step=0.3)

    def frame() -> None:
        angle = next(angles)
        scene.render(view, [nr.PointLight((3 * math.cos(angle), 3 * math.sin(angle), 3), 55)])

    return milliseconds(frame)


def measure(method: str, name: str) -> Figures:
    """Trains on the capture `name`. Besides a method's name, `method` may be one of these runs of bigs.

    "draft" and "high" are qualities. "disturbed" has misplaced lights, which "refined" corrects. "turned" is a draft
    with misplaced cameras, which "realigned" corrects.
    """
    if method in ("draft", "high"):
        return train_and_score("bigs", DATA / name, f"{name}-{method}", "--quality", method).figures
    if method in ("turned", "realigned"):
        experiment = f"{name}-{method}"
        options = ("--quality", "draft", "--pipeline.model.refine-cameras", method == "realigned")
        return train_and_score("bigs", with_turned_cameras(DATA / name, experiment), experiment, *options).figures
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
    if name == "desk-olat":
        figures["moving_light_ms"] = moving_light_ms(scene)
    if name == "spot-sunset":
        figures |= spot_materials(run)
    return figures


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES.split():
        method, capture_name = case.split(":")
        record(f"quality {case}", measure(method, capture_name))
