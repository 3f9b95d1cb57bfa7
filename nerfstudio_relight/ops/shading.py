"""BiGS shading, for any number of point and distant lights at once. The twins state the formulas."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.reference import shading as reference
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE

_FUNCTION_COUNTS = [(degree + 1) ** 2 for degree in range(-1, MAX_KERNEL_DEGREE + 1)]


def triangle_size(degree: int) -> int:
    """How many numbers a symmetric matrix over SH of this degree has."""
    functions = (degree + 1) ** 2
    return functions * (functions + 1) // 2


def transfer(
    means: Tensor, direct: Tensor, direct_used: int, indirect: Tensor, indirect_used: int, lights: Tensor
) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
    """`direct_used` and `indirect_used` say how many of the leading SH functions take part."""
    sizes = check_shapes(
        means=(means, "N 3"), direct=(direct, "N D"), indirect=(indirect, "N 3 I"), lights=(lights, "L 8")
    )
    for used, stored in ((direct_used, sizes["D"]), (indirect_used, sizes["I"])):
        if used not in _FUNCTION_COUNTS or stored not in _FUNCTION_COUNTS or used > stored:
            raise ValueError(f"expected SH counts among {_FUNCTION_COUNTS}, got {used} used of {stored} stored")
    if (kernels := kernels_for(means)) is None:
        return reference.transfer(means, direct, direct_used, indirect, indirect_used, lights)
    return _Transfer.apply(kernels, (direct_used, indirect_used), *dense(means, direct, indirect, lights))


def reflect_lobes(
    means: Tensor,
    albedo: Tensor,
    normals: Tensor,
    highlight: Tensor,
    scattering: Tensor,
    direct: Tensor,
    lights: Tensor,
    eye: Tensor,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    check_shapes(
        means=(means, "N 3"),
        albedo=(albedo, "N 3"),
        normals=(normals, "N 3"),
        highlight=(highlight, "N 5"),
        scattering=(scattering, "N 15"),
        lights=(lights, "L 8"),
        direct=(direct, "L N"),
        eye=(eye, "3"),
    )
    inputs = means, albedo, normals, highlight, scattering, direct, lights, eye
    if (kernels := kernels_for(means)) is None:
        return reference.reflect_lobes(*inputs)
    return _ReflectLobes.apply(kernels, *dense(*inputs))


def reflect_triangle(
    means: Tensor,
    albedo: Tensor,
    scattering: Tensor,
    degree: int,
    direct: Tensor,
    lights: Tensor,
    eye: Tensor,
    probes: Tensor | None = None,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    stored = check_shapes(
        means=(means, "N 3"),
        albedo=(albedo, "N 3"),
        scattering=(scattering, "N 3 P"),
        lights=(lights, "L 8"),
        direct=(direct, "L N"),
        eye=(eye, "3"),
        probes=(probes, "2 N 3"),
    )["P"]
    if not 0 <= degree <= MAX_KERNEL_DEGREE or triangle_size(degree) > stored:
        raise ValueError(f"expected an SH degree from 0 to 4 that fits in {stored} coefficients, got {degree}")
    inputs = means, albedo, scattering, degree, direct, lights, eye, probes
    if (kernels := kernels_for(means)) is None:
        return reference.reflect_triangle(*inputs)
    return _ReflectTriangle.apply(kernels, *dense(*inputs))


@torch.no_grad()
def apply_triangle(triangles: Float[Tensor, "N 3 P"], vectors: Float[Tensor, "N 3 K"]) -> Float[Tensor, "N 3 K"]:
    """Each stored symmetric matrix times its vector. It carries no gradient."""
    sizes = check_shapes(triangles=(triangles, "N 3 P"), vectors=(vectors, "N 3 K"))
    if sizes["K"] not in _FUNCTION_COUNTS or sizes["P"] != sizes["K"] * (sizes["K"] + 1) // 2:
        raise ValueError(f"expected the triangle of a matrix of {sizes['K']} SH functions, got {sizes['P']} numbers")
    if (kernels := kernels_for(vectors)) is None:
        return reference.apply_triangle(triangles, vectors)
    products = vectors.new_empty(vectors.shape)
    kernels.apply_triangle(3 * sizes["N"], triangles.contiguous(), sizes["K"], vectors.contiguous(), products)
    return products


def _light_gradient(per_primitive: Float[Tensor, "L 6 N"] | None) -> Float[Tensor, "L 8"] | None:
    if per_primitive is None:
        return None
    return torch.nn.functional.pad(per_primitive.sum(-1).unflatten(1, (2, 3)), (0, 1)).flatten(1)


class _Transfer(torch.autograd.Function):
    @staticmethod
    def arguments(used: tuple[int, int], *inputs: Tensor) -> tuple[Any, ...]:
        means, direct, indirect, lights = inputs
        return (
            len(means),
            means,
            direct,
            direct.shape[1],
            used[0],
            indirect,
            indirect.shape[2],
            used[1],
            lights,
            len(lights),
        )

    @staticmethod
    def forward(ctx: Any, kernels: Any, used: tuple[int, int], *inputs: Tensor) -> tuple[Tensor, Tensor]:
        means, lights = inputs[0], inputs[-1]
        out = means.new_empty(len(lights), len(means)), torch.empty_like(means)
        kernels.transfer(*_Transfer.arguments(used, *inputs), *out)
        ctx.kernels, ctx.used = kernels, used
        ctx.save_for_backward(*inputs)
        return out

    @staticmethod
    def backward(ctx: Any, *v_out: Tensor) -> tuple[Tensor | None, ...]:
        means, direct, indirect, lights = inputs = ctx.saved_tensors
        gradients = torch.empty_like(direct), torch.empty_like(indirect) if ctx.used[1] else None
        v_lights = means.new_empty(len(lights), 6, len(means)) if ctx.needs_input_grad[5] else None
        ctx.kernels.transfer_backward(*_Transfer.arguments(ctx.used, *inputs), *dense(*v_out), *gradients, v_lights)
        return None, None, None, *gradients, _light_gradient(v_lights)


class _ReflectLobes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernels: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        means, *_, lights, eye = inputs
        out = torch.empty_like(means), means.new_empty(len(means))
        kernels.reflect_lobes(len(means), *inputs[:-1], len(lights), eye, *out)
        ctx.kernels = kernels
        ctx.save_for_backward(*inputs)
        return out

    @staticmethod
    def backward(ctx: Any, *v_out: Tensor) -> tuple[Tensor | None, ...]:
        means, *learned, lights, eye = ctx.saved_tensors
        gradients = [torch.empty_like(tensor) for tensor in learned]
        v_lights = means.new_empty(len(lights), 6, len(means)) if ctx.needs_input_grad[7] else None
        arguments = len(means), means, *learned, lights, len(lights), eye
        ctx.kernels.reflect_lobes_backward(*arguments, *dense(*v_out), *gradients, v_lights)
        return None, None, *gradients, _light_gradient(v_lights), None


class _ReflectTriangle(torch.autograd.Function):
    @staticmethod
    def arguments(degree: int, *inputs: Tensor) -> tuple[Any, ...]:
        means, albedo, scattering, direct, lights, eye, probes = inputs
        bands = scattering.shape[2], (degree + 1) ** 2
        return len(means), means, albedo, scattering, *bands, direct, lights, len(lights), eye, probes

    @staticmethod
    def forward(ctx: Any, kernels: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        means, albedo, scattering, degree, *rest = inputs
        out = torch.empty_like(means), means.new_empty(len(means))
        kernels.reflect_triangle(*_ReflectTriangle.arguments(degree, means, albedo, scattering, *rest), *out)
        ctx.kernels, ctx.degree = kernels, degree
        ctx.save_for_backward(means, albedo, scattering, *rest)
        return out

    @staticmethod
    def backward(ctx: Any, *v_out: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        v_albedo, v_scattering, v_direct = gradients = [torch.empty_like(tensor) for tensor in inputs[1:4]]
        arguments = _ReflectTriangle.arguments(ctx.degree, *inputs)
        ctx.kernels.reflect_triangle_backward(*arguments, *dense(*v_out), *gradients)
        return None, None, v_albedo, v_scattering, None, v_direct, None, None, None
