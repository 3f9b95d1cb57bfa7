"""From power spectra to a likelihood over roughness and specular strength, and its entropy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.geometry.sh_fitting import fit, power_spectrum
from nerfstudio_relight.lighting.brdf import SpecularTerms
from nerfstudio_relight.uncertainty.observations import MirrorSamples
from nerfstudio_relight.uncertainty.reflection import ROUGHNESS_LEVELS, STRENGTH_BINS, STRENGTH_EDGES

_RELATIVE_NOISE = 0.04  # of the mean radiance: a sample's error due to the photographs, the normals and the model
_RESIDUAL_WEIGHT = 3.0  # the best material's errors are correlated between views, so they count for more than noise
_HEMISPHERE = 2 * math.pi  # in steradians


class Evidence(NamedTuple):
    """How well each material explains each splat's samples, in SH degrees 1 and up.

    For each roughness and channel, the squared error at specular strength K is `constant - 2 K cross + K^2 square`.
    """

    constant: Float[Tensor, "N roughness 3"]
    cross: Float[Tensor, "N roughness 3"]
    square: Float[Tensor, "N roughness 3"]
    total_weight: Float[Tensor, " N"]
    """The sum of the samples' weights."""
    mean_radiance: Float[Tensor, "N 3"]
    mean_light: Float[Tensor, "N roughness 3"]
    """The mean specular reflection for each unit of strength."""
    radiance_spectrum: Float[Tensor, "N bands"]
    """The power spectrum of the photographs (eq. 17), averaged over the channels."""
    light_spectra: Float[Tensor, "N bands roughness"]
    """The same for the specular reflection at unit strength."""

    @classmethod
    def of(
        cls, samples: MirrorSamples, radiance: Float[Tensor, "N V 3"], predicted: SpecularTerms, degree: int
    ) -> "Evidence":
        """Fits SH to the observed radiance, and to what each roughness would reflect, on the same samples.

        Args:
            samples: The direction and the weight of each sample.
            radiance: What the photographs show.
            predicted: The result of `summed_lobes`.
            degree: The highest SH degree of the fit.
        """
        # At the right roughness, the varying part of `target` is the strength times that of `predicted.factor`.
        target = radiance.repeat(1, 1, ROUGHNESS_LEVELS) - predicted.constant
        parts = [target, predicted.factor, radiance]
        part_sizes = [part.shape[-1] for part in parts]
        signals = torch.cat(parts, -1)

        detrended, weighted_sums = _remove_cosine_trend(signals, samples)
        coefficients = fit(samples.directions, detrended, samples.weights, degree)
        target_sh, light_sh, radiance_sh = coefficients.split(part_sizes, -1)
        light_spectra = _cross_spectra(light_sh, light_sh)

        total_weight = samples.weights.sum(-1)
        means = weighted_sums / total_weight.clamp(min=1e-6)[:, None]
        _, mean_light, mean_radiance = means.split(part_sizes, -1)
        return cls(
            constant=_cross_spectra(target_sh, target_sh).sum(1),
            cross=_cross_spectra(target_sh, light_sh).sum(1),
            square=light_spectra.sum(1),
            total_weight=total_weight,
            mean_radiance=mean_radiance,
            mean_light=mean_light.view(-1, ROUGHNESS_LEVELS, 3),
            radiance_spectrum=power_spectrum(radiance_sh)[:, 1:].mean(-1),
            light_spectra=light_spectra.mean(-1),
        )

    @classmethod
    def concatenate(cls, chunks: Sequence["Evidence"]) -> "Evidence":
        """The evidence for all the chunks' splats, in order."""
        return cls(*(torch.cat(field) for field in zip(*chunks)))

    def split(self, chunk_size: int) -> list["Evidence"]:
        """The inverse of `concatenate`: views of at most `chunk_size` splats each."""
        split_fields = [field.split(chunk_size) for field in self]
        return [Evidence(*fields) for fields in zip(*split_fields)]


