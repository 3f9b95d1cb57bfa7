"""nerfstudio's own commands, on a `bigs` run."""

import json
import os

import cv2
import numpy as np
import pytest

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.ops.image import to_srgb
from tests.support.assertions import psnr
from tests.support.captures import nearest_training_image_psnr
from tests.support.commands import run_nerfstudio, run_relight


def test_ns_eval_scores_held_out_lights_from_any_folder(bigs_run, capture, tmp_path):
    said = run_nerfstudio(
        "eval", "--load-config", bigs_run / "config.yml", "--render-output-path", "pairs", cwd=tmp_path
    )
    results = json.loads((tmp_path / "output.json").read_text())["results"]
    held_out = read_capture(capture).test
    assert results["psnr"] > nearest_training_image_psnr(capture) + 7
    assert results["ssim"] > 0.85
    assert "lpips" not in results
    assert said.count("LPIPS is left out") == 1
    assert [cv2.imread(str(path)).shape for path in (tmp_path / "pairs").iterdir()] == [(64, 128, 3)] * len(held_out)

    scene = nr.load(bigs_run)
    rendered = [scene.render(frame.view(), [frame.light])["rgb"] for frame in held_out]
    own = [psnr(image, to_srgb(read_photograph(frame).linear)) for image, frame in zip(rendered, held_out)]
    assert np.mean(own) == pytest.approx(results["psnr"], abs=0.01)


def test_ns_render_dataset_uses_each_frames_light(bigs_run, capture, tmp_path):
    run_nerfstudio(
        "render",
        "dataset",
        "--load-config",
        bigs_run / "config.yml",
        "--output-path",
        tmp_path,
        "--image-format",
        "png",
    )
    frame = read_capture(capture).test[1]
    (path,) = tmp_path.glob(f"test/rgb/**/{frame.image.name}")
    expected = nr.load(bigs_run).render(frame.view(), [frame.light])["rgb"]
    assert psnr(cv2.imread(str(path))[..., ::-1] / 255, expected) > 45


def test_ns_render_and_ns_relight_agree_on_a_camera_path(bigs_run, tmp_path, monkeypatch):
    (tmp_path / "ffmpeg").touch(0o755)  # ns-render looks for one, even to write images
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    pose = [*nr.load(bigs_run).capture_info.home_view().camera_to_world.flatten().tolist(), 0, 0, 0, 1]
    cameras = [{"camera_to_world": pose, "fov": fov, "aspect": 1.5} for fov in (30, 40)]
    path = {"camera_type": "perspective", "render_width": 96, "render_height": 64, "seconds": 1, "camera_path": cameras}
    (tmp_path / "path.json").write_text(json.dumps(path))
    options = "--camera-path-filename path.json --output-path stock --output-format images --image-format png"
    run_nerfstudio("render", "camera-path", "--load-config", bigs_run / "config.yml", *options.split(), cwd=tmp_path)
    run_relight("render", bigs_run, "--camera-path", tmp_path / "path.json", "--output", tmp_path / "ours.png")
    theirs, ours = (cv2.imread(str(tmp_path / name)) / 255 for name in ("stock/00001.png", "ours_0001.png"))
    assert ours.mean() > 0.03
    assert psnr(theirs, ours) > 45


def test_ns_train_refuses_an_unknown_folder_without_a_traceback(tmp_path):
    said = run_nerfstudio("train", "bigs", "--data", tmp_path, cwd=tmp_path, succeeds=False)
    assert "Looked for" in said
    assert "Traceback" not in said
