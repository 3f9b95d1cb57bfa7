"""Parsing text files."""

from hypothesis import given
from hypothesis import strategies as st

from nerfstudio_relight.files.text import split_row


@given(st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3), st.sampled_from([" ", "\t", ";", ",", ", "]))
def test_any_row_of_numbers_reads_back(numbers, separator):
    assert split_row("file", 1, separator.join(["a b.jpg", *map(repr, numbers)]), 3) == ("a b.jpg", numbers)
