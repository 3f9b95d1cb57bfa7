"""The BRDF: a Lambertian term and a GGX microfacet lobe, with Smith's masking and Schlick's Fresnel term.

The GGX width is alpha = roughness^2. Equation numbers are those of the appendix of Wiersma et al., SIGGRAPH 2025.
"""

import functools
import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.surface import MIN_ALPHA as MIN_ALPHA
from nerfstudio_relight.ops.surface import ggx_lobe as ggx_lobe

DIELECTRIC_REFLECTANCE = 0.04
"""The specular colour of a non-metal: its reflectance at normal incidence."""

_RESPONSE_TABLE_SIDE = 32
_RESPONSE_SAMPLES = 1024
_INVERSION_STEPS = 8


class SpecularTerms(NamedTuple):
    """A specular reflection as `factor * specular colour + constant`. Schlick's Fresnel term makes it linear."""

    factor: Tensor
    constant: Tensor


def schlick_weight(cosines: Tensor) -> Tensor:
    """How far the Fresnel reflectance has risen from the specular colour towards 1 (eq. 10)."""
    return (1 - cosines) ** 5


def mean_burley_factor(cos_out: Tensor, roughness: Tensor) -> Tensor:
    """Burley's diffuse term over Lambert's, under a uniform sky. Its last term, which adds under 4%, is left out."""
    cos_out = cos_out.clamp(0, 1)
    grazing = schlick_weight(cos_out)
    # Over the hemisphere, weighted by the cosine c, the means of c, (1 - c)^5 and c (1 - c)^5 are 2/3, 1/21 and 1/84.
    retro = grazing * (1 + 2 / 3 * cos_out) + 1 / 21 + cos_out / 84
    return (1 - grazing / 2) * (1 - 1 / 42) + roughness * retro


@functools.cache
def lobe_responses() -> Float[Tensor, "roughness cosine 2"]:
    """The BRDF table of the split-sum approximation: the integral of the GGX lobe times the cosine.

    Roughness and the view's cosine both run from 0 to 1. The last axis holds the fields of `SpecularTerms`.
    """
    steps = torch.linspace(0, 1, _RESPONSE_TABLE_SIDE)
    alpha_squared = steps.square().clamp(min=MIN_ALPHA).square()[:, None, None]
    cos_out = steps.clamp(min=0.01)[:, None]

    # Half vectors are importance sampled from the GGX distribution, which then cancels.
    indices = torch.arange(_RESPONSE_SAMPLES)
    quantiles = (indices + 0.5) / _RESPONSE_SAMPLES
    azimuths = indices * math.pi * (3 - math.sqrt(5))  # steps of the golden angle
    cos_half = ((1 - quantiles) / (1 + (alpha_squared - 1) * quantiles)).sqrt()
    sine_product = ((1 - cos_out**2) * (1 - cos_half**2)).clamp(min=0).sqrt()
    out_dot_half = sine_product * azimuths.cos() + cos_out * cos_half
    cos_in = (2 * out_dot_half * cos_half - cos_out).clamp(min=0)

    smith_in = _smith_denominator(cos_in, alpha_squared)
    smith_out = _smith_denominator(cos_out, alpha_squared)
    weights = 4 * cos_in * out_dot_half.clamp(min=0) / (cos_half * smith_in * smith_out)
    fresnel_weight = schlick_weight(out_dot_half.clamp(0, 1))
    factor = (weights * (1 - fresnel_weight)).mean(-1)
    constant = (weights * fresnel_weight).mean(-1)
    return torch.stack([factor, constant], -1)


def _smith_denominator(cosines: Tensor, alpha_squared: Tensor) -> Tensor:
    """Smith's masking for one direction is 2 cos over this."""
    return cosines + (alpha_squared + (1 - alpha_squared) * cosines * cosines).sqrt()


def fresnel_and_masking(cosines: Float[Tensor, "*batch"], roughnesses: Float[Tensor, " R"]) -> SpecularTerms:
    """What multiplies the light once it is convolved with the lobe (eq. 6), for each view's cosine and each roughness.

    Shadowing is taken at the lobe's axis, where it equals masking, so that it can stand outside the convolution.
    Both terms have shape [*batch, R, 1].
    """
    cosines = cosines[..., None, None].clamp(1e-3, 1)
    alpha_squared = roughnesses[:, None] ** 4
    masking = 2 * cosines / (cosines + (alpha_squared + (1 - alpha_squared) * cosines**2).sqrt())
    fresnel_weight = schlick_weight(cosines)
    return SpecularTerms(factor=masking**2 * (1 - fresnel_weight), constant=masking**2 * fresnel_weight)


def principled(
    diffuse: Float[Tensor, "N 3"], strength: Float[Tensor, "N 3"]
) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
    """The base colour b and the metallic m of the principled BRDF, by fixed-point iteration.

    Args:
        diffuse: The diffuse colour, (1 - m) b.
        strength: The specular colour, 0.04 + (b - 0.04) m (eq. 9).
    """
    total = diffuse + strength - DIELECTRIC_REFLECTANCE  # equals b - 0.04 m
    metallic = torch.zeros(len(diffuse))
    for _ in range(_INVERSION_STEPS):
        base_colour = (total + DIELECTRIC_REFLECTANCE * metallic[:, None]).clamp(0.001, 1)
        metallic = (1 - diffuse.sum(-1) / base_colour.sum(-1)).clamp(0, 1)
    return base_colour, metallic
