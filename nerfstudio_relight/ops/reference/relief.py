"""The twin of include/rows/relief.h: the colour of a relief's pixels under one light. docs/single-view.md explains it.

Vectors and colours have their components on the first axis. The other axes broadcast, so training can shade P pixels
under L lights by giving the pixels the shape [1, P] and the lights [L, 1]. The camera looks down the z axis.
"""

import itertools
from typing import NamedTuple

import torch
from jaxtyping import Float, UInt8
from torch import Tensor
from torch.nn.functional import linear

from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.reference.horizon import sample_grid

MATERIALS = 8
WIDE_CODES = 8
"""The codes that have a byte each."""
NARROW_CODES = 20
"""The codes that share a byte with the next one, which has the low four bits."""
CODES = WIDE_CODES + NARROW_CODES
PIXEL_BYTES = MATERIALS + WIDE_CODES + NARROW_CODES // 2
RESIDUALS = 4
"""Red, green and blue, and a grey that is smoother over the light's direction."""
RESPONSE_FIELDS = 6
"""The numbers in a `LightResponse`."""
DECODER_WIDTHS = (16, 24, 16, 3)
BLACK = 0.003
"""Added to a value before its square root is taken, as the foot of the sRGB curve is."""


class Materials(NamedTuple):
    """The rows of a pixel's material. Each is from -1 to 1, and 0 is a plain matte surface."""

    tilt_x: Tensor
    """With `tilt_y`, how the highlight's normal differs from the diffuse one."""
    tilt_y: Tensor
    shadow_bias: Tensor
    sharpness: Tensor
    first_lobe: Tensor
    second_lobe: Tensor
    diffuse: Tensor
    ambient: Tensor


class LightResponse(NamedTuple):
    """What a capture has taught about light from one direction."""

    turn: Float[Tensor, "3 *batch"]
    """Added to the direction, which corrects the rig's calibration."""
    gain: Tensor
    shadow_bias: Tensor
    elevation: Tensor
    """From -1 to 1, and held within the training lights' range."""

    @classmethod
    def unpack(cls, packed: Float[Tensor, "6 *batch"]) -> "LightResponse":
        """The fields of a tensor that has them in this order."""
        return cls(packed[:3], packed[3], packed[4], packed[5])


class Lobes(NamedTuple):
    """What all pixels share of their shadows and highlights under one light."""

    softness: Tensor
    """The width of a shadow's edge, in radians."""
    first_sharpness: Tensor
    """1 / alpha^2."""
    second_sharpness: Tensor
    first_peak: Tensor
    second_peak: Tensor


class Base(NamedTuple):
    """The physical part of the shading."""

    shade: Tensor
    """What the albedo is multiplied by."""
    cosine: Tensor
    half_cosine: Tensor
    visibility: Tensor
    gloss: Tensor
    occlusion: Tensor


def compressed(values: Tensor) -> Tensor:
    """Linear values on the scale on which the residual is added and errors are measured. It is close to sRGB's."""
    return (values + BLACK).sqrt()


def occlusion_of(horizon_slopes: Tensor, directions: Float[Tensor, "3 *batch"]) -> Tensor:
    """The sine of the angle by which the horizon stands above the light. It is positive in a shadow."""
    run = torch.hypot(directions[0], directions[1])
    return (horizon_slopes * run - directions[2]) * (1 + horizon_slopes.square()).rsqrt()


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.addcmul(torch.addcmul(first[0] * second[0], first[1], second[1]), first[2], second[2])


def _unit(vectors: Tensor) -> Tensor:
    return vectors * _dot(vectors, vectors).clamp(min=1e-24).rsqrt()


def base_shading(
    normals: Tensor,
    grey_albedo: Tensor,
    materials: Materials,
    directions: Tensor,
    occlusion: Tensor,
    response: LightResponse,
    lobes: Lobes,
) -> Base:
    """A diffuse term and two highlight lobes in a cast shadow, and the light that bounces into that shadow."""
    to_light = _unit(directions + response.turn)
    half_vector = _unit(torch.cat([to_light[:2], to_light[2:] + 1]))
    tilt_x = 0.5 * normals[0] + 0.8 * materials.tilt_x
    tilt_y = 0.5 * normals[1] + 0.8 * materials.tilt_y
    gloss_normals = _unit(torch.stack([tilt_x, tilt_y, torch.ones_like(tilt_x)]))
    cosine = _dot(normals, to_light)
    half_cosine = _dot(gloss_normals, half_vector)

    clearance = response.shadow_bias + 0.2 * materials.shadow_bias - occlusion
    visibility = torch.sigmoid(clearance * (1 / lobes.softness))
    off_peak = (1 - half_cosine.square()) * (3 * materials.sharpness).exp()
    first_height = lobes.first_peak * (6 * materials.first_lobe - 1.5).exp()
    second_height = lobes.second_peak * (4 * materials.second_lobe - 2).exp()
    gloss = first_height / (1 + off_peak * lobes.first_sharpness).square()
    gloss = gloss + second_height / (1 + off_peak * lobes.second_sharpness).square()
    saturated_gloss = gloss / (1 + 0.3 * grey_albedo * gloss)  # as photographs clip their highlights

    direct = torch.addcmul(saturated_gloss, (2 * materials.diffuse).exp(), cosine.clamp(min=0))
    ambient = (4 * materials.ambient - 3).exp() * (0.3 + to_light[2]).clamp(min=0)
    shade = response.gain * torch.addcmul(ambient, visibility, direct)
    return Base(shade, cosine, half_cosine, visibility, gloss, occlusion)


