"""Where the scene is found does not depend on the origin or the units."""

import numpy as np
import pytest

from nerfstudio_relight.checking.conventions import camera_fault
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.dataparsers.extent import scene_extent
from tests.support.captures import write_transforms
from tests.support.image_files import encode_srgb

WORLDS = [(1, (0, 0, 0)), (1, (0, 0, -4)), (1000, (300, 0, 9000)), (0.01, (5e5, 4e6, 100))]
COLUMNS, ROWS = np.meshgrid(np.arange(32) + 0.5, np.arange(32) + 0.5)
OFFSETS = np.dstack([COLUMNS - 16, 16 - ROWS, np.full((32, 32), -56)]) / 56  # each pixel's point at depth 1


def found_centre(folder, unit, origin):
    """The scene's centre and radius, taken back to the world in which the test describes it."""
    capture = read_capture(folder)
    extent = scene_extent(capture.train)
    return (extent.centre.double().numpy() + capture.origin - origin) / unit, extent.radius / unit


@pytest.mark.parametrize("has_points", [False, True])
@pytest.mark.parametrize("toe_out", [0, 0.15])
def test_cameras_that_face_a_wall_side_by_side(tmp_path, has_points, toe_out):
    """The wall is the plane z = 0. The cameras' axes are parallel, or else meet behind them."""
    eyes = np.array([(x, y, 4) for x in np.linspace(-0.6, 0.6, 4) for y in (-0.4, 0, 0.4)])
    poses = np.tile(np.eye(4), (len(eyes), 1, 1))
    pictures = []
    for pose, eye in zip(poses, eyes):
        angle = -toe_out * eye[0]
        pose[::2, ::2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        rays = OFFSETS @ pose[:3, :3].T
        x, y, _ = np.moveaxis(eye - rays * 4 / rays[..., 2:], -1, 0)
        pictures.append(0.5 + 0.2 * np.sin(3 * x + y * y) + 0.2 * np.sin(4 * y + 2 * np.cos(2 * x)))
    results = []
    for unit, origin in WORLDS:
        poses[:, :3, 3] = eyes * unit + origin
        points = np.random.default_rng(0).uniform(-1, 1, (100, 3)) * (1, 1, 0) * unit + origin
        header = "ply\nformat binary_little_endian 1.0\nelement vertex 100\n"
        header += "".join(f"property double {axis}\n" for axis in "xyz") + "end_header\n"
        (tmp_path / "points.ply").write_bytes(header.encode() + points.tobytes())
        write_transforms(tmp_path, pictures, poses, fl_x=56, ply_file_path="points.ply" if has_points else None)
        centre, radius = found_centre(tmp_path, unit, origin)
        assert abs(centre[2]) < (0.05 if has_points else 0.3)
        results.append([*centre, radius])
        if has_points or not toe_out:
            assert camera_fault(read_capture(tmp_path).train) is None
    assert np.ptp(results, axis=0).max() < 1e-3


def test_one_view_under_near_lamps(tmp_path):
    """The shading of a matt plane at z = 0 says how far away it is."""
    lamps = np.random.default_rng(0).uniform((-2, -2, 1), (2, 2, 3), (16, 3))
    to_lamps = lamps[:, None, None] - ((0, 0, 4) + 4 * OFFSETS)
    pictures = encode_srgb(0.8 * to_lamps[..., 2] / np.linalg.norm(to_lamps, axis=-1) ** 3)
    for unit, origin in WORLDS:
        poses = np.tile(np.eye(4), (16, 1, 1))
        poses[:, :3, 3] = np.array([0, 0, 4]) * unit + origin
        lights = [{"light": {"position": (lamp * unit + origin).tolist()}} for lamp in lamps]
        write_transforms(tmp_path, pictures, poses, lights.__getitem__, fl_x=56)
        centre, _ = found_centre(tmp_path, unit, origin)
        assert np.abs(centre).max() < 0.05
