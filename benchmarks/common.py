"""Timing and the scenes that the benchmarks share."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch


def milliseconds(work: Callable[[], object], repeats: int = 30) -> float:
    """The median time of `work`, after it has warmed the caches."""
    times = []
    for _ in range(repeats + min(repeats, 3)):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return round(1000 * statistics.median(times[-repeats:]), 2)


def sphere_scene(count: int, width: int, height: int) -> dict[str, Any]:
    """Arguments of `rasterization`: splats that cover the unit sphere, seen from 3 away."""
    torch.manual_seed(0)
    viewmat = torch.eye(4)
    viewmat[2, 3] = 3
    focal = 1.2 * height
    return {
        "means": torch.nn.functional.normalize(torch.randn(count, 3), dim=-1),
        "quats": torch.randn(count, 4),
        "scales": 0.7 * math.sqrt(4 * math.pi / count) * torch.exp(0.4 * torch.randn(count, 3)),
        "opacities": 0.3 + 0.69 * torch.rand(count),
        "colors": torch.rand(count, 3),
        "viewmats": viewmat[None],
        "Ks": torch.tensor([[[focal, 0, width / 2], [0, focal, height / 2], [0, 0, 1]]]),
        "width": width,
        "height": height,
    }
