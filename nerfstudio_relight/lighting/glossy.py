"""The prefiltered environment map of the split-sum approximation: the map blurred by the GGX lobe of each roughness."""

import functools
import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, grid_sample, normalize

from nerfstudio_relight.lighting.patches import map_coordinates, map_directions, row_solid_angles

_ROUGHNESS_LEVELS = 6
_TABLE_SIDE = 33

_SHARP_LEVELS = 9
_ROWS_TIMES_ALPHA = 6  # a lobe is blurred from a map with at least this many rows, over its alpha
_FEWEST_ROWS = 24
_PIXEL_ALPHA = 0.15  # what a pixel's own width adds to a lobe, in pixels


def prefilter(irradiance: Float[Tensor, "H W 3"]) -> Float[Tensor, "levels side side 3"]:
    """A map's radiance, blurred for roughnesses from 0 to 1, as octahedral maps in the map's own frame.

    `irradiance` is a small equirectangular map, each pixel multiplied by its solid angle.
    """
    height, width = irradiance.shape[:2]
    blurred = irradiance.flatten(0, 1).T @ _blur_matrix(height, width, irradiance.device)
    return blurred.T.reshape(_ROUGHNESS_LEVELS, _TABLE_SIDE, _TABLE_SIDE, 3)


def prefilter_sharply(radiance: Float[Tensor, "H W 3"], side: int) -> Float[Tensor, "levels side side 3"]:
    """As `prefilter`, from an equirectangular map of radiance whose first level stays as sharp as `side` allows.

    The map must be twice as wide as it is high, and have at most a few hundred rows. The result is differentiable.
    """
    channels_first = radiance.permute(2, 0, 1)
    levels = [_to_octahedral(channels_first, side)]
    for level in range(1, _SHARP_LEVELS):
        alpha = (level / (_SHARP_LEVELS - 1)) ** 2
        rows = len(radiance)
        while rows % 2 == 0 and rows // 2 >= max(_ROWS_TIMES_ALPHA / alpha, _FEWEST_ROWS):
            rows //= 2
        blurred = _blurred(shrunk_map(channels_first, rows), alpha)
        levels.append(_to_octahedral(blurred, side))
    return torch.stack(levels).permute(0, 2, 3, 1)


def shrunk_map(radiance: Float[Tensor, "C H W"], rows: int) -> Float[Tensor, "C rows 2*rows"]:
    """An equirectangular map at another size, with the same energy."""
    _, height, width = radiance.shape
    if (height, width) == (rows, 2 * rows):
        return radiance
    weights = row_solid_angles(height, width).to(radiance)[None, :, None]
    return adaptive_avg_pool2d(radiance * weights, (rows, 2 * rows)) / adaptive_avg_pool2d(weights, (rows, 1))


def _blurred(radiance: Float[Tensor, "3 H W"], alpha: float) -> Float[Tensor, "3 H W"]:
    """The lobe is the same at every azimuth, so along the rows its convolution is a product of Fourier transforms."""
    _, height, width = radiance.shape
    spectrum = torch.view_as_real(torch.fft.rfft(radiance)).permute(2, 1, 0, 3)  # [frequency, row, channel, 2]
    blurred = _lobe_spectra(height, alpha, radiance.device) @ spectrum.flatten(2)
    channels_first = blurred.unflatten(2, (3, 2)).permute(2, 1, 0, 3).contiguous()
    return torch.fft.irfft(torch.view_as_complex(channels_first), width).clamp(min=0)


@functools.cache
def _lobe_spectra(height: int, alpha: float, device: torch.device) -> Float[Tensor, "frequencies H H"]:
    """For each frequency along the rows, the weight of each row of a map in each row of its blur."""
    width = 2 * height
    directions = map_directions(height, width)
    cosines = torch.einsum("oc,iwc->oiw", directions[:, 0], directions)
    weights = _lobe(cosines, alpha**2 + (_PIXEL_ALPHA * math.pi / height) ** 2)
    weights = weights * row_solid_angles(height, width)[:, None]
    weights = weights / weights.sum((1, 2), keepdim=True)
    return torch.fft.rfft(weights).real.permute(2, 0, 1).contiguous().to(device)


def _lobe(cosines: Tensor, alpha_squared: float) -> Tensor:
    """GGX seen along its normal, times the cosine, at these cosines from that normal. It is not normalized."""
    cos_half_squared = (1 + cosines) / 2
    return cosines.clamp(min=0) / (cos_half_squared * (alpha_squared - 1) + 1).square()


def _to_octahedral(radiance: Float[Tensor, "3 H W"], side: int) -> Float[Tensor, "3 side side"]:
    wrapped = torch.cat([radiance[..., -1:], radiance, radiance[..., :1]], -1)
    grid = _octahedral_grid(radiance.shape[-1], side, radiance.device)
    return grid_sample(wrapped[None], grid, padding_mode="border", align_corners=False)[0]


@functools.cache
def _octahedral_grid(width: int, side: int, device: torch.device) -> Float[Tensor, "1 side side 2"]:
    """Where each octahedral texel lies in an equirectangular map that has one more column on either side."""
    coordinates = 2 * map_coordinates(octahedron_directions(side)) - 1
    return (coordinates * torch.tensor([width / (width + 2), 1])).view(1, side, side, 2).to(device)


def octahedron_directions(side: int) -> Float[Tensor, "entries 3"]:
    """The unit direction of each texel of an octahedral map, row by row: the inverse of `to_octahedron`."""
    steps = torch.linspace(-1, 1, side)
    xy = torch.cartesian_prod(steps, steps).flip(-1)
    z = 1 - xy.abs().sum(-1, keepdim=True)
    folded_xy = (1 - xy.abs().flip(-1)) * xy.sign()
    return normalize(torch.cat([xy.where(z >= 0, folded_xy), z], -1), dim=-1)


@functools.cache
def _blur_matrix(height: int, width: int, device: torch.device) -> Float[Tensor, "pixels texels"]:
    """The weight of each pixel of the map in each texel of each level."""
    cosines = map_directions(height, width).flatten(0, 1) @ octahedron_directions(_TABLE_SIDE).T
    solid_angles = row_solid_angles(height, width).repeat_interleave(width)
    pixel_spread = (0.4 * math.pi / height) ** 2  # keeps every lobe as wide as a pixel
    levels = []
    for level in range(_ROUGHNESS_LEVELS):
        roughness = level / (_ROUGHNESS_LEVELS - 1)
        lobes = _lobe(cosines, roughness**4 + pixel_spread)
        levels.append(lobes / (solid_angles @ lobes))
    return torch.cat(levels, 1).to(device)
