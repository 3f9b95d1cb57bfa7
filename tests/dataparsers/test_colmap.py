"""COLMAP's models, as COLMAP leaves them."""

import numpy as np
import pytest
import torch

from nerfstudio_relight import InputError
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.configs import PhotoDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.training.framing import capture_info_of
from tests.support.captures import account, ring_poses
from tests.support.colmap import write_model
from tests.support.image_files import write_image

PINHOLE = ("PINHOLE", 1, 64, 48, (50, 50, 32, 24))
TERMS = (0.2, 0.1, -0.03, 0.02, 0.04, -0.05, 0.06, 0.01, -0.02, 0.03, 0.05, -0.04)
# Each model's number, its counts of focal lengths and of TERMS, and the pixel at which pycolmap 4.2.1 sees the point
# (0.5, -0.3, 1).
MODELS = {
    "SIMPLE_PINHOLE": (0, 1, 0, (52.5000, 11.0000)),
    "PINHOLE": (1, 2, 0, (52.5000, 10.4000)),
    "SIMPLE_RADIAL": (2, 1, 1, (53.8600, 10.1840)),
    "RADIAL": (3, 1, 2, (54.0912, 10.0453)),
    "OPENCV": (4, 2, 4, (55.1232, 8.4903)),
    "OPENCV_FISHEYE": (5, 2, 4, (51.7469, 10.8744)),
    "FULL_OPENCV": (6, 2, 8, (55.3658, 8.3375)),
    "FOV": (7, 2, 1, (52.4761, 10.4151)),
    "SIMPLE_RADIAL_FISHEYE": (8, 1, 1, (51.6159, 11.5305)),
    "RADIAL_FISHEYE": (9, 1, 2, (51.7565, 11.4461)),
    "THIN_PRISM_FISHEYE": (10, 2, 8, (53.2814, 10.2354)),
    "RAD_TAN_THIN_PRISM_FISHEYE": (11, 2, 12, (53.3708, 10.8707)),
    "SIMPLE_DIVISION": (12, 1, 1, (54.0839, 10.0496)),
    "DIVISION": (13, 2, 1, (54.0839, 9.4021)),
    "SIMPLE_FISHEYE": (14, 1, 0, (50.6067, 12.1360)),
    "FISHEYE": (15, 2, 0, (50.6067, 11.5928)),
    "EUCM": (16, 2, 2, (52.4328, 10.4423)),
}


def write_photographs(folder, names):
    for name in names:
        write_png(folder / "images" / name, np.full((48, 64, 3), 0.5))
    return dict(zip(names, ring_poses(len(names))))


@pytest.mark.parametrize("model", MODELS)
def test_every_camera_model_is_undistorted(tmp_path, model):
    number, focal_count, term_count, (x, y) = MODELS[model]
    columns, rows = np.meshgrid(np.arange(64) + 0.5, np.arange(48) + 0.5)
    spot = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 2)
    poses = dict(zip(["a.exr", "b.exr"], ring_poses(2)))
    for name in poses:
        write_image(tmp_path / "images" / name, spot[..., None].repeat(3, -1))
    parameters = (*(40, 42)[:focal_count], 32.5, 23, *TERMS[:term_count])
    write_model(tmp_path / "sparse/0", (model, number, 64, 48, parameters), poses, binary=number % 2)
    frame = read_capture(tmp_path).train[0]
    fx, fy, cx, cy = frame.intrinsics.in_pixels(64, 48)
    distorted_x, distorted_y = frame.intrinsics.lens.distort(np.array(0.5), np.array(-0.3))
    assert (fx * distorted_x + cx, fy * distorted_y + cy) == pytest.approx((x, y), abs=1e-3)
    weights = read_photograph(frame).linear[..., 0].numpy()
    found = [np.average(columns, weights=weights), np.average(rows, weights=weights)]
    assert found == pytest.approx([cx + 0.5 * fx, cy - 0.3 * fy], abs=0.1)


@pytest.mark.parametrize("binary", [False, True])
def test_names_with_spaces_accents_and_folders(tmp_path, binary):
    poses = write_photographs(tmp_path, ["1 2 3.png", "left/vue é.png", "shot (1).png"])
    write_model(tmp_path / "sparse/0", PINHOLE, poses, points=[(1, 2, 3)], binary=binary)
    capture = read_capture(tmp_path)
    assert capture.points.tolist() == [[1, 2, 3]]
    for frame, (name, pose) in zip(capture.test + capture.train, poses.items(), strict=True):
        assert frame.image == tmp_path / "images" / name
        assert frame.camera_to_world == pytest.approx(pose[:3].flatten())


def test_the_largest_model_is_used_and_the_rest_is_counted(tmp_path):
    poses = list(write_photographs(tmp_path, [f"{index}.png" for index in range(7)]).items())
    write_model(tmp_path / "sparse/0", PINHOLE, dict(poses[:2]))
    write_model(tmp_path / "sparse/1", PINHOLE, dict(poses[2:]))
    write_png(tmp_path / "masks/0.png.png", np.ones((48, 64)))
    config = PhotoDataParserConfig(data=tmp_path)
    told = account(config.read())
    assert "sparse/1, with 5 images" in told
    assert "(2), since the model has no camera for them: images/0.png, images/1.png" in told
    assert "(1), as masks that no photograph in use has: masks/0.png.png" in told

    assert [frame.image.name for frame in read_capture(tmp_path / "sparse/0").train] == ["1.png"]
    del config.masks  # as in the config.yml of a run that was trained on the first model
    assert [frame.image.name for frame in config.read().train] == ["1.png"]


def test_portrait_photographs_say_which_way_is_up(tmp_path):
    upright = ring_poses(6)
    right, up, back, eye = upright.transpose(2, 0, 1)
    poses = dict(zip("abcdef", np.stack([-up, right, back, eye], -1)))  # the sensor's left edge is at the top
    for name in poses:
        write_image(tmp_path / f"images/{name}.jpg", np.ones((48, 64, 3)), orientation=6)
    write_model(tmp_path / "sparse", PINHOLE, {f"{name}.jpg": pose for name, pose in poses.items()})
    info = capture_info_of(read_capture(tmp_path).train, torch.zeros(3), 1.0)
    assert info.up == "+z"
    assert (info.home_view().width, info.home_view().height) == (48, 64)


def test_bad_rows_and_panoramas_are_named(tmp_path):
    poses = write_photographs(tmp_path, ["a.png", "b.png"])
    write_model(tmp_path / "sparse/0", ("EQUIRECTANGULAR", 17, 64, 48, (64, 48)), poses)
    with pytest.raises(InputError, match=r"images a\.png, b\.png: camera_model EQUIRECTANGULAR"):
        read_capture(tmp_path)
    (tmp_path / "sparse/0/cameras.txt").write_text("1 PINHOLE 64 48 50 50 32\n2 PINHOLE 64 48 50 nan 32 24\n")
    with pytest.raises(InputError, match=r"cameras\.txt, line 1: .*\n  line 2: "):
        read_capture(tmp_path)
