"""A compressed scene is small, and looks as it did."""

import json

import pytest
import safetensors.torch
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.files.packing import unpack_tensors
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.io.compression import morton_order, pack_scene
from nerfstudio_relight.scenes.io.storage import RECORD_KEY, header_of, save_compressed_scene
from tests.support.paths import STORED
from tests.support.scenes import VIEW, olat_scene

LAMP = nr.PointLight((1, -3, 3), 40)


@pytest.mark.parametrize("name", ["v1/bigs", "v1/bigs-paper", "v1/prtgs", "v2/bigs"])
def test_a_trained_scene_looks_as_it_did(name, tmp_path):
    scene = nr.load(STORED / name)
    save_compressed_scene(scene, tmp_path / "small.safetensors")
    small = nr.load(tmp_path / "small.safetensors")
    assert type(small) is type(scene)
    assert small.capture_info == scene.capture_info
    assert small.stored_options() == scene.stored_options()
    for lights in (None, [LAMP]):
        expected = scene.render(VIEW, lights)["rgb"]
        assert expected.max() > 0.1
        assert (small.render(VIEW, lights)["rgb"] - expected).square().mean() < 10**-5


@pytest.mark.parametrize("kind", [DeferredBigsScene, BigsScene, BigsPaperScene])
def test_a_scene_shrinks_to_under_a_third(kind):
    scene = olat_scene(kind)
    assert len(pack_scene(scene)) < sum(values.nbytes for values in scene.parameters.values()) / 3


def test_extra_tensors_stay_with_their_splats():
    scene = olat_scene()
    tensors = unpack_tensors(pack_scene(scene, {"height": (scene.splats.means[:, 2], 1e-3)}), "x")
    assert abs(tensors["height"] - tensors["means"][:, 2]).max() < 1e-3


def test_a_far_splat_costs_the_others_no_precision():
    scene = olat_scene()
    scene.parameters["means"][0] = 1e4
    tensors = unpack_tensors(pack_scene(scene, {"exact": (scene.splats.means, 0)}), "x")
    assert abs(tensors["means"] - tensors["exact"])[:-1].max() < 1e-4


def test_neighbours_in_morton_order_are_near():
    points = torch.rand(4096, 3)
    order = morton_order(points)
    assert sorted(order.tolist()) == list(range(4096))
    assert points[order].diff(dim=0).norm(dim=-1).mean() < 0.1  # in any order, 0.66


@pytest.mark.parametrize(
    "header_change, tensors, cause",
    [
        ({"format_version": 2}, None, "Upgrade"),
        ({"options": {"kind": "compressed", "format_version": 1, "options": {}}}, None, "Upgrade"),
        ({"options": {}}, None, "kind is missing"),
        ({"options": {"kind": "prtgs", "format_version": 1, "options": {}}}, None, "is missing"),
        ({}, {"other": torch.zeros(3)}, "'packed' is missing"),
        ({}, {"packed": torch.zeros(3, dtype=torch.bfloat16)}, "bytes"),
        ({}, {"packed": torch.zeros(30, dtype=torch.uint8)}, "damaged"),
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, header_change, tensors, cause):
    scene = nr.load(STORED / "v1/bigs.safetensors")
    path = tmp_path / "bad.safetensors"
    tensors = tensors or {"packed": torch.frombuffer(bytearray(pack_scene(scene)), dtype=torch.uint8)}
    header = json.dumps(json.loads(header_of(scene, compressed=True)) | header_change)
    safetensors.torch.save_file(tensors, path, {RECORD_KEY: header})
    with pytest.raises(nr.InputError, match=f"bad.safetensors.*{cause}"):
        nr.load(path)
