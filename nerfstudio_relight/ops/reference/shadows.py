"""Transmittance to each splat's centre, in the light's view."""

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
    receive_depths: Tensor,
    size: int,
) -> Float[Tensor, " N"]:
    """The product over casters j of 1 - alpha_j(centre of i) * fade_ij, for each receiver i.

    A caster's shadow starts at its cast depth and reaches full strength one fade length further on.
    Depths carry no gradient. A splat that is culled, or centred outside the view, is fully lit.
    """
    caster_opacities = torch.where(radii > 0, opacities, 0)
    chunks = []
    for points, depths in zip(means2d.split(_RECEIVERS_PER_CHUNK), receive_depths.split(_RECEIVERS_PER_CHUNK)):
        fades = ((depths[:, None] - cast_depths) / fade_lengths).clamp(0, 1).detach()
        alphas = splat_alphas(points[:, None] - means2d, conics, caster_opacities)
        chunks.append((1 - alphas * fades).prod(-1))
    in_view = ((means2d >= 0) & (means2d <= size)).all(-1)
    return torch.where((radii > 0) & in_view, torch.cat(chunks), 1)
