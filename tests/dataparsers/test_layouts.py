"""Every layout gives back the cameras, lights and pixels that were written."""

import json
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest
import torch
from nerfstudio.data.dataparsers.blender_dataparser import BlenderDataParserConfig
from scipy.spatial.transform import Rotation

from nerfstudio_relight import InputError
from nerfstudio_relight.dataparsers.capture import read_photograph, with_validation_split
from nerfstudio_relight.dataparsers.configs import NrHintsDataParserConfig, OlatDataParserConfig, with_frames
from nerfstudio_relight.dataparsers.detection import LAYOUTS, detect_layout, read_capture
from nerfstudio_relight.files.images import write_exr
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import light_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import material, photograph
from tests.support.assertions import assert_near
from tests.support.captures import edit_json, write_capture


@pytest.mark.parametrize("layout", WRITERS)
def test_round_trip(layout, tmp_path):
    pictures = write_capture(layout, tmp_path)
    assert detect_layout(tmp_path, list(LAYOUTS)) == layout.replace("flash", "lamp")
    capture = read_capture(tmp_path)
    pictures = sorted(pictures, key=lambda picture: picture[0].held_out)
    assert len(capture.test) == sum(shot.held_out for shot, _ in pictures) > 0
    gains = []
    for frame, (shot, pixels) in zip(capture.train + capture.test, pictures, strict=True):
        assert frame.view_numbers() == pytest.approx(shot.view.numbers(), abs=1e-4, rel=1e-5)
        read = read_photograph(frame).linear
        truth = torch.from_numpy(pixels[..., :3])
        unclipped = (truth < 0.9 * torch.from_numpy(pixels[..., 3:])).all(-1) & (read > 0).any(-1)
        gain = (read[unclipped].sum() / truth[unclipped].sum()).item()
        assert unclipped.float().mean() > 0.05
        assert (to_srgb(read / gain) - to_srgb(truth))[unclipped].abs().max() < 0.02
        if frame.light is None:
            gains.append(gain)
            continue
        read_light = light_table([frame.light])
        true_light = light_table([shot.light])
        assert_near(read_light.vector, true_light.vector)
        assert torch.equal(read_light.is_point, true_light.is_point)
        _, read_irradiance = read_light.seen_from(torch.zeros(3))
        _, true_irradiance = true_light.seen_from(torch.zeros(3))
        gains.append(float(gain / read_irradiance.mean() * true_irradiance.mean()))
    assert max(gains) == pytest.approx(min(gains), rel=0.02)  # a layout may have its own unit of light


def test_synthetic_photographs_follow_the_conventions(tmp_path):
    """A small matt ball appears where the parsed camera puts it, as bright as the parsed light makes it."""
    write_capture("bigs", tmp_path)
    frame = read_capture(tmp_path).train[0]
    centre = torch.tensor([0.3, -0.4, 0.2])
    view = frame.view().resized(96, 96)
    ball = {"type": "sphere", "center": centre.tolist(), "radius": 0.1, "bsdf": material((1, 1, 1), 1.0)}
    coverage = photograph({"ball": ball}, view, [frame.light], 16)[..., 3]
    rows, columns = np.indices(coverage.shape) + 0.5
    found = [(columns * coverage).sum() / coverage.sum(), (rows * coverage).sum() / coverage.sum()]
    assert found == pytest.approx(view.to_pixels(centre[None])[0][0].tolist(), abs=0.2)


def test_bigs_lights_have_x_and_z_negated(tmp_path):
    write_capture("bigs", tmp_path)
    x, y, z = json.loads((tmp_path / "olat_1/transforms_train.json").read_text())["frames"][0]["light"]["position"]
    assert read_capture(tmp_path).train[0].light.position == (-x, y, -z)


def test_nrhints_prefers_intrinsics_and_gs3_the_angle(tmp_path):
    (shot, _), *_ = write_capture("nrhints", tmp_path)
    edit_json(tmp_path / "transforms_train.json", lambda content: content.update(camera_intrinsics=[11, 13, 50, 60]))
    assert read_capture(tmp_path, ["nrhints"]).train[0].view_numbers()[12:16] == pytest.approx((50, 60, 11, 13))
    assert read_capture(tmp_path, ["gs3"]).train[0].view_numbers()[12] == pytest.approx(shot.view.fx)


