"""Every ray against every Gaussian."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

MIN_ALPHA, MAX_ALPHA, OPAQUE, SAME_SURFACE, NEAREST_HITS = 0.01, 0.999, 0.01, 0.3, 8


def trace(
    splats: Float[Tensor, "N 16"], origins: Tensor, normals: Tensor, directions: Tensor, slab: float
) -> tuple[Float[Tensor, "R D"], Int[Tensor, "R D"]]:
    """For each origin and direction, the visibility and the row of `splats` with the greatest weight, or -1.

    A row is a mean, a 3 x 3 matrix that takes offsets to standard deviations, a normal and an opacity. A ray meets a
    Gaussian where that is densest along it. Visibility is the product of 1 - alpha, and is 0 under OPAQUE. A weight is
    alpha times the transmittance before it times the cosine at the hit, so back faces have none; only the
    NEAREST_HITS compete. Less than `slab` above the origin's tangent plane, a splat that faces the way the origin
    does, or away from the ray, is the origin's own surface and is not met. Rays under that plane meet nothing.
    """
    means, whitening, facing, opacities = splats.split([3, 9, 3, 1], -1)
    whitening = whitening.unflatten(1, (3, 3))
    steps = torch.einsum("nij,dj->dni", whitening, directions)
    cosines = -directions @ facing.T
    visibility = origins.new_ones(len(origins), len(directions))
    indices = torch.full_like(visibility, -1, dtype=torch.int32)
    for row, (origin, normal) in enumerate(zip(origins, normals)):
        starts = torch.einsum("nij,nj->ni", whitening, origin - means)
        depths = -(starts * steps).sum(-1) / steps.square().sum(-1)
        misses = (starts + depths[..., None] * steps).square().sum(-1)
        alphas = (opacities.T * torch.exp(-0.5 * misses)).clamp(max=MAX_ALPHA)
        rise = (directions @ normal)[:, None]
        own = (depths * rise < slab) & ((facing @ normal > SAME_SURFACE) | (cosines < 0))
        met = (alphas >= MIN_ALPHA) & (depths > 0) & (rise > 0) & ~own
        alphas = alphas * met
        visibility[row] = (1 - alphas).prod(-1)
        nearest = depths.where(met, torch.inf).topk(min(NEAREST_HITS, len(splats)), largest=False).indices
        alphas = alphas.gather(1, nearest)
        weight, best = (alphas / (1 - alphas) * (1 - alphas).cumprod(-1) * cosines.gather(1, nearest)).max(-1)
        indices[row] = nearest.gather(1, best[:, None])[:, 0].where(weight > 0, -1)
    return visibility.where(visibility >= OPAQUE, 0), indices
