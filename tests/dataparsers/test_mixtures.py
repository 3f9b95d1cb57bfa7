"""One capture gives the same rays and linear pixels in any mixture of layout, format, orientation, colour and world."""

import json
import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.dataparsers.extent import scene_extent
from tests.support.captures import ring_poses
from tests.support.colmap import write_model
from tests.support.image_files import FORMATS, SPACES, stored_as, write_image

WIDTH = 32
HEIGHT = 24
FOCAL = 40
POSES = ring_poses(4)
LAMP = np.array([1.0, -2, 3])
PICTURES = np.kron(np.random.default_rng(0).uniform(0.1, 0.7, (4, 3, 4, 3)), np.ones((1, 8, 8, 1)))
INTRINSICS = {"fl_x": FOCAL, "fl_y": FOCAL, "cx": WIDTH / 2, "cy": HEIGHT / 2, "w": WIDTH, "h": HEIGHT}
ANGLE = {"camera_angle_x": 2 * math.atan(WIDTH / 2 / FOCAL)}
LAYOUTS = ("colmap text", "colmap binary", "nerfstudio", "blender", "lamp", "upright lamp", "nrhints", "gs3", "bigs")

encodings = st.tuples(st.sampled_from(FORMATS), st.sampled_from(list(SPACES)), st.integers(1, 8))


def write_layout(folder, layout, names, poses, lamp):
    if layout.startswith("colmap"):
        camera = ("SIMPLE_PINHOLE", 0, WIDTH, HEIGHT, (FOCAL, WIDTH / 2, HEIGHT / 2))
        write_model(folder / "sparse/0", camera, dict(zip(names, poses)), binary="binary" in layout)
        return
    light = {"light": {"position": lamp.tolist()}}
    file, top_level, in_each_frame = {
        "nerfstudio": ("transforms.json", INTRINSICS, {}),
        "blender": ("transforms_train.json", ANGLE, {}),
        "lamp": ("transforms.json", {}, INTRINSICS | light),
        "upright lamp": ("transforms.json", ANGLE | light | {"exif_orientation": "apply"}, {}),
        "nrhints": ("transforms_train.json", {"camera_intrinsics": [16, 12, FOCAL, FOCAL]}, {"pl_pos": lamp.tolist()}),
        "gs3": ("transforms_train.json", ANGLE, {"pl_pos": lamp.tolist(), "img_path": None}),
        "bigs": (
            "olat_1/transforms_train.json",
            INTRINSICS,
            {"light": {"position": (lamp * (-1, 1, -1)).tolist(), "intensity": 1}},
        ),
    }[layout]
    frames = []
    for name, pose in zip(names, poses):
        key = "img_path" if layout == "gs3" else "file_path"
        path = f"../images/{name}" if layout == "bigs" else f"images/{name}"
        frames.append({**in_each_frame, key: path, "transform_matrix": pose.tolist()})
    (folder / file).parent.mkdir(exist_ok=True)
    (folder / file).write_text(json.dumps({**top_level, "frames": frames}))


@settings(max_examples=60)
@given(
    layout=st.sampled_from(LAYOUTS),
    encodings=st.lists(encodings, min_size=4, max_size=4),
    unit=st.sampled_from([1e-3, 1, 39.37, 1000]),
    origin=st.tuples(*[st.sampled_from([0, -7, 300, 4.2e6])] * 3),
)
def test_every_mixture_reads_alike(tmp_path_factory, layout, encodings, unit, origin):
    folder = tmp_path_factory.mktemp("mixture")
    names = []
    for index, (picture, (suffix, space, orientation)) in enumerate(zip(PICTURES, encodings)):
        names.append(f"shot {index}.{suffix}")
        is_turned = layout == "upright lamp" and suffix != "exr"
        write_image(
            folder / "images" / names[-1], stored_as(picture, orientation if is_turned else 1), space, orientation
        )
    poses = POSES.copy()
    poses[:, :3, 3] = poses[:, :3, 3] * unit + origin
    write_layout(folder, layout, names, poses, LAMP * unit + origin)

    capture = read_capture(folder)

    def in_true_world(position):
        return (np.asarray(position, np.float64) + capture.origin - origin) / unit

    columns, rows = np.meshgrid(np.arange(WIDTH) + 0.5, np.arange(HEIGHT) + 0.5)
    local_rays = np.dstack([columns - WIDTH / 2, HEIGHT / 2 - rows, np.full_like(rows, -FOCAL)])
    local_rays /= np.linalg.norm(local_rays, axis=-1, keepdims=True)
    for frame, picture, pose in zip(capture.test + capture.train, PICTURES, POSES, strict=True):
        assert np.abs(read_photograph(frame).linear.numpy() - picture).max() < 0.02
        assert np.abs(frame.view().rays().numpy() - local_rays @ pose[:3, :3].T).max() < 1e-5
        assert np.abs(in_true_world(frame.view().eye) - pose[:3, 3]).max() < 1e-4
        assert frame.light is None or np.abs(in_true_world(frame.light.position) - LAMP).max() < 1e-4
    assert np.abs(in_true_world(scene_extent(capture.train).centre)).max() < 1e-3
