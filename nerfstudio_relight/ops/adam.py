"""Adam for parameters of which a step sees only some. ops/reference/adam.py states the rule."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.ops.dispatch import kernels_for
from nerfstudio_relight.ops.reference import adam as reference

# Gradients shrink fast as splats are split and images grow. With the usual 0.999, old ones would hold the steps back.
_BETAS = (0.9, 0.99)


def sparse_adam_step(values: Tensor, gradients: Tensor, first: Tensor, second: Tensor, rate: float, eps: float) -> None:
    """Steps `values` and their `first` and `second` moments in place. `rate` already holds the bias corrections."""
    if not values.shape == gradients.shape == first.shape == second.shape:
        shapes = [list(tensor.shape) for tensor in (values, gradients, first, second)]
        raise ValueError(f"expected values, gradients and moments of one shape, got {shapes}")
    kernels = kernels_for(values)
    if kernels is None:
        with torch.no_grad():
            reference.sparse_adam_step(values, gradients, first, second, rate, _BETAS, eps)
    else:
        kernels.sparse_adam(values.numel(), gradients.contiguous(), rate, *_BETAS, eps, values, first, second)


class SparseAdam(torch.optim.Optimizer):
    """Adam that leaves alone each value whose gradient is exactly 0, such as those of a splat that is out of sight.

    Its state has the names of `torch.optim.Adam`'s.
    """

    def __init__(self, params: Iterable[Tensor], lr: float, eps: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "eps": eps, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            state = self.state[parameter]
            if not state:
                state.update(step=0, exp_avg=torch.zeros_like(parameter), exp_avg_sq=torch.zeros_like(parameter))
            state["step"] += 1
            first_correction, second_correction = (1 - beta ** int(state["step"]) for beta in _BETAS)
            rate = group["lr"] * math.sqrt(second_correction) / first_correction
            gradient = parameter.grad
            if group["weight_decay"]:
                gradient = gradient + group["weight_decay"] * parameter.detach()
            sparse_adam_step(parameter, gradient, state["exp_avg"], state["exp_avg_sq"], rate, group["eps"])

    # torch would wrap `step` in a profiler's hook, which takes longer than the step of a small parameter.
    step.hooked = True  # type: ignore[attr-defined]
