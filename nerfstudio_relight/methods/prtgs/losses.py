"""What PRTGS asks of its geometry besides matching the photographs."""

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.normals import depth_normals

_SPREAD_WEIGHT = 0.5
_LAYERING_WEIGHT = 8.0
_THICKEST_SKIN = 0.012  # in scene radii
_DEEPEST_LAYER = 0.06  # what lies farther behind is another surface, seen past an edge
_THICKNESS_WEIGHT = 0.3
_GLOSSY_THICKNESS_WEIGHT = 6.0
_UNEVENNESS_WEIGHT = 0.25
_GLOSSY_UNEVENNESS_WEIGHT = 6.0
_SLOPE_WEIGHT = 0.7
_SHORTEST_STEP = 0.01  # in scene radii
_CREASE = 0.4  # in radians
_OUTLINE_POWER = 4  # of a pixel's coverage
_DEPTH_RATIOS = (0.2, 100)  # to the reference depth; nearer and farther depths count as these


def depth_channels(splats: Splats, view: View) -> Float[Tensor, "N 2"]:
    """To be blended for `surface_loss`: a contracted depth and its square.

    That depth is linear in disparity, so a distant background cannot outweigh the object. Near the scene's centre its
    unit is the scene's radius.
    """
    reference = _reference_depth(splats, view)
    ratios = ((view.eye - splats.means) @ view.camera_to_world[:, 2:3] / reference).clamp(*_DEPTH_RATIOS)
    depths = (1 - 1 / ratios) * (reference / splats.radius)
    return torch.cat([depths, depths.square()], -1)


def _reference_depth(splats: Splats, view: View) -> float:
    return max(float((view.eye - splats.centre).norm()), splats.radius)


def surface_loss(
    blended: Float[Tensor, "H W 5"],
    coverage: Tensor,
    splats: Splats,
    normals: Tensor,
    view: View,
    gloss: Tensor | float = 0.0,
) -> Tensor:
    """Makes the splats a surface: their normals match the depth map's, those along a ray lie together, each is thin.

    Args:
        blended: The image of the normals and then of `depth_channels`, premultiplied by coverage.
        coverage: [H, W, 1], of that image.
        splats: The splats that were drawn.
        normals: [N, 3], their unit normals in the world frame.
        view: The camera that drew them.
        gloss: [N], from `glossiness`. Thick splats make a surface too small, which moves its reflections.
    """
    drawn_normals, depth_moments = blended.split([3, 2], -1)
    mean_depth, mean_square_depth = (depth_moments / coverage.clamp(min=0.05)).split(1, -1)
    reference = _reference_depth(splats, view)
    disparities = (1 - mean_depth * (splats.radius / reference)).clamp(min=1 / _DEPTH_RATIOS[1])
    target_normals, trusted = depth_normals(reference / disparities, coverage, view)

    cosines = (drawn_normals * target_normals).sum(-1, keepdim=True)  # premultiplied, so at best equal to the coverage
    normal_error = (trusted * (coverage.detach() - cosines)).mean()
    depth_variance = (mean_square_depth - mean_depth.square()).clamp(min=0)
    spreads = (depth_variance + 1e-5).sqrt()
    # A shiny surface can be faked by a see-through skin over a painted layer. The splats of a slanted surface differ in
    # depth too, so the strong penalty counts only what lies far apart along the normal.
    facing = -(target_normals.detach() * view.rays()).sum(-1, keepdim=True)
    layering = (spreads * facing - _THICKEST_SKIN).clamp(0, _DEEPEST_LAYER)
    depth_spread = (trusted * (_SPREAD_WEIGHT * spreads + _LAYERING_WEIGHT * layering)).mean()
    thickness = _relative_thickness(splats, normals.detach())
    return normal_error + depth_spread + ((_THICKNESS_WEIGHT + _GLOSSY_THICKNESS_WEIGHT * gloss) * thickness).mean()


def glossiness(roughness: Float[Tensor, "N 1"]) -> Float[Tensor, " N"]:
    """How much a splat's reflections depend on an exact surface: 1 for a mirror, and 0 for a matt one. No gradient."""
    return (1 - roughness.detach()[:, 0]).square().square()


def _relative_thickness(splats: Splats, normals: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
    """Each splat's standard deviation along its normal, over its overall size."""
    # Rotates the normal by the inverse of the splat's quaternion, into the splat's own axes.
    real, imaginary = normalize(splats.quats, dim=-1).split([1, 3], -1)
    twice_cross = 2 * torch.linalg.cross(normals, imaginary)
    local_normals = normals + real * twice_cross + torch.linalg.cross(twice_cross, imaginary)
    return (local_normals * splats.scales).norm(dim=-1) / splats.scales.detach().norm(dim=-1)


def outline_left_to_coverage(radiance: Float[Tensor, "H W 3"], alpha: Float[Tensor, "H W 1"]) -> Float[Tensor, "H W 3"]:
    """The same premultiplied image, in which a partly covered pixel trains the coverage and hardly the shading.

    Splats draw an outline a little too soft and too wide. The materials would turn rough to dim their Fresnel rim.
    """
    unpremultiplied = (radiance / alpha.clamp(min=1e-6)).detach()
    return torch.lerp(unpremultiplied * alpha, radiance, alpha.detach() ** _OUTLINE_POWER)


def unevenness_loss(
    splats: Splats, normals: Float[Tensor, "N 3"], neighbour: Int[Tensor, " N"], gloss: Tensor | float = 0.0
) -> Tensor:
    """How far neighbouring splats are from lying on one smooth surface. A crease counts for little.

    Their unit normals should be alike, and on a surface of even curvature the step from one to the other is at right
    angles to the mean of the two. A splat counts more for its `gloss` [N], since noise in the normals would blur
    its reflections.
    """
    other_normals = normals.index_select(0, neighbour)
    turns = (normals - other_normals).square().sum(-1)
    steps = splats.means - splats.means.index_select(0, neighbour)
    lengths = steps.detach().norm(dim=-1) + _SHORTEST_STEP * splats.radius
    slopes = (steps * (normals + other_normals)).sum(-1) / (2 * lengths)
    errors = turns + _SLOPE_WEIGHT * slopes.square()
    weights = _UNEVENNESS_WEIGHT + _GLOSSY_UNEVENNESS_WEIGHT * gloss
    return (weights * errors / (errors + _CREASE**2)).mean()
