"""Transmittance to each splat's centre, in the light's view. The twin states the rule."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import shadows as reference


def transmittance(
    means2d: Tensor,
    conics: Tensor,
    opacities: Tensor,
    radii: Tensor,
    cast_depths: Tensor,
    fade_lengths: Tensor,
    receive_depths: Tensor,
    size: int,
) -> Float[Tensor, " N"]:
    check_shapes(
        means2d=(means2d, "N 2"),
        conics=(conics, "N 3"),
        opacities=(opacities, "N"),
        radii=(radii, "N"),
        cast_depths=(cast_depths, "N"),
        fade_lengths=(fade_lengths, "N"),
        receive_depths=(receive_depths, "N"),
    )
    if size <= 0:
        raise ValueError(f"expected a positive size for the light's view, got {size}")
    inputs = means2d, conics, opacities, radii, cast_depths, fade_lengths, receive_depths
    if (kernels := kernels_for(means2d)) is not None:
        return _Transmittance.apply(kernels, size, *dense(*inputs))
    if means2d.is_cuda:  # the twin meets every pair, which costs more than two copies
        return transmittance(*(tensor.cpu() for tensor in inputs), size).to(means2d.device)  # type: ignore[call-arg]
    return reference.transmittance(*inputs, size)


class _Transmittance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, size: int, *inputs: Tensor) -> Tensor:
        result = torch.empty_like(inputs[2])
        kernels.shadow(len(result), *inputs, size, result)
        ctx.kernels, ctx.size = kernels, size
        ctx.save_for_backward(*inputs, result)
        return result

    @staticmethod
    def backward(ctx: Any, v_result: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, result = ctx.saved_tensors
        count, parts = len(result), torch.get_num_threads()
        gradients = [torch.empty_like(tensor) for tensor in inputs[:3]]
        moments = result.new_empty(parts, count, 6)
        ctx.kernels.shadow_backward(count, *inputs, ctx.size, result, v_result.contiguous(), parts, moments, *gradients)
        return None, None, *gradients, None, None, None, None
