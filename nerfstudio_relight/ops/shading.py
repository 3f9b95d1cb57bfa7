"""BiGS shading, for any number of point and distant lights at once. ops/reference/shading.py states the formulas.

Positions and directions are in the world frame, and colours are linear. Positions carry no gradient.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.records import Highlight, LightTable, Scattering
from nerfstudio_relight.ops.reference import shading as reference
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE

# The numbers of SH functions that the kernels take. 0 is for a term that is off.
_FUNCTION_COUNTS = [bands**2 for bands in range(MAX_KERNEL_DEGREE + 2)]


def triangle_size(degree: int) -> int:
    """How many numbers the lower triangle of a symmetric matrix over SH of this degree has."""
    functions = (degree + 1) ** 2
    return functions * (functions + 1) // 2


def transfer(
    means: Tensor, direct: Tensor, direct_used: int, indirect: Tensor, indirect_used: int, lights: LightTable
) -> tuple[Float[Tensor, "L N"], Float[Tensor, "N 3"]]:
    """BiGS's light transfer: the part of shading that does not depend on the viewer.

    Args:
        means: The splats' centres. [N, 3]
        direct: SH coefficients of the direct transfer, T_dir. [N, D]
        direct_used: How many of the leading functions of `direct` take part.
        indirect: SH coefficients of the indirect transfer, T_ind, for each colour channel. [N, 3, I]
        indirect_used: How many of the leading functions of `indirect` take part. 0 turns the term off.
        lights: L lights.

    Returns:
        T_dir for each light, not clamped [L, N], and the indirect radiance from all the lights [N, 3].
    """
    sizes = check_shapes(
        means=(means, "N 3"), direct=(direct, "N D"), indirect=(indirect, "N 3 I"), lights=(lights.packed, "L 8")
    )
    for used, stored in ((direct_used, sizes["D"]), (indirect_used, sizes["I"])):
        if used not in _FUNCTION_COUNTS or stored not in _FUNCTION_COUNTS or used > stored:
            raise ValueError(f"expected SH counts among {_FUNCTION_COUNTS}, got {used} used of {stored} stored")
    kernels = kernels_for(means)
    if kernels is None:
        return reference.transfer(means, direct, direct_used, indirect, indirect_used, lights)
    return _Transfer.apply(kernels, *contiguous(means, direct, direct_used, indirect, indirect_used, lights.packed))


def reflect_lobes(
    means: Tensor,
    albedo: Tensor,
    normals: Tensor,
    highlight: Highlight,
    scattering: Scattering,
    direct: Tensor,
    lights: LightTable,
    eye: Tensor,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """Direct light, reflected by the compact model: a diffuse term with directional scattering, and a GGX highlight.

    Args:
        means: The splats' centres. [N, 3]
        albedo: Diffuse colours. [N, 3]
        normals: The highlights' normals, of any length. [N, 3]
        highlight: N highlights.
        scattering: N scattering functions.
        direct: The share of each light's irradiance that each splat receives. [L, N]
        lights: L lights.
        eye: The camera's position. [3]

    Returns:
        The radiance towards the eye [N, 3], and a penalty on scattering that makes the diffuse term negative [N].
    """
    check_shapes(
        means=(means, "N 3"),
        albedo=(albedo, "N 3"),
        normals=(normals, "N 3"),
        highlight=(highlight.packed, "N 5"),
        scattering=(scattering.packed, "N 15"),
        lights=(lights.packed, "L 8"),
        direct=(direct, "L N"),
        eye=(eye, "3"),
    )
    kernels = kernels_for(means)
    if kernels is None:
        return reference.reflect_lobes(means, albedo, normals, highlight, scattering, direct, lights, eye)
    inputs = contiguous(means, albedo, normals, highlight.packed, scattering.packed, direct, lights.packed, eye)
    return _ReflectLobes.apply(kernels, *inputs)


def reflect_triangle(
    means: Tensor,
    albedo: Tensor,
    scattering: Tensor,
    degree: int,
    direct: Tensor,
    lights: LightTable,
    eye: Tensor,
    probes: Tensor | None = None,
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """Direct light, reflected by the paper's model, whose scattering function s is a symmetric matrix over SH.

    Args:
        means: The splats' centres. [N, 3]
        albedo: Diffuse colours. [N, 3]
        scattering: Each colour channel's matrix, as its lower triangle, row by row. [N, 3, P]
        degree: The highest SH band that takes part.
        direct: The share of each light's irradiance that each splat receives. [L, N]
        lights: L lights. They get no gradient.
        eye: The camera's position. [3]
        probes: A pair of directions for each splat, at which negative s is also penalized. [2, N, 3]

    Returns:
        The radiance towards the eye [N, 3], and the penalties on s, which are zero without `probes` [N].
    """
    sizes = check_shapes(
        means=(means, "N 3"),
        albedo=(albedo, "N 3"),
        scattering=(scattering, "N 3 P"),
        lights=(lights.packed, "L 8"),
        direct=(direct, "L N"),
        eye=(eye, "3"),
        probes=(probes, "2 N 3"),
    )
    if not 0 <= degree <= MAX_KERNEL_DEGREE or triangle_size(degree) > sizes["P"]:
        raise ValueError(f"expected an SH degree from 0 to 4 that fits in {sizes['P']} coefficients, got {degree}")
    kernels = kernels_for(means)
    if kernels is None:
        return reference.reflect_triangle(means, albedo, scattering, degree, direct, lights, eye, probes)
    functions = (degree + 1) ** 2
    inputs = contiguous(means, albedo, scattering, functions, direct, lights.packed, eye, probes)
    return _ReflectTriangle.apply(kernels, *inputs)


@torch.no_grad()
def apply_triangle(triangles: Float[Tensor, "N 3 P"], vectors: Float[Tensor, "N 3 K"]) -> Float[Tensor, "N 3 K"]:
    """Each symmetric matrix, stored as its lower triangle, times its vector. It carries no gradient."""
    sizes = check_shapes(triangles=(triangles, "N 3 P"), vectors=(vectors, "N 3 K"))
    functions = sizes["K"]
    if functions not in _FUNCTION_COUNTS or sizes["P"] != functions * (functions + 1) // 2:
        raise ValueError(f"expected the triangle of a matrix of {functions} SH functions, got {sizes['P']} numbers")
    kernels = kernels_for(vectors)
    if kernels is None:
        return reference.apply_triangle(triangles, vectors)
    products = vectors.new_empty(vectors.shape)
    matrix_count = 3 * sizes["N"]
    kernels.apply_triangle(matrix_count, triangles.contiguous(), functions, vectors.contiguous(), products)
    return products


def _new_light_gradients(kernels: Kernels, lights: Tensor, means: Tensor) -> Float[Tensor, "L 6 N"]:
    """Where a kernel writes each splat's part of the gradient of each light's vector and colour."""
    return means.new_empty(len(lights), kernels.light_gradient_width(), len(means))


def sum_light_gradients(per_splat: Float[Tensor, "L 6 N"] | None) -> Float[Tensor, "L 8"] | None:
    """The gradient of the packed light table. `is_point` and `spread` get none."""
    if per_splat is None:
        return None
    v_vector, v_colour = per_splat.sum(-1).split(3, dim=1)
    zeros = per_splat.new_zeros(len(per_splat), 1)
    return LightTable.pack(v_vector, is_point=zeros, colour=v_colour, spread=zeros).packed


class _Transfer(torch.autograd.Function):
    """`transfer` on the kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        means: Tensor,
        direct: Tensor,
        direct_used: int,
        indirect: Tensor,
        indirect_used: int,
        lights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        direct_out = means.new_empty(len(lights), len(means))
        indirect_out = torch.empty_like(means)
        direct_term = (direct, direct.shape[-1], direct_used)
        indirect_term = (indirect, indirect.shape[-1], indirect_used)
        kernels.transfer(len(means), means, *direct_term, *indirect_term, lights, len(lights), direct_out, indirect_out)
        ctx.kernels = kernels
        ctx.direct_used = direct_used
        ctx.indirect_used = indirect_used
        ctx.save_for_backward(means, direct, indirect, lights)
        return direct_out, indirect_out

    @staticmethod
    def backward(ctx: Any, v_direct_out: Tensor, v_indirect_out: Tensor) -> tuple[Tensor | None, ...]:
        means, direct, indirect, lights = ctx.saved_tensors
        *_, lights_need_grad = ctx.needs_input_grad
        v_direct = torch.empty_like(direct)
        v_indirect = torch.empty_like(indirect) if ctx.indirect_used else None
        v_lights = _new_light_gradients(ctx.kernels, lights, means) if lights_need_grad else None
        direct_term = (direct, direct.shape[-1], ctx.direct_used)
        indirect_term = (indirect, indirect.shape[-1], ctx.indirect_used)
        inputs = (len(means), means, *direct_term, *indirect_term, lights, len(lights))
        v_outputs = contiguous(v_direct_out, v_indirect_out)
        ctx.kernels.transfer_backward(*inputs, *v_outputs, v_direct, v_indirect, v_lights)
        return None, None, v_direct, None, v_indirect, None, sum_light_gradients(v_lights)


