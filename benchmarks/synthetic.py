"""Whole runs on captures that the product renders: `python -m benchmarks.synthetic [SECTION ...]`."""

import dataclasses
import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from benchmarks.common import RUNS, Figures, command_line, record, run_command, score, train_and_score
from nerfstudio_relight.dataparsers.capture import Frame, read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.atomic import new_folder
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.files.video import read_video, write_video
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.olat_layouts import write_lamp
from nerfstudio_relight.synth.phone import torch_lit_renders
from nerfstudio_relight.training.metrics import psnr

FEW_SPLATS = ("--pipeline.model.max-primitives", 8000)


def capture(layout: str, *options: object) -> Path:
    """The folder of a capture that `ns-relight synth` makes with these options. It is made only once."""
    folder = RUNS / "captures" / "".join(map(str, (layout, *options)))
    if not folder.exists():
        run_command("ns-relight", "synth", folder, "--layout", layout, "--images", 100, "--size", 96, *options)
    return folder


def flash() -> Figures:
    """Relighting from other directions, after training with the light on the camera."""
    return {
        "dark room": _flash_psnr(room_light=0, learn_room_light=False),
        "lit room, learned": _flash_psnr(room_light=0.3, learn_room_light=True),
        "lit room, ignored": _flash_psnr(room_light=0.3, learn_room_light=False),
    }


def _flash_psnr(*, room_light: float, learn_room_light: bool) -> float:
    data = capture("flash", "--room-light", room_light)
    options = ["--max-num-iterations", 2000, *FEW_SPLATS, "--pipeline.model.room-light", learn_room_light]
    return _relit_psnr(train_and_score("bigs", data, "flash", *options).folder, read_capture(data).test)


def _relit_psnr(run: Path, frames: list[Frame]) -> float:
    scene = nr.load(run)
    scores = []
    for frame in frames:
        rendered = scene.render(frame.view(), [frame.light])["rgb"]
        scores.append(psnr(rendered, to_srgb(read_photograph(frame).linear)))
    return round(float(np.mean(scores)), 2)


def flash_video() -> Figures:
    """Relighting from other directions after a video by torchlight: with its true cameras, and through `prepare`."""
    true_folder, video = _torch_lit_video()
    truth = read_capture(true_folder)
    true_run = train_and_score("bigs", true_folder, "flash-video")
    print(f"With the true cameras: {true_run.figures}", flush=True)

    folder = RUNS / "captures" / "flash-video-prepared"
    shutil.rmtree(folder, ignore_errors=True)
    cost = run_command("ns-relight", "prepare", video, "--output", folder, "--flash")
    prepared = read_capture(folder)
    found_frames = prepared.train + prepared.test
    true_frames = [truth.train[int(frame.image.stem.removeprefix("frame_"))] for frame in found_frames]
    held_out = _in_world_of(found_frames, true_frames, truth.test)
    run = train_and_score("bigs", folder, "flash-video-prepared", "--quality", "draft")
    return {
        "true cameras": true_run.figures,
        "prepare": cost | {"placed": len(found_frames), "frames": len(truth.train)},
        "prepared, at draft quality": run.figures | {"relit_psnr": _relit_psnr(run.folder, held_out)},
    }


def _torch_lit_video() -> tuple[Path, Path]:
    """A capture with true cameras, whose training images have been through an MP4 and have no alpha; and that MP4."""
    folder = RUNS / "captures" / "flash-video"
    if not folder.exists():
        with new_folder(folder) as scratch:
            write_lamp(scratch, torch_lit_renders(images=96, size=320, samples=4, seed=0))
            frames = read_capture(scratch).train
            write_video(scratch / "video.mp4", (to_srgb(read_photograph(each).linear).numpy() for each in frames), 30)
            for frame, decoded in zip(frames, read_video(scratch / "video.mp4")):
                write_png(frame.image, decoded.rgb(bits=8))
    return folder, folder / "video.mp4"


def _in_world_of(found: list[Frame], true: list[Frame], others: list[Frame]) -> list[Frame]:
    """`others`, with their cameras and lights in the world and the units of `found`, which are `true` as solved."""
    found_eyes = np.array([frame.camera_position() for frame in found])
    true_eyes = np.array([frame.camera_position() for frame in true])
    found_offsets = found_eyes - found_eyes.mean(0)
    true_offsets = true_eyes - true_eyes.mean(0)
    rotation = Rotation.align_vectors(found_offsets, true_offsets)[0].as_matrix()
    scale = np.linalg.norm(found_offsets) / np.linalg.norm(true_offsets)
    intensity_ratio = np.divide(found[0].light.intensity, true[0].light.intensity)

    def moved(point: tuple[float, ...]) -> np.ndarray:
        return found_eyes.mean(0) + scale * rotation @ (point - true_eyes.mean(0))

    def moved_frame(frame: Frame) -> Frame:
        pose = np.column_stack([rotation @ frame.camera_rotation(), moved(frame.camera_position())])
        light = nr.PointLight(moved(frame.light.position), intensity_ratio * frame.light.intensity)
        return dataclasses.replace(frame, camera_to_world=tuple(pose.flatten().tolist()), light=light)

    return list(map(moved_frame, others))


