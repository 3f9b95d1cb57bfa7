"""`ns-relight compose` puts several scenes into one."""

import json

import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from tests.support.commands import error_message, run_relight
from tests.support.scenes import prt_scene


def compose(folder, *parts):
    (folder / "both.json").write_text(json.dumps({"format_version": 1, "parts": parts}))
    run_relight("compose", folder / "both.json", "--output", folder / "both.safetensors")
    return nr.load(folder / "both.safetensors")


def floor_file(folder, half_side=1.0):
    grid = torch.cartesian_prod(*[torch.linspace(-half_side, half_side, 61)] * 2, torch.zeros(1))
    nr.save_scene(
        prt_scene(grid, torch.tensor([0.0, 0, 1]).expand_as(grid), size=0.025 * half_side), folder / "floor.safetensors"
    )
    return {"scene": "floor.safetensors"}


def test_composed_scenes_shadow_and_tint_each_other(tmp_path):
    floor = floor_file(tmp_path)
    sky = nr.EnvironmentLight.built_in("overcast")
    wall = floor | {"position": [-0.5, 0, 0.4], "rotation_deg": [0, 90, 0], "scale": 0.4, "albedo": [0.9, 0.02, 0.02]}
    both = compose(tmp_path, floor, wall)
    beside_wall = (both.positions()[: 61**2] - torch.tensor([-0.35, 0, 0])).norm(dim=-1).argmin()
    alone, together = (
        scene.primitive_radiance(torch.tensor([3.0, 0, 3]), [sky])[beside_wall]
        for scene in (compose(tmp_path, floor), both)
    )
    assert together[1] < 0.8 * alone[1]
    assert together[0] / together[1] > 1.1 * alone[0] / alone[1]


def test_the_guitar_imports_and_casts_a_soft_shadow(shared_data, tmp_path):
    guitar = {"scene": str(shared_data / "splats/guitar.compressed.ply"), "rotation_deg": [-90, 0, 0]}
    means = read_plain_splats(shared_data / "splats/guitar.compressed.ply")["means"]
    low, high = means.quantile(torch.tensor([0.01, 0.99]), 0)
    place = [float(low[0] + high[0]) / 2, float(low[2] + high[2]) / 2, -float(high[1])]
    both = compose(tmp_path, floor_file(tmp_path, float((high - low).max()) / 2) | {"position": place}, guitar)
    occlusion = both.with_transfer(directions=64).transfer().occlusion[: 61**2]
    assert len(means) == 90_854
    assert occlusion.max() > 0.2
    assert ((occlusion > 0.03) & (occlusion < 0.2)).sum() > 100


@pytest.mark.parametrize(
    "part, cause",
    [
        ({"scene": "gone.ply"}, "gone.ply"),
        ({"scale": 0}, "scale"),
        ({"colour": 1}, "colour is not a known key"),
        ({"scene": None}, "scene should be a string"),
        ({"position": [1]}, "position"),
    ],
)
def test_a_bad_part_is_named(tmp_path, part, cause):
    (tmp_path / "bad.json").write_text(json.dumps({"format_version": 1, "parts": [floor_file(tmp_path) | part]}))
    message = error_message("compose", tmp_path / "bad.json", "--output", tmp_path / "out.safetensors")
    assert "bad.json" in message
    assert "parts[0]" in message
    assert cause in message
