"""`ns-relight render`, `export` and `synth`, and the files that they write."""

import shutil
import sys

import av
import numpy as np
import pytest
import torch
from PIL import Image

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import read_image
from nerfstudio_relight.scenes.io.storage import header_of
from tests.support.assertions import psnr
from tests.support.commands import error_message, run_relight
from tests.support.scenes import VIEW

LAMP = nr.PointLight((1, -3, 3), (55, 40, 30))


def test_an_exported_scene_stands_alone_and_is_small(bigs_run, capture, tmp_path, monkeypatch):
    lights = [LAMP, nr.EnvironmentLight.built_in("dusk")]
    expected = [nr.load(bigs_run / "config.yml").render(VIEW, each)["linear"] for each in (lights, None)]
    run_relight("export", bigs_run, "--output", tmp_path / "far/away.safetensors")
    shutil.copytree(bigs_run, tmp_path / "far/moved run")
    monkeypatch.chdir(tmp_path / "far")
    opened = []
    sys.addaudithook(lambda event, arguments: event == "open" and opened.append(str(arguments[0])))
    for scene in (nr.load("away.safetensors"), nr.load("moved run")):
        assert all(torch.equal(scene.render(VIEW, each)["linear"], e) for each, e in zip((lights, None), expected))
    assert opened
    assert not any(capture.name in path or str(bigs_run) in path for path in opened)
    most_bytes = 400 * len(scene.splats.means) + len(header_of(scene)) + 2000
    assert (tmp_path / "far/away.safetensors").stat().st_size < most_bytes


def test_stills_in_png_and_exr(scene_file, tmp_path):
    nr.save_lights(tmp_path / "lighting.json", [LAMP])
    for name in ("still.png", "still.exr"):
        run_relight(
            "render", scene_file, "--lights", tmp_path / "lighting.json", "--size", 64, 64, "--output", tmp_path / name
        )
    expected = nr.load(scene_file).render(VIEW, [LAMP])
    assert psnr(read_image(tmp_path / "still.png"), expected["rgb"]) > 50
    assert np.allclose(
        read_image(tmp_path / "still.exr"), torch.cat([expected["linear"], expected["accumulation"]], -1), atol=1e-5
    )


@pytest.mark.parametrize("motion", ["turntable", "light-orbit", "map-turn"])
def test_each_motion_moves(scene_file, tmp_path, motion):
    options = "--envmap", "sunny", "--frames", 4, "--size", 65, 49, "--fps", 12, "--motion", motion
    run_relight("render", scene_file, *options, "--output", tmp_path / "film.mp4")
    with av.open(tmp_path / "film.mp4") as film:
        assert film.streams.video[0].average_rate == 12
        frames = [frame.to_ndarray(format="rgb24") / 255 for frame in film.decode(video=0)]
    assert len(frames) == 4
    assert frames[0].shape == (50, 66, 3)
    assert psnr(frames[0], frames[2]) < 35


def test_a_looping_picture(scene_file, tmp_path):
    run_relight(
        "render",
        scene_file,
        "--motion",
        "light-orbit",
        "--frames",
        3,
        "--size",
        32,
        32,
        "--output",
        tmp_path / "a.webp",
    )
    assert Image.open(tmp_path / "a.webp").n_frames == 3


@pytest.mark.parametrize(
    "options, cause",
    [
        ("render --output a.avi", "no format has that suffix"),
        ("render --output a.mp4 --motion map-turn", "no map to turn"),
        ("render --output a.png --envmap nowhere.exr", "nowhere.exr: there is no such file"),
        ("render --output a.png --component gloss", "albedo"),
        ("render --output a.png --size 0 4", "--size"),
        ("render --output scene.safetensors/a.png", "cannot be written"),
        ("export --output a.obj", ".safetensors, .html, .ply"),
        ("export --output a.safetensors --envmap sunny", "holds no lighting"),
        ("view --maps nowhere", "no such folder"),
    ],
)
def test_bad_options_get_one_message_and_leave_nothing(scene_file, tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    command, *rest = options.split()
    assert cause in error_message(command, scene_file, *rest)
    assert list(tmp_path.iterdir()) == [scene_file]


def test_synth_never_replaces_a_folder(scene_file, tmp_path):
    assert "exists already" in error_message("synth", tmp_path)
    assert list(tmp_path.iterdir()) == [scene_file]
