"""The priors that make splats into thin, opaque surfaces, for a capture whose shadows cannot.

Under a light on the camera, a see-through cloud looks just like a surface. Lit from elsewhere it does not.
"""

import math

import torch
from jaxtyping import Float
from scipy.special import logit
from torch import Tensor, nn
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.rotations import rotation_matrices
from nerfstudio_relight.ops.records import SplatMaterials
from nerfstudio_relight.scenes.bigs.deferred import ShadedPixels
from nerfstudio_relight.scenes.splats.raster import Raster

_FINEST_THICKNESS = 0.003  # in scene radii; float32 cannot resolve much less

_FLATNESS = 0.15  # a disc's thickness over its width
_NORMAL_TO_DISC = 0.1  # how far a normal turns to meet its disc, which turns the rest of the way
_FADE_PER_STEP = 0.002  # of an opacity's logit

_SURFACE_SHARE_LOGIT = 4.0
_LEAK = 0.004
_TRANSLUCENCY = 1e-4
_MAX_ROUGHNESS = 0.8  # a rougher highlight would pass for the diffuse colour


def thickness_loss(pixels: ShadedPixels, raster: Raster, offsets: Float[Tensor, "N 3"]) -> Tensor:
    """The mean over pixels of how far the splats that each one blends are spread along its normal.

    It is least for one thin, opaque surface. Unlike a spread in depth, it is the same for a plane at any slant.

    Args:
        pixels: Their normals are used, and get no gradient.
        raster: The splats that were blended into them.
        offsets: The splats' means, from the scene's centre and in scene radii, which is the unit of the result.
    """
    moments, alpha = raster.sorted.blend(torch.cat([offsets, offsets.square(), offsets * offsets.roll(1, -1)], -1))
    normals = normalize(pixels.shading.normal.detach(), dim=-1)
    height_sums = (moments[..., :3] * normals).sum(-1)
    square_sums = (moments[..., 3:] * torch.cat([normals.square(), 2 * normals * normals.roll(1, -1)], -1)).sum(-1)
    variances = alpha[..., 0] * square_sums - height_sums.square()  # times the square of alpha
    return (variances.clamp(min=0) + _FINEST_THICKNESS**2).sqrt().mean()


@torch.no_grad()
def constrain_to_plain_materials(parameters: nn.ParameterDict, progress: float) -> None:
    """Makes each splat Lambertian with an isotropic highlight, in place, as `progress` goes from 0 to 1."""
    materials = SplatMaterials._make(parameters[name] for name in SplatMaterials._fields)
    # T_dir, which starts as 0.5 in a volume, becomes a plain cosine.
    materials.direct_constant.clamp_(max=0.5 * (1 - progress))
    materials.normals.copy_(normalize(materials.normals, dim=-1) * (1 - materials.direct_constant))
    materials.surface_share.clamp_(min=_SURFACE_SHARE_LOGIT * progress)
    materials.leak.fill_(logit(_LEAK))
    materials.translucency.fill_(logit(_TRANSLUCENCY))
    materials.roughness.clamp_(max=logit(_MAX_ROUGHNESS))
    materials.anisotropy.zero_()


@torch.no_grad()
def flatten_to_discs(parameters: nn.ParameterDict, progress: float) -> None:
    """Thins each splat along its z axis as `progress` goes from 0 to 1, and makes that axis its normal, in place."""
    log_scales = parameters["scales"]
    log_scales[:, 2].clamp_(max=log_scales[:, :2].mean(-1) + progress * math.log(_FLATNESS))

    quats = normalize(parameters["quats"], dim=-1)
    normals = normalize(parameters["normals"], dim=-1)
    axes = rotation_matrices(quats)[..., 2]
    axes = torch.where((axes * normals).sum(-1, keepdim=True) < 0, -axes, axes)
    agreed = normalize(normals.lerp(axes, _NORMAL_TO_DISC), dim=-1)
    parameters["normals"].copy_(agreed * parameters["normals"].norm(dim=-1, keepdim=True))
    parameters["quats"].copy_(_turned(quats, axes, agreed))


def _turned(wxyz: Float[Tensor, "N 4"], start: Float[Tensor, "N 3"], end: Float[Tensor, "N 3"]) -> Float[Tensor, "N 4"]:
    """Unit quaternions for each rotation, followed by the shortest one from the unit vector `start` to `end`."""
    turn_real = 1 + (start * end).sum(-1, keepdim=True)
    turn_vector = torch.linalg.cross(start, end)
    real, vector = wxyz.split([1, 3], -1)
    product_real = turn_real * real - (turn_vector * vector).sum(-1, keepdim=True)
    product_vector = turn_real * vector + real * turn_vector + torch.linalg.cross(turn_vector, vector)
    return normalize(torch.cat([product_real, product_vector], -1), dim=-1)


@torch.no_grad()
def fade(opacity_logits: Float[Tensor, "N 1"]) -> None:
    """Makes every splat a little fainter, in place. Those that no photograph needs never recover, and are pruned."""
    opacity_logits.sub_(_FADE_PER_STEP)