def _remove_cosine_trend(
    signals: Float[Tensor, "N V C"], samples: MirrorSamples
) -> tuple[Float[Tensor, "N V C"], Float[Tensor, "N C"]]:
    """The signals less their best fit by a function of the view's cosine; and their weighted sums over the views.

    A constant would leak into the higher degrees of a fit on a hemisphere, and even a matt surface brightens or darkens
    towards its outline. Either would read as gloss.
    """
    basis = torch.stack([(1 - samples.cosines) ** power for power in (0, 2, 4)], -1)
    weighted_basis = (basis * samples.weights[..., None]).mT
    gram = weighted_basis @ basis + 1e-6 * torch.eye(3)
    trend = basis @ torch.linalg.solve(gram, weighted_basis @ signals)
    weighted_sums = (weighted_basis[:, :1] @ signals)[:, 0]  # the first basis function is 1
    return signals - trend, weighted_sums


def _cross_spectra(first: Tensor, second: Tensor) -> Float[Tensor, "N bands roughness 3"]:
    """Degree 0 is left out, since it holds the diffuse reflection."""
    return power_spectrum(first, second)[:, 1:].unflatten(-1, (ROUGHNESS_LEVELS, 3))


class Likelihood(NamedTuple):
    """Each splat's distribution over the grid of materials, in the colour channel where its entropy is lowest."""

    log_likelihood: Float[Tensor, "N roughness strength"]
    """Normalized, so that its exponentials add up to 1."""
    entropy: Float[Tensor, " N"]
    channel: Int[Tensor, " N"]
    variance: Float[Tensor, " N"]
    """The noise of one sample in that channel."""

    @classmethod
    def concatenate(cls, chunks: Sequence["Likelihood"]) -> "Likelihood":
        """The likelihoods of all the chunks' splats, in order."""
        return cls(*(torch.cat(field) for field in zip(*chunks)))


def likelihood_of(evidence: Evidence) -> Likelihood:
    """The softmax of the materials' squared errors, under Gaussian noise."""
    # These have shape [N, channel, roughness, 1].
    constant = evidence.constant.mT[..., None]
    cross = evidence.cross.mT[..., None]
    square = evidence.square.mT[..., None]
    # Each bin of strengths is judged by the best strength within it.
    strengths = (cross / square.clamp(min=1e-30)).clamp(STRENGTH_EDGES[:-1], STRENGTH_EDGES[1:])
    errors = torch.addcmul(constant, strengths, torch.addcmul(-2 * cross, strengths, square)).flatten(2)

    # The noise is proportional to the radiance, so exposure cancels. What no material explains counts as noise too.
    brightness = evidence.mean_radiance + 0.3 * evidence.mean_radiance.mean(-1, keepdim=True)
    residual = errors.amin(-1).clamp(min=0)
    variance = (_RELATIVE_NOISE * brightness).square() + _RESIDUAL_WEIGHT * residual / _HEMISPHERE + 1e-30
    error_scale = -0.5 * evidence.total_weight[:, None] / (_HEMISPHERE * variance)
    log_likelihoods = errors.mul_(error_scale[..., None]).log_softmax(-1)

    entropy, channel = entropy_of(log_likelihoods).min(-1)
    splats = torch.arange(len(log_likelihoods))
    return Likelihood(
        log_likelihood=log_likelihoods[splats, channel].view(-1, ROUGHNESS_LEVELS, STRENGTH_BINS),
        entropy=entropy,
        channel=channel,
        variance=variance[splats, channel],
    )


def entropy_of(log_probabilities: Float[Tensor, "*batch materials"]) -> Float[Tensor, "*batch"]:
    """Normalized entropy: 0 where one material is possible, and 1 where all are equally likely."""
    logs = log_probabilities.clamp(min=-60)  # denormal probabilities are slow
    entropy = -(logs.exp() * logs).sum(-1)
    return (entropy / math.log(logs.shape[-1])).clamp(0, 1)
