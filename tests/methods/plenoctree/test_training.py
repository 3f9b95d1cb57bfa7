"""`ns-train nerf-sh` and `ns-train plenoctree`."""

import json
import sys

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.methods.plenoctree import model, plan
from nerfstudio_relight.scenes.plenoctree.smooth_scene import SmoothOctreeScene
from tests.support.assertions import psnr
from tests.support.commands import error_message, held_out_psnr, run_nerfstudio, run_relight, trainer_for


@pytest.fixture(scope="module")
def field_run(photos, tmp_path_factory):
    torch.manual_seed(0)  # `seeded` runs only after wider fixtures
    trainer = trainer_for("nerf-sh", photos, tmp_path_factory.mktemp("runs"), 300, grid_resolution=40)
    trainer.pipeline.datamanager.config.rays_per_batch = 2048
    trainer.train()
    return trainer


def test_a_field_learns_and_converts_afterwards(field_run, tmp_path):
    assert held_out_psnr(field_run) > 26
    run_relight("export", field_run.base_dir, "--output", tmp_path / "tree.npz", "--octree-resolution", 128)
    field = nr.load(field_run.base_dir)
    tree = nr.load(tmp_path / "tree.npz")
    view = field.capture_info.home_view()
    assert psnr(field.render(view)["rgb"], tree.render(view)["rgb"]) > 33
    assert len(tree.leaves) < 0.2 * 128**3
    solid = tree.render(view)["accumulation"] > 0.99
    assert (field.render(view)["depth"] - tree.render(view)["depth"])[solid].abs().median() < 0.01


def test_a_field_never_asks_for_nerfaccs_extension(field_run):
    """Importing that module compiles the extension, which fails with today's torch."""
    assert "nerfacc" in sys.modules
    assert "nerfacc.cuda._backend" not in sys.modules


def test_one_command_gives_a_tuned_octree(photos, field_run, tmp_path):
    options = "--max-num-iterations 400 --pipeline.datamanager.rays-per-batch 1024"
    options += " --pipeline.model.grid-resolution 24 --experiment-name e --timestamp t"
    run_nerfstudio("train", "plenoctree", "--data", photos, *options.split(), cwd=tmp_path)
    run = tmp_path / "outputs/e/plenoctree/t"
    run_nerfstudio("eval", "--load-config", run / "config.yml", cwd=tmp_path)
    assert json.loads((tmp_path / "output.json").read_text())["results"]["psnr"] > held_out_psnr(field_run) - 1.5
    run_nerfstudio("render", "dataset", "--load-config", run / "config.yml", "--output-path", "frames", cwd=tmp_path)
    assert len(list(tmp_path.glob("frames/test/rgb/**/*.jpg"))) == 3
    assert isinstance(nr.load(run), SmoothOctreeScene)
    assert "baked in" in error_message("render", run, "--envmap", "sunny", "--output", tmp_path / "a.png")


def test_constant_leaves_are_trained_and_a_resumed_run_keeps_them(photos, tmp_path):
    options = {"grid_resolution": 16, "octree_resolution": 32}
    first = trainer_for("plenoctree", photos, tmp_path / "first", 100, leaves="constant", **options)
    first.pipeline.datamanager.config.rays_per_batch = 512
    first.train()
    second = trainer_for("plenoctree", photos, tmp_path / "second", 105, first.base_dir)
    second.pipeline.datamanager.config.rays_per_batch = 512
    second.train()
    assert nr.load(second.base_dir).format_version == 1
    assert held_out_psnr(second) > 18
    with pytest.raises(SystemExit, match="has constant leaves"):
        trainer_for("plenoctree", photos, tmp_path / "third", 105, first.base_dir, leaves="smooth")


def test_the_papers_network_learns(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "_SPARSITY_POINTS", 100)
    trainer = trainer_for("nerf-sh", photos, tmp_path, 40, field="mlp", sh_degree=1, grid_resolution=8)
    trainer.pipeline.datamanager.config.rays_per_batch = 128
    rays, truth = trainer.pipeline.datamanager.next_train(0)
    before = psnr(trainer.pipeline.model.scene().render_rays(*rays.unbind(1), 1)[:, :3].detach(), truth["image"])
    trainer.train()
    assert psnr(nr.load(trainer.base_dir).render_rays(*rays.unbind(1), 1)[:, :3], truth["image"]) > before + 2


def test_the_sparsity_prior_empties_unobserved_space(photos, tmp_path, monkeypatch):
    """The box starts full, and the only rays are ones that miss it."""
    monkeypatch.setattr(plan, "_REFINEMENTS", {0.0: 1.0})
    away = torch.tensor([[[0.0, 0, 9], [0, 0, 1]]]), {"image": torch.zeros(1, 3), "alpha": torch.zeros(1, 1)}
    left = {}
    for weight in (0.0, 1e-3):
        trainer = trainer_for("nerf-sh", photos, tmp_path, 90, grid_resolution=16, sparsity_weight=weight)
        trainer.pipeline.datamanager.next_train = lambda step: away
        trainer.pipeline.model.tables["densities"].data.fill_(4.5)
        trainer.train()
        left[weight] = nr.load(trainer.base_dir).density(torch.rand(500, 3)).mean()
    assert left[0.0] > 30
    assert left[1e-3] < 0.05 * left[0.0]
