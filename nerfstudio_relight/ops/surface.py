"""PRTGS shading. ops/reference/surface.py states the formulas.

The kernels have no backward pass, so the twins run wherever a gradient is wanted. Positions and directions are in the
world frame, and colours are linear.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.records import LightTable, Surface
from nerfstudio_relight.ops.reference import surface as reference
from nerfstudio_relight.ops.reference.surface import MIN_ALPHA as MIN_ALPHA
from nerfstudio_relight.ops.reference.surface import ggx_lobe as ggx_lobe
from nerfstudio_relight.ops.reference.surface import to_octahedron as to_octahedron

_MAX_TABLE_VALUES = 2**24  # the kernels compute indices in float32, which is exact up to here


def apply_transfer(transfer: Float[Tensor, "N K"], light: Float[Tensor, "K 3"]) -> Float[Tensor, "N 3"]:
    """Irradiance: each splat's transfer vector times the light's coefficients, clamped at 0 against SH ringing."""
    sizes = check_shapes(transfer=(transfer, "N K"), light=(light, "K 3"))
    kernels = _forward_only_kernels(transfer, light)
    if kernels is None:
        # In this order the product and its gradient are several times faster.
        return (light.T.contiguous() @ transfer.T).T.clamp(min=0)
    irradiance = light.new_empty(sizes["N"], 3)
    kernels.apply_transfer(sizes["N"], transfer.contiguous(), sizes["K"], light.contiguous(), irradiance)
    return irradiance


def reflect_lamps(
    surface: Surface, lights: LightTable, shadows: Tensor, eye: Tensor, burley: bool = False
) -> Float[Tensor, "N 3"]:
    """The radiance towards the eye from point and distant lights, by a diffuse term and GGX.

    Args:
        surface: N splats.
        lights: L lights.
        shadows: The share of each light that reaches each splat. [L, N]
        eye: The camera's position. [3]
        burley: Whether the diffuse term is Burley's, and not Lambert's.
    """
    sizes = check_shapes(
        **_surface_shapes(surface), lights=(lights.packed, "L 8"), shadows=(shadows, "L N"), eye=(eye, "3")
    )
    kernels = _forward_only_kernels(*surface, lights.packed, shadows)
    if kernels is None:
        return reference.reflect_lamps(surface, lights, shadows, eye, burley)
    radiance = eye.new_empty(sizes["N"], 3)
    inputs = contiguous(*surface, lights.packed, shadows, eye)
    kernels.reflect_lamps(sizes["N"], *inputs, sizes["L"], int(burley), radiance)
    return radiance


def reflect_sky(
    surface: Surface,
    blocked: Tensor,
    bounced: Tensor,
    prefiltered: Tensor,
    map_to_world: Tensor,
    responses: Tensor,
    eye: Tensor,
) -> Float[Tensor, "N 3"]:
    """The glossy radiance towards the eye from an environment map, by the split-sum approximation with occlusion.

    Args:
        surface: N splats.
        blocked: SH coefficients, to degree 3, of the share of light that other splats stop. [N, 16]
        bounced: The radiance that those splats send in its place. [N, 3]
        prefiltered: The octahedral map, blurred for each roughness from 0 to 1. [levels, side, side, 3]
        map_to_world: A world direction, as a row vector, times this is in the map's frame. [3, 3]
        responses: The lobe's directional albedo by roughness and cosine, as a scale on F0 and a bias. [size, size, 2]
        eye: The camera's position. [3]
    """
    sizes = check_shapes(
        **_surface_shapes(surface),
        blocked=(blocked, "N 16"),
        bounced=(bounced, "N 3"),
        prefiltered=(prefiltered, "levels side side 3"),
        map_to_world=(map_to_world, "3 3"),
        responses=(responses, "size size 2"),
        eye=(eye, "3"),
    )
    sides = _table_sides(prefiltered, responses)
    inputs = (blocked, bounced, prefiltered, map_to_world, responses, eye)
    kernels = _forward_only_kernels(*surface, *inputs)
    if kernels is None:
        return reference.reflect_sky(surface, *inputs)
    radiance = eye.new_empty(sizes["N"], 3)
    kernels.reflect_sky(sizes["N"], *contiguous(*surface, *inputs), *sides, radiance)
    return radiance


def reflect_map(
    surface: Surface, prefiltered: Tensor, map_to_world: Tensor, responses: Tensor, eye: Tensor
) -> Float[Tensor, "N 3"]:
    """`reflect_sky` where nothing is in the way. Its rows may be a G-buffer's pixels."""
    sizes = check_shapes(
        **_surface_shapes(surface),
        prefiltered=(prefiltered, "levels side side 3"),
        map_to_world=(map_to_world, "3 3"),
        responses=(responses, "size size 2"),
        eye=(eye, "3"),
    )
    sides = _table_sides(prefiltered, responses)
    inputs = (prefiltered, map_to_world, responses, eye)
    kernels = _forward_only_kernels(*surface, *inputs)
    if kernels is None:
        return reference.reflect_map(surface, *inputs)
    radiance = eye.new_empty(sizes["N"], 3)
    kernels.reflect_map(sizes["N"], *contiguous(*surface, *inputs), *sides, radiance)
    return radiance


@torch.no_grad()
def lobe_shares(surface: Surface, blocked: Tensor, responses: Tensor, eye: Tensor) -> Float[Tensor, "N 3"]:
    """The blocked share of each glossy lobe, and then the scale on F0 and the bias that give its directional albedo.

    The arguments are those of `reflect_sky`. The result carries no gradient.
    """
    sizes = check_shapes(
        **_surface_shapes(surface), blocked=(blocked, "N 16"), responses=(responses, "size size 2"), eye=(eye, "3")
    )
    (size,) = _table_sides(responses)
    kernels = kernels_for(surface.means)
    if kernels is None:
        return reference.lobe_shares(surface, blocked, responses, eye)
    shares = eye.new_empty(sizes["N"], 3)
    kernels.lobe_shares(sizes["N"], *contiguous(*surface, blocked, responses, eye), size, shares)
    return shares


def _table_sides(*tables: Tensor) -> tuple[int, ...]:
    """The sides of tables of shape [..., side, side, channels], each square counted once."""
    sides = tuple(side for table in tables for side in table.shape[:-2])
    if min(sides) < 2 or max(table.numel() for table in tables) > _MAX_TABLE_VALUES:
        raise ValueError(f"expected tables with sides of 2 or more and at most 2^24 values, got sides of {sides}")
    return sides


def _surface_shapes(surface: Surface) -> dict[str, tuple[Tensor, str]]:
    return {
        "means": (surface.means, "N 3"),
        "normals": (surface.normals, "N 3"),
        "albedo": (surface.albedo, "N 3"),
        "roughness": (surface.roughness, "N 1"),
        "metallic": (surface.metallic, "N 1"),
    }


def _forward_only_kernels(*inputs: Tensor) -> Kernels | None:
    """The kernels, or None if any input needs a gradient."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return None
    return kernels_for(inputs[0])
