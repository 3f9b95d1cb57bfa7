"""Training `bigs` and `bigs-paper` on each kind of capture."""

import json
import shutil

import cv2
import numpy as np
import pytest
import torch
from nerfstudio.cameras.cameras import Cameras
from torch.nn.functional import max_pool2d

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import RECORD_KEY
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import material, photograph, still_life
from tests.support.assertions import psnr
from tests.support.captures import edit_json, nearest_training_image_psnr
from tests.support.commands import held_out_psnr, run_relight, trainer_for
from tests.support.paths import STORED
from tests.support.scenes import VIEW


def test_a_trained_scene_under_a_map_matches_mitsuba(bigs_run):
    radiance = nr.EnvironmentLight.built_in("dusk").radiance.clone()
    radiance[len(radiance) // 2 :] = 0
    scene = nr.load(bigs_run)
    sky = nr.EnvironmentLight(radiance, rotation_deg=70)
    view = scene.capture_info.home_view()
    truth = to_srgb(torch.from_numpy(photograph(still_life(), view, [sky], 256)[..., :3]))
    assert psnr(scene.render(view, [sky])["rgb"], truth) > 25
    assert psnr(scene.render(view, [nr.EnvironmentLight(radiance, rotation_deg=-70)])["rgb"], truth) < 22


def test_a_checkpoint_holds_no_pickled_code_and_has_a_version(bigs_run):
    (path,) = (bigs_run / "nerfstudio_models").iterdir()
    assert json.loads(torch.load(path, weights_only=True)[RECORD_KEY]["header"])["format_version"] == 2


def test_the_papers_model_beats_the_nearest_image(tmp_path):
    run_relight("synth", tmp_path / "capture", "--layout", "bigs", "--images", 40, "--size", 48)
    trainer = trainer_for("bigs-paper", tmp_path / "capture", tmp_path, 400, max_primitives=1500)
    trainer.train()
    assert held_out_psnr(trainer) > nearest_training_image_psnr(tmp_path / "capture") + 2


@pytest.mark.parametrize("layout", ["rti", "diligent"])
def test_one_view_of_a_ball_gives_its_relief_and_relights(layout, tmp_path):
    shapes = {"ball": {"type": "sphere", "radius": 0.55, "bsdf": material((0.7, 0.5, 0.3), 0.6)}}
    shots = WRITERS[layout].rig(32, 40, np.random.default_rng(0))
    WRITERS[layout].write(
        tmp_path / "capture", [(shot, photograph(shapes, shot.view, [shot.light], 9)) for shot in shots]
    )
    trainer = trainer_for("bigs", tmp_path / "capture", tmp_path, 300)
    trainer.train()
    depth = nr.load(trainer.base_dir).render(shots[0].view)["depth"][20, :, 0]
    assert held_out_psnr(trainer) > nearest_training_image_psnr(tmp_path / "capture") + 6
    assert depth[8] - depth[20] == pytest.approx(0.55 - (0.55**2 - 0.407**2) ** 0.5, abs=0.08)


@pytest.fixture(scope="module")
def unmasked_trainer(capture, tmp_path_factory):
    torch.manual_seed(0)
    tmp_path = tmp_path_factory.mktemp("unmasked")
    shutil.copytree(capture, tmp_path / "capture")
    frames = read_capture(tmp_path / "capture")
    for frame in frames.train + frames.test:
        cv2.imwrite(str(frame.image), to_srgb(read_photograph(frame).linear).numpy()[..., ::-1] * 255)
    trainer = trainer_for("bigs", tmp_path / "capture", tmp_path, 600, max_primitives=3000)
    trainer.train()
    return trainer


def test_training_needs_no_masks(unmasked_trainer, capture):
    assert held_out_psnr(unmasked_trainer) > nearest_training_image_psnr(capture) + 4


def test_a_flash_capture_relights_from_elsewhere_with_or_without_room_light(tmp_path):
    scores = []
    for room in (0, 0.3):
        data = tmp_path / f"room {room}"
        run_relight(
            "synth", data, "--layout", "flash", "--images", 50, "--size", 48, "--samples", 9, "--room-light", room
        )
        trainer = trainer_for("bigs", data, tmp_path, 700, max_primitives=2500, room_light=room > 0)
        trainer.train()
        scene = nr.load(trainer.base_dir)
        frames = read_capture(data).test
        relit = [scene.render(frame.view(), [frame.light])["rgb"] for frame in frames]
        truths = [to_srgb(read_photograph(frame).linear) for frame in frames]
        scores.append(np.mean([psnr(*pair) for pair in zip(relit, truths)]))
    assert scores[0] > 21.5
    assert scores[1] > scores[0] - 2


def test_millimetres_far_from_the_origin(capture, tmp_path):
    moved = tmp_path / "moved"
    shutil.copytree(capture, moved)
    offset = np.array([4e8, -7e7, 3e5])

    def move(content):
        for frame in content["frames"]:
            matrix = np.array(frame["transform_matrix"], float)
            matrix[:3, 3] = 1000 * matrix[:3, 3] + offset
            frame.update(transform_matrix=matrix.tolist(), pl_pos=(1000 * np.array(frame["pl_pos"]) + offset).tolist())

    for split in ("train", "test"):
        edit_json(moved / f"transforms_{split}.json", move)
    scores = []
    pictures = []
    for folder, scale, shift in ((capture, 1, 0 * offset), (moved, 1000, offset)):
        torch.manual_seed(0)
        trainer = trainer_for("bigs", folder, tmp_path, 300, max_primitives=1500)
        trainer.train()
        pose = VIEW.camera_to_world.double()
        pose[:, 3] = scale * pose[:, 3] + torch.tensor(shift)
        lamp = nr.PointLight(scale * np.array([1, -3, 3]) + shift, 50)
        scores.append(held_out_psnr(trainer))
        pictures.append(nr.load(trainer.base_dir).render(Cameras(pose, VIEW.fx, VIEW.fy, 32.0, 32.0), [lamp])["rgb"])
    assert scores[1] == pytest.approx(scores[0], abs=0.6)
    assert psnr(*pictures) > 26
    assert pictures[0].mean() > 0.1


def test_a_version_1_run_resumes_as_it_was_trained(tmp_path):
    trainer = trainer_for("bigs", STORED / "v1/capture", tmp_path, 110, STORED / "v1/bigs", max_primitives=100)
    trainer.train()
    assert nr.load(trainer.base_dir).format_version == 1
    assert psnr(*(nr.load(run).render(VIEW)["rgb"] for run in (trainer.base_dir, STORED / "v1/bigs"))) > 30
    with pytest.raises(SystemExit, match="shaded in the other way"):
        trainer_for("bigs", STORED / "v1/capture", tmp_path / "other", 110, STORED / "v1/bigs", shading="pixel")


def test_a_capture_on_black_leaves_no_dark_floaters_on_white(unmasked_trainer, capture):
    scene = nr.load(unmasked_trainer.base_dir)
    for frame in read_capture(capture).test[:4]:
        true_coverage = read_photograph(frame).coverage
        is_background = max_pool2d(true_coverage.permute(2, 0, 1), 5, 1, 2)[0] == 0
        coverage = scene.render(frame.view(), [])["accumulation"][..., 0]
        assert coverage[is_background].mean() < 0.01
        assert coverage[true_coverage[..., 0] == 1].mean() > 0.85
