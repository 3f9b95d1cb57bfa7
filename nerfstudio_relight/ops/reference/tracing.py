"""Ray tracing by brute force: every ray against every Gaussian."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

MIN_ALPHA = 0.01  # a fainter hit is ignored
MAX_ALPHA = 0.999
OPAQUE = 0.01  # a visibility under this counts as 0
SAME_SURFACE = 0.3  # the cosine between two normals above which they may belong to one surface
NEAREST_HITS = 8  # how many hits compete to be the one that sends light back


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
    means, whitening, splat_normals, opacities = splats.split([3, 9, 3, 1], -1)
    whitening = whitening.unflatten(1, (3, 3))
    # "Local" is each Gaussian's frame, in which it is the unit normal distribution.
    local_directions = torch.einsum("nij,dj->dni", whitening, directions)
    hit_cosines = -directions @ splat_normals.T
    visibility = origins.new_ones(len(origins), len(directions))
    indices = torch.full_like(visibility, -1, dtype=torch.int32)
    for row, (origin, normal) in enumerate(zip(origins, normals)):
        local_origins = torch.einsum("nij,nj->ni", whitening, origin - means)
        depths = -(local_origins * local_directions).sum(-1) / local_directions.square().sum(-1)
        squared_distances = (local_origins + depths[..., None] * local_directions).square().sum(-1)
        alphas = (opacities.T * torch.exp(-0.5 * squared_distances)).clamp(max=MAX_ALPHA)

        ray_cosines = (directions @ normal)[:, None]
        in_slab = depths * ray_cosines < slab
        is_aligned = splat_normals @ normal > SAME_SURFACE
        is_own_surface = in_slab & (is_aligned | (hit_cosines < 0))
        is_hit = (alphas >= MIN_ALPHA) & (depths > 0) & (ray_cosines > 0) & ~is_own_surface
        alphas = alphas * is_hit
        visibility[row] = (1 - alphas).prod(-1)

        nearest = depths.where(is_hit, torch.inf).topk(min(NEAREST_HITS, len(splats)), largest=False).indices
        alphas = alphas.gather(1, nearest)
        transmittance_after = (1 - alphas).cumprod(-1)
        weights = alphas / (1 - alphas) * transmittance_after * hit_cosines.gather(1, nearest)
        best_weight, best = weights.max(-1)
        indices[row] = nearest.gather(1, best[:, None])[:, 0].where(best_weight > 0, -1)
    return visibility.where(visibility >= OPAQUE, 0), indices
