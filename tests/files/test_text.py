"""Reading text files."""

import pytest

from nerfstudio_relight.files.text import read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_unicode_encoding(tmp_path, encoding, mark):
    (tmp_path / "a.txt").write_bytes(f"{mark}3\nvue é".encode(encoding))
    assert read_text(tmp_path / "a.txt") == "3\nvue é"