def spectral_options() -> Figures:
    """PRTGS's relighting PSNR with the spectral fit, which restarts materials and steers their prior, and without."""
    variants = {"neither": ("--pipeline.model.spectral-start", False), "spectral start": ()}
    figures = {}
    for name, flags in variants.items():
        run = train_and_score("prtgs", capture("tensoir"), "options", "--max-num-iterations", 1500, *FEW_SPLATS, *flags)
        figures[name] = run.figures["relight_psnr"]
    return figures


def killed() -> Figures:
    """A run that is killed at a random moment after its first checkpoint and then resumed, beside an unbroken one."""
    generator = random.Random(0)
    figures = {}
    for method, layout, steps, options in (
        ("bigs", "nrhints", 2500, FEW_SPLATS),
        ("prtgs", "tensoir", 1500, FEW_SPLATS),
        ("plenoctree", "tensoir", 800, ()),
    ):
        data = capture(layout)
        unbroken = train_and_score(method, data, "unbroken", "--max-num-iterations", steps, *options).figures
        delay_seconds = generator.uniform(0, 0.5) * unbroken["seconds"]
        killed_run = _train_until_killed(method, data, steps, options, delay_seconds)
        resumed = train_and_score(method, data, "killed", "--load-dir", killed_run, *options).figures
        saved_steps = [int(path.stem.removeprefix("step-")) for path in killed_run.glob("*/*.ckpt")]
        figures[method] = {
            "unbroken_psnr": unbroken["psnr"],
            "resumed_psnr": resumed["psnr"],
            "resumed_at": max(saved_steps),
            "steps": steps,
        }
    return figures


def _train_until_killed(method: str, data: Path, steps: int, options: tuple[object, ...], delay_seconds: float) -> Path:
    """The folder of a run that got SIGKILL `delay_seconds` after its first checkpoint."""
    run = RUNS / "killed" / method / "first"
    shutil.rmtree(run, ignore_errors=True)
    folder_options = ["--output-dir", RUNS, "--experiment-name", "killed", "--timestamp", "first"]
    schedule = ["--steps-per-save", steps // 7, "--max-num-iterations", steps]
    command = command_line("ns-train", method, "--data", data, *folder_options, *schedule, *options)
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None and not any(run.glob("*/*.ckpt")):
        time.sleep(0.2)
    time.sleep(delay_seconds)
    process.kill()
    process.wait()
    return run


def big_capture() -> Figures:
    """Memory and speed on large captures, which list the same few photographs many times. Each entry is read once."""
    side = 640
    bytes_per_image = side * side * 16  # float32 RGBA
    source = capture("nrhints", "--images", 12, "--size", side, "--samples", 1)
    figures = {}
    for gigabytes in (1, 10):
        count = round(gigabytes * 2**30 / bytes_per_image)
        folder = RUNS / "captures" / f"big{gigabytes}"
        shutil.copytree(source, folder, dirs_exist_ok=True)
        transforms = folder / "transforms_train.json"
        content = json.loads(transforms.read_text())
        content["frames"] = (content["frames"] * count)[:count]
        transforms.write_text(json.dumps(content))

        steps = max(count, 500)
        options = ["--output-dir", RUNS, "--max-num-iterations", steps, "--pipeline.model.max-primitives", 1000]
        cost = run_command("ns-train", "bigs", "--data", folder, *options)
        figures[f"{gigabytes} GB"] = {
            "images": count,
            "peak_gb": cost["peak_gb"],
            "ms_a_step_with_start_up": round(1000 * cost["seconds"] / steps),
        }
    return figures


def demo() -> Figures:
    """The cost and the scores of `ns-relight demo`."""
    shutil.rmtree(RUNS / "demo", ignore_errors=True)
    cost = run_command("ns-relight", "demo", "--output", RUNS / "demo")
    run = next(RUNS.glob("demo/runs/bigs/*"))
    return cost | score(run) | {"threads": torch.get_num_threads()}


SECTIONS = {section.__name__: section for section in (flash, flash_video, spectral_options, killed, big_capture, demo)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        record(f"synthetic {name}", SECTIONS[name]())
