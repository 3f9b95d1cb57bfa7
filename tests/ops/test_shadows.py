"""The shadow kernel, against its twin."""

import pytest
import torch

from nerfstudio_relight.ops.agreement import transmittance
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
