"""Tables of names and numbers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nerfstudio_relight import InputError
from nerfstudio_relight.files.tables import read_table, split_row

ROWS = "a.jpg 0.5 0.25 1\nb.jpg -0.5 0 1\n"


def table_of(tmp_path, text):
    (tmp_path / "a.lp").write_text(text)
    return read_table(tmp_path / "a.lp", 3, check=lambda row: None)


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3), st.sampled_from([" ", "\t", ";", ",", ", "]))
def test_any_row_of_numbers_reads_back(numbers, separator):
    assert split_row(separator.join(["a b.jpg", *map(repr, numbers)]), 3) == ("a b.jpg", numbers)


@pytest.mark.parametrize(
    "heading", ["Lights of dome 2\n", "file;x;y;z\n", "My dome\n\n2\nname x y z\n", "Calibrated 12 03 2024\n2\n"]
)
def test_titles_and_headers_are_skipped_with_a_note(tmp_path, heading):
    table = table_of(tmp_path, heading + ROWS)
    assert table.rows == [("a.jpg", [0.5, 0.25, 1]), ("b.jpg", [-0.5, 0, 1])]
    assert heading.splitlines()[0] in table.notes[0]


@pytest.mark.parametrize(
    "row",
    ["#DIV/0! 0.5 1", "#N/A;#N/A;#N/A", "#REF! 0 0 1", "c.jpg x y z", "0.5 oops 1", "c.jpg 0 0 1 0.8", "0.1 0 0 1"],
)
def test_a_bad_row_is_neither_a_title_nor_a_comment_and_all_are_named(tmp_path, row):
    with pytest.raises(InputError, match=r"a\.lp, line 2: expected it to end with 3 numbers.*\n  line 5: .*nan"):
        table_of(tmp_path, f"# 4 lights\n{row}\n{ROWS}d.jpg 0 nan 1")


@pytest.mark.parametrize("header", ["name y x z", "file;Lz;Ly;Lx", "B,G,R"])
def test_a_header_with_the_columns_in_another_order_is_refused(tmp_path, header):
    with pytest.raises(InputError, match="line 1: expected the columns in the order"):
        table_of(tmp_path, f"{header}\n{ROWS}")
