"""Every field that describes a camera is used, or refused by name."""

import json
import math

import numpy as np
import pytest
import scipy.io
import torch
from nerfstudio.cameras.camera_utils import radial_and_tangential_undistort
from nerfstudio.data.dataparsers.nerfstudio_dataparser import NerfstudioDataParserConfig

from nerfstudio_relight import InputError
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.configs import with_frames
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from tests.support.captures import account, edit_json, ring_poses, write_capture, write_transforms
from tests.support.image_files import stored_as, write_exr_channels, write_image

GREY = [np.full((20, 40, 3), 0.5)] * 3
ANGLE_X = 2 * math.atan(20 / 50)
ANGLE_Y = 2 * math.atan(10 / 60)


def frame_with(folder, each_frame=None, **fields):
    write_transforms(folder, GREY, each_frame=each_frame, **fields)
    return read_capture(folder).train[0]


@pytest.mark.parametrize(
    "fields",
    [
        {"fl_x": "50", "fl_y": 60, "cx": 21, "cy": 9},
        {"fx": 100, "fy": 120, "cx": 42, "cy": 18, "width": 80, "height": 40},
        {"camera_angle_x": ANGLE_X, "camera_angle_y": ANGLE_Y, "cx": 21, "cy": 9},
        {"x_fov": math.degrees(ANGLE_X), "y_fov": math.degrees(ANGLE_Y), "cx": 21, "cy": 9},
        {"focal_length": 45, "sensor_width": 36, "fl_y": 60, "cx": 21, "cy": 9},
        {"intrinsic_matrix": [[50, 0, 21], [0, 60, 9], [0, 0, 1]]},
        {"camera_intrinsics": [21, 9, 50, 60]},
    ],
)
def test_every_spelling_at_the_top_or_in_the_frame(tmp_path, fields):
    assert frame_with(tmp_path, **fields).view_numbers()[12:] == pytest.approx((50, 60, 21, 9, 40, 20))
    overriding = frame_with(tmp_path, lambda _: fields, fl_x=7, fl_y=7, cx=20, cy=10)
    assert overriding.view_numbers()[12:] == pytest.approx((50, 60, 21, 9, 40, 20))


@pytest.mark.parametrize("focal", [{"fl_x": 50}, {"camera_angle_x": ANGLE_X}])
def test_distortion_is_nerfstudios_in_either_spelling(tmp_path, focal):
    terms = {"k1": -0.3, "k2": 0.1, "k3": 0.02, "k4": 0.3, "p1": 0.01, "p2": -0.02}
    lens = frame_with(tmp_path, **focal, **terms).intrinsics.lens
    assert frame_with(tmp_path, **focal, distortion_params=[*terms.values()]).intrinsics.lens == lens
    distorted = np.array(lens.distort(np.array(0.5), np.array(-0.4)))
    theirs = radial_and_tangential_undistort(torch.tensor(distorted), torch.tensor([*terms.values()]).double())
    assert theirs.tolist() == pytest.approx([0.5, -0.4], abs=1e-5)
    assert lens.undistort(*distorted) == pytest.approx((0.5, -0.4))


