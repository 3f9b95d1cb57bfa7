"""Other tools' splat files are read, or named as what they are."""

import gzip
import resource
import struct
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nerfstudio_relight as nr
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.web_splats import MAX_SPLATS
from tests.support.commands import error_message, run_relight
from tests.support.ply import write_ply
from tests.support.splat_files import random_splats, spz_header, write_splat, write_spz

GEOMETRY = ["x", "y", "z", "opacity", "scale_0", "scale_1", "scale_2", "rot_0", "rot_1", "rot_2", "rot_3"]
CONSTANT_SH = ["f_dc_0", "f_dc_1", "f_dc_2"]


def vertices_with(names, count=50, colour_type=None):
    colours = [(name, colour_type) for name in ("red", "green", "blue") if colour_type]
    vertices = np.zeros(count, [(name, "f4") for name in names] + colours)
    for name in names:
        vertices[name] = np.random.default_rng(list(name.encode())).normal(size=count) - 3 * ("scale" in name)
    return vertices


@pytest.mark.parametrize("version", [None, 1, 2, 3, 4])
@given(count=st.integers(1, 40), seed=st.integers(0, 1000))
def test_splat_and_spz_files_hold_their_splats(tmp_path_factory, version, count, seed):
    truth = random_splats(count, seed)
    path = tmp_path_factory.getbasetemp() / ("a.SPZ" if version else "a.splat")
    write_spz(path, truth, version) if version else write_splat(path, truth)
    read = read_plain_splats(path)
    assert np.allclose(read["means"], truth.means, atol=2e-3)
    assert np.allclose(read["scales"].exp(), truth.scales, rtol=0.04)
    assert np.allclose(read["opacities"].sigmoid()[:, 0], truth.opacities, atol=3e-3)
    assert np.allclose(to_srgb(read["colours"]), truth.colours, atol=5e-3)
    errors = (Rotation.from_quat(read["quats"].roll(-1, 1).numpy()) * truth.rotations.inv()).magnitude()
    assert errors.max() < (0.25 if version in (1, 2) else 0.02)  # those find a small w from three bytes


def test_the_discs_of_2dgs_are_thin_along_their_third_axis(tmp_path):
    vertices = vertices_with([name for name in GEOMETRY if name != "scale_2"] + CONSTANT_SH)
    write_ply(tmp_path / "a.ply", vertex=vertices)
    scales = read_plain_splats(tmp_path / "a.ply")["scales"].exp()
    assert np.allclose(scales[:, 1], np.exp(vertices["scale_1"]))
    assert torch.allclose(scales[:, 2], 0.01 * scales[:, :2].amin(-1))


@pytest.mark.parametrize("colour_type, white", [("u1", 255), ("f4", 1), ("f4", 255)])
def test_rgb_colours_are_srgb(tmp_path, colour_type, white):
    vertices = vertices_with(GEOMETRY, colour_type=colour_type)
    vertices["red"] = white
    vertices["green"] = 188 * white / 255
    write_ply(tmp_path / "a.ply", vertex=vertices)
    assert np.allclose(read_plain_splats(tmp_path / "a.ply")["colours"], [1, 0.503, 0], atol=1e-3)


def test_splats_that_are_left_out_are_counted(tmp_path, capsys):
    vertices = vertices_with(GEOMETRY + CONSTANT_SH)
    vertices["x"][:2] = np.nan
    vertices["f_dc_1"][7] = np.inf
    vertices["opacity"][8] = np.inf  # merely opaque
    write_ply(tmp_path / "a.ply", vertex=vertices)
    run_relight("import", tmp_path / "a.ply", "--output", tmp_path / "a.safetensors")
    assert "left out 3 of its 50 splats" in capsys.readouterr().err
    assert len(nr.load(tmp_path / "a.safetensors").positions()) == 47


def test_a_ply_that_is_not_splats_is_named(tmp_path):
    points = vertices_with(["x", "y", "z"], colour_type="u1")
    write_ply(tmp_path / "points.ply", vertex=points)
    write_ply(tmp_path / "mesh.ply", vertex=points, face=np.zeros(3, [("index", "i4")]))
    write_ply(tmp_path / "grey.ply", vertex=vertices_with(GEOMETRY))
    for name, cause in (("points", "is a point cloud"), ("mesh", "is a mesh"), ("grey", "lacks .* f_dc_0")):
        with pytest.raises(nr.InputError, match=f"{name}.ply: .*{cause}"):
            read_plain_splats(tmp_path / f"{name}.ply")


@pytest.mark.parametrize("name, what", [("a.sog", "SOG"), ("meta.json", "SOG"), ("a.ksplat", "GaussianSplats3D")])
def test_other_formats_are_named_with_how_to_convert_them(tmp_path, name, what):
    (tmp_path / name).write_bytes(b"PK")
    for command in ("import", "export"):
        message = error_message(command, tmp_path / name, "--output", tmp_path / "a.safetensors")
        assert what in message
        assert "splat-transform" in message


def test_splats_given_as_a_scene_are_sent_to_import(tmp_path):
    write_splat(tmp_path / "a.splat", random_splats(3))
    assert "ns-relight import" in error_message("render", tmp_path / "a.splat", "--output", tmp_path / "a.png")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the size of the process from /proc")
def test_a_file_past_the_limit_is_refused_quickly_in_little_memory(tmp_path):
    with (tmp_path / "large.splat").open("wb") as file:
        file.truncate(32 * (MAX_SPLATS + 1))
    (tmp_path / "large.spz").write_bytes(gzip.compress(spz_header(3, MAX_SPLATS + 1)))
    (tmp_path / "large_4.spz").write_bytes(spz_header(4, 2**32 - 1, 5))
    (tmp_path / "hollow.spz").write_bytes(gzip.compress(spz_header(3, MAX_SPLATS) + bytes(100)))
    stream = zstandard.compress(bytes(100))
    table = struct.pack("<I12x", 32) + 5 * struct.pack("<QQ", len(stream), 9 * MAX_SPLATS)
    (tmp_path / "hollow_4.spz").write_bytes(spz_header(4, MAX_SPLATS, 5) + table + stream)

    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**26, limits[1]))
    try:
        for path in tmp_path.iterdir():
            with pytest.raises(nr.InputError, match="it claims" if "large" in path.name else "it ends early"):
                read_plain_splats(path)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert time.process_time() - start < 1
