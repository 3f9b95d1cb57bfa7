"""Projection of 3D Gaussians by gsplat's rules."""

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions


def rotation_matrices(wxyz: Float[Tensor, "N 4"]) -> Float[Tensor, "N 3 3"]:
    """The rotations of quaternions of any length."""
    w, x, y, z = torch.nn.functional.normalize(wxyz, dim=-1).unbind(-1)
    zero = torch.zeros_like(w)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    return torch.eye(3, dtype=w.dtype, device=w.device) + 2 * w[:, None, None] * cross + 2 * cross @ cross


def project(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, options: ProjectionOptions
) -> ProjectedGaussians:
    """EWA splatting: the 2D covariance is (J W R S)(J W R S)^T + blur, where J is the projection's Jacobian."""
    positions = means @ viewmat[:3, :3].T + viewmat[:3, 3]
    axes = viewmat[:3, :3] @ rotation_matrices(quats) * scales[:, None, :]  # W R S
    depths = positions[:, 2]
    in_range = (depths >= options.near) & (depths <= options.far)
    focal = K.diagonal()[:2]
    centre = K[:2, 2]
    size = K.new_tensor([options.width, options.height])
    if options.orthographic:
        on_image_plane = positions[:, :2]
        image_axes = focal[:, None] * axes[:, :2]
    else:
        z = torch.where(in_range, depths, 1.0)[:, None]
        on_image_plane = positions[:, :2] / z
        # As in gsplat, the Jacobian is taken no further than 15% of the image's size outside it.
        clamped = on_image_plane.clamp(-(centre + 0.15 * size) / focal, (1.15 * size - centre) / focal)
        image_axes = (focal / z)[..., None] * (axes[:, :2] - clamped[..., None] * axes[:, 2:])
    means2d = focal * on_image_plane + centre

    x_row, y_row = image_axes.unbind(1)
    xx = (x_row * x_row).sum(-1)
    xy = (x_row * y_row).sum(-1)
    yy = (y_row * y_row).sum(-1)
    # This is xx yy - xy^2, without the cancellation that a thin splat would suffer.
    unblurred_det = torch.linalg.cross(x_row, y_row).square().sum(-1)
    blur = options.blur
    det = unblurred_det + blur * (xx + yy + blur)
    conics = torch.stack([yy + blur, -xy, xx + blur], -1) / det[:, None]

    mean_eigenvalue = (xx + yy) / 2 + blur
    largest_eigenvalue = mean_eigenvalue + (mean_eigenvalue**2 - det).clamp(min=0.01).sqrt()
    radii = (3 * largest_eigenvalue.sqrt()).clamp(max=1e9).ceil()
    on_screen = ((means2d + radii[:, None] > 0) & (means2d - radii[:, None] < size)).all(-1)
    visible = in_range & on_screen & (det > 0) & (radii > options.radius_clip)
    return ProjectedGaussians(
        radii=torch.where(visible, radii, 0).int(),
        means2d=torch.where(visible[:, None], means2d, 0),
        depths=torch.where(visible, depths, 0),
        conics=torch.where(visible[:, None], conics, 0),
        compensations=torch.where(visible, (unblurred_det / det).clamp(min=1e-30).sqrt(), 0),
        depth_deviations=torch.where(visible, axes[:, 2].detach().norm(dim=-1), 0),
    )


def depth_slopes(
    means: Tensor, quats: Tensor, scales: Tensor, viewmat: Tensor, K: Tensor, options: ProjectionOptions, radii: Tensor
) -> Float[Tensor, "N 2"]:
    """The regression of each Gaussian's depth on its image position: cov(pixel)^-1 cov(pixel, depth)."""
    positions = means @ viewmat[:3, :3].T + viewmat[:3, 3]
    axes = viewmat[:3, :3] @ rotation_matrices(quats) * scales[:, None, :]
    is_visible = (radii > 0)[:, None]
    depths = positions[:, 2:].where(is_visible, 1)
    focal = K.diagonal()[:2]
    centre = K[:2, 2]
    size = K.new_tensor([options.width, options.height])
    rays = (positions[:, :2] / depths).clamp(-(centre + 0.15 * size) / focal, (1.15 * size - centre) / focal)
    image_axes = (focal / depths)[..., None] * (axes[:, :2] - rays[..., None] * axes[:, 2:])
    covariances = image_axes @ image_axes.mT + options.blur * torch.eye(2).to(K)
    return torch.linalg.solve(covariances, image_axes @ axes[:, 2:].mT)[..., 0].where(is_visible, 0)
