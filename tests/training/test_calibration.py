"""Refining lights and cameras during training."""

import shutil

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import normalize

from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.training.calibration import Calibration
from tests.support.captures import edit_json
from tests.support.commands import held_out_psnr, run_relight, trainer_for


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


def test_refinement_wins_back_half_of_what_turned_cameras_lose(capture, tmp_path):
    def turn(content):
        for frame in content["frames"]:
            pose = np.array(frame["transform_matrix"])
            axis = np.append(normalize(torch.randn(2), dim=0).numpy(), 0)
            # One pixel at this size, as 0.3 degrees is at 120 pixels a side.
            pose[:3, :3] = pose[:3, :3] @ Rotation.from_rotvec(0.55 * axis, degrees=True).as_matrix()
            frame["transform_matrix"] = pose.tolist()

    def score(data, name, refine):
        torch.manual_seed(0)
        trainer = trainer_for("bigs", data, tmp_path / name, 700, max_primitives=2000, refine_cameras=refine)
        trainer.train()
        return held_out_psnr(trainer)

    turned = shutil.copytree(capture, tmp_path / "turned")
    edit_json(turned / "transforms_train.json", turn)
    exact = score(capture, "exact", refine=False)
    disturbed = score(turned, "disturbed", refine=False)
    assert exact - disturbed > 1
    assert score(turned, "refined", refine=True) > (exact + disturbed) / 2


def test_corrections_cannot_move_or_scale_the_world(capture):
    frames = read_capture(capture).train
    calibration = Calibration(frames)
    eyes = torch.tensor(list({frame.camera_to_world: frame.camera_position() for frame in frames}.values()))
    calibration.cameras.data[:, :3] = 0.1 * eyes + torch.tensor([0.3, 0, -0.2])
    for index in (0, len(frames) - 1):
        view = frames[index].view()
        assert torch.allclose(calibration.view_of(index, view, torch.zeros(3), 1.0).eye, view.eye, atol=1e-4)
