"""`ns-relight demo`, and the photographs on which the manual has a new user practise."""

import subprocess

import numpy as np
from PIL import Image

from nerfstudio_relight.dataparsers.unprepared import unprepared_source
from nerfstudio_relight.files.images import image_size
from tests.support.commands import error_message, run_relight


def test_the_demo_refuses_bad_steps_before_it_renders_anything(tmp_path):
    assert "--steps" in error_message("demo", "--output", tmp_path / "demo", "--steps", 0)
    assert not (tmp_path / "demo").exists()


def test_the_demo_says_that_it_reuses_a_capture_and_stops_when_training_fails(tmp_path, monkeypatch, capsys):
    (tmp_path / "capture").mkdir()

    def fail(words, env):
        assert env["CUDA_VISIBLE_DEVICES"] == ""
        return subprocess.CompletedProcess(words, returncode=1)

    monkeypatch.setattr(subprocess, "run", fail)
    assert "ns-train failed" in error_message("demo", "--output", tmp_path, "--device", "cpu")
    printed = capsys.readouterr().out
    assert "is used again" in printed
    assert "ns-eval" not in printed


def test_bare_photographs_have_no_cameras_and_are_sent_to_prepare(tmp_path):
    folder = tmp_path / "photos"
    run_relight("synth", folder, "--layout", "photographs", "--images", 5, "--size", 16, "--samples", 1)
    assert [image_size(path) for path in folder.iterdir()] == [(16, 16)] * 5
    assert unprepared_source(folder) == folder
    assert "ns-relight prepare" in error_message("check", folder, "--picture", tmp_path / "check.png")


def test_the_medal_is_bronze_on_a_blue_cloth_that_fills_the_picture(tmp_path):
    run_relight("synth", tmp_path / "dome", "--layout", "rti", "--medal", "--images", 4, "--size", 32, "--samples", 4)
    mean = np.mean([Image.open(path).convert("RGB") for path in (tmp_path / "dome").glob("*.png")], axis=0)
    red, _, blue = mean[12:20, 12:20].mean((0, 1))
    assert red > blue + 20
    red, _, blue = mean[:2, :2].mean((0, 1))
    assert blue > red > 10
