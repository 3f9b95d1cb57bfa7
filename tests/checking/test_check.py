"""`ns-relight check` names planted faults, and finds none in clean captures."""

import shutil

import numpy as np
import pytest

from nerfstudio_relight.files.images import image_size, write_png
from tests.support.captures import edit_json
from tests.support.commands import run_relight


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    run_relight("synth", folder / "stage", "--layout", "bigs", "--images", 144, "--size", 48, "--samples", 4)
    run_relight("synth", folder / "dome", "--layout", "diligent", "--images", 24, "--size", 96, "--samples", 4)
    return folder


@pytest.fixture
def copy_of(request, tmp_path):
    def copy(name):
        source = request.getfixturevalue("synthetic" if name in ("stage", "dome") else "shared_data") / name
        shutil.copytree(source, tmp_path / name, copy_function=shutil.copyfile)
        for folder in [tmp_path / name, *(tmp_path / name).glob("*/")]:
            folder.chmod(0o755)
        return tmp_path / name

    return copy


def faults(folder, capsys, picture):
    try:
        run_relight("check", folder, "--picture", picture)
        code = 0
    except SystemExit as stop:
        code = stop.code
    found = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Fault")]
    assert code == bool(found)
    assert image_size(picture)[0] > 500
    return found


def in_each_frame(folder, change):
    for path in folder.glob("olat_[0-9]*/transforms_train.json"):
        edit_json(path, lambda content: [change(frame) for frame in content["frames"]])


def change_lights(folder, change):
    path = folder / "light_directions.txt"
    if path.exists():
        np.savetxt(path, change(np.loadtxt(path)))
    in_each_frame(
        folder, lambda frame: frame["light"].update(position=change(np.array(frame["light"]["position"])).tolist())
    )


@pytest.mark.parametrize("name", ["stage", "dome", "spot-olat", "diligent-cat"])
@pytest.mark.parametrize("signs, named", [((-1, 1, -1), "have x and z negated"), ((1, -1, 1), "have y negated")])
def test_flipped_lights(copy_of, name, signs, named, capsys, tmp_path):
    folder = copy_of(name)
    change_lights(folder, lambda lights: lights * signs)
    (fault,) = faults(folder, capsys, tmp_path / "a.png")
    assert named in fault


def test_swapped_lights(copy_of, capsys, tmp_path):
    folder = copy_of("dome")
    change_lights(folder, lambda lights: lights[..., [1, 0, 2]])
    assert "by (y, x, z)" in faults(folder, capsys, tmp_path / "a.png")[0]


@pytest.mark.parametrize("name", ["stage", "spot-olat"])
def test_opencv_axes_a_missing_image_and_a_wrong_mask(copy_of, name, capsys, tmp_path):
    folder = copy_of(name)
    in_each_frame(
        folder,
        lambda frame: frame.update(transform_matrix=(np.array(frame["transform_matrix"]) * (1, -1, -1, 1)).tolist()),
    )
    image = min(folder.glob("olat_2/*.exr"))
    image.unlink()
    mask = min(folder.rglob("*.png"))
    write_png(mask, np.ones((20, 20)))
    missing, wrong_mask, axes = faults(folder, capsys, tmp_path / "a.png")
    assert "missing" in missing
    assert image.name in missing
    assert mask.name in wrong_mask
    assert "OpenCV axes" in axes


def test_black_clipped_and_damaged_images(copy_of, capsys, tmp_path):
    folder = copy_of("dome")
    (folder / "light_directions.txt").rename(folder / "rows")
    rows = zip(*((folder / name).read_text().splitlines() for name in ("filenames.txt", "rows")))
    (folder / "lights.lp").write_text("\n".join(map(" ".join, rows)))
    write_png(folder / "002.png", np.zeros((96, 96, 3)))
    write_png(folder / "003.png", np.ones((96, 96, 3)))
    (folder / "004.png").write_bytes((folder / "004.png").read_bytes()[:300])
    black, white, damaged = faults(folder, capsys, tmp_path / "a.png")
    assert "black, such as" in black
    assert "003.png" in white
    assert "004.png: is damaged" in damaged


@pytest.mark.parametrize(
    "name",
    [
        "stage",
        "dome",
        "spot-olat",
        "bob-olat",
        "smoke-olat",
        "diligent-cat",
        "rti-shell",
        "rti-coin",
        "spot-sunset",
        "lego",
        "fox",
    ],
)
def test_clean_captures(request, name, capsys, tmp_path):
    folder = request.getfixturevalue("synthetic" if name in ("stage", "dome") else "shared_data") / name
    found = faults(folder, capsys, tmp_path / "a.png")
    expected = ["Fault: 17 of the files are missing"] if name == "fox" else []
    assert [fault[:34] for fault in found] == expected
