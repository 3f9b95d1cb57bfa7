"""Projection of 3D Gaussians by gsplat's rules."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions


def rotation_matrices(wxyz: Float[Tensor, "N 4"]) -> Float[Tensor, "N 3 3"]:
    w, x, y, z = torch.nn.functional.normalize(wxyz, dim=-1).unbind(-1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    return torch.eye(3, dtype=w.dtype, device=w.device) + 2 * w[:, None, None] * cross + 2 * cross @ cross


def project(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, lens: ProjectionOptions
) -> ProjectedGaussians:
    positions = means @ viewmat[:3, :3].T + viewmat[:3, 3]
    axes = viewmat[:3, :3] @ rotation_matrices(quats) * scales[:, None, :]
    depths = positions[:, 2]
    in_range = (depths >= lens.near) & (depths <= lens.far)
    focal, centre, size = K.diagonal()[:2], K[:2, 2], K.new_tensor([lens.width, lens.height])
    if lens.orthographic:
        slopes, image_axes = positions[:, :2], focal[:, None] * axes[:, :2]
    else:
        z = torch.where(in_range, depths, 1.0)[:, None]
        slopes = positions[:, :2] / z
        held = slopes.clamp(-(centre + 0.15 * size) / focal, (1.15 * size - centre) / focal)
        image_axes = (focal / z)[..., None] * (axes[:, :2] - held[..., None] * axes[:, 2:])
    means2d = focal * slopes + centre
    across, down = image_axes.unbind(1)
    xx, xy, yy = (across * across).sum(-1), (across * down).sum(-1), (down * down).sum(-1)
    sharp_det = torch.linalg.cross(across, down).square().sum(-1)
    det = sharp_det + lens.blur * (xx + yy + lens.blur)
    conics = torch.stack([yy + lens.blur, -xy, xx + lens.blur], -1) / det[:, None]
    middle = (xx + yy) / 2 + lens.blur
    radii = (3 * (middle + (middle**2 - det).clamp(min=0.01).sqrt()).sqrt()).clamp(max=1e9).ceil()
    on_screen = ((means2d + radii[:, None] > 0) & (means2d - radii[:, None] < size)).all(-1)
    seen = in_range & on_screen & (det > 0) & (radii > lens.radius_clip)
    return ProjectedGaussians(
        torch.where(seen, radii, 0).int(),
        torch.where(seen[:, None], means2d, 0),
        torch.where(seen, depths, 0),
        torch.where(seen[:, None], conics, 0),
        torch.where(seen, (sharp_det / det).clamp(min=1e-30).sqrt(), 0),
        torch.where(seen, axes[:, 2].detach().norm(dim=-1), 0),
    )
