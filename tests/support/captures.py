"""Small captures on disk: writing them, editing them, and a baseline score for them."""

import json

import numpy as np
from scipy.spatial.transform import Rotation

from nerfstudio_relight.dataparsers.account import account_of
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.synth.layouts import WRITERS
from nerfstudio_relight.synth.stage import photograph, still_life
from tests.support.assertions import psnr


def write_capture(layout, folder, images=10):
    """Writes 24 x 24 renders of the still life in a layout, and gives each shot with its linear RGBA pixels."""
    shots = WRITERS[layout].rig(images, 24, np.random.default_rng(0))
    shapes = still_life()
    pictures = [(shot, photograph(shapes, shot.view, [shot.light], 4)) for shot in shots]
    WRITERS[layout].write(folder, iter(pictures))
    return pictures


def edit_json(path, change):
    """Rewrites a JSON file after `change` has edited its content in place."""
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def nearest_training_image_psnr(folder):
    """The mean PSNR of predicting each held-out image by the training image most like it. A model must beat this."""
    capture = read_capture(folder)
    train = [to_srgb(read_photograph(frame).linear) for frame in capture.train]
    test = [to_srgb(read_photograph(frame).linear) for frame in capture.test]
    return np.mean([max(psnr(image, other) for other in train) for image in test])


def ring_poses(count, distance=4.0):
    """Camera-to-world matrices, [count, 4, 4], that look at the origin from around and above it."""
    poses = np.tile(np.eye(4), (count, 1, 1))
    angles = [(60 + 10 * (index % 3), 360 * index / count) for index in range(count)]
    poses[:, :3, :3] = Rotation.from_euler("xz", angles, degrees=True).as_matrix()
    poses[:, :3, 3] = distance * poses[:, :3, 2]
    return poses


def write_transforms(folder, pictures, poses=None, each_frame=None, **top_level):
    """Writes sRGB pictures as 0.png, 1.png, ... and their transforms.json. `each_frame(index)` gives more fields."""
    poses = ring_poses(len(pictures)) if poses is None else poses
    frames = []
    for index, (picture, pose) in enumerate(zip(pictures, poses)):
        write_png(folder / f"{index}.png", picture)
        extra = each_frame(index) if each_frame else {}
        frames.append({"file_path": f"{index}.png", "transform_matrix": pose.tolist(), **extra})
    (folder / "transforms.json").write_text(json.dumps({**top_level, "frames": frames}))


def account(capture):
    """All that the user is told of a capture."""
    return "\n".join(account_of(capture, most_names=20))
