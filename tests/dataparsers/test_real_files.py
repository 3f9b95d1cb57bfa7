"""Files as people have them give what the clean ones do, or a message; and files from strangers do no harm."""

import contextlib
import json
import math
import random
import shutil
import struct
import unicodedata
import zipfile

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nerfstudio.cameras.cameras import Cameras
from PIL import Image

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE, read_photograph
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import image_size, read_image, read_mask, write_exr, write_png
from nerfstudio_relight.files.text import split_row
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.svox import write_npz
from nerfstudio_relight.synth.stage import looking_at_origin, photograph
from tests.commands import held_out_psnr, trainer_for
from tests.made import VIEW, octree_scene, olat_scene, psnr
from tests.test_dataparsers import edit_json, written
from tests.test_prtgs import plain_ply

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


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3), st.sampled_from([" ", "\t", ";", ",", ", "]))
def test_any_row_of_numbers_reads_back(numbers, separator):
    assert split_row("file", 1, separator.join(["a b.jpg", *map(repr, numbers)]), 3) == ("a b.jpg", numbers)


def test_json_from_windows(tmp_path):
    written("lamp", tmp_path)
    clean, path = read_capture(tmp_path), tmp_path / "transforms.json"
    path.write_bytes(
        path.read_text().replace("images/", "D:\\\\scans\\\\Images\\\\").replace(".png", ".PNG").encode("utf-16")
    )
    assert read_capture(tmp_path) == clean


def test_intrinsics_for_another_size(tmp_path):
    written("lamp", tmp_path)
    clean = read_capture(tmp_path).train[0].view_numbers()
    edit_json(
        tmp_path / "transforms.json",
        lambda c: c["frames"][0].update({k: 4 * c["frames"][0][k] for k in ("fl_x", "fl_y", "cx", "cy", "w", "h")}),
    )
    assert read_capture(tmp_path).train[0].view_numbers() == pytest.approx(clean)
    edit_json(tmp_path / "transforms.json", lambda content: content["frames"][0].update(w=200))
    with pytest.raises(nr.InputError, match="frame 0: the intrinsics are for 200 x 96"):
        read_capture(tmp_path)


@pytest.mark.parametrize(
    "mode, suffix",
    [("L", "png"), ("P", "png"), ("RGBA", "png"), ("LA", "png"), ("I;16", "png"), ("RGB", "tif"), ("I;16", "TIFF")],
)
def test_every_kind_of_image(tmp_path, mode, suffix):
    grey = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10
    image = Image.fromarray(grey.astype(np.uint16) * 257) if mode == "I;16" else Image.fromarray(grey).convert(mode)
    image.save(path := tmp_path / f"a.{suffix}")
    assert image_size(path) == (6, 4) and np.allclose(read_image(path)[..., :3], grey[..., None] / 255, atol=1e-6)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_exif_rotation(tmp_path, suffix):
    upright, exif = (
        np.kron(np.array([[0, 80], [160, 240], [40, 200]], np.uint8), np.ones((8, 8), np.uint8)),
        Image.Exif(),
    )
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright)).save(
        path := tmp_path / f"a.{suffix}", exif=exif, **({"quality": 100} if suffix == "jpg" else {})
    )
    assert image_size(path) == (16, 24) and np.allclose(read_image(path)[..., 0], upright / 255, atol=0.01)


@pytest.mark.parametrize("on", [[1, 1, 1], [255, 255, 255], [0, 128, 0], [255, 255, 255, 255]])
def test_every_kind_of_mask(tmp_path, on):
    inside = np.eye(4, dtype=np.uint8)
    write_png(tmp_path / "mask.png", inside[..., None] * np.array(on, np.uint8))
    assert np.array_equal(read_mask(tmp_path / "mask.png"), inside)


