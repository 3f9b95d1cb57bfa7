"""Regularized least-squares fits of spherical harmonics."""

import math

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

from nerfstudio_relight.geometry import sh_fitting as fitting
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.reference.projection import rotation_matrices
from nerfstudio_relight.ops.sh import sh_basis
from tests.support.assertions import assert_near


def test_the_three_regularizers():
    """The appendix's figure 1: 88 samples of a hemisphere, and a lobe of width 0.2 read off the spectra."""
    errors = {name: [] for name in ("none", "constant", "exponential")}
    directions = fibonacci_directions(100, lowest=0)
    for _ in range(20):
        light = sh_basis(normalize(torch.randn(4, 3) + torch.tensor([0, 0, 2.0]), dim=-1), 14).T @ torch.rand(4, 1)
        signals = torch.cat([fitting.convolved(light, 0.12), fitting.convolved(light, math.hypot(0.12, 0.2))], -1)
        kept = directions[(directions @ directions[torch.randint(100, ())]).argsort()[:88]]
        samples = sh_basis(kept, 14) @ signals + 0.01 * torch.randn(88, 2)
        for name, found in errors.items():
            spectra = fitting.power_spectrum(fitting.fit(kept, samples, kept[:, 2], 9, name))[1:7]
            found.append(
                ((spectra[:, 1] / spectra[:, 0]).sqrt() - torch.exp(-((0.2 * torch.arange(1, 7)) ** 2))).abs().mean()
            )
    none, constant, exponential = (np.mean(found) for found in errors.values())
    assert exponential < 0.5 * constant < 0.5 * none


@given(st.integers(0, 999))
def test_a_fit_recovers_coefficients_whose_spectrum_ignores_rotation(seed):
    torch.manual_seed(seed)
    truth = torch.randn(2, 16, 3)
    directions = torch.randn(2, 80, 3)
    turn = rotation_matrices(torch.randn(1, 4))[0]
    values = sh_basis(directions, 3) @ truth
    weights = torch.rand(2, 80)
    assert_near(fitting.fit(directions, values, weights, 3, strength=1e-7), truth, 2e-3)
    assert_near(
        fitting.power_spectrum(fitting.fit(directions @ turn, values, weights, 3, "none")),
        fitting.power_spectrum(truth),
        2e-3,
    )