def test_gs3_optimized_poses_replace_the_matrix(tmp_path):
    (_, _), (other, _), *_ = write_capture("gs3", tmp_path)
    to_camera = other.view.viewmat()
    fields = {"R_opt": to_camera[:3, :3].T.tolist(), "T_opt": to_camera[:3, 3].tolist()}
    edit_json(tmp_path / "transforms_train.json", lambda content: content["frames"][0].update(fields))
    assert read_capture(tmp_path).train[0].view_numbers() == pytest.approx(other.view.numbers(), abs=1e-4)


def test_colmap_and_nerfstudio_agree_with_nerfstudios_own_parser(tmp_path):
    shots = [shot for shot, _ in write_capture("nerfstudio", tmp_path / "blender") if not shot.held_out]
    shutil.copytree(tmp_path / "blender/train", tmp_path / "colmap/images")
    model = tmp_path / "colmap/sparse/0"
    model.mkdir(parents=True)
    (model / "cameras.txt").write_text("1 OPENCV 24 24 45 46 12.5 11 0.1 -0.02 0.003 0.004\n")
    (model / "points3D.txt").write_text("1 0.1 0.2 0.3 255 0 0 0.5 1 0\n")
    rows = []
    for index, to_camera in enumerate(shot.view.viewmat() for shot in shots):
        x, y, z, w = Rotation.from_matrix(to_camera[:3, :3]).as_quat()
        rows += [" ".join(map(str, [index + 1, w, x, y, z, *to_camera[:3, 3].tolist(), 1, f"{index:04}.png"])), "1 1 1"]
    (model / "images.txt").write_text("\n".join(rows) + "\n")
    capture = read_capture(tmp_path / "colmap")
    assert capture.points.tolist() == [[0.1, 0.2, 0.3]]
    assert len(capture.test) == 2
    assert capture.train[0].view_numbers() == pytest.approx(
        (*shots[1].view.numbers()[:12], 45, 46, 12.5, 11, 24, 24), abs=1e-4
    )
    assert capture.train[0].intrinsics.lens.values == (0.1, -0.02, 0, 0, 0.003, 0.004)

    theirs = with_frames(BlenderDataParserConfig(data=tmp_path / "blender").setup().get_dataparser_outputs("train"))
    for their, our in zip(theirs.metadata["frames"], read_capture(tmp_path / "blender").train, strict=True):
        assert their.view_numbers() == pytest.approx(our.view_numbers(), abs=1e-4)


def test_lens_distortion_is_taken_out(tmp_path):
    K = np.array([[90, 0, 49.5], [0, 90, 39.5], [0, 0, 1]])
    lens = {"k1": -0.4, "k2": 0.1, "p1": 0.02, "p2": -0.01}
    point = np.array([[0.4, 0.3, 1.0]])
    projected, _ = cv2.projectPoints(point, np.zeros(3), np.zeros(3), K, np.array([*lens.values()]))
    seen = projected[0, 0]
    rows, columns = np.indices((80, 100))
    np.save(tmp_path / "dot.npy", np.exp(-((columns - seen[0]) ** 2 + (rows - seen[1]) ** 2) / 4))
    frames = [{"file_path": "dot.npy", "transform_matrix": np.eye(4).tolist()}] * 2
    (tmp_path / "transforms.json").write_text(json.dumps({"fl_x": 90, **lens, "frames": frames}))
    dot = read_photograph(read_capture(tmp_path).train[0]).linear[..., 0].numpy()
    assert [(columns * dot).sum() / dot.sum(), (rows * dot).sum() / dot.sum()] == pytest.approx([85.5, 66.5], abs=0.2)


def test_stanford_orb_relighting_pairs(tmp_path):
    for name in ("cup_scene001", "cup_scene002"):
        *_, (shot, _) = write_capture("orb", tmp_path / "blender_HDR" / name)
    novel = json.loads((tmp_path / "blender_HDR/cup_scene002/transforms_test.json").read_text())
    novel["frames"][0]["scene_name"] = "cup_scene002"
    (tmp_path / "blender_HDR/cup_scene001/transforms_novel.json").write_text(json.dumps(novel))
    write_exr(tmp_path / "ground_truth/cup_scene002/env_map/0010.exr", np.ones((4, 8, 3)))
    (relit,) = read_capture(tmp_path / "blender_HDR/cup_scene001").relit
    assert relit.frame.image.parts[-3] == "cup_scene002"
    assert relit.frame.mask.is_file()
    right, up, back = shot.view.camera_to_world[:, :3].T
    assert_near(torch.tensor(relit.map_to_world).view(3, 3).T, torch.stack([-back, -right, up]))


