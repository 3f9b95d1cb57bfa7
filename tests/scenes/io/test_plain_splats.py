"""Importing ordinary splats from .ply files and splatfacto runs."""

import json

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.reference.projection import rotation_matrices
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.splats.geometry import placed
from tests.support.assertions import assert_near
from tests.support.commands import run_relight
from tests.support.ply import write_plain_splats, write_ply
from tests.support.scenes import FLOOR, ball_over_plate, prt_scene


def test_import_finds_normals_and_says_what_it_assumed(tmp_path, capsys):
    truth = write_plain_splats(tmp_path / "plain.ply")
    run_relight("import", tmp_path / "plain.ply", "--output", tmp_path / "scene.safetensors", "--roughness", 0.4)
    scene = nr.load(tmp_path / "scene.safetensors")
    on_ball = truth.positions()[:, 2] > FLOOR
    assert "assumed" in capsys.readouterr().out
    assert (scene.surface.normals * truth.surface.normals).sum(-1)[on_ball].quantile(0.05) > 0.9
    assert (scene.surface.normals[~on_ball, 2] > 0.9).float().mean() > 0.9
    assert to_srgb(scene.surface.albedo[0]).tolist() == pytest.approx([0.8, 0.5, 0.2], abs=1e-3)


def test_a_splatfacto_run_comes_back_in_the_captures_frame(tmp_path):
    truth = prt_scene(*ball_over_plate()).parameters
    turn = rotation_matrices(torch.randn(1, 4))[0]
    shift = torch.tensor([0.3, -2, 1])
    moved = placed(truth, turn, 0.25 * shift, 0.25) | {
        "features_dc": 0 * truth["means"],
        "features_rest": torch.zeros(len(truth["means"]), 15, 3),
    }
    (tmp_path / "nerfstudio_models").mkdir()
    state = {f"_model.gauss_params.{name}": values.contiguous() for name, values in moved.items()}
    torch.save(
        {"pipeline": state, "schedulers": {"means": np.float64(1)}}, tmp_path / "nerfstudio_models/step-000000009.ckpt"
    )
    (tmp_path / "dataparser_transforms.json").write_text(
        json.dumps({"transform": torch.cat([turn, shift[:, None]], 1).tolist(), "scale": 0.25})
    )
    with pytest.warns(UserWarning, match="its capture is unknown"):
        read = read_plain_splats(tmp_path)
    assert_near(read["means"], truth["means"])
    assert_near(
        rotation_matrices(read["quats"]) * read["scales"].exp()[:, None],
        rotation_matrices(truth["quats"]) * truth["scales"].exp()[:, None],
    )


def test_a_compressed_ply_unpacks(tmp_path):
    ranges = {
        "x": (0, 2047),
        "y": (0, 1023),
        "z": (-2047, 0),
        "scale_x": (-4, -2),
        "scale_y": (-4, -2),
        "scale_z": (-4, -2),
    }
    chunk = np.array(
        [tuple(np.ravel(list(ranges.values())))], [(f"{end}_{name}", "f4") for name in ranges for end in ("min", "max")]
    )
    row = 5 << 21 | 6 << 11 | 7, 2 << 30 | 873 << 20 | 511 << 10 | 512, 2047 << 21 | 2047, 255 << 24 | 51
    vertex = np.array([row], [(f"packed_{name}", "u4") for name in ("position", "rotation", "scale", "color")])
    write_ply(tmp_path / "a.ply", chunk=chunk, vertex=vertex)
    read = {name: values[0].tolist() for name, values in read_plain_splats(tmp_path / "a.ply").items()}
    assert read["means"] == pytest.approx([5, 6, -2040], abs=1e-3)
    assert read["scales"] == [-2, -4, -2]
    assert read["quats"] == pytest.approx([0.5, 0, 0.866, 0], abs=2e-3)
    assert read["colours"] == [1, 0, 0]
    assert read["opacities"] == pytest.approx([np.log(0.25)], abs=1e-4)
