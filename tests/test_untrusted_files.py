"""No reader runs code from a file, believes a huge header, or crashes on damage."""

import contextlib
import json
import random
import struct
import zipfile

import cv2
import numpy as np
import pytest
import torch

import nerfstudio_relight as nr
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.scenes.io.camera_path import read_camera_path
from nerfstudio_relight.scenes.io.plain_splats import read_plain_splats
from nerfstudio_relight.scenes.io.run_config import read_stored_parser
from nerfstudio_relight.scenes.io.svox import write_npz
from tests.support.captures import write_capture
from tests.support.ply import write_plain_splats
from tests.support.scenes import VIEW, octree_scene, olat_scene
from tests.support.splat_files import random_splats, write_splat, write_spz


class Trap:
    """Creates a file if it is unpickled."""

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


def mutated(content, rng):
    """Bytes changed, cut or repeated, mostly near the start, where headers are."""
    place = int(len(content) * rng.random() ** rng.choice([1, 4]))
    replacement = rng.choice([b"", b"-", b"9" * 12, b"1e999", b"null", b"[", b"\0", bytes([rng.randrange(256)])])
    if rng.random() < 0.15:
        return content[:place]
    removed = rng.choice([len(replacement), 1])
    return content[:place] + replacement + content[place + removed :]


def fuzz_target(kind, folder):
    """Writes a valid file of this kind, and gives its path and the function that reads it."""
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
        write_plain_splats(folder / "a.ply")
        return folder / "a.ply", read_plain_splats
    if kind == "splat":
        write_splat(folder / "a.splat", random_splats(4))
        return folder / "a.splat", read_plain_splats
    if kind in ("spz3", "spz4"):
        write_spz(folder / "a.spz", random_splats(4), version=int(kind[-1]))
        return folder / "a.spz", read_plain_splats
    if kind == "config":
        data = "!!python/object/apply:pathlib.PosixPath [a, b]"
        parser = f"!!python/object:P {{data: {data}, size: !!python/tuple [1, 2]}}"
        pipeline = f"!!python/object:P {{datamanager: !!python/object:D {{dataparser: {parser}}}}}"
        (folder / "config.yml").write_text(f"!!python/object:T {{pipeline: {pipeline}}}")
        return folder / "config.yml", read_stored_parser
    if kind == "path":
        cameras = [{"camera_to_world": np.eye(4).ravel().tolist(), "fov": 40}]
        crop = {"crop_center": [0, 0, 0], "crop_scale": [1, 1, 1], "crop_bg_color": dict.fromkeys("rgb", 9)}
        content = {"render_width": 8, "render_height": 8, "seconds": 1, "camera_path": cameras, "crop": crop}
        (folder / "a.json").write_text(json.dumps(content))
        return folder / "a.json", read_camera_path
    if kind == "lights":
        nr.save_lights(folder / "a.json", [nr.PointLight((1, 2, 3)), nr.EnvironmentLight.built_in("dusk")])
        return folder / "a.json", nr.load_lights
    if kind == "map":
        cv2.imwrite(str(folder / "a.hdr"), np.ones((4, 8, 3), np.float32))
        return folder / "a.hdr", nr.EnvironmentLight.from_file
    layout, name = kind.split(":")
    write_capture(layout, folder, 4)
    return folder / name, lambda _: read_capture(folder)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind",
    [
        "scene",
        "tree",
        "npz",
        "ply",
        "splat",
        "spz3",
        "spz4",
        "config",
        "path",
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
    read(path)
    clean = path.read_bytes()
    rng = random.Random(0)
    accepted = 0
    for _ in range(150):
        path.write_bytes(mutated(clean, rng))
        with contextlib.suppress(nr.InputError):
            read(path)
            accepted += 1
    assert accepted < 150
