"""From spectra to a likelihood over roughness and specular strength, and its entropy."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.sh_fitting import fit, power_spectrum
from nerfstudio_relight.uncertainty.reflection import STRENGTH_EDGES

NOISE = 0.04  # of the mean radiance: what photographs, normals and the model's own errors leave in a sample
_MISFIT = 3.0  # the best material's errors are alike in neighbouring views, so they count for more than noise
_SOLID_ANGLE = 2 * math.pi


class Evidence(NamedTuple):
    """For each splat, roughness and channel, the error at strength K is `constant - 2 K cross + K^2 square`."""

    constant: Float[Tensor, "N 8 3"]
    cross: Float[Tensor, "N 8 3"]
    square: Float[Tensor, "N 8 3"]
    samples: Float[Tensor, " N"]
    """The sum of the weights."""
    mean_radiance: Float[Tensor, "N 3"]
    mean_light: Float[Tensor, "N 8 3"]
    radiance_spectrum: Float[Tensor, "N bands"]
    light_spectra: Float[Tensor, "N bands 8"]

    @classmethod
    def of(
        cls,
        mirrors: Tensor,
        cosines: Tensor,
        weights: Tensor,
        radiance: Float[Tensor, "N V 3"],
        reflected: Float[Tensor, "N V 2 24"],
        degree: int,
    ) -> "Evidence":
        """Fits the radiance, and what each roughness would reflect, on the same samples."""
        samples, (factor, constant) = weights.sum(-1), reflected.unbind(2)
        signals = torch.cat([radiance.repeat(1, 1, 8) - constant, factor, radiance], -1)
        # What follows the cosine alone is taken out. A constant would leak into the higher degrees of a hemisphere's
        # fit, and even a matt surface brightens or darkens towards its edge, so either would read as gloss.
        trends = torch.stack([(1 - cosines) ** power for power in (0, 2, 4)], -1)
        weighted = (trends * weights[..., None]).mT
        varying = signals - trends @ torch.linalg.solve(weighted @ trends + 1e-6 * torch.eye(3), weighted @ signals)
        left, gloss, seen = fit(mirrors, varying, weights, degree).split([24, 24, 3], -1)
        spectra = [
            power_spectrum(*pair)[:, 1:].unflatten(-1, (8, 3)) for pair in ((left, left), (left, gloss), (gloss, gloss))
        ]
        means = (weighted[:, :1] @ signals)[:, 0] / samples.clamp(min=1e-6)[:, None]
        summary = (
            samples,
            means[:, 48:],
            means[:, 24:48].view(-1, 8, 3),
            power_spectrum(seen)[:, 1:].mean(-1),
            spectra[2].mean(-1),
        )
        return cls(spectra[0].sum(1), spectra[1].sum(1), spectra[2].sum(1), *summary)


class Likelihood(NamedTuple):
    log_likelihood: Float[Tensor, "N 8 8"]
    """By roughness and strength, in the channel that tells the most; its exponentials add up to 1."""
    entropy: Float[Tensor, " N"]
    channel: Tensor
    variance: Float[Tensor, " N"]
    """Of one sample in that channel."""


def likelihood_of(evidence: Evidence) -> Likelihood:
    constant, cross, square = (term.mT[..., None] for term in evidence[:3])
    # Each range of strengths is judged by its best.
    strengths = (cross / square.clamp(min=1e-30)).clamp(STRENGTH_EDGES[:-1], STRENGTH_EDGES[1:])
    errors = torch.addcmul(constant, strengths, torch.addcmul(-2 * cross, strengths, square)).flatten(2)
    # The temperature follows the radiance, so exposure drops out; and what no material explains counts as noise.
    brightness = evidence.mean_radiance + 0.3 * evidence.mean_radiance.mean(-1, keepdim=True)
    variance = (NOISE * brightness).square() + _MISFIT * errors.amin(-1).clamp(min=0) / _SOLID_ANGLE + 1e-30
    logs = errors.mul_((-0.5 * evidence.samples[:, None] / (_SOLID_ANGLE * variance))[..., None]).log_softmax(-1)
    entropy, channel = entropy_of(logs).min(-1)
    rows = torch.arange(len(logs))
    return Likelihood(logs[rows, channel].view(-1, 8, 8), entropy, channel, variance[rows, channel])


def entropy_of(logs: Float[Tensor, "*batch 64"]) -> Float[Tensor, "*batch"]:
    """From 0, for one possible material, to 1."""
    logs = logs.clamp(min=-60)  # denormal probabilities are slow
    return (-(logs.exp() * logs).sum(-1) / math.log(logs.shape[-1])).clamp(0, 1)
