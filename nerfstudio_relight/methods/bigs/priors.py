"""What `bigs` asks of a scene with deferred shading, besides matching the photographs."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import max_pool2d, normalize

from nerfstudio_relight.geometry.sh_fitting import degrees_of
from nerfstudio_relight.ops.records import DepthChannels, SplatMaterials
from nerfstudio_relight.scenes.bigs.deferred import ShadedPixels
from nerfstudio_relight.scenes.splats.raster import Raster

STEPS_BETWEEN_PASSES = 8
"""Of `smooth_probes` and `constrain_materials`, whose rates are for one pass."""

_NORMAL_SPACING = 2  # in pixels; depth is too noisy to differentiate between adjacent ones
_MIN_SURFACE_SHARE = 0.2

_PROBE_DIFFUSION = 0.01
_PROBE_DESATURATION = 0.02  # for each SH band
_COSINE_PULL = 0.1  # for a physical weight of 1
_LEAK_LOGITS = (-7.0, 4.0)
_SURFACE_SHARE_LOGITS = (-3.0, 4.0)
_RESET_OPACITY_LOGIT = -2.5


def normal_loss(pixels: ShadedPixels, raster: Raster) -> Tensor:
    """The weighted mean of 1 - cos between the shading normals and the normals of the depth map, away from its edges.

    It teaches metal, which has no diffuse shading, its normals; and it flattens a surface whose shading is smooth.
    """
    step = _NORMAL_SPACING
    stencil = 2 * step + 1
    if min(pixels.confidence.shape) < stencil:
        return pixels.radiance.new_zeros(())
    planes = DepthChannels(pixels.planes.packed[::step, ::step])
    height, width, _ = planes.packed.shape
    x = step * torch.arange(width, device=raster.K.device) + 0.5
    y = step * torch.arange(height, device=raster.K.device) + 0.5
    centres = torch.stack(torch.meshgrid(x, y, indexing="xy"), -1)
    depths = (planes.depth + (planes.slope * centres).sum(-1, keepdim=True)) / planes.share.clamp(min=0.05)
    points = torch.cat([(centres - raster.K[:2, 2]) / raster.K.diagonal()[:2] * depths, depths], -1)

    down = points[2:, 1:-1] - points[:-2, 1:-1]
    across = points[1:-1, 2:] - points[1:-1, :-2]
    in_camera = normalize(torch.linalg.cross(down, across), dim=-1, eps=1e-20)
    geometric = in_camera @ raster.camera_to_world[:, :3].detach().T
    shading = normalize(pixels.shading.normal[::step, ::step][1:-1, 1:-1], dim=-1, eps=1e-3)

    trust = pixels.confidence * (pixels.planes.share[..., 0] > _MIN_SURFACE_SHARE)
    least_trust_in_stencil = -max_pool2d(-trust[None], stencil, step)[0]
    return (least_trust_in_stencil * (1 - (shading * geometric).sum(-1))).mean()


def without_shadows(materials: SplatMaterials) -> SplatMaterials:
    """The materials as a volume into whose shadows all light leaks. The first splats are a fog that shades itself."""
    unshadowed = materials._replace(shadowing=torch.empty_like(materials.shadowing))
    unshadowed.leak.fill_(30)
    unshadowed.surface_share.fill_(-30)
    return unshadowed


@torch.no_grad()
def reset_opacities(logits: Float[Tensor, "N 1"]) -> None:
    """Makes every splat faint, in place. One that hides in a shadow of its own making then gets a gradient to go."""
    logits.clamp_(max=_RESET_OPACITY_LOGIT)


@torch.no_grad()
def smooth_probes(probes: Float[Tensor, "X Y Z 3 K"], strength: float) -> None:
    """Lets each probe diffuse a little into its neighbours, in place, and its higher SH bands fade towards grey."""
    for axis in range(3):
        length = probes.shape[axis] - 1
        flow = probes.diff(dim=axis).mul_(_PROBE_DIFFUSION * strength)
        probes.narrow(axis, 0, length).add_(flow)
        probes.narrow(axis, 1, length).sub_(flow)
    rates = _PROBE_DESATURATION * strength * degrees_of(probes.shape[-1], probes.device)
    probes.lerp_(probes.mean(-2, keepdim=True), rates.to(probes))


@torch.no_grad()
def constrain_materials(parameters: nn.ParameterDict, physical_weight: float) -> None:
    """Keeps the materials where they are plausible and can still learn, in place."""
    materials = SplatMaterials._make(parameters[name] for name in SplatMaterials._fields)
    # Only the product of T_dir and the albedo shows. T_dir is taken to peak at 1, or a dark splat's normal would
    # shrink until the optimizer's noise turned it.
    peaks = materials.normals.norm(dim=-1, keepdim=True) + materials.direct_constant
    half_way_to_one = peaks.clamp(0.2, 5).rsqrt()
    materials.normals.mul_(half_way_to_one)
    materials.direct.mul_(half_way_to_one * max(1 - _COSINE_PULL * physical_weight, 0))
    materials.leak.clamp_(*_LEAK_LOGITS)
    materials.surface_share.clamp_(*_SURFACE_SHARE_LOGITS)
