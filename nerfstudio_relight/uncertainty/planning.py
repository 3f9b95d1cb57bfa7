"""Which photographs to take next, by the entropy that they are expected to remove."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import fresnel_and_masking
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.uncertainty.analysis import Analysis
from nerfstudio_relight.uncertainty.estimate import MIN_KNOWN_VIEWS
from nerfstudio_relight.uncertainty.likelihood import entropy_of
from nerfstudio_relight.uncertainty.observations import MirrorSamples, visible_splats
from nerfstudio_relight.uncertainty.reflection import ROUGHNESSES, STRENGTH_EDGES, ConvolvedLight

_SUGGESTED_VIEWS = 10
_CANDIDATE_VIEWS = 96
_CANDIDATE_SIZE = 200  # in pixels
_SAMPLED_SPLATS = 1500
_SUN_DIRECTION = (0.5, 0.3, 0.8)  # of the simulated sharp light, with +z up
_STRENGTH_CENTRES = (STRENGTH_EDGES[1:] * STRENGTH_EDGES[:-1]).sqrt()


def _candidate_views(capture_info: CaptureInfo, eyes: Float[Tensor, "V 3"]) -> list[View]:
    """Views at the capture's median distance, and hardly lower than it went, since the object stands on something."""
    centre = torch.tensor(capture_info.centre)
    frame = up_frame(capture_info.up)
    up = frame[2]
    heights = normalize(eyes - centre, dim=-1) @ up
    lowest = max(float(heights.min().clamp(max=0.1)) - 0.1, -1)
    distance = (eyes - centre).norm(dim=-1).median()
    positions = centre + distance * fibonacci_directions(_CANDIDATE_VIEWS, lowest) @ frame
    return [View.looking_at(eye, centre, up, _CANDIDATE_SIZE, capture_info.radius) for eye in positions]


class Planner:
    """Simulates photographs from V candidate views of S sampled splats.

    Each splat is given a "true" material, drawn from its likelihood. The draws are seeded, so the advice repeats.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        scene = analysis.scene
        generator = torch.Generator().manual_seed(0)
        self.candidates = _candidate_views(scene.capture_info, analysis.observations.eyes)
        visible = torch.stack([visible_splats(scene, view)[0] for view in self.candidates], 1)

        # Splats that no candidate shows are drawn only if there are too few others.
        indices = torch.multinomial(visible.any(1) + 1e-9, min(_SAMPLED_SPLATS, len(visible)), generator=generator)
        self._visible = visible[indices]
        self._view_counts = analysis.estimate.views[indices]
        self._channels = analysis.likelihood.channel[indices]
        self._log_likelihoods = analysis.estimate.likelihood[indices].flatten(1).clamp(min=1e-30).log()
        self._true_materials = torch.multinomial(self._log_likelihoods.exp(), 1, generator=generator)
        eyes = torch.stack([view.eye for view in self.candidates])
        self._samples = MirrorSamples.of(scene, indices, eyes, self._visible)

        # A splat that no photograph shows has no noise level yet, and gets the median one.
        variance = analysis.likelihood.variance
        median_variance = variance[analysis.observations.seen.any(1)].nanmedian()
        self._variance = variance[indices].where(self._view_counts > 0, median_variance).nan_to_num(1)

    def next_views(self, count: int = _SUGGESTED_VIEWS) -> list[dict[str, Any]]:
        """The best candidates, chosen greedily.

        Returns:
            For each, its `position` and its [3, 4] `camera_to_world` in the capture's world, and its `expected_gain`:
            the fall in mean entropy that it should add to those before it.
        """
        penalties = self._penalties(self._analysis.convolved_light)
        log_likelihoods = self._log_likelihoods
        view_counts = self._view_counts
        taken = torch.zeros(len(self.candidates), dtype=torch.bool)
        suggestions = []
        for _ in range(count):
            before = _planning_entropy(log_likelihoods, view_counts).mean()
            after = _planning_entropy(log_likelihoods[:, None] - penalties, view_counts[:, None] + self._visible)
            mean_after = after.mean(0)
            best = int(mean_after.masked_fill(taken, math.inf).argmin())
            suggestions.append(self._suggestion(self.candidates[best], gain=float(before - mean_after[best])))
            log_likelihoods = log_likelihoods - penalties[:, best]
            view_counts = view_counts + self._visible[:, best]
            taken[best] = True
        return suggestions

    def what_would_help(self) -> dict[str, float]:
        """The expected fall in mean entropy from doubling the number of photographs.

        Returns:
            `more_views`, for new photographs under the same light, and `sharper_light`, for new ones under a sun.
        """
        analysis = self._analysis
        photograph_count = len(analysis.observations.eyes)
        sun_direction = torch.tensor(_SUN_DIRECTION) @ up_frame(analysis.scene.capture_info.up)
        sharp_light = ConvolvedLight(analysis.light.with_sun(sun_direction), photograph_count)
        return {
            "more_views": self._expected_gain(analysis.convolved_light, photograph_count),
            "sharper_light": self._expected_gain(sharp_light, photograph_count),
        }

    def _expected_gain(self, light: ConvolvedLight, photograph_count: int) -> float:
        """The fall in mean entropy from new photographs that are spread evenly over the candidates."""
        penalties = self._penalties(light).mean(1) * photograph_count
        new_views = self._visible.float().mean(1) * photograph_count
        before = _planning_entropy(self._log_likelihoods, self._view_counts)
        after = _planning_entropy(self._log_likelihoods - penalties, self._view_counts + new_views)
        return float((before - after).mean())

    def _penalties(self, light: ConvolvedLight) -> Float[Tensor, "S V materials"]:
        """How much each candidate view would lower each material's log likelihood."""
        directions, cosines, weights = self._samples
        splats = torch.arange(len(weights))
        radiance = light.along(directions)[splats, :, :, self._channels][..., None]  # [S, V, roughness, 1]
        # The mean over the views cannot be told from diffuse reflection, so only the variation counts.
        weighted_sum = (weights[..., None, None] * radiance).sum(1, keepdim=True)
        total_weight = weights.sum(1).clamp(min=1e-6)[:, None, None, None]
        variation = radiance - weighted_sum / total_weight

        specular = fresnel_and_masking(cosines, ROUGHNESSES)
        predicted = (variation * (specular.factor * _STRENGTH_CENTRES + specular.constant)).flatten(2)
        observed = predicted.gather(2, self._true_materials[:, None].expand(-1, len(self.candidates), 1))
        error_scale = 0.5 * weights / self._variance[:, None]
        return (predicted - observed).square() * error_scale[..., None]

    def _suggestion(self, view: View, gain: float) -> dict[str, Any]:
        pose = view.camera_to_world.double()
        pose[:, 3] += pose.new_tensor(self._analysis.scene.capture_info.origin)
        return {"position": pose[:, 3].tolist(), "camera_to_world": pose.tolist(), "expected_gain": gain}


def _planning_entropy(
    log_likelihoods: Float[Tensor, "*batch materials"], view_counts: Tensor
) -> Float[Tensor, "*batch"]:
    """The entropy, raised smoothly to 1 for a splat with too few views, so that each view towards enough is a gain."""
    view_factor = (view_counts / MIN_KNOWN_VIEWS).clamp(max=1).square()
    certainty = 1 - entropy_of(log_likelihoods.log_softmax(-1))
    return 1 - view_factor * certainty
