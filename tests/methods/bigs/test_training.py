"""Training, and nerfstudio's stock commands on its result."""

import json
import os
import shutil

import cv2
import numpy as np
import plyfile
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.bigs.plan import Schedule
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.storage import FORMAT_VERSION, RECORD_KEY
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import material, photograph, still_life
from tests.commands import held_out_psnr, relight, stock, trainer_for
from tests.made import psnr
from tests.test_dataparsers import edit_json


def nearest_training_image_psnr(folder):
    capture = read_capture(folder)
    train, test = (
        [to_srgb(read_photograph(frame).linear) for frame in split] for split in (capture.train, capture.test)
    )
    return np.mean([max(psnr(image, other) for other in train) for image in test])


def test_ns_eval_scores_held_out_lights_from_any_folder(bigs_run, capture, tmp_path):
    said = stock("eval", "--load-config", bigs_run / "config.yml", "--render-output-path", "pairs", cwd=tmp_path)
    results, held_out = json.loads((tmp_path / "output.json").read_text())["results"], read_capture(capture).test
    assert results["psnr"] > nearest_training_image_psnr(capture) + 7 and results["ssim"] > 0.85
    assert "lpips" not in results and said.count("LPIPS is left out") == 1
    assert [cv2.imread(str(path)).shape for path in (tmp_path / "pairs").iterdir()] == [(64, 128, 3)] * len(held_out)

    scene = nr.load(bigs_run)
    rendered = [scene.render(View.from_numbers(frame.view_numbers()), [frame.light])["rgb"] for frame in held_out]
    own = [psnr(image, to_srgb(read_photograph(frame).linear)) for image, frame in zip(rendered, held_out)]
    assert np.mean(own) == pytest.approx(results["psnr"], abs=0.01)


