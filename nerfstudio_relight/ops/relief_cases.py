"""Random inputs for the operations that shade a relief, which ops/agreement.py runs on the kernels and the twins."""

from typing import Any

import torch
from torch import rand, randn
from torch.nn.functional import normalize

from nerfstudio_relight.ops import relief
from nerfstudio_relight.ops.records import LightTable

_GRID = (21, 35)


def horizon_inputs(*, is_point: bool) -> dict[str, Any]:
    """The arguments of `find_horizon`."""
    light = (24.3, 7.9, 6.0) if is_point else (-0.71, 0.53, 0.2)
    return {"heights": randn(_GRID), "light": light, "is_point": is_point}


def shading_inputs(count: int, *, is_point: bool) -> dict[str, Any]:
    """The arguments of `shade_relief`, for `count` pixels."""
    height, width = _GRID
    side = 3 if is_point else 1
    light = [9, -4, 20, 1, 400, 300, 200, 0] if is_point else [0.6, 0, 0.8, 0, 1, 2, 3, 0]
    responses = 1e-6 * randn(side, side, relief.RESPONSE_COLUMNS)
    responses[..., :6] = 0.05 * randn(side, side, 6) + torch.tensor([0, 0, 0, 1, 0, 0])
    return {
        "positions": (1.2 * rand(3, count) - 0.1) * torch.tensor([[width], [-height], [2]]),
        "normals": normalize(randn(3, count).abs(), dim=0),
        "albedo": rand(3, count),
        "pixel_bytes": torch.randint(256, (relief.PIXEL_BYTES, count), dtype=torch.uint8),
        "light": LightTable(torch.tensor([light], dtype=torch.float32)),
        "horizon_slopes": 2 * rand(_GRID),
        "responses": responses,
        "lobes": torch.tensor([0.05, 100, 8, 0.9, 0.8]),
        "decoder": 0.1 * randn(relief.DECODER_SIZE),
    }
