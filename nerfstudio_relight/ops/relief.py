"""The shading of a relief's pixels. ops/reference/relief.py states the formulas.

The kernel has no backward pass. Training calls the twin's parts, which this module passes on.
"""

import itertools

import torch
from jaxtyping import Float, UInt8
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.horizon import MAX_CELLS, SPARE_FLOATS
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.reference import relief as reference
from nerfstudio_relight.ops.reference.relief import (
    BLACK,
    CODES,
    DECODER_WIDTHS,
    MATERIALS,
    NARROW_CODES,
    PIXEL_BYTES,
    RESIDUALS,
    RESPONSE_FIELDS,
    WIDE_CODES,
    Base,
    LightResponse,
    Lobes,
    Materials,
    base_shading,
    bytes_of,
    compressed,
    decoded,
    decoder_layers,
    levels_of,
    occlusion_of,
)

__all__ = [
    "BLACK",
    "CODES",
    "DECODER_SIZE",
    "MATERIALS",
    "NARROW_CODES",
    "PIXEL_BYTES",
    "RESIDUALS",
    "RESPONSE_COLUMNS",
    "WIDE_CODES",
    "Base",
    "LightResponse",
    "Lobes",
    "Materials",
    "base_shading",
    "bytes_of",
    "compressed",
    "decoded",
    "decoder_layers",
    "levels_of",
    "occlusion_of",
    "shade_relief",
]

DECODER_SIZE = sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(DECODER_WIDTHS))
RESPONSE_COLUMNS = RESPONSE_FIELDS + CODES * RESIDUALS
_MAX_RESPONSE_SIDE = 256  # the kernels compute indices in float32


def shade_relief(
    positions: Float[Tensor, "3 N"],
    normals: Float[Tensor, "3 N"],
    albedo: Float[Tensor, "3 N"],
    pixel_bytes: UInt8[Tensor, "26 N"],
    light: LightTable,
    horizon_slopes: Float[Tensor, "H W"],
    responses: Float[Tensor, "S S 118"],
    lobes: Float[Tensor, "5"],
    decoder: Float[Tensor, " D"],
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """Shades N pixels under one light.

    Lengths are in cells of `horizon_slopes`, from the centre of its top left one, with x right and y up.

    Args:
        positions: Where the pixels are.
        normals: Unit vectors.
        albedo: Linear RGB.
        pixel_bytes: Their materials and codes.
        light: One light.
        horizon_slopes: From `find_horizon`, for that light.
        responses: A `LightResponse` and then what each code adds to each residual, for S x S equal parts of the grid.
            A distant light needs only one.
        lobes: The fields of `Lobes`.
        decoder: The network's weights.

    Returns:
        The linear radiance, in which the albedo has no factor of 1 / pi; and the share of the light that arrives.
    """
    sizes = check_shapes(
        positions=(positions, "3 N"),
        normals=(normals, "3 N"),
        albedo=(albedo, "3 N"),
        pixel_bytes=(pixel_bytes, f"{PIXEL_BYTES} N"),
        light=(light.packed, "1 8"),
        horizon_slopes=(horizon_slopes, "H W"),
        responses=(responses, f"S S {RESPONSE_COLUMNS}"),
        lobes=(lobes, "5"),
        decoder=(decoder, str(DECODER_SIZE)),
    )
    if min(horizon_slopes.shape) < 2 or horizon_slopes.numel() > MAX_CELLS or not 0 < sizes["S"] <= _MAX_RESPONSE_SIDE:
        raise ValueError(f"expected 2 x 2 to {MAX_CELLS} horizons, and up to {_MAX_RESPONSE_SIDE} responses a side")
    pixels = (positions, normals, albedo, pixel_bytes)
    kernels = kernels_for(albedo)
    if kernels is None:
        return reference.shade_relief(*pixels, light, horizon_slopes, responses, lobes, decoder)
    radiance = albedo.new_empty(sizes["N"], 3)
    visibility = torch.empty_like(albedo[0])
    padded_slopes = pad(horizon_slopes.flatten(), (0, SPARE_FLOATS))
    inputs = contiguous(*pixels, light.packed, padded_slopes, responses, lobes, decoder)
    kernels.shade_relief(sizes["N"], *inputs, sizes["H"], sizes["W"], sizes["S"], radiance, visibility)
    return radiance, visibility