def test_a_trained_scene_under_a_map_matches_mitsuba(bigs_run):
    radiance = nr.EnvironmentLight.built_in("dusk").radiance.clone()
    radiance[len(radiance) // 2 :] = 0
    scene, sky = nr.load(bigs_run), nr.EnvironmentLight(radiance, rotation_deg=70)
    view = scene.capture_info.home_view()
    truth = to_srgb(torch.from_numpy(photograph(still_life(), view, [sky], 256)[..., :3]))
    assert psnr(scene.render(view, [sky])["rgb"], truth) > 25
    assert psnr(scene.render(view, [nr.EnvironmentLight(radiance, rotation_deg=-70)])["rgb"], truth) < 22


def test_a_checkpoint_holds_no_pickled_code_and_has_a_version(bigs_run):
    (path,) = (bigs_run / "nerfstudio_models").iterdir()
    assert json.loads(torch.load(path, weights_only=True)[RECORD_KEY]["header"])["format_version"] == FORMAT_VERSION


def test_ns_render_dataset_uses_each_frames_light(bigs_run, capture, tmp_path):
    stock(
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
    expected = nr.load(bigs_run).render(View.from_numbers(frame.view_numbers()), [frame.light])["rgb"]
    assert psnr(cv2.imread(str(path))[..., ::-1] / 255, expected) > 45


def test_ns_render_and_ns_relight_agree_on_a_camera_path(bigs_run, tmp_path, monkeypatch):
    (tmp_path / "ffmpeg").touch(0o755)  # ns-render looks for one, even to write images
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    pose = [*nr.load(bigs_run).capture_info.home_view().camera_to_world.flatten().tolist(), 0, 0, 0, 1]
    cameras = [{"camera_to_world": pose, "fov": fov, "aspect": 1.5} for fov in (30, 40)]
    path = {"camera_type": "perspective", "render_width": 96, "render_height": 64, "seconds": 1, "camera_path": cameras}
    (tmp_path / "path.json").write_text(json.dumps(path))
    options = "--camera-path-filename path.json --output-path stock --output-format images --image-format png"
    stock("render", "camera-path", "--load-config", bigs_run / "config.yml", *options.split(), cwd=tmp_path)
    relight("render", bigs_run, "--camera-path", tmp_path / "path.json", "--output", tmp_path / "ours.png")
    theirs, ours = (cv2.imread(str(tmp_path / name)) / 255 for name in ("stock/00001.png", "ours_0001.png"))
    assert ours.mean() > 0.03 and psnr(theirs, ours) > 45


def test_ns_export_gives_the_object_under_its_own_light(bigs_run, tmp_path):
    pytest.importorskip("open3d", reason="ns-export needs libusb-1.0-0 and libgl1", exc_type=ImportError)
    stock("export", "gaussian-splat", "--load-config", bigs_run / "config.yml", "--output-dir", tmp_path)
    scene = nr.load(bigs_run)
    view = scene.capture_info.home_view()
    assert psnr(drawn_as_ordinary_splats(tmp_path / "splat.ply", view), scene.render(view)["rgb"]) > 30


def drawn_as_ordinary_splats(path, view):
    vertices = plyfile.PlyData.read(path)["vertex"]

    def columns(*names):
        return torch.from_numpy(np.stack([vertices[name] for name in names], -1))

    def numbered(prefix, count):
        return columns(*(f"{prefix}_{index}" for index in range(count)))

    colours = torch.cat([numbered("f_dc", 3)[:, None], numbered("f_rest", 45).view(-1, 3, 15).transpose(1, 2)], 1)
    geometry = columns(*"xyz"), numbered("rot", 4), numbered("scale", 3).exp(), columns("opacity")[:, 0].sigmoid()
    camera = view.viewmat()[None], view.intrinsics()[None], view.width, view.height
    return nr.ops.rasterization(*geometry, colours, *camera, sh_degree=3)[0][0].clamp(0, 1)


def test_a_baked_ply_looks_like_our_render(bigs_run, capture, tmp_path):
    relight("export", bigs_run, "--output", tmp_path / "baked.ply", "--envmap", "sunny")
    scene, sky = nr.load(bigs_run), nr.EnvironmentLight.built_in("sunny")
    for view in (View.from_numbers(frame.view_numbers()) for frame in read_capture(capture).test):
        assert psnr(drawn_as_ordinary_splats(tmp_path / "baked.ply", view), scene.render(view, [sky])["rgb"]) > 30


def test_ns_train_refuses_an_unknown_folder_without_a_traceback(tmp_path):
    said = stock("train", "bigs", "--data", tmp_path, cwd=tmp_path, succeeds=False)
    assert "Looked for" in said and "Traceback" not in said


def test_the_papers_model_beats_the_nearest_image(tmp_path):
    relight("synth", tmp_path / "capture", "--layout", "bigs", "--images", 40, "--size", 48)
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


def test_training_needs_no_masks(capture, tmp_path):
    shutil.copytree(capture, tmp_path / "capture")
    for frame in (frames := read_capture(tmp_path / "capture")).train + frames.test:
        cv2.imwrite(str(frame.image), to_srgb(read_photograph(frame).linear).numpy()[..., ::-1] * 255)
    trainer = trainer_for("bigs", tmp_path / "capture", tmp_path, 600, max_primitives=3000)
    trainer.train()
    assert held_out_psnr(trainer) > nearest_training_image_psnr(capture) + 4


def test_densification_goes_on_with_thousands_of_images(capture, tmp_path):
    shutil.copytree(capture, tmp_path / "capture")
    edit_json(tmp_path / "capture/transforms_train.json", lambda content: content.update(frames=content["frames"] * 60))
    trainer = trainer_for("bigs", tmp_path / "capture", tmp_path, 150, max_primitives=1500)
    before = trainer.pipeline.model.num_points
    trainer.train()
    assert 2 * before < trainer.pipeline.model.num_points <= 1500


def test_the_papers_schedule():
    schedule = Schedule("bigs-paper", 125_000, 0.2, single_view=False)
    bands = [schedule.bands(25_000 + step) for step in (0, 2000, 4000, 6000, 8000, 69_999, 70_000)]
    assert [band.scattering for band in bands] == [0, 1, 2, 3, 4, 4, 4]
    assert [band.indirect for band in bands] == [-1] * 6 + [4]


def test_refinement_moves_disturbed_lights_back(tmp_path):
    relight("synth", tmp_path / "capture", "--layout", "bigs", "--images", 200, "--size", 48, "--samples", 9)
    truth = torch.tensor(
        list(dict.fromkeys(frame.light.position for frame in read_capture(tmp_path / "capture").train))
    )
    for number, offset in enumerate(0.25 * torch.randn_like(truth), 1):

        def disturb(content, offset=offset):
            for frame in content["frames"]:
                frame["light"]["position"] = (torch.tensor(frame["light"]["position"]) + offset).tolist()

        edit_json(tmp_path / f"capture/olat_{number}/transforms_train.json", disturb)
    trainer = trainer_for(
        "bigs", tmp_path / "capture", tmp_path, 1200, max_primitives=2500, refine_lights=True, refine_cameras=True
    )

    def error():
        positions = torch.tensor(trainer.pipeline.model.scene().capture_info.lights)[:, :3]
        return torch.cosine_similarity(positions, truth).clamp(max=1).acos().mean()

    before = error()
    trainer.train()
    assert error() < 0.6 * before
    assert trainer.pipeline.model.calibration.cameras.abs().max() > 0


def test_a_flash_capture_relights_from_elsewhere_with_or_without_room_light(tmp_path):
    scores = []
    for room in (0, 0.3):
        data = tmp_path / f"room {room}"
        relight("synth", data, "--layout", "flash", "--images", 50, "--size", 48, "--samples", 9, "--room-light", room)
        trainer = trainer_for("bigs", data, tmp_path, 700, max_primitives=2500, room_light=room > 0)
        trainer.train()
        scene, frames = nr.load(trainer.base_dir), read_capture(data).test
        relit = [scene.render(View.from_numbers(frame.view_numbers()), [frame.light])["rgb"] for frame in frames]
        truths = [to_srgb(read_photograph(frame).linear) for frame in frames]
        scores.append(np.mean([psnr(*pair) for pair in zip(relit, truths)]))
    assert scores[0] > 21.5 and scores[1] > scores[0] - 2
