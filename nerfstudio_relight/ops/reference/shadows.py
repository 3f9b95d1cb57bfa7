"""Transmittance through splats to any points, in the light's view."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.reference.blending import splat_alphas

_RECEIVERS_PER_CHUNK = 256  # bounds the memory of the all-pairs test


def transmittance(
    means2d: Tensor,
    conics: Tensor,
    opacities: Tensor,
    radii: Tensor,
    cast_depths: Tensor,
    fade_lengths: Tensor,
    size: int,
    points: Float[Tensor, "R 2"],
    depths: Float[Tensor, " R"],
) -> Float[Tensor, " R"]:
    """The product over casters j of 1 - alpha_j(point i) * fade_ij, for each receiver i.

    A caster's shadow starts at its cast depth and reaches full strength one fade length further on.
    Depths carry no gradient. A point outside the view, or at a depth of 0 or less, is fully lit.
    """
    caster_opacities = torch.where(radii > 0, opacities, 0)
    chunks = []
    for chunk_points, chunk_depths in zip(points.split(_RECEIVERS_PER_CHUNK), depths.split(_RECEIVERS_PER_CHUNK)):
        fades = ((chunk_depths[:, None] - cast_depths) / fade_lengths).clamp(0, 1).detach()
        alphas = splat_alphas(chunk_points[:, None] - means2d, conics, caster_opacities)
        chunks.append((1 - alphas * fades).prod(-1))
    in_view = ((points >= 0) & (points <= size)).all(-1)
    return torch.where((depths > 0) & in_view, torch.cat(chunks), 1)
