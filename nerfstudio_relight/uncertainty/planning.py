"""Which photographs to take next."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.lights import PointLight, seen_from, shifted
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.uncertainty.analysis import FEWEST_VIEWS, Analysis
from nerfstudio_relight.uncertainty.likelihood import entropy_of
from nerfstudio_relight.uncertainty.observations import mirrored, sight_of
from nerfstudio_relight.uncertainty.reflection import STRENGTH_EDGES, Reflections, fresnel_and_masking

SUGGESTIONS = 10
_CANDIDATES, _SPLATS = 96, 1500
_STRENGTHS = (STRENGTH_EDGES[1:] * STRENGTH_EDGES[:-1]).sqrt()


def candidate_views(capture_info: CaptureInfo, eyes: Float[Tensor, "V 3"]) -> list[View]:
    """At the capture's distance, and hardly lower than it went, since the object stands on something."""
    centre, frame = torch.tensor(capture_info.centre), up_frame(capture_info.up)
    lowest = max(float((normalize(eyes - centre, dim=-1) @ frame[2]).min().clamp(max=0.1)) - 0.1, -1)
    places = centre + (eyes - centre).norm(dim=-1).median() * fibonacci_directions(_CANDIDATES, lowest) @ frame
    return [View.looking_at(eye, centre, frame[2], 200, capture_info.radius) for eye in places]


class Planner:
    """Imagines photographs of a sample of the splats, each with a material drawn from its likelihood."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, scene, random = analysis, analysis.scene, torch.Generator().manual_seed(0)
        self.candidates = candidate_views(scene.capture_info, analysis.observations.eyes)
        seen = torch.stack([sight_of(scene, view)[0] for view in self.candidates], 1)
        self._rows = rows = torch.multinomial(seen.any(1) + 1e-9, min(_SPLATS, len(seen)), generator=random)
        self._seen, self._logs = seen[rows], analysis.estimate.likelihood[rows].flatten(1).clamp(min=1e-30).log()
        self._truths = torch.multinomial(self._logs.exp(), 1, generator=random)
        self._views = analysis.estimate.views[rows]
        # A splat that was never seen has no noise level yet; it gets the usual one.
        variance = analysis.likelihood.variance
        self._variance = (
            variance[rows].where(self._views > 0, variance[analysis.observations.seen.any(1)].nanmedian()).nan_to_num(1)
        )

    def _penalties(self, eyes: Tensor, seen: Tensor, reflections: Reflections) -> Float[Tensor, "R V 64"]:
        """What each view would take from each material's log likelihood."""
        mirrors, cosines, open_share = mirrored(self._analysis.scene, self._rows, eyes)
        weights, channel = cosines.clamp(min=0) * open_share * seen, self._analysis.likelihood.channel[self._rows]
        light = reflections.light_along(mirrors)[torch.arange(len(channel)), :, :, channel][..., None]
        light = (
            light
            - (weights[..., None, None] * light).sum(1, keepdim=True)
            / weights.sum(1).clamp(min=1e-6)[:, None, None, None]
        )
        factor, constant = fresnel_and_masking(cosines)
        shown = (light * (factor * _STRENGTHS + constant)).flatten(2)
        misses = shown - shown.gather(2, self._truths[:, None].expand(-1, shown.shape[1], 1))
        return misses.square() * (0.5 * weights / self._variance[:, None])[..., None]

    @staticmethod
    def _entropy(logs: Tensor, views: Tensor) -> Tensor:
        """A splat that is short of views counts in proportion, so that a step towards enough is a gain."""
        return 1 - (views / FEWEST_VIEWS).clamp(max=1).square() * (1 - entropy_of(logs.log_softmax(-1)))

    def next_views(self, count: int = SUGGESTIONS) -> list[dict[str, Any]]:
        """Greedily, each with the fall in mean entropy that it is expected to add."""
        penalties = self._penalties(
            torch.stack([view.eye for view in self.candidates]), self._seen, self._analysis.reflections
        )
        logs, views, chosen, taken = self._logs, self._views, [], torch.zeros(len(self.candidates), dtype=torch.bool)
        for _ in range(count):
            after = self._entropy(logs[:, None] - penalties, views[:, None] + self._seen).mean(0)
            best = int(after.masked_fill(taken, math.inf).argmin())
            gain = float(self._entropy(logs, views).mean() - after[best])
            pose = self.candidates[best].camera_to_world.double()
            pose[:, 3] += pose.new_tensor(self._analysis.scene.capture_info.origin)
            chosen.append({"position": pose[:, 3].tolist(), "camera_to_world": pose.tolist(), "expected_gain": gain})
            logs, views, taken[best] = logs - penalties[:, best], views + self._seen[:, best], True
        return chosen

    def what_would_help(self) -> dict[str, float]:
        """The expected fall in mean entropy from as many photographs again: under this light, or under a sharp one."""
        analysis = self._analysis
        count = len(analysis.observations.eyes)
        sharp = Reflections(
            analysis.light.with_a_sun(torch.tensor([0.5, 0.3, 0.8]) @ up_frame(analysis.scene.capture_info.up)), count
        )
        candidates, gains = torch.stack([view.eye for view in self.candidates]), {}
        for name, reflections in (("more_views", analysis.reflections), ("sharper_light", sharp)):
            penalties = self._penalties(candidates, self._seen, reflections).mean(1) * count
            after = self._entropy(self._logs - penalties, self._views + self._seen.float().mean(1) * count)
            gains[name] = float((self._entropy(self._logs, self._views) - after).mean())
        return gains


def light_gaps(scene: OlatScene) -> dict[str, Any]:
    """How far directions are from the nearest training light, and the lights that would close the widest gaps."""
    centre, frame, table = scene.splats.centre, up_frame(scene.capture_info.up), scene.training_lights()
    lit = seen_from(centre, table)[0]
    wanted = fibonacci_directions(2000, min(float((lit @ frame[2]).min()), 0.0)) @ frame
    gaps = (wanted @ lit.T).amax(-1).clamp(-1, 1).acos().rad2deg()
    report: dict[str, Any] = {
        "widest_gap_deg": float(gaps.max()),
        "median_gap_deg": float(gaps.median()),
        "next_lights": [],
    }
    report["covered_share_of_sphere"] = float(scene.lit_share(fibonacci_directions(2000)).mean())
    distances = (table[:, :3] - centre).norm(dim=-1)[table[:, 3] > 0]
    for _ in range(SUGGESTIONS):
        direction = wanted[gaps.argmax()]
        place = (
            {
                "position": shifted(
                    PointLight(centre + distances.median() * direction), scene.capture_info.origin
                ).position
            }
            if len(distances)
            else {}
        )
        report["next_lights"].append({"direction": direction.tolist(), **place, "gap_deg": float(gaps.max())})
        gaps = gaps.minimum((wanted @ direction).clamp(-1, 1).acos().rad2deg())
    return report