def test_a_mask_of_another_size_is_scaled_and_of_another_shape_refused(tmp_path):
    written("diligent", tmp_path)
    clean, mask = read_photograph(read_capture(tmp_path).train[0]), read_mask(tmp_path / "mask.png")
    write_png(tmp_path / "mask.png", np.kron(mask, np.ones((2, 2))))
    assert torch.equal(read_photograph(read_capture(tmp_path).train[0]).linear, clean.linear)
    write_png(tmp_path / "mask.png", mask[:15])
    with pytest.raises(nr.InputError, match=r"mask\.png: is 24 x 15"):
        read_capture(tmp_path)


def test_pixels_that_are_not_finite(tmp_path):
    write_exr(tmp_path / "a.exr", np.array([[[math.nan, math.inf, -1], [0.5, 3, -math.inf]]]))
    assert read_image(tmp_path / "a.exr").tolist() == [[[0, 3, 0], [0.5, 3, 0]]]


def test_millimetres_far_from_the_origin(capture, tmp_path):
    shutil.copytree(capture, moved := tmp_path / "moved")
    offset = np.array([4e8, -7e7, 3e5])

    def move(content):
        for frame in content["frames"]:
            matrix = np.array(frame["transform_matrix"], float)
            matrix[:3, 3] = 1000 * matrix[:3, 3] + offset
            frame.update(transform_matrix=matrix.tolist(), pl_pos=(1000 * np.array(frame["pl_pos"]) + offset).tolist())

    for split in ("train", "test"):
        edit_json(moved / f"transforms_{split}.json", move)
    scores, pictures = [], []
    for folder, scale, shift in ((capture, 1, 0 * offset), (moved, 1000, offset)):
        torch.manual_seed(0)
        trainer = trainer_for("bigs", folder, tmp_path, 300, max_primitives=1500)
        trainer.train()
        pose = VIEW.camera_to_world.double()
        pose[:, 3] = scale * pose[:, 3] + torch.tensor(shift)
        lamp = nr.PointLight(scale * np.array([1, -3, 3]) + shift, 50)
        scores.append(held_out_psnr(trainer))
        pictures.append(nr.load(trainer.base_dir).render(Cameras(pose, VIEW.fx, VIEW.fy, 32.0, 32.0), [lamp])["rgb"])
    assert scores[1] == pytest.approx(scores[0], abs=0.6) and psnr(*pictures) > 26 and pictures[0].mean() > 0.1


@pytest.mark.parametrize("distance", [SINGLE_VIEW_DISTANCE, 2.5])
def test_a_mirror_ball_gives_the_lights_within_two_degrees(tmp_path, distance):
    """From afar, as a plain folder; and from near, with the camera in a transforms.json."""
    view, directions = looking_at_origin((0, 0, distance), 200, math.sqrt(0.5)), fibonacci_directions(9, lowest=0.15)
    centre = torch.tensor([0.4, -0.4, 0])
    shapes = {
        "ball": {
            "type": "sphere",
            "center": centre.tolist(),
            "radius": 0.2,
            "bsdf": {"type": "roughconductor", "alpha": 0.06},
        }
    }
    for index, direction in enumerate(directions.tolist()):
        pixels = photograph(shapes, view, [nr.DirectionalLight(direction, 0.05)], 16)
        write_png(tmp_path / f"{index}.png", to_srgb(torch.from_numpy(pixels[..., :3])).numpy())
    rows, columns = np.nonzero(pixels[..., 3] > 0.5)
    ball = columns.mean() + 0.5, rows.mean() + 0.5, math.sqrt(len(rows) / math.pi)
    frames = [{"file_path": f"{index}.png", "transform_matrix": view.camera_to_world.tolist()} for index in range(9)]
    (tmp_path / "transforms.json").write_text(
        json.dumps({"fl_x": view.fx, "light": {"mirror_ball": ball}, "frames": frames})
    )
    capture = OlatDataParserConfig(data=tmp_path, mirror_ball=ball if distance > 10 else None).read()
    for frame in capture.train + capture.test:
        assert directions[int(frame.image.stem)] @ torch.tensor(frame.light.direction) > math.cos(math.radians(2))


