"""`ns-train prtgs`, and the commands that import, compose and export its scenes."""

import json
import shutil

import numpy as np
import plyfile
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.reference.projection import rotation_matrices
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats, splat_columns
from nerfstudio_relight.scenes.splats.geometry import placed
from tests.commands import held_out_psnr, refusal, relight, stock, trainer_for
from tests.made import FLOOR, ball_over_plate, prt_scene
from tests.twins import assert_near


def test_ns_eval_scores_relighting_albedo_and_normals(prtgs_run, tmp_path):
    stock("eval", "--load-config", prtgs_run / "config.yml", cwd=tmp_path)
    results = json.loads((tmp_path / "output.json").read_text())["results"]
    assert results["psnr"] > 27 and results["relight_psnr"] > 22.5 and results["albedo_psnr"] > 19, results
    assert results["normal_error_deg"] < 18, results


def test_the_recovered_light_has_its_sun_in_the_right_place(prtgs_run, tmp_path):
    relight("export", prtgs_run, "--output", tmp_path / "light.exr")
    across = [
        light.radiance[: len(light.radiance) // 2].sum((0, 2))
        for light in (nr.EnvironmentLight.from_file(tmp_path / "light.exr"), nr.EnvironmentLight.built_in("dusk"))
    ]
    assert abs(across[0].argmax() / len(across[0]) - across[1].argmax() / len(across[1])) < 0.06


def test_a_ply_carries_materials_and_can_start_another_run(prtgs_run, photos, tmp_path):
    relight("export", prtgs_run, "--output", tmp_path / "splats.ply")
    vertices, scene = plyfile.PlyData.read(tmp_path / "splats.ply")["vertex"], nr.load(prtgs_run)
    stored = np.stack(
        [vertices[name] for name in ("nx", "ny", "nz", "albedo_0", "albedo_1", "albedo_2", "roughness", "metallic")], -1
    )
    assert_near(torch.from_numpy(stored), torch.cat(scene.surface[1:], -1))
    trainer = trainer_for("prtgs", photos, tmp_path, 150, start_from=tmp_path / "splats.ply", geometry_share=0.0)
    trainer.train()
    assert held_out_psnr(trainer) > 24


@pytest.mark.parametrize("grey, least", [(0, 22), (0.15, 18)])
def test_photographs_without_masks(photos, tmp_path, grey, least):
    shutil.copytree(photos, tmp_path / "capture")
    for frame in (capture := read_capture(tmp_path / "capture")).train + capture.test:
        photograph = read_photograph(frame)
        write_png(frame.image, to_srgb(photograph.linear + grey * (1 - photograph.coverage)).numpy())
    trainer = trainer_for(
        "prtgs", tmp_path / "capture", tmp_path, 400, max_primitives=2000, crop_box=(-1, -1, -1, 1, 1, 0)
    )
    trainer.train()
    scene = nr.load(trainer.base_dir)
    assert held_out_psnr(trainer) > least
    assert not scene.parameters["blocks"][scene.positions()[:, 2] > 0].any() and scene.parameters["blocks"].any()


def plain_ply(path):
    scene = prt_scene(*ball_over_plate())
    geometry = {name: values for name, values in scene.parameters.items() if name != "normals"}
    write_vertices(
        path, splat_columns(geometry, torch.tensor([[0.3, 0.0, -0.3]]).expand(len(scene.positions()), 1, 3) / Y0)
    )
    with path.open("ab") as file:
        file.write(b"trailing bytes")
    return scene


def test_import_finds_normals_and_says_what_it_assumed(tmp_path, capsys):
    truth = plain_ply(tmp_path / "plain.ply")
    relight("import", tmp_path / "plain.ply", "--output", tmp_path / "scene.safetensors", "--roughness", 0.4)
    scene, on_ball = nr.load(tmp_path / "scene.safetensors"), truth.positions()[:, 2] > FLOOR
    assert "assumed" in capsys.readouterr().out
    assert (scene.surface.normals * truth.surface.normals).sum(-1)[on_ball].quantile(0.05) > 0.9
    assert (scene.surface.normals[~on_ball, 2] > 0.9).float().mean() > 0.9
    assert to_srgb(scene.surface.albedo[0]).tolist() == pytest.approx([0.8, 0.5, 0.2], abs=1e-3)


def test_a_splatfacto_run_comes_back_in_the_captures_frame(tmp_path):
    truth = prt_scene(*ball_over_plate()).parameters
    turn, shift = rotation_matrices(torch.randn(1, 4))[0], torch.tensor([0.3, -2, 1])
    moved = placed(truth, turn, 0.25 * shift, 0.25) | {
        "features_dc": 0 * truth["means"],
        "features_rest": torch.zeros(len(truth["means"]), 15, 3),
    }
    (tmp_path / "nerfstudio_models").mkdir()
    state = {f"_model.gauss_params.{name}": values.contiguous() for name, values in moved.items()}
    torch.save(
        {"pipeline": state, "schedulers": {"means": np.float64(1)}}, tmp_path / "nerfstudio_models/step-000000009.ckpt"
    )
    (tmp_path / "dataparser_transforms.json").write_text(
        json.dumps({"transform": torch.cat([turn, shift[:, None]], 1).tolist(), "scale": 0.25})
    )
    read = read_plain_splats(tmp_path)
    assert_near(read["means"], truth["means"])
    assert_near(
        rotation_matrices(read["quats"]) * read["scales"].exp()[:, None],
        rotation_matrices(truth["quats"]) * truth["scales"].exp()[:, None],
    )


def test_a_compressed_ply_unpacks(tmp_path):
    ranges = {
        "x": (0, 2047),
        "y": (0, 1023),
        "z": (-2047, 0),
        "scale_x": (-4, -2),
        "scale_y": (-4, -2),
        "scale_z": (-4, -2),
    }
    chunk = np.array(
        [tuple(np.ravel(list(ranges.values())))], [(f"{end}_{name}", "f4") for name in ranges for end in ("min", "max")]
    )
    row = 5 << 21 | 6 << 11 | 7, 2 << 30 | 873 << 20 | 511 << 10 | 512, 2047 << 21 | 2047, 255 << 24 | 51
    vertex = np.array([row], [(f"packed_{name}", "u4") for name in ("position", "rotation", "scale", "color")])
    plyfile.PlyData([plyfile.PlyElement.describe(chunk, "chunk"), plyfile.PlyElement.describe(vertex, "vertex")]).write(
        tmp_path / "a.ply"
    )
    read = {name: values[0].tolist() for name, values in read_plain_splats(tmp_path / "a.ply").items()}
    assert read["means"] == pytest.approx([5, 6, -2040], abs=1e-3) and read["scales"] == [-2, -4, -2]
    assert read["quats"] == pytest.approx([0.5, 0, 0.866, 0], abs=2e-3) and read["colours"] == [1, 0, 0]
    assert read["opacities"] == pytest.approx([np.log(0.25)], abs=1e-4)


def compose(folder, *parts):
    (folder / "both.json").write_text(json.dumps({"format_version": 1, "parts": parts}))
    relight("compose", folder / "both.json", "--output", folder / "both.safetensors")
    return nr.load(folder / "both.safetensors")


def floor_file(folder, half_side=1.0):
    grid = torch.cartesian_prod(*[torch.linspace(-half_side, half_side, 61)] * 2, torch.zeros(1))
    nr.save_scene(
        prt_scene(grid, torch.tensor([0.0, 0, 1]).expand_as(grid), size=0.025 * half_side), folder / "floor.safetensors"
    )
    return {"scene": "floor.safetensors"}


def test_composed_scenes_shadow_and_tint_each_other(tmp_path):
    floor, sky = floor_file(tmp_path), nr.EnvironmentLight.built_in("overcast")
    wall = floor | {"position": [-0.5, 0, 0.4], "rotation_deg": [0, 90, 0], "scale": 0.4, "albedo": [0.9, 0.02, 0.02]}
    both = compose(tmp_path, floor, wall)
    beside_wall = (both.positions()[: 61**2] - torch.tensor([-0.35, 0, 0])).norm(dim=-1).argmin()
    alone, together = (
        scene.primitive_radiance(torch.tensor([3.0, 0, 3]), [sky])[beside_wall]
        for scene in (compose(tmp_path, floor), both)
    )
    assert together[1] < 0.8 * alone[1] and together[0] / together[1] > 1.1 * alone[0] / alone[1]


def test_the_guitar_imports_and_casts_a_soft_shadow(shared_data, tmp_path):
    guitar = {"scene": str(shared_data / "splats/guitar.compressed.ply"), "rotation_deg": [-90, 0, 0]}
    means = read_plain_splats(shared_data / "splats/guitar.compressed.ply")["means"]
    low, high = means.quantile(torch.tensor([0.01, 0.99]), 0)
    place = [float(low[0] + high[0]) / 2, float(low[2] + high[2]) / 2, -float(high[1])]
    both = compose(tmp_path, floor_file(tmp_path, float((high - low).max()) / 2) | {"position": place}, guitar)
    occlusion = both.with_transfer(directions=64).transfer().occlusion[: 61**2]
    assert len(means) == 90_854 and occlusion.max() > 0.2 and ((occlusion > 0.03) & (occlusion < 0.2)).sum() > 100


@pytest.mark.parametrize(
    "part, cause",
    [
        ({"scene": "gone.ply"}, "gone.ply"),
        ({"scale": 0}, "scale"),
        ({"colour": 1}, "colour"),
        ({"position": [1]}, "position"),
    ],
)
def test_a_bad_part_is_named(tmp_path, part, cause):
    (tmp_path / "bad.json").write_text(json.dumps({"format_version": 1, "parts": [floor_file(tmp_path) | part]}))
    message = refusal("compose", tmp_path / "bad.json", "--output", tmp_path / "out.safetensors")
    assert "bad.json, part 0" in message and cause in message
