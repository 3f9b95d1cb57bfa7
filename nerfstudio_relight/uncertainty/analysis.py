"""The frequency analysis of every splat of a PRTGS scene."""

import dataclasses
import math
from collections.abc import Iterable

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.brdf import DIELECTRIC_REFLECTANCE, principled
from nerfstudio_relight.lighting.environment import EnvironmentLight, world_patches
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.estimate import MIN_KNOWN_VIEWS, MaterialEstimate
from nerfstudio_relight.uncertainty.likelihood import Evidence, Likelihood, likelihood_of
from nerfstudio_relight.uncertainty.observations import MirrorSamples, Observations
from nerfstudio_relight.uncertainty.reflection import (
    ROUGHNESS_LEVELS,
    ROUGHNESSES,
    STRENGTH_BINS,
    STRENGTH_EDGES,
    ConvolvedLight,
    LightSh,
    summed_lobes,
)

_EVIDENCE_CHUNK = 512  # in splats
_LIKELIHOOD_CHUNK = 2048  # in splats, few enough to stay in the processor's cache
_MIN_SH_DEGREE = 2
_MAX_SH_DEGREE = 12
_EXPOSURE_VIEWS = 8  # at most this many photographs set the map's exposure
_UNIFORM_QUANTILE = 0.05  # of a map's pixels; radiance up to this level counts as uniform
_NORMAL_ERROR = 0.04  # in radians; it widens every highlight
_STRENGTH_PRIOR_PRECISION = 100  # 1 / variance of the prior that the strength is a dielectric's
_ATTENUATION = 0.5  # t of eq. 12: a lobe is resolved if it damps the highest fitted degree to this


class Analysis:
    """Estimates each splat's material, and its uncertainty, from photographs under one environment map.

    Args:
        scene: It gives the geometry, the normals and the occlusion, and must be on the CPU.
        photographs: Views with their linear [H, W, 3] images.
        light: The photographs' light at any exposure, or None for the light that the scene recovered.

    Attributes:
        degree: The highest SH degree that is fitted, which grows with the number of photographs.
        light: The light as SH, at the photographs' exposure.
        estimate: The result. `observations`, `evidence` and `likelihood` are the steps that lead to it.
    """

    def __init__(
        self, scene: PrtScene, photographs: Iterable[tuple[View, Tensor]], light: EnvironmentLight | None
    ) -> None:
        self.scene = scene
        self.observations = Observations.of(scene, photographs)
        splat_count, view_count = self.observations.seen.shape
        self.degree = _fitted_degree(view_count)

        light = light or scene.environment()
        gain = _exposure_gain(scene, self.observations, light)
        self.light = LightSh(LightSh.of(light).coefficients * gain)
        self.convolved_light = ConvolvedLight(self.light, view_count)
        uniform_radiance, patch_lights = _split_off_uniform_light(light, gain)

        chunks = torch.arange(splat_count).split(_EVIDENCE_CHUNK)
        self.evidence = Evidence.concatenate([self._gather_evidence(indices, patch_lights) for indices in chunks])
        self.likelihood = self.weigh()
        self.estimate = self._estimate_materials(gain * scene.irradiance(light), uniform_radiance)

    def _gather_evidence(self, indices: Int[Tensor, " S"], lights: LightTable) -> Evidence:
        # For each splat, the views that show it come first. Columns that no splat of the chunk needs are cut off.
        seen = self.observations.seen[indices]
        column_count = max(int(seen.sum(1).max()), 1)
        views = seen.sort(dim=1, descending=True, stable=True).indices[:, :column_count]
        eyes = self.observations.eyes[views]
        radiance = self.observations.radiance[indices[:, None], views]
        samples = MirrorSamples.of(self.scene, indices, eyes, seen.gather(1, views))

        light_directions = lights.vector.expand(len(indices), -1, 3)
        shadows = 1 - self.scene.visibility_rays().blocked_along(indices, light_directions)
        to_eye = normalize(eyes - self.scene.splats.means[indices, None], dim=-1)
        predicted = summed_lobes(self.scene.surface.normals[indices], to_eye, lights, shadows)
        return Evidence.of(samples, radiance, predicted, self.degree)

    def weigh(self) -> Likelihood:
        """Every splat's likelihood and entropy, from `evidence`."""
        return Likelihood.concatenate([likelihood_of(chunk) for chunk in self.evidence.split(_LIKELIHOOD_CHUNK)])

    def _estimate_materials(
        self, irradiance: Float[Tensor, "N 3"], uniform_radiance: Float[Tensor, "3"]
    ) -> MaterialEstimate:
        """Takes expectations over the likelihood. Both arguments are at the photographs' exposure."""
        view_counts = self.observations.seen.sum(1)
        known = (view_counts >= MIN_KNOWN_VIEWS) & (self.evidence.total_weight >= MIN_KNOWN_VIEWS / 3)
        uniform_probability = 1 / (ROUGHNESS_LEVELS * STRENGTH_BINS)
        likelihood = self.likelihood.log_likelihood.exp().where(known[:, None, None], uniform_probability)
        roughness_probabilities = likelihood.sum(-1)
        roughness = roughness_probabilities @ ROUGHNESSES
        strength = self._specular_strength(roughness_probabilities)

        mean_light = _expectation(roughness_probabilities, self.evidence.mean_light) + uniform_radiance
        diffuse_radiance = self.evidence.mean_radiance - strength * mean_light
        diffuse_colour = (math.pi * diffuse_radiance / irradiance.clamp(min=1e-12)).clamp(0, 1)
        base_colour, metallic = principled(diffuse_colour, strength)

        bound = _roughness_bound(view_counts, self.degree)
        surface = self.scene.surface
        return MaterialEstimate(
            entropy=self.likelihood.entropy.where(known, 1),
            known=known,
            views=view_counts,
            likelihood=likelihood,
            roughness=roughness.where(known, surface.roughness[:, 0]),
            metallic=metallic.where(known, surface.metallic[:, 0]),
            base_colour=base_colour.where(known[:, None], surface.albedo),
            roughness_bound=bound,
            below_bound=known & (roughness < bound),
        )

    def _specular_strength(self, roughness_probabilities: Float[Tensor, "N roughness"]) -> Float[Tensor, "N 3"]:
        """By least squares, with a prior: where the light hardly varies, the strength is that of a dielectric."""
        variance_of_mean = self.likelihood.variance[:, None] / self.evidence.total_weight.clamp(min=1e-6)[:, None]
        prior_weight = variance_of_mean * _STRENGTH_PRIOR_PRECISION
        cross = _expectation(roughness_probabilities, self.evidence.cross)
        square = _expectation(roughness_probabilities, self.evidence.square)
        strength = (cross + DIELECTRIC_REFLECTANCE * prior_weight) / (square + prior_weight)
        return strength.nan_to_num(DIELECTRIC_REFLECTANCE).clamp(float(STRENGTH_EDGES[0]), 1)


