"""A scene file that is inconsistent or damaged is refused with its cause."""

import json

import pytest
import safetensors.torch
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.io.storage import RECORD_KEY, header_of
from tests.support.scenes import olat_scene


@pytest.mark.parametrize(
    "header_change, tensor_change, cause",
    [
        ({"format_version": 99}, {}, "Upgrade"),
        ({"format_version": "1"}, {}, 'format_version should be a whole number, not "1"'),
        ({"gain": None, "up": "z"}, {}, "up should be .*gain should be a number, not null"),
        ({"radius": -1}, {}, "radius"),
        ({"lights": [[1, 2]]}, {}, "lights"),
        ({}, {"albedo": torch.zeros(5, 3)}, "albedo"),
        ({}, {"means": torch.tensor(1.0)}, ""),
    ],
)
def test_an_inconsistent_scene_file_is_refused(tmp_path, header_change, tensor_change, cause):
    scene = olat_scene()
    header = json.dumps(json.loads(header_of(scene)) | header_change)
    safetensors.torch.save_file(scene.parameters | tensor_change, tmp_path / "bad.safetensors", {RECORD_KEY: header})
    with pytest.raises(nr.InputError, match=f"bad.safetensors.*{cause}"):
        nr.load(tmp_path / "bad.safetensors")


def test_what_is_not_a_scene_is_refused(scene_file, tmp_path):
    scene_file.write_bytes(scene_file.read_bytes()[:-100])
    for path, cause in ((scene_file, "damaged"), (tmp_path, "no checkpoint"), (tmp_path / "absent", "no such file")):
        with pytest.raises(nr.InputError, match=cause):
            nr.load(path)
