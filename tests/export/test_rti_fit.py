"""Scenes as .ptm and .rti files, opened by a reader made from the formats' descriptions."""

import numpy as np
import pytest

import nerfstudio_relight as nr
from nerfstudio_relight.export.rti_fit import dome_for, export_ptm, export_rti
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.scenes import flat
from nerfstudio_relight.scenes.io.storage import save_scene
from tests.support.commands import error_message, run_relight
from tests.support.flat_scenes import Waves, flat_splats
from tests.support.paths import STORED
from tests.support.rti_reader import hsh_weights, open_file, ptm_weights

NEW_LIGHTS = fibonacci_directions(7, lowest=0.4).double().numpy()


def pictures_of(scene, directions):
    view = scene.capture_info.home_view()
    return np.stack([scene.render(view, [nr.DirectionalLight(each, 2.0)])["rgb"] for each in directions.tolist()])


@pytest.mark.parametrize("lowest_light", [0.1, 0.6])
@pytest.mark.parametrize("terms", [4, 6, 9, 16])
def test_a_file_gives_the_least_squares_fit(tmp_path, monkeypatch, terms, lowest_light):
    monkeypatch.setattr(flat, "STRIP_PIXELS", 48 * 15)  # three strips, the last one short
    scene = Waves(lowest_light=lowest_light)
    view = flat.FlatView(scene)
    path = tmp_path / ("a.ptm" if terms == 6 else "a.rti")
    if terms == 6:
        export_ptm(view, path, "rgb")
    else:
        export_rti(view, path, terms)

    def basis(directions):
        return np.array([ptm_weights(each) if terms == 6 else hsh_weights(each)[:terms] for each in directions])

    directions, weights = dome_for(view)
    weighted = basis(directions).T * weights
    solver = np.linalg.solve(weighted @ basis(directions), weighted)
    expected = np.tensordot(basis(NEW_LIGHTS) @ solver, pictures_of(scene, directions), 1).clip(0, 1)
    seen = np.stack(list(map(open_file(path), NEW_LIGHTS)))
    assert np.abs(seen - expected).max() < 2 / 255
    assert np.abs(seen - pictures_of(scene, NEW_LIGHTS)).mean() < 0.05
    assert [each.name for each in tmp_path.iterdir()] == [path.name]


def test_lrgb_loses_nothing_of_a_matte_surface(tmp_path, monkeypatch):
    monkeypatch.setattr(flat, "STRIP_PIXELS", 48 * 15)
    pictures = []
    for ptm_format in ("rgb", "lrgb"):
        export_ptm(flat.FlatView(Waves()), tmp_path / "a.ptm", ptm_format)
        pictures.append(np.stack(list(map(open_file(tmp_path / "a.ptm"), NEW_LIGHTS))))
    assert np.abs(pictures[0] - pictures[1]).max() < 0.03
    assert (tmp_path / "a.ptm").stat().st_size < 9 * 48 * 36 + 200


def test_the_command_writes_splats_as_both_files(tmp_path):
    scene = flat_splats()
    save_scene(scene, tmp_path / "scene.safetensors")
    for name, *options in (("a.ptm", "--ptm-format", "lrgb"), ("a.rti", "--rti-terms", 16)):
        run_relight("export", tmp_path / "scene.safetensors", "--output", tmp_path / name, *options)
        seen = np.stack(list(map(open_file(tmp_path / name), NEW_LIGHTS)))
        assert np.abs(seen - pictures_of(scene, NEW_LIGHTS)).mean() < 0.05
    assert b"LRGB" in (tmp_path / "a.ptm").read_bytes()[:30]
    assert (tmp_path / "a.rti").stat().st_size > 48 * 48 * 36
    octree = STORED / "v1/plenoctree.safetensors"
    assert "cannot be relit" in error_message("export", octree, "--output", tmp_path / "b.rti")
    assert "--rti-terms" in error_message("export", octree, "--output", tmp_path / "b.ptm", "--rti-terms", 4)