def _fitted_degree(view_count: int) -> int:
    degree = int(0.6 * math.sqrt(view_count) + 0.01)
    return min(max(degree, _MIN_SH_DEGREE), _MAX_SH_DEGREE)


def _exposure_gain(scene: PrtScene, observations: Observations, light: EnvironmentLight) -> float:
    """The factor on the map that makes the scene as bright as the photographs, whose exposure a map seldom has."""
    eyes, radiance, seen = observations
    views = range(0, len(eyes), math.ceil(len(eyes) / _EXPOSURE_VIEWS))
    predicted = sum(float(scene.primitive_radiance(eyes[view], [light])[seen[:, view]].sum()) for view in views)
    observed = sum(float(radiance[:, view][seen[:, view]].sum()) for view in views)
    return observed / predicted if predicted > 0 else 1.0


def _split_off_uniform_light(light: EnvironmentLight, gain: float) -> tuple[Float[Tensor, "3"], LightTable]:
    """The map's uniform radiance, and the rest as distant lights, both multiplied by `gain`.

    Uniform light is reflected alike in all directions, and says nothing about roughness. As patches it would seem to.
    """
    pixels = light.radiance.flatten(0, 1)
    uniform = pixels.kthvalue(math.ceil(_UNIFORM_QUANTILE * len(pixels)), 0).values
    remainder = dataclasses.replace(light, radiance=(light.radiance - uniform).clamp(min=0))
    lights = world_patches(remainder, torch.device("cpu")).light_table().scaled(gain)
    lights.spread.add_(_NORMAL_ERROR**2)
    return uniform * light.scale * gain, lights


def _expectation(probabilities: Float[Tensor, "N R"], values: Float[Tensor, "N R 3"]) -> Float[Tensor, "N 3"]:
    return (probabilities[:, None] @ values)[:, 0]


def _roughness_bound(view_counts: Int[Tensor, " N"], fitted_degree: int) -> Float[Tensor, " N"]:
    """The lowest roughness that each splat's views resolve (eq. 12)."""
    resolved_degree = (view_counts + 0.01).sqrt().floor().clamp(1, fitted_degree)
    alpha = math.sqrt(-math.log(_ATTENUATION)) / resolved_degree
    return alpha.sqrt()
