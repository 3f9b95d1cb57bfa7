"""The .ptm and .rti writers, against a reader made from the formats' descriptions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nerfstudio_relight.files.rti_formats import hsh_basis, ptm_basis, write_rgb_ptm, write_rti
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from tests.support.rti_reader import hsh_weights, open_file, ptm_weights

DIRECTIONS = fibonacci_directions(7, lowest=0).double().numpy()


def test_the_harmonics_are_orthonormal_and_are_the_viewers():
    directions = fibonacci_directions(4000, lowest=0).double().numpy()
    basis = hsh_basis(directions, 16)
    assert basis.T @ basis * 2 * np.pi / len(basis) == pytest.approx(np.eye(16), abs=0.01)
    assert hsh_basis(DIRECTIONS, 16) == pytest.approx(np.array(list(map(hsh_weights, DIRECTIONS))))
    assert ptm_basis(DIRECTIONS) == pytest.approx(np.array(list(map(ptm_weights, DIRECTIONS))))


@given(
    terms=st.sampled_from([4, 6, 9, 16]),
    width=st.integers(1, 7),
    heights=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    spread=st.sampled_from([0, 0.02, 0.2]),
)
def test_coefficients_come_back_to_within_their_steps(tmp_path_factory, terms, width, heights, spread):
    is_ptm = terms == 6
    size = (width, sum(heights))
    coefficients = np.random.default_rng(0).uniform(-spread, spread, (terms, sum(heights), width, 3))
    coefficients[5 if is_ptm else 0] += 0.5 if is_ptm else 1.2
    strips = np.split(coefficients, np.cumsum(heights)[:-1], axis=1)
    path = tmp_path_factory.getbasetemp() / ("a.ptm" if is_ptm else "a.rti")
    if is_ptm:
        write_rgb_ptm(path, size, strips)
    else:
        write_rti(path, size, terms, strips)
    for direction in DIRECTIONS:
        weights = ptm_weights(direction) if is_ptm else hsh_weights(direction)[:terms]
        expected = np.tensordot(weights, coefficients, 1).clip(0, 1)
        half_steps = (spread * np.abs(weights).sum() + 0.3) / 254
        assert open_file(path)(direction) == pytest.approx(expected, abs=half_steps)