def test_nerfstudios_own_parser_gives_the_same_lens_and_masks(tmp_path):
    write_png(tmp_path / "hide.png", 1 - np.eye(20, 40))
    fields = {"fl_x": 50, "fl_y": 50, "cx": 20, "cy": 10, "w": 40, "h": 20, "k1": 0.1, "fisheye_crop_radius": 15}
    ours = frame_with(tmp_path, lambda _: {"mask_path": "hide.png"}, camera_model="OPENCV_FISHEYE", **fields)
    outputs = NerfstudioDataParserConfig(data=tmp_path).setup().get_dataparser_outputs("train")
    theirs = read_photograph(with_frames(outputs).metadata["frames"][0])
    assert torch.allclose(theirs.valid, read_photograph(ours).valid, atol=0.04)
    assert theirs.valid[10, [1, 20, 38], 0].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    "fields, named",
    [
        ({"camera_angle_x": 1, "camera_model": "EQUIRECTANGULAR"}, "EQUIRECTANGULAR"),
        ({"fl_x": 50, "k5": 0.1}, "k5 is not a term"),
        ({"fl_x": 50, "dist_coeffs": [0.1, 0, 0, 0]}, "dist_coeffs"),
        ({"fl_x": 50, "rolling_shutter": [0, 0, 1, 0]}, "rolling_shutter"),
        ({"fl_x": 50, "distortion_params": [0.1, 0, 0, 0, 0]}, "k1, k2, k3, k4, p1, p2, got 5"),
        ({"fl_x": 50, "k1": 0.2, "distortion_params": [0.1, 0, 0, 0, 0, 0]}, "k1 and distortion_params"),
        ({"fl_x": 50, "fx": 60}, "fx and fl_x"),
        ({"K": [[50, 3, 20], [0, 50, 10], [0, 0, 1]]}, "skew"),
        ({"fov": 40}, "fov has no clear unit"),
        ({"camera_angle_x": 40}, "camera_angle_x should be less than 3.14"),
        ({"fl_x": 50, "cx": None}, "frames 0, 1, 2: cx .*null"),
        ({"fl_x": 100, "cx": 40, "cy": 20}, "intrinsics .* about 80 x 40"),
        ({"fl_x": 50, "light": {"position": [0, 0, 1], "colour": 1}}, "light.colour is not a known key"),
        ({"fl_x": 50, "light": {"on_camera": True}, "light_format_version": "1"}, 'whole number, not "1"'),
        ({"fl_x": 50, "light": {"on_camera": True}, "light_format_version": 2}, "Upgrade"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, fields, named):
    with pytest.raises(InputError, match=named):
        frame_with(tmp_path, **fields)


def test_every_bad_frame_is_named(tmp_path):
    changes = [{"fl_x": -1}, {}, {"transform_matrix": ring_poses(3)[1].T.tolist()}]
    with pytest.raises(InputError, match=r"frame 0: fl_x .*\n  frame 2: .*last column"):
        frame_with(tmp_path, changes.__getitem__, fl_x=50)


def test_what_is_assumed_is_said(tmp_path):
    frame_with(tmp_path, fl_x=100, w=80, h=40, camera_angle_x=1)
    told = account(read_capture(tmp_path))
    assert "for 80 x 40, and are scaled to images of 40 x 20" in told
    assert "camera_angle_x disagrees" in told
    with pytest.warns(UserWarning, match="about 56 x 28"):
        frame_with(tmp_path, fl_x=70, cx=28, cy=14)


def test_pixels_from_outside_the_photograph_are_ignored(tmp_path):
    valid = read_photograph(frame_with(tmp_path, fl_x=20, k1=0.5)).valid[10, :, 0]
    x = (np.arange(40) + 0.5 - 20) / 20
    assert valid.tolist() == (np.abs(20 * x * (1 + 0.5 * x * x)) <= 21).tolist()
    assert read_photograph(frame_with(tmp_path, fl_x=20, k1=-0.1)).valid is None


@pytest.mark.parametrize(
    "orientation, fields, is_applied",
    [
        (6, {"w": 40, "h": 20}, True),
        (6, {"w": 20, "h": 40}, False),
        (3, {}, False),
        (3, {"exif_orientation": "apply"}, True),
    ],
)
def test_exif_orientation_is_applied_only_if_the_camera_says_so(tmp_path, orientation, fields, is_applied):
    write_transforms(tmp_path, GREY[:2], fl_x=50, **fields)
    upright = np.random.default_rng(0).random((20, 40, 3))
    for name in ("0.png", "1.png"):
        write_image(tmp_path / name, stored_as(upright, orientation), orientation=orientation)
    frame = read_capture(tmp_path).train[0]
    assert np.allclose(
        read_photograph(frame).linear, upright if is_applied else stored_as(upright, orientation), atol=0.01
    )
    # Either way, the upright view sees along the rays of the upright picture.
    rays = frame.view().rays().numpy()
    assert np.allclose(
        stored_as(frame.upright_view().rays().numpy(), 1 if is_applied else orientation), rays, atol=1e-6
    )


def test_exr_alpha_is_applied_once(tmp_path):
    write_exr_channels(tmp_path / "a.exr", {**dict.fromkeys("RGB", np.full((4, 4), 0.328)), "A": np.full((4, 4), 0.5)})
    frame = frame_with(tmp_path, lambda _: {"file_path": "a.exr"}, fl_x=5)
    assert read_photograph(frame).linear.mean() == pytest.approx(0.328)


def test_gs3_uses_file_ext_and_each_frames_intrinsics(tmp_path):
    write_capture("nrhints", tmp_path, images=4)
    write_image(tmp_path / "train/r_0.exr", np.ones((24, 24, 3)))
    fields = {"file_ext": ".exr", "camera_intrinsics": [11, 14, 50, 60]}
    edit_json(tmp_path / "transforms_train.json", lambda content: content["frames"][0].update(fields))
    frame = read_capture(tmp_path, ["gs3"]).train[0]
    assert frame.image.name == "r_0.exr"
    assert frame.view_numbers()[12:16] == pytest.approx((50, 60, 11, 14))


def test_psnerfs_pixel_centres_are_whole_numbers(tmp_path):
    write_capture("psnerf", tmp_path)
    K = json.loads((tmp_path / "params.json").read_text())["K"]
    assert read_capture(tmp_path).train[0].view().cx == pytest.approx(K[0][2] + 0.5)


def test_diligent_mv_with_near_rotations_and_no_list_of_names(tmp_path):
    write_capture("diligent-mv", tmp_path)
    clean = read_capture(tmp_path)
    calibration = {
        name: value for name, value in scipy.io.loadmat(tmp_path / "Calib_Results.mat").items() if name[0] != "_"
    }
    stretch = np.eye(3) + 0.015 * np.array([[1, 0, 1], [0, -1, 1], [1, 1, 0]])
    calibration["Rc_1"] = stretch @ calibration["Rc_1"]
    scipy.io.savemat(tmp_path / "Calib_Results.mat", calibration)
    (tmp_path / "view_01/filenames.txt").unlink()
    for frame, expected in zip(read_capture(tmp_path).train, clean.train, strict=True):
        assert frame.image == expected.image
        assert frame.view_numbers() == pytest.approx(expected.view_numbers(), abs=1e-5)


def test_openillumination_is_scored_on_the_object_and_its_patterns_are_refused(tmp_path):
    write_capture("openillumination", tmp_path)
    for mask in (tmp_path / "output/com_masks").iterdir():
        write_png(tmp_path / "output/obj_masks" / mask.name, np.tri(24))
    capture = read_capture(tmp_path)
    assert read_photograph(capture.train[0]).valid is None
    assert np.array_equal(read_photograph(capture.test[0]).valid[..., 0], np.tri(24))
    (tmp_path / "Lights/000").rename(tmp_path / "Lights/013")
    with pytest.raises(InputError, match="many lamps"):
        read_capture(tmp_path)


def test_sizes_are_compared_within_every_view(tmp_path):
    pictures = [*GREY, *GREY[:1], np.ones((10, 20, 3))]
    write_transforms(tmp_path, pictures, ring_poses(2)[[0, 0, 1, 1, 1]], camera_angle_x=1)
    with pytest.raises(InputError, match=r"4\.png: is \(20, 10\)"):
        read_capture(tmp_path)
