"""Projection of 3D Gaussians for one camera."""

from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions
from nerfstudio_relight.ops.reference import projection as reference


def project(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, lens: ProjectionOptions
) -> ProjectedGaussians:
    """`viewmat` takes the world to OpenCV camera axes. As in gsplat, `K` gets no gradient."""
    check_shapes(
        means=(means, "N 3"), quats=(quats, "N 4"), scales=(scales, "N 3"), view=(viewmat, "4 4"), K=(K, "3 3")
    )
    if (kernels := kernels_for(means)) is None:
        return reference.project(means, quats, scales, viewmat, K.detach(), lens)
    return ProjectedGaussians(*_Project.apply(kernels, lens, *dense(means, quats, scales, viewmat, K)))


class _Project(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, lens: ProjectionOptions, *inputs: Tensor) -> tuple[Tensor, ...]:
        count, new = len(inputs[0]), inputs[0].new_empty
        out = ProjectedGaussians(
            new(count, dtype=torch.int32), new(count, 2), new(count), new(count, 3), new(count), new(count)
        )
        kernels.project(count, *inputs, *lens, *out)
        ctx.kernels, ctx.lens = kernels, lens
        ctx.save_for_backward(*inputs, out.radii)
        ctx.mark_non_differentiable(out.radii, out.depth_deviations)
        return tuple(out)

    @staticmethod
    def backward(ctx: Any, *v_out: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, radii = ctx.saved_tensors
        gradients = [torch.empty_like(tensor) for tensor in inputs[:3]]
        v_rows = inputs[0].new_empty(len(radii), 3, 4) if ctx.needs_input_grad[5] else None
        ctx.kernels.project_backward(len(radii), *inputs, *ctx.lens[:4], radii, *dense(*v_out[1:5]), *gradients, v_rows)
        v_viewmat = None if v_rows is None else torch.nn.functional.pad(v_rows.sum(0), (0, 0, 0, 1))
        return None, None, *gradients, v_viewmat, None
