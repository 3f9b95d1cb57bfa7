"""`ns-train prtgs`, and what its runs export."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.methods.prtgs.config import PrtgsModelConfig
from nerfstudio_relight.methods.prtgs.priors import material_losses
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.estimate import CERTAIN
from tests.support.assertions import assert_near
from tests.support.commands import held_out_psnr, run_nerfstudio, run_relight, trainer_for
from tests.support.paths import STORED
from tests.support.ply import read_ply_vertices


def test_ns_eval_scores_relighting_albedo_and_normals(prtgs_run, tmp_path):
    run_nerfstudio("eval", "--load-config", prtgs_run / "config.yml", cwd=tmp_path)
    results = json.loads((tmp_path / "output.json").read_text())["results"]
    assert results["psnr"] > 27, results
    assert results["relight_psnr"] > 22.5, results
    assert results["albedo_psnr"] > 19, results
    assert results["normal_error_deg"] < 18, results


def test_the_recovered_light_has_its_sun_in_the_right_place(prtgs_run, tmp_path):
    run_relight("export", prtgs_run, "--output", tmp_path / "light.exr")
    across = [
        light.radiance[: len(light.radiance) // 2].sum((0, 2))
        for light in (nr.EnvironmentLight.from_file(tmp_path / "light.exr"), nr.EnvironmentLight.built_in("dusk"))
    ]
    assert abs(across[0].argmax() / len(across[0]) - across[1].argmax() / len(across[1])) < 0.06


def test_a_ply_carries_materials_and_can_start_another_run(prtgs_run, photos, tmp_path):
    run_relight("export", prtgs_run, "--output", tmp_path / "splats.ply")
    vertices = read_ply_vertices(tmp_path / "splats.ply")
    scene = nr.load(prtgs_run)
    stored = np.stack(
        [vertices[name] for name in ("nx", "ny", "nz", "albedo_0", "albedo_1", "albedo_2", "roughness", "metallic")], -1
    )
    assert_near(torch.from_numpy(stored), torch.cat(scene.surface[1:], -1))
    trainer = trainer_for("prtgs", photos, tmp_path, 150, start_from=tmp_path / "splats.ply", geometry_share=0.0)
    trainer.train()
    assert held_out_psnr(trainer) > 24


@pytest.mark.parametrize("grey, steps, least", [(0, 600, 22), (0.15, 400, 18)])
def test_photographs_without_masks(photos, tmp_path, grey, steps, least):
    shutil.copytree(photos, tmp_path / "capture")
    capture = read_capture(tmp_path / "capture")
    for frame in capture.train + capture.test:
        photograph = read_photograph(frame)
        write_png(frame.image, to_srgb(photograph.linear + grey * (1 - photograph.coverage)).numpy())
    trainer = trainer_for(
        "prtgs", tmp_path / "capture", tmp_path, steps, max_primitives=2000, crop_box=(-1, -1, -1, 1, 1, 0)
    )
    trainer.train()
    scene = nr.load(trainer.base_dir)
    assert held_out_psnr(trainer) > least
    assert not scene.parameters["blocks"][scene.positions()[:, 2] > 0].any()
    assert scene.parameters["blocks"].any()


def test_the_spectral_fit_restarts_some_materials_and_its_uncertainty_is_kept(photos, prtgs_run, tmp_path):
    """The fit is made at the step after the stored run's last."""
    trainer = trainer_for("prtgs", photos, tmp_path, 1470, prtgs_run, geometry_share=0.3489)
    model = trainer.pipeline.model
    before = model.scene().surface.roughness
    assert model.uncertainty.shape == before.shape, "the checkpoint holds the stored run's"
    model.step_cb(trainer.optimizers, 800)
    changed = (model.scene().surface.roughness - before).abs() > 0.01
    assert 0.01 < changed.float().mean() < 0.95
    assert model.uncertainty[changed].max() < CERTAIN < model.uncertainty.max()


def test_an_uncertain_splat_is_held_more_firmly_to_its_neighbour():
    roughness = torch.tensor([[0.3], [0.5], [0.3], [0.5]], requires_grad=True)
    grey = torch.full((4, 3), 0.5)
    surface = Surface(grey, grey, grey, roughness, torch.zeros(4, 1))
    uncertainty = torch.tensor([[0.0], [0], [1], [1]])
    material_losses(surface, torch.tensor([1, 0, 3, 2]), torch.ones(4, dtype=torch.bool), uncertainty)[1].backward()
    assert roughness.grad[2] < 2 * roughness.grad[0] < 0


def test_a_given_map_is_kept_but_for_its_exposure(photos, tmp_path, capsys):
    path = Path(shutil.copy(photos / "envmaps/sunny.exr", tmp_path))
    options = {"envmap": path, "envmap_rotation": 70.0, "lend_materials": True, "spectral_start": False}
    trainer = trainer_for("prtgs", photos, tmp_path, 40, max_primitives=300, directions=32, **options)
    assert "no longer acts" in " ".join(capsys.readouterr().out.split())
    trainer.train()
    path.unlink()
    scene = nr.load(trainer.base_dir)
    kept = scene.irradiance(None)
    given = scene.irradiance(nr.EnvironmentLight.built_in("sunny", 70))
    assert ((kept / kept.mean() - given / given.mean()).abs().mean()) < 0.03


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shading": "pixel", "glossy": "matrix"}, "transfer matrices"),
        ({"shading": "splat", "envmap": Path("room.exr")}, "needs shading at each pixel"),
        ({"envmap_rotation": 10.0}, "no map to turn"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(nr.InputError, match=message):
        PrtgsModelConfig(**options).model_for([])


def test_a_map_cannot_replace_a_light_that_was_learned(tmp_path):
    stored = STORED / "v2-prtgs"
    with pytest.raises(SystemExit, match="learned its light"):
        trainer_for("prtgs", stored / "capture", tmp_path, 104, stored / "prtgs", envmap=stored / "map.exr")


def test_a_run_of_version_1_resumes_with_its_own_shading(tmp_path):
    trainer = trainer_for("prtgs", STORED / "v1/capture", tmp_path, 104, STORED / "v1/prtgs", directions=32)
    trainer.train()
    assert type(nr.load(trainer.base_dir)) is PrtScene
