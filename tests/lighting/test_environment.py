"""Environment maps: their energy, orientation and files."""

import math

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nerfstudio_relight as nr
from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.lighting.environment import radiance_along, world_patches


@given(st.integers(1, 300), st.integers(0, 1000))
def test_patches_keep_all_of_a_maps_energy(height, seed):
    radiance = torch.rand(height, 2 * height, 3, generator=torch.Generator().manual_seed(seed)) ** 20
    edges = np.cos(np.linspace(0, math.pi, height + 1))
    expected = (radiance.sum(1).numpy() * (edges[:-1] - edges[1:])[:, None]).sum(0) * math.pi / height
    table = world_patches(nr.EnvironmentLight(radiance), torch.device("cpu")).light_table()
    assert table.colour.sum(0).tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "uv, options, direction",
    [
        ((0.5, 0.5), {}, (1, 0, 0)),
        ((0.25, 0.5), {}, (0, 1, 0)),
        ((0.5, 0.5), {"rotation_deg": 90}, (0, 1, 0)),
        ((0.5, 0.25), {"up": "+y"}, (0.707, 0.707, 0)),
        ((0.5, 0.25), {"up": "-z"}, (0.707, 0, -0.707)),
    ],
)
def test_where_a_maps_pixels_lie(uv, options, direction):
    radiance = torch.zeros(128, 256, 3)
    column = int(uv[0] * 256)
    row = int(uv[1] * 128)
    radiance[row - 1 : row + 1, column - 1 : column + 1] = 5
    light = nr.EnvironmentLight(radiance, **options)
    table = world_patches(light, torch.device("cpu")).light_table()
    assert table.vector[0].tolist() == pytest.approx(direction, abs=0.01)
    assert radiance_along(light, torch.tensor([[direction]]).float())[0, 0, 0] == pytest.approx(5, rel=0.02)


def test_maps_from_each_kind_of_file(tmp_path):
    radiance = np.ones((8, 16, 3), np.float32) * np.float32([8, 0.5, 0.25])
    write_exr(tmp_path / "map.exr", radiance)
    cv2.imwrite(str(tmp_path / "map.hdr"), radiance[..., ::-1])
    write_png(tmp_path / "map.png", np.full((8, 16, 3), 188, np.uint8))
    for name in ("map.exr", "map.hdr"):
        assert nr.EnvironmentLight.from_file(tmp_path / name).radiance.numpy() == pytest.approx(radiance, rel=0.02)
    with pytest.warns(UserWarning, match="no values above white"):
        assert nr.EnvironmentLight.from_file(tmp_path / "map.png").radiance.mean() == pytest.approx(0.503, abs=0.002)


def test_bad_maps_are_named(tmp_path):
    write_exr(tmp_path / "square.exr", np.ones((8, 8, 3)))
    (tmp_path / "cut.exr").write_bytes((tmp_path / "square.exr").read_bytes()[:60])
    for name, cause in (("square.exr", "twice as wide"), ("cut.exr", "damaged"), ("absent.exr", "no such file")):
        with pytest.raises(nr.InputError, match=f"{name}.*{cause}"):
            nr.EnvironmentLight.from_file(tmp_path / name)
