"""Lights validate their arguments."""

import math

import pytest
import torch

import nerfstudio_relight as nr


@pytest.mark.parametrize(
    "make",
    [
        lambda: nr.PointLight((1, 2)),
        lambda: nr.PointLight((1, 2, math.nan)),
        lambda: nr.PointLight((1, 2, 3), (1, -1, 1)),
        lambda: nr.DirectionalLight((0, 0, 0)),
        lambda: nr.EnvironmentLight(torch.ones(4, 8)),
        lambda: nr.EnvironmentLight(-torch.ones(4, 8, 3)),
        lambda: nr.EnvironmentLight(torch.ones(4, 8, 3), up="z"),
    ],
)
def test_impossible_lights_are_refused(make):
    with pytest.raises(nr.InputError, match="expected"):
        make()
