"""What all pixels of a relief share for light from one direction: a correction to it, and the residual's basis."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.relief import LightResponse, Lobes

CALIBRATION_SHAPE = (9, 5)
"""A quadratic in the light's direction, for its turn in x, y and z, its log gain, and its shadow bias."""

_SOFTNESS_PER_ROOT_SPREAD = 0.8  # makes the shadow's edge as wide as a disc of that spread would


def covariance(first: Float[Tensor, "A 3"], second: Float[Tensor, "B 3"], length: Tensor) -> Float[Tensor, "*S A B"]:
    """The Gaussian process's prior between unit directions: Matern 3/2 in the chord, and a constant.

    `length` is one length scale, or several of shape [S, 1, 1].
    """
    chords = torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
    scaled = chords * (math.sqrt(3) / length)
    return (1 + scaled) * (-scaled).exp() + 1


def light_response(
    directions: Float[Tensor, "D 3"], calibration: Float[Tensor, "9 5"], training_directions: Float[Tensor, "L 3"]
) -> LightResponse:
    """The response to each unit direction, with the directions on each field's last axis."""
    x, y, z = directions.T
    monomials = torch.stack([torch.ones_like(x), x, y, z, x * y, x * x, y * y, x * z, y * z])
    *turn, log_gain, shadow_bias = calibration.T @ monomials
    lowest, highest = training_directions[:, 2].aminmax()
    return LightResponse(torch.stack(turn), log_gain.exp(), shadow_bias, elevation=2 * z.clamp(lowest, highest) - 1)


def response_rows(
    directions: Float[Tensor, "D 3"], parameters: dict[str, Tensor], training_directions: Float[Tensor, "L 3"]
) -> Float[Tensor, "D 118"]:
    """The `responses` of `shade_relief`, from a scene's `calibration`, `length_scales` and `basis`."""
    response = light_response(directions, parameters["calibration"], training_directions)
    fields = torch.stack([*response.turn, response.gain, response.shadow_bias, response.elevation], -1)
    colour_prior, grey_prior = covariance(directions, training_directions, parameters["length_scales"].view(2, 1, 1))
    colour_basis = torch.einsum("dl,lkc->dkc", colour_prior, parameters["basis"][..., :3])
    grey_basis = torch.einsum("dl,lkc->dkc", grey_prior, parameters["basis"][..., 3:])
    return torch.cat([fields, torch.cat([colour_basis, grey_basis], -1).flatten(1)], -1)


def lobes_for(widths: Float[Tensor, "3"], spread: Tensor | float = 0.0) -> Lobes:
    """The shadow's edge and the highlights under a light of this `LightTable.spread`.

    `widths` are those under a light of no size: the edge's in radians, and the two lobes' alpha.
    """
    edge, first, second = widths.square()
    softness = (edge + _SOFTNESS_PER_ROOT_SPREAD**2 * spread).sqrt()
    return Lobes(
        softness=softness,
        first_sharpness=1 / (first + spread),
        second_sharpness=1 / (second + spread),
        first_peak=first / (first + spread),  # a wider lobe keeps its energy
        second_peak=second / (second + spread),
    )