class _ReflectLobes(torch.autograd.Function):
    """`reflect_lobes` on the kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        means: Tensor,
        albedo: Tensor,
        normals: Tensor,
        highlight: Tensor,
        scattering: Tensor,
        direct: Tensor,
        lights: Tensor,
        eye: Tensor,
    ) -> tuple[Tensor, Tensor]:
        radiance = torch.empty_like(means)
        penalties = means.new_empty(len(means))
        material = (albedo, normals, highlight, scattering)
        kernels.reflect_lobes(len(means), means, *material, direct, lights, len(lights), eye, radiance, penalties)
        ctx.kernels = kernels
        ctx.save_for_backward(means, *material, direct, lights, eye)
        return radiance, penalties

    @staticmethod
    def backward(ctx: Any, v_radiance: Tensor, v_penalties: Tensor) -> tuple[Tensor | None, ...]:
        means, *material, direct, lights, eye = ctx.saved_tensors
        *_, lights_need_grad, _eye_needs_grad = ctx.needs_input_grad
        v_material = [torch.empty_like(tensor) for tensor in material]
        v_direct = torch.empty_like(direct)
        v_lights = _new_light_gradients(ctx.kernels, lights, means) if lights_need_grad else None
        inputs = (len(means), means, *material, direct, lights, len(lights), eye)
        v_outputs = contiguous(v_radiance, v_penalties)
        ctx.kernels.reflect_lobes_backward(*inputs, *v_outputs, *v_material, v_direct, v_lights)
        return None, None, *v_material, v_direct, sum_light_gradients(v_lights), None


class _ReflectTriangle(torch.autograd.Function):
    """`reflect_triangle` on the kernels."""

    @staticmethod
    def forward(
        ctx: Any,
        kernels: Kernels,
        means: Tensor,
        albedo: Tensor,
        scattering: Tensor,
        functions: int,
        direct: Tensor,
        lights: Tensor,
        eye: Tensor,
        probes: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        radiance = torch.empty_like(means)
        penalties = means.new_empty(len(means))
        material = (albedo, scattering, scattering.shape[-1], functions)
        inputs = (len(means), means, *material, direct, lights, len(lights), eye, probes)
        kernels.reflect_triangle(*inputs, radiance, penalties)
        ctx.kernels = kernels
        ctx.functions = functions
        ctx.save_for_backward(means, albedo, scattering, direct, lights, eye, probes)
        return radiance, penalties

    @staticmethod
    def backward(ctx: Any, v_radiance: Tensor, v_penalties: Tensor) -> tuple[Tensor | None, ...]:
        means, albedo, scattering, direct, lights, eye, probes = ctx.saved_tensors
        v_albedo = torch.empty_like(albedo)
        v_scattering = torch.empty_like(scattering)
        v_direct = torch.empty_like(direct)
        material = (albedo, scattering, scattering.shape[-1], ctx.functions)
        inputs = (len(means), means, *material, direct, lights, len(lights), eye, probes)
        v_outputs = contiguous(v_radiance, v_penalties)
        ctx.kernels.reflect_triangle_backward(*inputs, *v_outputs, v_albedo, v_scattering, v_direct)
        return None, None, v_albedo, v_scattering, None, v_direct, None, None, None
