"""Training on photographs whose exposure varies."""

import shutil

import numpy as np
import pytest
import torch

from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import read_linear, write_png
from nerfstudio_relight.ops.image import to_srgb
from tests.support.commands import held_out_psnr, trainer_for


@pytest.mark.parametrize(
    "method, fixture, most_error, least_psnr", [("prtgs", "photos", 0.15, 26), ("bigs", "capture", 0.4, 24)]
)
def test_exposures_that_no_exif_gives_are_noticed_and_found(method, fixture, most_error, least_psnr, request, tmp_path):
    folder = shutil.copytree(request.getfixturevalue(fixture), tmp_path / "capture")
    frames = read_capture(folder).train
    stops = np.random.default_rng(0).permutation(np.linspace(-1, 1, len(frames)))
    for frame, stop in zip(frames, stops):
        image = read_linear(frame.image)
        exposed = to_srgb(torch.from_numpy(image.rgb) * 2**stop).numpy()
        write_png(frame.image, exposed if image.alpha is None else np.dstack([exposed, image.alpha]))

    trainer = trainer_for(method, folder, tmp_path, 300, max_primitives=900)
    trainer.train()
    found = trainer.pipeline.model.camera_response.log_gains.mean(-1).numpy() / np.log(2)
    assert np.std(found - stops) < most_error
    assert held_out_psnr(trainer) > least_psnr