def test_sixteen_bits_survive(tmp_path):
    write_capture("diligent", tmp_path)
    (tmp_path / "mask.png").unlink()
    cv2.imwrite(str(tmp_path / "002.png"), (30000 + np.arange(24 * 24 * 3)).astype(np.uint16).reshape(24, 24, 3))
    assert len(read_photograph(read_capture(tmp_path).train[0]).linear.unique()) == 24 * 24 * 3


def test_an_unknown_folder_lists_what_was_looked_for(tmp_path):
    with pytest.raises(InputError) as error:
        OlatDataParserConfig(data=tmp_path).setup().get_dataparser_outputs()
    assert all(
        word in str(error.value) for word in (str(tmp_path), "olat_<n>", "pl_pos", "light_directions.txt", ".lp")
    )
    write_capture("rti", tmp_path)
    with pytest.raises(InputError, match="pl_pos"):
        NrHintsDataParserConfig(data=tmp_path).setup().get_dataparser_outputs()


def test_missing_images_are_counted_and_do_not_shift_the_split(tmp_path):
    write_capture("rti", tmp_path)
    for name in ("002.png", "003.png"):
        (tmp_path / name).unlink()
    with pytest.warns(UserWarning, match="2 listed images are missing"):
        assert [frame.image.name for frame in read_capture(tmp_path).test] == ["000.png", "008.png"]


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda frame: frame.pop("transform_matrix"), "transform_matrix"),
        (lambda frame: frame.update(pl_pos=[0, 1]), "pl_pos"),
        (lambda frame: frame.update(transform_matrix=[[1] * 4] * 4), "rotation"),
        (lambda frame: frame.update(pl_intensity=[0, 0, 0]), "fixed light"),
    ],
)
def test_a_bad_frame_is_named(tmp_path, change, cause):
    write_capture("nrhints", tmp_path)
    edit_json(tmp_path / "transforms_train.json", lambda content: change(content["frames"][3]))
    with pytest.raises(InputError, match=f"transforms_train.json, frame 3.*{cause}"):
        read_capture(tmp_path)


def test_validation_lights_come_from_the_training_split_alone(tmp_path):
    write_capture("bigs", tmp_path, images=30)
    capture = read_capture(tmp_path)
    split = with_validation_split(capture)
    assert split.test
    assert set(split.train + split.test) == set(capture.train)
    assert not {frame.light for frame in split.train} & {frame.light for frame in split.test}


def test_large_photographs_are_downscaled_with_their_cameras(tmp_path):
    (shot, _), *_ = write_capture("nrhints", tmp_path)
    outputs = OlatDataParserConfig(data=tmp_path, max_image_side=12).setup().get_dataparser_outputs()
    assert View.of(outputs.cameras[0]).numbers() == pytest.approx(shot.view.resized(12, 12).numbers(), abs=1e-4)
    assert read_photograph(outputs.metadata["frames"][0]).linear.shape == (12, 12, 3)


@pytest.mark.parametrize(
    "name, counts",
    [
        ("spot-olat", (800, 58)),
        ("bob-olat", (400, 40)),
        ("diligent-cat", (84, 12)),
        ("rti-shell", (42, 6)),
        ("lego", (100, 25)),
        ("spot-sunset", (100, 12)),
    ],
)
def test_real_captures(shared_data, name, counts):
    capture = read_capture(shared_data / name)
    assert (len(capture.train), len(capture.test)) == counts


def test_dataparser_entry_points_import_nothing_heavy():
    heavy = "mitsuba", "nerfstudio.engine.trainer", "nerfstudio.data.datamanagers.base_datamanager"
    check = f"import sys, nerfstudio_relight.dataparsers.configs; sys.exit(any(m in sys.modules for m in {heavy}))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_capture_can_be_moved(tmp_path):
    write_capture("bigs", tmp_path / "here")
    shutil.move(tmp_path / "here", tmp_path / "there and back")
    assert read_photograph(read_capture(tmp_path / "there and back").train[0]).linear.max() > 0
