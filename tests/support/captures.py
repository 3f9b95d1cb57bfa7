"""Small captures on disk: writing them, editing them, and a baseline score for them."""

import json

import numpy as np

from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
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
