"""Front-to-back blending of projected Gaussians by gsplat's rules."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

TILE = 16


def splat_alphas(offsets: Float[Tensor, "P N 2"], conics: Tensor, opacities: Tensor) -> Float[Tensor, "P N"]:
    """Each splat's opacity at the given offsets from its centre: capped at 0.999, and 0 under 1/255."""
    dx, dy = offsets.unbind(-1)
    exponent = 0.5 * (conics[:, 0] * dx * dx + conics[:, 2] * dy * dy) + conics[:, 1] * dx * dy
    alphas = (opacities * torch.exp(-exponent)).clamp(max=0.999)
    return torch.where(alphas >= 1 / 255, alphas, 0)


def blend(
    means2d: Tensor,
    conics: Tensor,
    opacities: Tensor,
    colors: Tensor,
    depths: Tensor,
    radii: Tensor,
    width: int,
    height: int,
    on_absgrad: Callable[[Tensor], None] | None = None,
) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
    order = depths.argsort(stable=True)
    order = order[radii[order] > 0]
    low = ((means2d[order] - radii[order, None]) / TILE).floor() * TILE
    high = ((means2d[order] + radii[order, None]) / TILE).ceil() * TILE
    with_coverage = torch.cat([colors, torch.ones_like(opacities)[:, None]], -1)

    def blend_tile(left: int, top: int) -> Tensor:
        corner = means2d.new_tensor([left, top])
        ids = order[((low <= corner) & (corner < high)).all(-1)]
        xs = torch.arange(left, min(left + TILE, width), device=means2d.device)
        ys = torch.arange(top, min(top + TILE, height), device=means2d.device)
        offsets = torch.cartesian_prod(ys, xs).flip(-1)[:, None] + 0.5 - means2d[ids]
        if on_absgrad is not None and offsets.requires_grad:

            def report(v_offsets: Tensor) -> None:
                on_absgrad(torch.zeros_like(means2d).index_add(0, ids, v_offsets.abs().sum(0)))

            offsets.register_hook(report)
        alphas = splat_alphas(offsets, conics[ids], opacities[ids])
        after = torch.cumprod(1 - alphas, -1)
        weights = torch.where(after > 1e-4, alphas * after / (1 - alphas), 0)
        return (weights @ with_coverage[ids]).unflatten(0, (len(ys), len(xs)))

    rows = [torch.cat([blend_tile(left, top) for left in range(0, width, TILE)], 1) for top in range(0, height, TILE)]
    image = torch.cat(rows)
    return image[..., :-1], image[..., -1:]
