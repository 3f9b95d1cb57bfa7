"""Interpolation, ray marching and sparse updates on a voxel grid."""

import pytest
import torch

from nerfstudio_relight.ops.grid import interpolate, march
from nerfstudio_relight.ops.sparse import RowRmsProp
from tests.support.assertions import assert_matches_twin, assert_near
from tests.support.scenes import random_rays


@pytest.mark.parametrize("count, channels", [(0, 1), (1, 16), (5000, 1), (500, 16), (50, 5), (9, 3), (999, 3)])
def test_interpolation_matches_grid_sample(backend, count, channels):
    assert_matches_twin(
        interpolate, {"table": torch.randn(19, 2, 7, channels), "points": 1.2 * torch.rand(count, 3) - 0.1}, ["table"]
    )


@pytest.mark.parametrize("count", [0, 1, 150])
def test_marching_matches_the_twin(backend, count):
    occupied = (torch.rand(5, 9, 6) < 0.4).byte()
    box = torch.tensor([[-0.7, -0.5, -0.6], [0.6, 0.8, 0.4]])
    assert_matches_twin(march, random_rays(count) | {"occupied": occupied, "box": box, "step": 0.037, "jitter": False})


@pytest.mark.parametrize("channels", [1, 16, 7])
def test_sparse_steps_match_dense_ones_and_leave_other_rows(backend, channels):
    start = torch.randn(9, 10, 11, channels)
    results = []
    batches = [(0.5 * torch.rand(20, 3), torch.randn(20, channels)) for _ in range(4)]
    for dtype in (torch.float32, torch.float64):
        table = start.to(dtype, copy=True).requires_grad_()
        optimizer = RowRmsProp([table], lr=0.1, last_column=3)
        for points, target in batches:
            table.grad = None
            (interpolate(table, points.to(dtype)) - target).square().sum().backward()
            optimizer.step()
        results.append(table.detach())
    assert_near(*results, 1e-3)
    assert torch.equal(results[0][6:], start[6:])
    assert not torch.equal(results[0], start)
