"""Transmittance to each splat's centre, in the light's view."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.reference.blending import splat_alphas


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

    A caster's shadow starts at its cast depth and is whole one fade length further on. Depths carry no gradient.
    A splat that is culled, or centred outside the view, is fully lit.
    """
    casting = torch.where(radii > 0, opacities, 0)
    parts = []
    for points, depths in zip(means2d.split(256), receive_depths.split(256)):
        fades = ((depths[:, None] - cast_depths) / fade_lengths).clamp(0, 1).detach()
        parts.append((1 - splat_alphas(points[:, None] - means2d, conics, casting) * fades).prod(-1))
    inside = (radii > 0) & ((means2d >= 0) & (means2d <= size)).all(-1)
    return torch.where(inside, torch.cat(parts), 1)