def decoded(
    base: Base,
    albedo: Float[Tensor, "3 *batch"],
    materials: Materials,
    residuals: Float[Tensor, "4 *batch"],
    elevation: Tensor,
    decoder: Float[Tensor, " W"],
) -> Float[Tensor, "3 *batch"]:
    """The compressed colour: the base and the residual, each weighted by a small network that sees both."""
    grey_albedo = albedo.mean(0)
    grey = compressed(grey_albedo * base.shade)
    grey_residual = residuals[:3].mean(0)
    features = [
        grey.log() + 1,
        4 * grey_residual / grey,
        10 * grey_residual,
        4 * residuals[3] / grey,
        base.cosine,
        3 * (1.001 - base.half_cosine).sqrt(),
        base.visibility,
        0.5 * (base.gloss + 0.02).log(),
        (4 * base.occlusion).clamp(-2, 2),
        elevation,
        3 * materials.sharpness,
        3 * materials.first_lobe,
        3 * materials.second_lobe,
        3 * materials.diffuse,
        3 * materials.ambient,
        0.5 * (grey_albedo + BLACK).log() + 1,
    ]
    values = torch.stack(torch.broadcast_tensors(*features), -1)
    for index, (weights, biases) in enumerate(decoder_layers(decoder)):
        values = linear(values.relu() if index else values, weights.T, biases)
    base_weight, residual_weight, offset = values.unbind(-1)
    base_factor = 1 + base_weight + 0.1 * offset / grey
    return compressed(albedo * base.shade) * base_factor + residuals[:3] * (1 + residual_weight)


def decoder_layers(decoder: Float[Tensor, " W"]) -> list[tuple[Tensor, Tensor]]:
    """Views of each layer's weights [inputs, outputs] and biases [outputs], which are stored in that order."""
    shapes = list(itertools.pairwise(DECODER_WIDTHS))
    blocks = decoder.split([(inputs + 1) * outputs for inputs, outputs in shapes])
    matrices = [block.view(-1, outputs) for block, (_, outputs) in zip(blocks, shapes)]
    return [(matrix[:-1], matrix[-1]) for matrix in matrices]


def levels_of(pixel_bytes: UInt8[Tensor, "26 *batch"]) -> Float[Tensor, "36 *batch"]:
    """The whole numbers in pixels' bytes: the materials and wide codes, to +-127, and the narrow codes, to +-7."""
    whole, shared = pixel_bytes.split([MATERIALS + WIDE_CODES, NARROW_CODES // 2])
    nibbles = torch.stack([shared >> 4, shared & 15], 1).flatten(0, 1)
    return torch.cat([whole.float() - 128, nibbles.float() - 8])


def bytes_of(levels: Float[Tensor, "36 *batch"]) -> UInt8[Tensor, "26 *batch"]:
    """The inverse of `levels_of`. It rounds and clamps."""
    whole, narrow = levels.round().split([MATERIALS + WIDE_CODES, NARROW_CODES])
    nibbles = narrow.clamp(-7, 7) + 8
    return torch.cat([whole.clamp(-127, 127) + 128, 16 * nibbles[::2] + nibbles[1::2]]).to(torch.uint8)


def shade_relief(
    positions: Float[Tensor, "3 N"],
    normals: Float[Tensor, "3 N"],
    albedo: Float[Tensor, "3 N"],
    pixel_bytes: UInt8[Tensor, "26 N"],
    light: LightTable,
    horizon_slopes: Float[Tensor, "H W"],
    responses: Float[Tensor, "S S 118"],
    lobes: Float[Tensor, "5"],
    decoder: Float[Tensor, " W"],
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The radiance and the light's visibility. `shade_relief` in ops/relief.py describes the arguments."""
    offsets = light.vector.T - light.is_point * positions
    directions = _unit(offsets)
    falloff = _dot(offsets, offsets).clamp(min=1e-24) ** -light.is_point[0]
    x = positions[0]
    y = -positions[1]
    occlusion = occlusion_of(sample_grid(horizon_slopes, x, y), directions)

    side = len(responses)
    height, width = horizon_slopes.shape
    column = ((x + 0.5) * (side / width)).clamp(0, side - 1).long()
    row = ((y + 0.5) * (side / height)).clamp(0, side - 1).long()
    table = responses[row, column].T if side > 1 else responses[0].T
    response = LightResponse.unpack(table)
    basis = table[RESPONSE_FIELDS:].unflatten(0, (CODES, RESIDUALS))

    material_levels, code_levels = levels_of(pixel_bytes).to(albedo.dtype).split([MATERIALS, CODES])
    materials = Materials(*material_levels / 127)
    residuals = torch.einsum("kn,krn->rn", code_levels * code_levels.abs(), basis)
    base = base_shading(normals, albedo.mean(0), materials, directions, occlusion, response, Lobes(*lobes))
    colour = decoded(base, albedo, materials, residuals, response.elevation, decoder)
    reflectance = (colour.clamp(min=0).square() - BLACK).clamp(min=0)
    return (reflectance * falloff).T * light.colour, base.visibility
