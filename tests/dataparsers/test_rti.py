"""RTI folders as RTIBuilder and the owners of domes leave them."""

import numpy as np
import pytest

from nerfstudio_relight import InputError
from nerfstudio_relight.dataparsers.capture import read_photograph
from nerfstudio_relight.dataparsers.configs import OlatDataParserConfig
from nerfstudio_relight.dataparsers.detection import read_capture
from nerfstudio_relight.files.images import write_png
from tests.support.captures import account
from tests.support.image_files import write_image

NUMBERS = (8, 9, 10, 11)
EXPECTED = [(f"DSC_{number}", (number / 16, 0, 1)) for number in NUMBERS]


def write_dome(light_file, image_folder, name):
    for number in NUMBERS:
        write_png(image_folder / f"DSC_{number}.png", np.full((4, 6, 3), 0.5))
    light_file.parent.mkdir(exist_ok=True)
    light_file.write_text("4\n" + "".join(f"{name.format(number)} {number / 16} 0 1\n" for number in NUMBERS))


def lights_of(capture):
    return [(frame.image.stem, frame.light.direction) for frame in capture.test + capture.train]


@pytest.mark.parametrize("name", ["D:\\RTI work\\jpeg-exports\\DSC_{}.png", "/Users/me/DSC_{}.JPG", "DSC_{}.png"])
@pytest.mark.parametrize("place", [".", "assembly-files", "assembly-files/a.lp"])
def test_rti_builders_folders(tmp_path, name, place):
    write_dome(tmp_path / "assembly-files/a.lp", tmp_path / "jpeg-exports", name)
    write_png(tmp_path / "assembly-files/median.png", np.ones((2, 2)))
    capture = read_capture(tmp_path / place)
    assert lights_of(capture) == EXPECTED
    assert not capture.notes
    assert "assembly-files/median.png" in account(capture)


@pytest.mark.parametrize("name", ["", "calibration_{}.jpg", "{}"])
def test_rows_follow_the_natural_order_where_no_name_fits(tmp_path, name):
    write_dome(tmp_path / "dome.lp", tmp_path, name)
    write_png(tmp_path / "coin_mask.png", np.tri(4, 6))
    (tmp_path / "DSC_8.NEF").write_bytes(b"the same photograph")
    capture = read_capture(tmp_path)
    assert lights_of(capture) == EXPECTED
    assert capture.train[0].mask.name == "coin_mask.png"
    assert "from DSC_8.png to DSC_11.png" in account(capture)
    (tmp_path / "DSC_9.png").unlink()
    with pytest.raises(InputError, match=r"has 4 rows.* has 3 photographs"):
        read_capture(tmp_path)


def test_a_domes_file_does_not_lead_back_to_its_calibration(tmp_path):
    for number in NUMBERS:
        write_png(tmp_path / f"calibration/ball_{number}.png", np.ones((4, 6)))
    write_dome(tmp_path / "coin/dome.lp", tmp_path / "coin", f"{tmp_path}/calibration/ball_{{}}.png")
    assert lights_of(read_capture(tmp_path / "coin")) == EXPECTED


def test_a_camera_that_points_down_tags_its_pictures_at_random(tmp_path):
    write_dome(tmp_path / "dome.lp", tmp_path, "DSC_{}.png")
    stored = np.random.default_rng(0).random((4, 6, 3))
    write_image(tmp_path / "DSC_9.png", stored, orientation=6)
    capture = read_capture(tmp_path)
    assert np.allclose(read_photograph(capture.train[0]).linear, stored, atol=0.01)
    assert "for 1 image: Its EXIF orientation differs" in account(capture)
    write_image(tmp_path / "DSC_9.png", stored, orientation=3)
    with pytest.warns(UserWarning, match=r"orientation of DSC_9\.png differs"):
        read_capture(tmp_path)


def test_training_gives_the_account_and_can_use_every_image(tmp_path, capsys):
    write_dome(tmp_path / "dome.lp", tmp_path, "DSC_{}.png")
    write_png(tmp_path / "stray.png", np.ones((2, 2)))
    parser = OlatDataParserConfig(data=tmp_path, eval_split="none").setup()
    assert len(parser.get_dataparser_outputs("train").image_filenames) == 4
    assert not parser.get_dataparser_outputs("test").image_filenames
    printed = capsys.readouterr().out
    assert printed.count("Training: 4 images") == 1
    assert "stray.png" in printed
