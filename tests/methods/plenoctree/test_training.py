"""`ns-train nerf-sh` and `ns-train plenoctree`, and svox's files."""

import json

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.methods.plenoctree import model
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.svox import write_npz
from tests.commands import held_out_psnr, refusal, relight, stock, trainer_for
from tests.made import VIEW, octree_scene, psnr
from tests.twins import assert_near


@pytest.fixture(scope="module")
def field_run(photos, tmp_path_factory):
    trainer = trainer_for("nerf-sh", photos, tmp_path_factory.mktemp("runs"), 300, grid_resolution=40)
    trainer.pipeline.datamanager.config.rays_per_batch = 2048
    trainer.train()
    return trainer


def test_a_field_learns_and_converts_afterwards(field_run, tmp_path):
    assert held_out_psnr(field_run) > 26
    relight("export", field_run.base_dir, "--output", tmp_path / "tree.npz", "--octree-resolution", 128)
    field, tree = nr.load(field_run.base_dir), nr.load(tmp_path / "tree.npz")
    view = field.capture_info.home_view()
    assert psnr(field.render(view)["rgb"], tree.render(view)["rgb"]) > 33
    assert len(tree.leaves) < 0.2 * 128**3
    solid = tree.render(view)["accumulation"] > 0.99
    assert (field.render(view)["depth"] - tree.render(view)["depth"])[solid].abs().median() < 0.01


def test_one_command_gives_a_tuned_octree(photos, field_run, tmp_path):
    options = "--max-num-iterations 330 --pipeline.datamanager.rays-per-batch 2048"
    options += " --pipeline.model.grid-resolution 40 --experiment-name e --timestamp t"
    stock("train", "plenoctree", "--data", photos, *options.split(), cwd=tmp_path)
    run = tmp_path / "outputs/e/plenoctree/t"
    stock("eval", "--load-config", run / "config.yml", cwd=tmp_path)
    assert json.loads((tmp_path / "output.json").read_text())["results"]["psnr"] > held_out_psnr(field_run) - 1.5
    stock("render", "dataset", "--load-config", run / "config.yml", "--output-path", "frames", cwd=tmp_path)
    assert len(list(tmp_path.glob("frames/test/rgb/**/*.jpg"))) == 3
    assert nr.load(run).kind == "plenoctree"
    assert "baked in" in refusal("render", run, "--envmap", "sunny", "--output", tmp_path / "a.png")


