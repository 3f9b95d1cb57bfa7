"""Reading a photograph's exposure from its EXIF."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import IFDRational

from nerfstudio_relight.files.exposure import read_exposure


def write_photograph(path, **tags):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base[name]: value for name, value in tags.items()}
    Image.new("RGB", (4, 4)).save(path, exif=exif.tobytes())
    return path


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_it_is_time_times_iso_over_the_f_number_squared(tmp_path, suffix):
    path = write_photograph(tmp_path / f"a.{suffix}", ExposureTime=IFDRational(1, 50), ISOSpeedRatings=400, FNumber=2.0)
    assert read_exposure(path) == pytest.approx(2)


@pytest.mark.parametrize("tags", [{}, {"ExposureTime": 0.1}, {"ExposureTime": IFDRational(1, 0), "ISOSpeedRatings": 9}])
def test_tags_that_say_too_little_give_none(tmp_path, tags):
    assert read_exposure(write_photograph(tmp_path / "a.jpg", **tags)) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(head=st.sampled_from([b"", b"II*\0", b"\0\0\0\x18ftyp", b"\xff\xd8\xff"]), rest=st.binary(max_size=40))
def test_a_damaged_file_gives_none(tmp_path_factory, head, rest):
    path = tmp_path_factory.getbasetemp() / "damaged.jpg"
    path.write_bytes(head + rest)
    assert read_exposure(path) is None
