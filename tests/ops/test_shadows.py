"""The shadow kernel, against its twin."""

import pytest
import torch

from nerfstudio_relight.ops import shadows
from tests.support.assertions import assert_matches_twin

COUNTS = [0, 1, 203]


@pytest.mark.parametrize("count", [*COUNTS, 900])
def test_shadows_match_their_twin(backend, count):
    shape = torch.randn(count, 2, 2) * 0.3
    conics = (shape @ shape.mT + 0.01 * torch.eye(2)).flatten(1)[:, [0, 1, 3]]
    depths = torch.rand(count)
    inputs = {"means2d": torch.rand(count, 2) * 70 - 3, "conics": conics, "opacities": torch.rand(count)}
    inputs |= {"radii": (torch.rand(count) > 0.1).int(), "cast_depths": depths + 0.05, "receive_depths": depths}
    inputs |= {"fade_lengths": 0.01 + 0.1 * torch.rand(count), "size": 64}
    assert_matches_twin(shadows.transmittance, inputs, ["means2d", "conics", "opacities"], 1e-3)
