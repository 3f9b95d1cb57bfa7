"""Transmittance through splats to any points, in the light's view."""

import math

import torch
from jaxtyping import Float, Int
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
    reach: float = math.inf,
) -> Float[Tensor, " R"]:
    """The product over casters j of 1 - alpha_j(point i) * fade_ij, for each receiver i.

    A caster's shadow starts at its cast depth and reaches full strength one fade length further on.
    It ends `reach` behind its start, after fading over the last quarter of that.
    Depths carry no gradient. A point outside the view, or at a depth of 0 or less, is fully lit.
    """
    caster_opacities = torch.where(radii > 0, opacities, 0)
    chunks = []
    for chunk_points, chunk_depths in zip(points.split(_RECEIVERS_PER_CHUNK), depths.split(_RECEIVERS_PER_CHUNK)):
        behind = chunk_depths[:, None] - cast_depths
        fades = ((behind / fade_lengths).clamp(0, 1) * (4 - 4 * behind / reach).clamp(0, 1)).detach()
        alphas = splat_alphas(chunk_points[:, None] - means2d, conics, caster_opacities)
        chunks.append((1 - alphas * fades).prod(-1))
    in_view = ((points >= 0) & (points <= size)).all(-1)
    return torch.where((depths > 0) & in_view, torch.cat(chunks), 1)


def sweep_slices(
    opacities: Float[Tensor, "L S S"], at_casters: Int[Tensor, "L K 2"], at_receivers: Int[Tensor, "L K 2"]
) -> Float[Tensor, "L S S"]:
    """The mean over K families of rays of the transmittance through slices 0 to l, at each cell of each layer l.

    The ray (x, y) of family k crosses slice l at the cell (x, y) + at_casters[l, k], and layer l at
    (x, y) + at_receivers[l, k]. Outside its square, a slice is clear.
    """
    side = opacities.shape[-1]
    margin = int(torch.cat([at_casters, at_receivers]).abs().max())
    rays = opacities.new_ones(at_casters.shape[1], side + 2 * margin, side + 2 * margin)

    def crossing(family: Tensor, shift: Tensor) -> Tensor:
        left, top = (margin - shift).tolist()
        return family[top : top + side, left : left + side]

    layers = []
    for opacity, caster_shifts, receiver_shifts in zip(opacities, at_casters, at_receivers):
        for family, shift in zip(rays, caster_shifts):
            crossing(family, shift).mul_(1 - opacity)
        layers.append(torch.stack([crossing(family, shift) for family, shift in zip(rays, receiver_shifts)]).mean(0))
    return torch.stack(layers)