def test_one_flag_puts_the_light_on_the_camera(tmp_path):
    written("nerfstudio", tmp_path)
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


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_a_run_folder_runs_no_code(tmp_path):
    (tmp_path / "nerfstudio_models").mkdir()
    (tmp_path / "config.yml").write_text(f"!!python/object/apply:builtins.open ['{tmp_path}/sprung', 'w']")
    torch.save({"nerfstudio_relight": Trap(tmp_path / "sprung")}, tmp_path / "nerfstudio_models/step-000000001.ckpt")
    with pytest.raises(nr.InputError, match="damaged"):
        nr.load(tmp_path / "config.yml")
    assert not (tmp_path / "sprung").exists()


def test_headers_that_claim_too_much_are_refused_before_memory_is_taken(tmp_path):
    (tmp_path / "a.ply").write_text(
        "ply\nformat ascii 1.0\nelement vertex 90000000000\nproperty float x\nend_header\n1\n"
    )
    (tmp_path / "a.hdr").write_bytes(b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y 400000 +X 800000\n")
    (tmp_path / "a.safetensors").write_bytes(struct.pack("<Q", 2**60) + b"{}")
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("child.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<i4", "fortran_order": False, "shape": (2**40, 2, 2, 2)})
    for read, name in (
        (read_plain_splats, "a.ply"),
        (nr.EnvironmentLight.from_file, "a.hdr"),
        (nr.load, "a.safetensors"),
        (nr.load, "a.npz"),
    ):
        with pytest.raises(nr.InputError, match=f"{name}: .*(claims|damaged)"):
            read(tmp_path / name)


def mutated(content, chance):
    """Bytes changed, cut or repeated, mostly near the start, where headers are."""
    place = int(len(content) * chance.random() ** chance.choice([1, 4]))
    replacement = chance.choice([b"", b"-", b"9" * 12, b"1e999", b"null", b"[", b"\0", bytes([chance.randrange(256)])])
    return (
        content[:place]
        if chance.random() < 0.15
        else content[:place] + replacement + content[place + chance.choice([len(replacement), 1]) :]
    )


def fuzz_target(kind, folder):
    view = VIEW.resized(8, 8)
    if kind == "scene":
        scene = olat_scene(lowest_light=0.95)
        nr.save_scene(scene.cropped(torch.arange(len(scene.albedo)) < 3), folder / "a.safetensors")
        return folder / "a.safetensors", lambda path: nr.load(path).render(view)
    if kind == "tree":
        nr.save_scene(octree_scene(2, 0), folder / "a.safetensors")
        return folder / "a.safetensors", lambda path: nr.load(path).render(view)
    if kind == "npz":
        write_npz(folder / "a.npz", octree_scene(2, 0))
        return folder / "a.npz", lambda path: nr.load(path).render(view)
    if kind == "ply":
        plain_ply(folder / "a.ply")
        return folder / "a.ply", read_plain_splats
    if kind == "lights":
        nr.save_lights(folder / "a.json", [nr.PointLight((1, 2, 3)), nr.EnvironmentLight.built_in("dusk")])
        return folder / "a.json", nr.load_lights
    if kind == "map":
        cv2.imwrite(str(folder / "a.hdr"), np.ones((4, 8, 3), np.float32))
        return folder / "a.hdr", nr.EnvironmentLight.from_file
    layout, name = kind.split(":")
    written(layout, folder, 4)
    return folder / name, lambda _: read_capture(folder)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind",
    [
        "scene",
        "tree",
        "npz",
        "ply",
        "lights",
        "map",
        "rti:lights.lp",
        "diligent:light_directions.txt",
        "lamp:transforms.json",
        "psnerf:params.json",
    ],
)
def test_a_damaged_file_is_read_or_refused(kind, tmp_path):
    path, read = fuzz_target(kind, tmp_path)
    clean, chance, accepted = path.read_bytes(), random.Random(0), 0
    for _ in range(150):
        path.write_bytes(mutated(clean, chance))
        with contextlib.suppress(nr.InputError):
            read(path)
            accepted += 1
    assert accepted < 150