def test_the_papers_network_learns(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(model, "_SPARSITY_POINTS", 100)
    trainer = trainer_for("nerf-sh", photos, tmp_path, 40, field="mlp", sh_degree=1, grid_resolution=8)
    trainer.pipeline.datamanager.config.rays_per_batch = 128
    rays, truth = trainer.pipeline.datamanager.next_train(0)
    before = psnr(trainer.pipeline.model.scene().along(*rays.unbind(1), 1)[:, :3].detach(), truth["image"])
    trainer.train()
    assert psnr(nr.load(trainer.base_dir).along(*rays.unbind(1), 1)[:, :3], truth["image"]) > before + 2


def test_the_sparsity_prior_empties_unobserved_space(photos, tmp_path, monkeypatch):
    """The box starts full, and the only rays are ones that miss it."""
    monkeypatch.setattr(model, "_REFINEMENTS", {0.0: 1.0})
    away = torch.tensor([[[0.0, 0, 9], [0, 0, 1]]]), {"image": torch.zeros(1, 3), "alpha": torch.zeros(1, 1)}
    left = {}
    for weight in (0.0, 1e-3):
        trainer = trainer_for("nerf-sh", photos, tmp_path, 90, grid_resolution=16, sparsity_weight=weight)
        trainer.pipeline.datamanager.next_train = lambda step: away
        trainer.pipeline.model.tables["densities"].data.fill_(4.5)
        trainer.train()
        left[weight] = nr.load(trainer.base_dir).density(torch.rand(500, 3)).mean()
    assert left[0.0] > 30 and left[1e-3] < 0.05 * left[0.0]


def test_svoxs_own_tree_renders_its_reference_rays(shared_data):
    scene, rays = nr.load(shared_data / "svox/torus.npz"), np.load(shared_data / "svox/torus_rays.npz")
    out = scene.tree.render(
        scene.leaves, torch.from_numpy(rays["origins"]), torch.from_numpy(rays["directions"]), stop=0
    )
    assert np.abs((out[:, :3] + 1 - out[:, 3:4]).numpy() - rays["rgb"]).max() < 0.005


def test_we_write_svoxs_own_tree_as_it_was(shared_data, tmp_path):
    relight("export", shared_data / "svox/torus.npz", "--output", tmp_path / "again.npz")
    theirs, ours = np.load(shared_data / "svox/torus.npz"), np.load(tmp_path / "again.npz")
    assert {name: (ours[name].dtype, ours[name].shape) for name in ours} == {
        name: (theirs[name].dtype, theirs[name].shape) for name in theirs
    }
    for name in ("child", "parent_depth", "data_dim", "n_internal", "n_free"):
        assert np.array_equal(ours[name], theirs[name]), name
    filled = (theirs["child"] == 0) & (theirs["data"][..., -1] > 0)
    assert np.array_equal(ours["data"][filled], theirs["data"][filled]) and np.allclose(
        ours["offset"], theirs["offset"]
    )


@pytest.mark.parametrize("compress, least", [(False, 60), (True, 35)])
def test_npz_round_trip(tmp_path, compress, least):
    scene = octree_scene()
    write_npz(tmp_path / "tree.npz", scene, compress)
    assert psnr(nr.load(tmp_path / "tree.npz").render(VIEW)["rgb"], scene.render(VIEW)["rgb"]) > least


def one_node(**changes):
    data = np.zeros((1, 2, 2, 2, 4), np.float16)
    data[0, 1, 0, 1] = 2, 0, -2, 1000
    return {
        "child": np.zeros((1, 2, 2, 2), np.int32),
        "data": data,
        "data_format": "RGBA",
        "invradius": 0.5,
        "offset": [0.5] * 3,
    } | changes


def test_old_and_retained_forms(tmp_path):
    retained = {
        "data_retained": one_node()["data"][None, ..., :3] / Y0,
        "sigma": one_node()["data"][..., 3],
        "data_format": "SH1",
    }
    retained |= {"quant_colors": np.zeros((0, 2**16, 3)), "quant_map": np.zeros((0, 1, 2, 2, 2), np.uint16)}
    for arrays in (one_node(), {name: values for name, values in one_node(**retained).items() if name != "data"}):
        np.savez(tmp_path / "tree.npz", **arrays)
        out = nr.load(tmp_path / "tree.npz").along(
            torch.tensor([[0.5, -0.5, 3], [-0.5, -0.5, 3]]), torch.tensor([[0.0, 0, -1]] * 2), 0
        )
        assert_near(out[:, :4], torch.tensor([[0.8808, 0.5, 0.1192, 1], [0, 0, 0, 0]]), 1e-3)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"child": np.full((1, 2, 2, 2), 3)}, "out of range"),
        ({"child": np.array([[1] + [0] * 7, [-1] + [0] * 7]).reshape(2, 2, 2, 2)}, "cycle"),
        ({"data": np.array([{"a": 1}])}, "plain arrays"),
        ({"data": np.ones((1, 2, 2, 2, 6))}, "SH of degree"),
        ({"data_format": "SG25"}, "data_format"),
        ({"invradius": 0}, "invradius"),
    ],
)
def test_a_bad_npz_is_refused(tmp_path, changes, cause):
    np.savez(tmp_path / "bad.npz", **one_node(**changes))
    with pytest.raises(nr.InputError, match=f"bad.npz.*{cause}"):
        nr.load(tmp_path / "bad.npz")


def test_an_octree_says_that_its_light_is_baked_in():
    with pytest.raises(nr.InputError, match="baked in"):
        octree_scene().render(VIEW, [nr.DirectionalLight((0, 0, 1))])
