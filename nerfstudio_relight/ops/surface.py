"""PRTGS's view-dependent shading. The twins state the formulas, and run where a gradient is wanted."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, dense, kernels_for
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.reference import surface as reference
from nerfstudio_relight.ops.reference.surface import MIN_ALPHA as MIN_ALPHA
from nerfstudio_relight.ops.reference.surface import ggx_lobe as ggx_lobe
from nerfstudio_relight.ops.reference.surface import to_octahedron as to_octahedron

_LARGEST_TABLE = 2**24  # the kernels count places in floats


def apply_transfer(transfer: Float[Tensor, "N K"], light: Float[Tensor, "K 3"]) -> Float[Tensor, "N 3"]:
    """Irradiance, which ringing may not take under zero."""
    sizes = check_shapes(transfer=(transfer, "N K"), light=(light, "K 3"))
    if (kernels := _kernels(transfer, light)) is None:
        return (transfer @ light).clamp(min=0)
    irradiance = light.new_empty(sizes["N"], 3)
    kernels.apply_transfer(sizes["N"], transfer.contiguous(), sizes["K"], light.contiguous(), irradiance)
    return irradiance


def reflect_lamps(surface: Surface, lights: Tensor, shadows: Tensor, eye: Tensor) -> Float[Tensor, "N 3"]:
    sizes = check_shapes(**_patterns(surface), lights=(lights, "L 8"), shadows=(shadows, "L N"), eye=(eye, "3"))
    if (kernels := _kernels(*surface, lights, shadows)) is None:
        return reference.reflect_lamps(surface, lights, shadows, eye)
    radiance = eye.new_empty(sizes["N"], 3)
    kernels.reflect_lamps(sizes["N"], *dense(*surface, lights, shadows, eye), sizes["L"], radiance)
    return radiance


def reflect_sky(
    surface: Surface,
    blocked: Tensor,
    bounced: Tensor,
    prefiltered: Tensor,
    to_map: Tensor,
    responses: Tensor,
    eye: Tensor,
) -> Float[Tensor, "N 3"]:
    tables = {
        "prefiltered": (prefiltered, "levels side side 3"),
        "to_map": (to_map, "3 3"),
        "responses": (responses, "size size 2"),
    }
    sizes = check_shapes(
        **_patterns(surface), blocked=(blocked, "N 16"), bounced=(bounced, "N 3"), **tables, eye=(eye, "3")
    )
    sides = sizes["levels"], sizes["side"], sizes["size"]
    if min(sides) < 2 or max(prefiltered.numel(), responses.numel()) > _LARGEST_TABLE:
        raise ValueError(f"expected tables with sides of 2 or more and at most 2^24 values, got sides of {sides}")
    inputs = blocked, bounced, prefiltered, to_map, responses, eye
    if (kernels := _kernels(*surface, *inputs)) is None:
        return reference.reflect_sky(surface, *inputs)
    radiance = eye.new_empty(sizes["N"], 3)
    kernels.reflect_sky(sizes["N"], *dense(*surface, *inputs), *sides, radiance)
    return radiance


def _patterns(surface: Surface) -> dict[str, tuple[Tensor, str]]:
    return {name: (values, f"N {width}") for name, values, width in zip(surface._fields, surface, (3, 3, 3, 1, 1))}


def _kernels(*inputs: Tensor) -> Kernels | None:
    return (
        None if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs) else kernels_for(inputs[0])
    )
