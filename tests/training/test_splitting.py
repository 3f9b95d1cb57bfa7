"""Densification along the splats' long axes."""

import torch
from torch import nn

from nerfstudio_relight.geometry.rotations import rotation_matrices
from nerfstudio_relight.ops.adam import SparseAdam
from nerfstudio_relight.training.splitting import SplittingDensifier
from tests.support.assertions import assert_near


def covariances(parameters):
    axes = rotation_matrices(parameters["quats"]) * parameters["scales"].exp()[:, None]
    return axes @ axes.mT


def test_halves_keep_their_parents_extent_and_the_other_rows_their_moments():
    shapes = {"means": 3, "scales": 3, "quats": 4}
    parameters = nn.ParameterDict({name: torch.randn(10, width) for name, width in shapes.items()})
    parameters["opacities"] = nn.Parameter(torch.tensor([-9.0] + 9 * [2.0])[:, None])
    parameters["label"] = nn.Parameter(torch.arange(10.0)[:, None])
    optimizers = {name: SparseAdam([values], lr=0, eps=1e-8) for name, values in parameters.items()}
    parameters["label"].grad = parameters["label"].detach().clone()
    optimizers["label"].step()
    before = {name: values.detach().clone() for name, values in parameters.items()}

    densifier = SplittingDensifier(budget=10, first_step=0, last_step=1, radius=1, widest=1)
    densifier.after_step(0, torch.eye(10)[:, [4, 4]] + 1, parameters, optimizers)
    labels = parameters["label"].detach()
    assert sorted(labels.flatten().tolist()) == [1, 2, 3, 4, 4, 5, 6, 7, 8, 9]
    assert_near(optimizers["label"].state[parameters["label"]]["exp_avg"], 0.1 * labels * (labels != 4))
    halves = {name: values.detach()[labels[:, 0] == 4] for name, values in parameters.items()}
    assert_near(halves["means"].mean(0), before["means"][4])
    assert_near(covariances(halves).mean(0) + halves["means"].T.cov(correction=0), covariances(before)[4], 0.04)
