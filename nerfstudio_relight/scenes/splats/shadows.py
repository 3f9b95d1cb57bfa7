"""How much of a light reaches each splat through the others. No surface is assumed."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import world_to_camera
from nerfstudio_relight.geometry.sphere import frame_around
from nerfstudio_relight.ops.records import ProjectionOptions
from nerfstudio_relight.ops.shadows import transmittance
from nerfstudio_relight.scenes.splats.geometry import Splats

# These decide how a stored scene looks, so they are part of its format.
_SIZE = 512  # of the light's view, which matters only through the blur of 0.3 px^2
_CLEARANCE = 1.5  # in a caster's standard deviations along the light, before its shadow starts
_BIAS = 0.015  # in scene radii
_FARTHEST = 1e3  # in scene radii; a point light beyond this casts parallel shadows


def visibility(splats: Splats, light: Float[Tensor, "8"], lift: Tensor | float = 0.0) -> Float[Tensor, " N"]:
    """Transmittance from one row of a light table, differentiable in the geometry and the light's position.

    Each splat is shaded as if it were `lift` nearer to the light.
    """
    is_point = bool(light[3])
    offset = light[:3] - splats.centre if is_point else light[:3]
    length = offset.norm()
    distance = float(length.detach()) / splats.radius if is_point else math.inf
    if distance > _FARTHEST:
        eye = splats.centre + offset / length * 4 * splats.radius
        return _through(splats, lift, -offset / length, eye, _SIZE / (2 * splats.radius), orthographic=True)
    if distance > math.sqrt(2):
        return _through(splats, lift, -offset / length, light[:3], _SIZE / 2 * math.sqrt(distance**2 - 1))
    # A light among the splats needs the six faces of a cube.
    axes = torch.cat([torch.eye(3), -torch.eye(3)]).to(light.device)
    faces = torch.stack([_through(splats, lift, axis, light[:3], 0.49 * _SIZE) for axis in axes])
    return faces.gather(0, (axes @ (splats.means - light[:3]).T).argmax(0, keepdim=True))[0]


def _through(
    splats: Splats, lift: Tensor | float, forward: Tensor, eye: Tensor, focal: float, orthographic: bool = False
) -> Tensor:
    K = eye.new_tensor([[focal, 0, _SIZE / 2], [0, focal, _SIZE / 2], [0, 0, 1]])
    lens = ProjectionOptions(_SIZE, _SIZE, orthographic=orthographic, near=splats.near)
    seen = splats.project(world_to_camera(frame_around(forward), eye), K, lens)
    # A shadow starts only behind the whole of its caster, so neighbours on one surface never shade each other,
    # and it fades in, so that nothing pops as the light moves.
    depths, fade_lengths = seen.depths.detach(), seen.depth_deviations + _BIAS * splats.radius
    cast_depths = depths + _CLEARANCE * fade_lengths
    opacities = splats.opacities * seen.compensations
    return transmittance(
        seen.means2d, seen.conics, opacities, seen.radii, cast_depths, fade_lengths, depths - lift, _SIZE
    )
