"""Captures as people save them read as clean ones do, or give a message."""

import json
import unicodedata

import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import read_mask, write_exr, write_png
from tests.support.captures import edit_json, write_capture

NAMES = ["a.png", "vue é 2.png", "3 4 5.png"]
DIRECTIONS = [(0.5, -0.25, 0.75), (-0.125, 1.0, 0.5), (1.0, 0.0, -0.015625)]
ROWS = [f"{name} {x} {y} {z}" for name, (x, y, z) in zip(NAMES, DIRECTIONS)]
CLEAN = "\n".join(["3", *ROWS])


def joined(separator, decimal=".", name=str):
    rows = (
        separator.join([name(each), *(str(v).replace(".", decimal) for v in xyz)])
        for each, xyz in zip(NAMES, DIRECTIONS)
    )
    return "\n".join(["3", *rows]).encode()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("\n\n" + CLEAN.replace("\n", "\n \n") + "\n\x1a").encode(),
        unicodedata.normalize("NFD", CLEAN).encode(),
        joined("\t"),
        joined("\t", ","),
        joined(";", ","),
        joined(","),
        joined(" ", name=lambda name: f"C:\\Users\\Zoë\\My RTI\\{name.upper()}"),
        joined(" ", name=lambda name: f'"/home/someone/jpeg-exports/{name}"'),
    ],
)
def test_an_lp_file_as_people_save_it(tmp_path, content):
    for name in NAMES:
        write_png(tmp_path / name, np.ones((4, 4, 3)))
    (tmp_path / "lights.LP").write_bytes(content)
    capture = read_capture(tmp_path)
    assert [(frame.image.name, frame.light.direction) for frame in capture.test + capture.train] == list(
        zip(NAMES, DIRECTIONS)
    )


def test_a_wrong_count_warns_and_an_unknown_code_page_is_named(tmp_path):
    for name in NAMES:
        write_png(tmp_path / name, np.ones((4, 4, 3)))
    (tmp_path / "lights.lp").write_text("7" + CLEAN[1:])
    with pytest.warns(UserWarning, match="says 7 images but has 3"):
        assert len(read_capture(tmp_path).train) == 2
    (tmp_path / "lights.lp").write_bytes(CLEAN.encode("cp1252"))
    with pytest.raises(nr.InputError, match=r"lights\.lp.*Save it as UTF-8"):
        read_capture(tmp_path)


def test_json_from_windows(tmp_path):
    write_capture("lamp", tmp_path)
    clean = read_capture(tmp_path)
    path = tmp_path / "transforms.json"
    path.write_bytes(
        path.read_text().replace("images/", "D:\\\\scans\\\\Images\\\\").replace(".png", ".PNG").encode("utf-16")
    )
    assert read_capture(tmp_path) == clean


def test_intrinsics_for_another_size(tmp_path):
    write_capture("lamp", tmp_path)
    clean = read_capture(tmp_path).train[0].view_numbers()
    edit_json(
        tmp_path / "transforms.json",
        lambda c: c["frames"][0].update({k: 4 * c["frames"][0][k] for k in ("fl_x", "fl_y", "cx", "cy", "w", "h")}),
    )
    assert read_capture(tmp_path).train[0].view_numbers() == pytest.approx(clean)
    edit_json(tmp_path / "transforms.json", lambda content: content["frames"][0].update(w=200))
    with pytest.raises(nr.InputError, match="frame 0: the intrinsics are for 200 x 96"):
        read_capture(tmp_path)


def test_a_mask_of_another_size_is_scaled_and_of_another_shape_refused(tmp_path):
    write_capture("diligent", tmp_path)
    clean = read_photograph(read_capture(tmp_path).train[0])
    mask = read_mask(tmp_path / "mask.png")
    write_png(tmp_path / "mask.png", np.kron(mask, np.ones((2, 2))))
    assert torch.equal(read_photograph(read_capture(tmp_path).train[0]).linear, clean.linear)
    write_png(tmp_path / "mask.png", mask[:15])
    with pytest.raises(nr.InputError, match=r"mask\.png: is 24 x 15"):
        read_capture(tmp_path)


def test_one_flag_puts_the_light_on_the_camera(tmp_path):
    write_capture("nerfstudio", tmp_path)
    with pytest.raises(nr.InputError, match="--light-on-camera"):
        OlatDataParserConfig(data=tmp_path).read()
    assert all(
        f.light.position == f.camera_to_world[3::4]
        for f in OlatDataParserConfig(data=tmp_path, light_on_camera=True).read().train
    )


def test_a_lamp_off_frame_is_subtracted(tmp_path):
    write_exr(tmp_path / "on.exr", np.full((4, 4, 3), 0.7))
    write_exr(tmp_path / "off.exr", np.full((4, 4, 3), 0.2))
    frame = {
        "file_path": "on.exr",
        "lamp_off_path": "off.exr",
        "transform_matrix": np.eye(4).tolist(),
        "light": {"direction": [0, 0, 1]},
    }
    (tmp_path / "transforms.json").write_text(json.dumps({"fl_x": 4, "frames": [frame] * 2}))
    assert read_photograph(read_capture(tmp_path).train[0]).linear.mean().item() == pytest.approx(0.5)
