"""Projection of 3D Gaussians for one camera. ops/reference/projection.py states the formulas."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions
from nerfstudio_relight.ops.reference import projection as reference


def project(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, options: ProjectionOptions
) -> ProjectedGaussians:
    """The Gaussians' 2D footprints in one camera's image, by gsplat's rules.

    Args:
        means: The centres, in the world frame. [N, 3]
        quats: The rotations, as wxyz of any length. [N, 4]
        scales: The standard deviations, not their logarithms. [N, 3]
        viewmat: From the world to OpenCV camera axes. [4, 4]
        K: The intrinsics, in pixels. As in gsplat, they get no gradient. [3, 3]
        options: The image's size, the kind of camera and the limits for culling.
    """
    check_shapes(
        means=(means, "N 3"), quats=(quats, "N 4"), scales=(scales, "N 3"), view=(viewmat, "4 4"), K=(K, "3 3")
    )
    kernels = kernels_for(means)
    if kernels is None:
        return reference.project(means, quats, scales, viewmat, K.detach(), options)
    outputs = _Project.apply(kernels, options, *contiguous(means, quats, scales, viewmat, K))
    return ProjectedGaussians(*outputs)


@torch.no_grad()
def depth_slopes(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, options: ProjectionOptions, radii: Tensor
) -> Float[Tensor, "N 2"]:
    """How the depth at which each Gaussian is densest changes for each pixel to the right, and down.

    It takes the arguments of `project` for a perspective camera, and the `radii` that that gave. It is 0 for a culled
    Gaussian, and carries no gradient.
    """
    check_shapes(
        means=(means, "N 3"),
        quats=(quats, "N 4"),
        scales=(scales, "N 3"),
        viewmat=(viewmat, "4 4"),
        K=(K, "3 3"),
        radii=(radii, "N"),
    )
    if options.orthographic:
        raise ValueError("expected a perspective camera")
    kernels = kernels_for(means)
    if kernels is None:
        return reference.depth_slopes(means, quats, scales, viewmat, K, options, radii)
    slopes = means.new_empty(len(means), 2)
    inputs = contiguous(means, quats, scales, viewmat, K, options.width, options.height, options.blur, radii)
    kernels.depth_slopes(len(means), *inputs, slopes)
    return slopes


class _Project(torch.autograd.Function):
    """`project` on the kernels, which take the fields of both records in the records' order."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        options: ProjectionOptions,
        means: Tensor,
        quats: Tensor,
        scales: Tensor,
        viewmat: Tensor,
        K: Tensor,
    ) -> tuple[Tensor, ...]:
        count = len(means)
        projected = ProjectedGaussians(
            radii=means.new_empty(count, dtype=torch.int32),
            means2d=means.new_empty(count, 2),
            depths=means.new_empty(count),
            conics=means.new_empty(count, 3),
            compensations=means.new_empty(count),
            depth_deviations=means.new_empty(count),
        )
        kernels.project(count, means, quats, scales, viewmat, K, *options, *projected)
        ctx.kernels = kernels
        ctx.options = options
        ctx.save_for_backward(means, quats, scales, viewmat, K, projected.radii)
        ctx.mark_non_differentiable(projected.radii, projected.depth_deviations)
        return tuple(projected)

    @staticmethod
    def backward(ctx: Any, *v_outputs: Tensor) -> tuple[Tensor | None, ...]:
        means, quats, scales, viewmat, K, radii = ctx.saved_tensors
        *_, viewmat_needs_grad, _K_needs_grad = ctx.needs_input_grad
        options = ctx.options
        v_projected = ProjectedGaussians(*v_outputs)
        gradients = [torch.empty_like(tensor) for tensor in (means, quats, scales)]
        v_viewmat_per_splat = means.new_empty(len(means), 3, 4) if viewmat_needs_grad else None
        camera = (viewmat, K, options.width, options.height, options.blur, options.orthographic)
        v_used = contiguous(v_projected.means2d, v_projected.depths, v_projected.conics, v_projected.compensations)
        ctx.kernels.project_backward(
            len(means), means, quats, scales, *camera, radii, *v_used, *gradients, v_viewmat_per_splat
        )
        v_viewmat = None
        if v_viewmat_per_splat is not None:
            v_viewmat = torch.nn.functional.pad(v_viewmat_per_splat.sum(0), (0, 0, 0, 1))  # the last row is constant
        return None, None, *gradients, v_viewmat, None
