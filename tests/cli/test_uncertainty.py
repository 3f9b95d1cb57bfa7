"""`ns-relight uncertainty`, and the files that it writes."""

import json

import numpy as np

import nerfstudio_relight as nr
from tests.support.commands import error_message, run_relight
from tests.support.ply import read_ply_vertices
from tests.support.scenes import olat_scene


def test_the_command_writes_its_three_files(prtgs_run, photos, tmp_path):
    run = tmp_path / "<script>run"
    run.symlink_to(prtgs_run)
    run_relight("uncertainty", run, "--envmap", photos / "envmaps/dusk.exr", "--output", tmp_path)
    vertices = read_ply_vertices(tmp_path / "splats.ply")
    result = nr.material_uncertainty(run, photos / "envmaps/dusk.exr")
    assert np.allclose(vertices["entropy"], result.splats.entropy, atol=1e-4)
    assert np.allclose(vertices["x"], nr.load(run).positions()[:, 0])
    assert vertices["roughness"].min() >= 0
    assert vertices["entropy"].min() < 0.5
    report = json.loads((tmp_path / "report.json").read_text())
    page = (tmp_path / "report.html").read_text()
    assert len(report["next_views"]) == 10
    assert report["advice"][0] in page
    assert "sharpness is unknown" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 2
    assert "<script" not in page
    assert "sharpness is unknown" in nr.material_uncertainty(run).report["advice"][-1]
    run_relight("export", run, "--output", tmp_path / "scene.safetensors")
    assert "--data" in error_message("uncertainty", tmp_path / "scene.safetensors", "--output", tmp_path)


def test_an_olat_scene_gets_its_next_lights(tmp_path):
    path = tmp_path / "<b>scene.safetensors"
    nr.save_scene(olat_scene(lowest_light=0.6), path)
    run_relight("uncertainty", path, "--output", tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["widest_gap_deg"] > 35
    assert all(light["direction"][2] < 0.3 for light in report["next_lights"][:4])
    assert "&lt;b&gt;scene" in (tmp_path / "report.html").read_text()
