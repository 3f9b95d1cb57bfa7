"""The analysis of every splat of a PRTGS scene."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, world_patches
from nerfstudio_relight.lighting.lights import scaled
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.likelihood import Evidence, Likelihood, likelihood_of
from nerfstudio_relight.uncertainty.observations import Observations, mirrored
from nerfstudio_relight.uncertainty.reflection import (
    ROUGHNESSES,
    STRENGTH_EDGES,
    LightSh,
    Reflections,
    principled,
    summed_lobes,
)

FEWEST_VIEWS = 6
CERTAIN = 0.5
"""An entropy under this counts as certain."""
_CHUNK = 512
_NORMAL_ERROR = 0.04  # in radians; it widens every highlight
_ATTENUATION = 0.5  # a lobe is resolved if it damps the highest fitted degree to this


@dataclass(frozen=True)
class MaterialEstimate:
    """One row for each splat. Where `known` is not set the entropy is 1, and the material is the scene's own."""

    entropy: Float[Tensor, " N"]
    known: Bool[Tensor, " N"]
    views: Int[Tensor, " N"]
    """How many photographs show it."""
    likelihood: Float[Tensor, "N 8 8"]
    """Over roughness, 0.2 to 0.9, and specular strength, 0.015 to 1.2 in equal ratios."""
    roughness: Float[Tensor, " N"]
    metallic: Float[Tensor, " N"]
    base_colour: Float[Tensor, "N 3"]
    roughness_bound: Float[Tensor, " N"]
    """The lowest roughness that its views can resolve."""
    below_bound: Bool[Tensor, " N"]
    """Whether the estimate is under that, and so says only "this or smoother"."""


class Analysis:
    """Without a map it uses the light that the scene recovered."""

    def __init__(
        self, scene: PrtScene, photographs: Iterable[tuple[View, Tensor]], light: EnvironmentLight | None
    ) -> None:
        self.scene, self.observations = scene, Observations.of(scene, photographs)
        count, views = self.observations.seen.shape
        self.degree = min(max(int(0.6 * math.sqrt(views) + 0.01), 2), 12)
        light = light or scene.environment()
        self._gain = self._gain_to_match(light)
        self.light = LightSh(LightSh.of(light).coefficients * self._gain)
        self.reflections = Reflections(self.light, views)
        # Even light is reflected alike all around, and says nothing; as patches it would seem to.
        even = light.radiance.flatten(0, 1).kthvalue(math.ceil(0.05 * light.radiance[..., 0].numel()), 0).values
        uneven, self._even = (
            dataclasses.replace(light, radiance=(light.radiance - even).clamp(min=0)),
            even * light.scale * self._gain,
        )
        self._patches = scaled(world_patches(uneven, torch.device("cpu")).light_table(), self._gain)
        self._patches[:, 7] += _NORMAL_ERROR**2
        self.evidence = Evidence(*map(torch.cat, zip(*map(self._evidence, torch.arange(count).split(_CHUNK)))))
        self.likelihood = self.weigh()
        self.estimate = self._estimate(light)

    def _gain_to_match(self, light: EnvironmentLight) -> float:
        """A map seldom has the photographs' exposure. It is given the one at which the scene matches them."""
        eyes, radiance, seen = self.observations
        some = range(0, len(eyes), math.ceil(len(eyes) / 8))
        predicted = sum(float(self.scene.primitive_radiance(eyes[view], [light])[seen[:, view]].sum()) for view in some)
        return sum(float(radiance[:, view][seen[:, view]].sum()) for view in some) / predicted if predicted > 0 else 1.0

    def _evidence(self, rows: Tensor) -> Evidence:
        # The views that see a splat come first, and the columns that none of these splats needs are cut off.
        seen = self.observations.seen[rows]
        used = seen.sort(dim=1, descending=True, stable=True).indices[:, : max(int(seen.sum(1).max()), 1)]
        eyes, normals = self.observations.eyes[used], self.scene.surface.normals[rows]
        mirrors, cosines, open_share = mirrored(self.scene, rows, eyes)
        weights = cosines.clamp(min=0) * open_share * seen.gather(1, used)
        shadows = 1 - self.scene.sight().blocked_along(rows, self._patches[:, :3].expand(len(rows), -1, 3))
        reflected = summed_lobes(
            normals, normalize(eyes - self.scene.splats.means[rows, None], dim=-1), self._patches, shadows
        )
        return Evidence.of(
            mirrors, cosines, weights, self.observations.radiance[rows[:, None], used], reflected, self.degree
        )

    def weigh(self) -> Likelihood:
        """The entropy step, in chunks that stay in the cache."""
        chunks = zip(*(values.split(4 * _CHUNK) for values in self.evidence))
        return Likelihood(*map(torch.cat, zip(*(likelihood_of(Evidence(*chunk)) for chunk in chunks))))

    def _estimate(self, light: EnvironmentLight) -> MaterialEstimate:
        surface, evidence, views = self.scene.surface, self.evidence, self.observations.seen.sum(1)
        known = (views >= FEWEST_VIEWS) & (evidence.samples >= FEWEST_VIEWS / 3)
        likelihood = self.likelihood.log_likelihood.exp().where(known[:, None, None], 1 / 64)
        by_roughness = likelihood.sum(-1)[:, None]
        roughness = by_roughness[:, 0] @ ROUGHNESSES
        # Where the light hardly varies, the strength falls back on that of a dielectric.
        doubt = self.likelihood.variance[:, None] / evidence.samples.clamp(min=1e-6)[:, None] * 100
        strength = ((by_roughness @ evidence.cross)[:, 0] + 0.04 * doubt) / (
            (by_roughness @ evidence.square)[:, 0] + doubt
        )
        strength = strength.nan_to_num(0.04).clamp(float(STRENGTH_EDGES[0]), 1)
        diffuse = evidence.mean_radiance - strength * ((by_roughness @ evidence.mean_light)[:, 0] + self._even)
        base, metallic = principled(
            (math.pi * diffuse / (self._gain * self.scene.irradiance(light)).clamp(min=1e-12)).clamp(0, 1), strength
        )
        bound = (math.sqrt(-math.log(_ATTENUATION)) / (views + 0.01).sqrt().floor().clamp(1, self.degree)).sqrt()
        return MaterialEstimate(
            entropy=self.likelihood.entropy.where(known, 1),
            known=known,
            views=views,
            likelihood=likelihood,
            roughness=roughness.where(known, surface.roughness[:, 0]),
            metallic=metallic.where(known, surface.metallic[:, 0]),
            base_colour=base.where(known[:, None], surface.albedo),
            roughness_bound=bound,
            below_bound=known & (roughness < bound),
        )


def lent(scene: PrtScene, estimate: MaterialEstimate) -> dict[str, Tensor]:
    """Stored roughness and metallic, in which each uncertain splat has those of certain ones of like colour."""
    certain = (estimate.entropy < CERTAIN).nonzero()[:, 0]
    stored = {name: scene.parameters[name] for name in ("roughness", "metallic")}
    if len(certain) < 16:
        return stored
    colours = (scene.surface.albedo + 0.02).log().numpy()
    distances, nearest = map(torch.from_numpy, KDTree(colours[certain]).query(colours, 16))
    borrows = ((estimate.entropy >= CERTAIN) & (distances[:, -1] < 0.3))[:, None]
    return {name: values[certain[nearest]].median(1).values.where(borrows, values) for name, values in stored.items()}
