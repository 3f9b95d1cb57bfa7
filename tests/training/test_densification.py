"""Densification within a budget of splats."""

import shutil

from tests.support.captures import edit_json
from tests.support.commands import trainer_for


def test_densification_goes_on_with_thousands_of_images(capture, tmp_path):
    shutil.copytree(capture, tmp_path / "capture")
    edit_json(tmp_path / "capture/transforms_train.json", lambda content: content.update(frames=content["frames"] * 60))
    trainer = trainer_for("bigs", tmp_path / "capture", tmp_path, 150, max_primitives=1500)
    before = trainer.pipeline.model.num_points
    trainer.train()
    assert 2 * before < trainer.pipeline.model.num_points <= 1500
