"""The readers of a capture's files survive damage, and refuse what is past their limits before taking memory."""

import contextlib
import random
import struct
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from nerfstudio_relight import InputError
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files import icc
from nerfstudio_relight.files.images import read_linear
from tests.support.captures import ring_poses, write_transforms
from tests.support.colmap import write_model
from tests.support.image_files import HEIC, SPACES, write_image
from tests.test_untrusted_files import mutated

pytestmark = pytest.mark.filterwarnings("ignore")
PICTURE = np.random.default_rng(0).random((24, 24, 3))
ROUNDS = 100


def survives(path, read):
    clean = path.read_bytes()
    rng = random.Random(0)
    accepted = 0
    for _ in range(ROUNDS):
        path.write_bytes(mutated(clean, rng))
        with contextlib.suppress(InputError):
            assert np.isfinite(read()).all()
            accepted += 1
    return 0 < accepted < ROUNDS


@pytest.mark.parametrize("suffix", ["png", "jpg", "lzw.tif", "16.tif", "float.tif", "exr", "dng", "heic"])
def test_a_damaged_image(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "heic":
        path.write_bytes(HEIC)
    else:
        write_image(path, PICTURE, "p3", orientation=6)
    assert survives(path, lambda: read_linear(path).rgb)


@pytest.mark.parametrize("space", ["p3", "adobe"])
def test_a_damaged_profile(tmp_path, space):
    def read():
        Image.new("RGB", (2, 2), (9, 99, 255)).save(tmp_path / "a.png", icc_profile=(tmp_path / "a.icc").read_bytes())
        return read_linear(tmp_path / "a.png").rgb

    (tmp_path / "a.icc").write_bytes(SPACES[space][1])
    assert survives(tmp_path / "a.icc", read)
    with pytest.raises(ValueError, match="over 16 MB"):
        icc.profile_colour_space(bytes(icc.MAX_PROFILE_BYTES + 1))


@pytest.mark.parametrize(
    "name", [f"{table}.{kind}" for table in ("cameras", "images", "points3D") for kind in ("txt", "bin")]
)
def test_a_damaged_colmap_model(tmp_path, name):
    poses = dict(zip(["a.png", "b.png"], ring_poses(2)))
    for image in poses:
        write_image(tmp_path / "images" / image, PICTURE)
    camera = ("OPENCV", 4, 24, 24, (30, 30, 12, 12, 0.1, 0.01, 0.001, 0.002))
    write_model(tmp_path / "sparse", camera, poses, PICTURE[0, :9], binary=name.endswith("bin"))
    assert survives(tmp_path / "sparse" / name, lambda: read_photograph(read_capture(tmp_path).train[0]).linear.numpy())


def test_damaged_camera_fields(tmp_path):
    fields = {"K": [[30, 0, 12], [0, 30, 12], [0, 0, 1]], "camera_model": "EUCM", "alpha": 0.5, "beta": 1.1, "w": 24}
    write_transforms(tmp_path, [PICTURE] * 2, **fields)
    assert survives(
        tmp_path / "transforms.json", lambda: read_photograph(read_capture(tmp_path).train[0]).linear.numpy()
    )


UNDER_A_CAP = """
import resource, sys, time
from pathlib import Path
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files import colmap, images, tables

used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
readers = {".bin": colmap.read_points, ".txt": colmap.read_points}
readers[".lp"] = lambda path: tables.read_table(path, 3, print)
for path in sorted(Path(sys.argv[1]).iterdir()):
    start = time.process_time()
    try:
        readers.get(path.suffix, images.read_linear)(path)
    except InputError as error:
        print(path.name, "limit" in str(error), time.process_time() - start < 1)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is set from /proc")
def test_files_past_a_limit_are_refused_quickly_under_a_cap_on_memory(tmp_path):
    def claim(name, old, new):
        write_image(tmp_path / name, PICTURE[:17, :23])
        content = (tmp_path / name).read_bytes()
        assert old in content
        (tmp_path / name).write_bytes(content.replace(old, new))

    claim("a.jpg", struct.pack(">BHH", 8, 17, 23), struct.pack(">BHH", 8, 60000, 60000))
    claim("a.exr", struct.pack("<4i", 0, 0, 22, 16), struct.pack("<4i", 0, 0, 10**7, 16))
    claim("a.float.tif", struct.pack("<HHII", 256, 4, 1, 23), struct.pack("<HHII", 256, 4, 1, 10**8))
    (tmp_path / "points3D.bin").write_bytes(struct.pack("<Q", 2**40))
    (tmp_path / "rows.lp").write_text("1\n" * 2_000_000)
    (tmp_path / "wide.lp").write_text("a" + " " * 10**6 + "b")
    for name in ("huge.lp", "points3D.txt"):
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**31)
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, tmp_path], capture_output=True, text=True, timeout=120)
    assert done.stdout.splitlines() == [f"{path.name} True True" for path in sorted(tmp_path.iterdir())], done.stderr
