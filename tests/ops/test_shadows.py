"""The shadow kernel, against its twin."""

import pytest
import torch

from nerfstudio_relight.ops.agreement import transmittance
from nerfstudio_relight.ops.shadows import sweep_slices
from tests.support.assertions import assert_matches_twin

COUNTS = [0, 1, 203]


@pytest.mark.parametrize("count", [*COUNTS, 900])
def test_shadows_match_their_twin(backend, count):
    shape = torch.randn(count, 2, 2) * 0.3
    conics = (shape @ shape.mT + 0.01 * torch.eye(2)).flatten(1)[:, [0, 1, 3]]
    depths = torch.rand(count)
    inputs = {"means2d": torch.rand(count, 2) * 70 - 3, "conics": conics, "opacities": torch.rand(count)}
    inputs |= {"radii": (torch.rand(count) > 0.1).int(), "cast_depths": depths + 0.05}
    inputs |= {"fade_lengths": 0.01 + 0.1 * torch.rand(count), "size": 64}
    receivers = 3 * count + 5
    inputs |= {"points": torch.rand(receivers, 2) * 70 - 3, "depths": 1.2 * torch.rand(receivers) - 0.1}
    assert_matches_twin(transmittance, inputs, ["means2d", "conics", "opacities", "points"], 1e-3)
    assert_matches_twin(transmittance, inputs | {"reach": 0.3}, [], 1e-3)


@pytest.mark.parametrize("side", [1, 16, 37])
def test_the_sweep_matches_its_twin(backend, side):
    inputs = {name: torch.randint(-20, 21, (3, 5, 2)) for name in ("at_casters", "at_receivers")}
    inputs["opacities"] = torch.rand(3, side, side) * (torch.rand(3, side, 1) > 0.3)
    assert_matches_twin(sweep_slices, inputs, [], 1e-5)
