"""A scene exported as ordinary splats looks as we render it."""

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.detection import read_capture
from tests.support.assertions import psnr
from tests.support.commands import run_nerfstudio, run_relight
from tests.support.ply import read_ply_vertices


def test_ns_export_gives_the_object_under_its_own_light(bigs_run, tmp_path):
    pytest.importorskip("open3d", reason="ns-export needs libusb-1.0-0 and libgl1", exc_type=ImportError)
    run_nerfstudio("export", "gaussian-splat", "--load-config", bigs_run / "config.yml", "--output-dir", tmp_path)
    scene = nr.load(bigs_run)
    view = scene.capture_info.home_view()
    assert psnr(drawn_as_ordinary_splats(tmp_path / "splat.ply", view), scene.render(view)["rgb"]) > 30


def drawn_as_ordinary_splats(path, view):
    vertices = read_ply_vertices(path)

    def columns(*names):
        return torch.from_numpy(np.stack([vertices[name] for name in names], -1))

    def numbered(prefix, count):
        return columns(*(f"{prefix}_{index}" for index in range(count)))

    colours = torch.cat([numbered("f_dc", 3)[:, None], numbered("f_rest", 45).view(-1, 3, 15).transpose(1, 2)], 1)
    geometry = columns(*"xyz"), numbered("rot", 4), numbered("scale", 3).exp(), columns("opacity")[:, 0].sigmoid()
    camera = view.viewmat()[None], view.intrinsics()[None], view.width, view.height
    return nr.ops.rasterization(*geometry, colours, *camera, sh_degree=3)[0][0].clamp(0, 1)


def test_a_baked_ply_looks_like_our_render_at_any_size(bigs_run, capture, tmp_path):
    run_relight("export", bigs_run, "--output", tmp_path / "baked.ply", "--envmap", "sunny")
    scene = nr.load(bigs_run)
    sky = nr.EnvironmentLight.built_in("sunny")
    for view in (frame.view() for frame in read_capture(capture).test):
        for zoom in (1, 4):
            enlarged = view.resized(zoom * view.width, zoom * view.height)
            baked = drawn_as_ordinary_splats(tmp_path / "baked.ply", enlarged)
            ours = scene.render(enlarged, [sky])["rgb"]
            assert psnr(baked, ours) > 30
            assert baked.mean() / ours.mean() == pytest.approx(1, abs=0.05)
