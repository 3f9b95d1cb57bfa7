"""Steps that many splats take together.

A photograph says little about one splat's roughness, and a smoothness prior holds each splat to its neighbours. So Adam
moves a whole surface only slowly, however clear the evidence for it is. Here similar splats also share an offset, in
whose gradient the evidence adds up and the prior cancels. After each step the offsets are added to the splats, and
start from zero again, so they change how the materials are found and not what they can be.
"""

from collections.abc import Mapping

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

_GROUP_COUNTS = (16, 160)  # each splat is in one group of each size
_K_MEANS_STEPS = 5
_POSITION_WEIGHT = 2.0  # for each scene radius, against a unit of log chromaticity
_BRIGHTNESS_WEIGHT = 0.3
_ALBEDO_STEP = 0.25  # relative to that of roughness
_METALLIC_STEP = 2.0
_MOST_MASKED = 0.6  # the share of the light that a metal of roughness 1 loses
_LEAST_HEADROOM = 0.2  # of an albedo below 1; a brighter one is no longer scaled in proportion


class MaterialGroups(nn.Module):
    """Offsets on the materials of groups of splats, and on the balance between all the albedo and the light."""

    def __init__(self) -> None:
        super().__init__()
        self.groups = nn.Parameter(torch.zeros(sum(_GROUP_COUNTS), 5))
        """For each group: on the log RGB albedo, and on the logits of roughness and metallic."""
        self.balance = nn.Parameter(torch.zeros(3))
        """The log RGB factor by which the albedo rises and the light falls. Only highlights and bounces tell it."""
        self.labels: Int[Tensor, "sizes N"] | None = None

    @torch.no_grad()
    def regroup(self, positions: Float[Tensor, "N 3"], albedo: Float[Tensor, "N 3"], seed: int) -> Tensor:
        """Gives new `labels`, by place in scene radii and by colour. Each `seed` draws other borders."""
        log_albedo = (albedo + 0.01).log()
        brightness = log_albedo.mean(-1, keepdim=True)
        # A far background is drawn in, or it would take all the groups.
        near_positions = positions / positions.norm(dim=-1, keepdim=True).clamp(min=1).sqrt()
        parts = [_POSITION_WEIGHT * near_positions, 2 * (log_albedo - brightness), _BRIGHTNESS_WEIGHT * brightness]
        features = torch.cat(parts, -1)
        generator = torch.Generator().manual_seed(seed)
        rows = []
        first_label = 0
        for count in _GROUP_COUNTS:
            rows.append(first_label + _k_means(features, count, generator))
            first_label += count
        self.labels = torch.stack(rows)
        return self.labels

    def forward(self, parameters: Mapping[str, Tensor], balance: Float[Tensor, "3"]) -> dict[str, Tensor]:
        """The logits of albedo, roughness and metallic, with the offsets added."""
        assert self.labels is not None, "regroup comes first"
        coarse, fine = (self.groups.index_select(0, labels) for labels in self.labels)
        log_albedo, roughness, metallic = (coarse + fine).split([3, 1, 1], -1)
        metallic = _METALLIC_STEP * metallic

        # The albedo makes up for the light that a rougher metal loses. Otherwise both would have to move at once.
        old_roughness = parameters["roughness"].detach()
        old_metallic = parameters["metallic"].detach()
        kept_before = _kept_share(old_roughness, old_metallic)
        kept_after = _kept_share(old_roughness + roughness, old_metallic + metallic)
        log_gain = _ALBEDO_STEP * log_albedo + balance + (kept_before / kept_after).log()

        headroom = (-parameters["albedo"].detach()).sigmoid().clamp(min=_LEAST_HEADROOM)
        return {
            "albedo": parameters["albedo"] + log_gain / headroom,
            "roughness": parameters["roughness"] + roughness,
            "metallic": parameters["metallic"] + metallic,
        }

    @torch.no_grad()
    def reset(self) -> None:
        """For when the offsets have been added to the splats."""
        self.groups.zero_()
        self.balance.zero_()


def _kept_share(roughness_logits: Tensor, metallic_logits: Tensor) -> Tensor:
    """About how much of its albedo a surface reflects of a uniform sky. GGX drops what its microfacets mask."""
    return 1 - _MOST_MASKED * metallic_logits.sigmoid() * roughness_logits.sigmoid().square()


def _k_means(features: Float[Tensor, "N F"], count: int, generator: torch.Generator) -> Int[Tensor, " N"]:
    centres = features[torch.randint(len(features), (count,), generator=generator).to(features.device)]
    for _ in range(_K_MEANS_STEPS):
        labels = torch.addmm(centres.square().sum(-1), features, centres.T, alpha=-2).min(-1).indices
        centres = centres.scatter_reduce(0, labels[:, None].expand_as(features), features, "mean", include_self=False)
    return labels
