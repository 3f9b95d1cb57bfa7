"""Refining lights and cameras during training."""

import torch

from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.ops.records import LightTable
from tests.support.captures import edit_json
from tests.support.commands import run_relight, trainer_for


def test_refinement_moves_disturbed_lights_back(tmp_path):
    run_relight("synth", tmp_path / "capture", "--layout", "bigs", "--images", 200, "--size", 48, "--samples", 9)
    truth = torch.tensor(
        list(dict.fromkeys(frame.light.position for frame in read_capture(tmp_path / "capture").train))
    )
    for number, offset in enumerate(0.25 * torch.randn_like(truth), 1):

        def disturb(content, offset=offset):
            for frame in content["frames"]:
                frame["light"]["position"] = (torch.tensor(frame["light"]["position"]) + offset).tolist()

        edit_json(tmp_path / f"capture/olat_{number}/transforms_train.json", disturb)
    trainer = trainer_for(
        "bigs", tmp_path / "capture", tmp_path, 1200, max_primitives=2500, refine_lights=True, refine_cameras=True
    )

    def error():
        rows = trainer.pipeline.model.scene().capture_info.lights
        positions = LightTable(torch.tensor(rows)).vector
        return torch.cosine_similarity(positions, truth).clamp(max=1).acos().mean()

    before = error()
    trainer.train()
    assert error() < 0.6 * before
    assert trainer.pipeline.model.calibration.cameras.abs().max() > 0
