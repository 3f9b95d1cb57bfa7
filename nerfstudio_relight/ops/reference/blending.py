"""Front-to-back blending of projected Gaussians by gsplat's rules."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

TILE = 16  # in pixels
_MIN_ALPHA = 1 / 255
_MAX_ALPHA = 0.999
_MIN_TRANSMITTANCE = 1e-4


def splat_alphas(offsets: Float[Tensor, "P N 2"], conics: Tensor, opacities: Tensor) -> Float[Tensor, "P N"]:
    """Each splat's opacity at the given offsets from its centre: capped at 0.999, and 0 under 1/255."""
    dx, dy = offsets.unbind(-1)
    xx, xy, yy = conics.unbind(-1)
    exponent = 0.5 * (xx * dx * dx + yy * dy * dy) + xy * dx * dy
    alphas = (opacities * torch.exp(-exponent)).clamp(max=_MAX_ALPHA)
    return torch.where(alphas >= _MIN_ALPHA, alphas, 0)


def blend(
    means2d: Tensor,
    conics: Tensor,
    opacities: Tensor,
    colors: Tensor,
    depths: Tensor,
    radii: Tensor,
    width: int,
    height: int,
    on_absgrad: Callable[[Tensor], object] | None = None,
) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
    """The twin of `SortedSplats.blend`: the sum of colour * alpha * the transmittance in front, and the alpha."""
    order = depths.argsort(stable=True)
    order = order[radii[order] > 0]
    # As in gsplat, a splat is drawn on all of every tile that its bounding square touches.
    low = ((means2d[order] - radii[order, None]) / TILE).floor() * TILE
    high = ((means2d[order] + radii[order, None]) / TILE).ceil() * TILE
    # Blending a channel of ones gives the image's alpha.
    channels = torch.cat([colors, torch.ones_like(opacities)[:, None]], -1)

    def blend_tile(left: int, top: int) -> Tensor:
        corner = means2d.new_tensor([left, top])
        touches_tile = ((low <= corner) & (corner < high)).all(-1)
        ids = order[touches_tile]
        xs = torch.arange(left, min(left + TILE, width), device=means2d.device)
        ys = torch.arange(top, min(top + TILE, height), device=means2d.device)
        pixel_centres = torch.cartesian_prod(ys, xs).flip(-1) + 0.5
        offsets = pixel_centres[:, None] - means2d[ids]
        if on_absgrad is not None and offsets.requires_grad:

            def report_absgrad(v_offsets: Tensor) -> None:
                on_absgrad(torch.zeros_like(means2d).index_add(0, ids, v_offsets.abs().sum(0)))

            offsets.register_hook(report_absgrad)
        alphas = splat_alphas(offsets, conics[ids], opacities[ids])
        transmittance_after = torch.cumprod(1 - alphas, -1)
        weights = alphas * transmittance_after / (1 - alphas)
        weights = torch.where(transmittance_after > _MIN_TRANSMITTANCE, weights, 0)
        return (weights @ channels[ids]).unflatten(0, (len(ys), len(xs)))

    rows = []
    for top in range(0, height, TILE):
        tiles = [blend_tile(left, top) for left in range(0, width, TILE)]
        rows.append(torch.cat(tiles, 1))
    image = torch.cat(rows)
    return image[..., :-1], image[..., -1:]
