"""How much of a light reaches each splat through the others. No surface is assumed."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import world_to_camera
from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.ops.records import LightTable, ProjectionOptions
from nerfstudio_relight.ops.shadows import transmittance
from nerfstudio_relight.scenes.splats.geometry import Splats

# These decide how a stored scene looks, so they are part of its format.
_VIEW_SIZE = 512  # of the light's view, in pixels; it matters only through the blur of 0.3 px^2
_CLEARANCE = 1.5  # in a caster's standard deviations along the light, before its shadow starts
_BIAS = 0.015  # in scene radii
_PARALLEL_DISTANCE = 1e3  # in scene radii; a point light beyond this casts parallel shadows
_CUBE_MAP_DISTANCE = math.sqrt(2)  # in scene radii; from any nearer, the bounding sphere spans over 90 degrees
_ORTHOGRAPHIC_EYE_DISTANCE = 4  # in scene radii
_CUBE_FACE_FOCAL = 0.49 * _VIEW_SIZE  # a little over 90 degrees, so that the faces overlap


def visibility(splats: Splats, light: LightTable, lift: Tensor | float = 0.0) -> Float[Tensor, " N"]:
    """The transmittance from a light to each splat, differentiable in the geometry and the light's position.

    Args:
        splats: They both cast and receive the shadows.
        light: A table of one row.
        lift: Each splat receives its shadow this much nearer to the light, in world units. A number, or [N].
    """
    vector = light.vector[0]
    is_point = bool(light.is_point)
    to_light = vector - splats.centre if is_point else vector
    length = to_light.norm()
    distance_in_radii = float(length.detach()) / splats.radius if is_point else math.inf

    if distance_in_radii > _PARALLEL_DISTANCE:
        eye = splats.centre + to_light / length * _ORTHOGRAPHIC_EYE_DISTANCE * splats.radius
        focal = _VIEW_SIZE / (2 * splats.radius)
        return _view_transmittance(splats, lift, forward=-to_light / length, eye=eye, focal=focal, orthographic=True)
    if distance_in_radii > _CUBE_MAP_DISTANCE:
        focal = _VIEW_SIZE / 2 * math.sqrt(distance_in_radii**2 - 1)  # the bounding sphere just fills the view
        return _view_transmittance(splats, lift, forward=-to_light / length, eye=vector, focal=focal)
    return _cube_map_transmittance(splats, lift, eye=vector)


def _cube_map_transmittance(splats: Splats, lift: Tensor | float, *, eye: Tensor) -> Float[Tensor, " N"]:
    """For a light among the splats. Each splat reads the face of the cube that it lies in."""
    axes = torch.cat([torch.eye(3), -torch.eye(3)]).to(eye.device)
    faces = [_view_transmittance(splats, lift, forward=axis, eye=eye, focal=_CUBE_FACE_FOCAL) for axis in axes]
    face_of_splat = (axes @ (splats.means - eye).T).argmax(0, keepdim=True)
    return torch.stack(faces).gather(0, face_of_splat)[0]


def _view_transmittance(
    splats: Splats, lift: Tensor | float, *, forward: Tensor, eye: Tensor, focal: float, orthographic: bool = False
) -> Float[Tensor, " N"]:
    """Projects the splats into a camera at the light, and shades each by those in front of it."""
    K = eye.new_tensor([[focal, 0, _VIEW_SIZE / 2], [0, focal, _VIEW_SIZE / 2], [0, 0, 1]])
    options = ProjectionOptions(_VIEW_SIZE, _VIEW_SIZE, orthographic=orthographic, near=splats.near)
    projected = splats.project(world_to_camera(frame_around(forward), eye), K, options)
    # A shadow starts only behind the whole of its caster, so neighbours on one surface never shade each other,
    # and it fades in, so that nothing pops as the light moves.
    depths = projected.depths.detach()
    fade_lengths = projected.depth_deviations + _BIAS * splats.radius
    cast_depths = depths + _CLEARANCE * fade_lengths
    opacities = splats.opacities * projected.compensations
    receive_depths = depths - lift
    return transmittance(
        projected.means2d,
        projected.conics,
        opacities,
        projected.radii,
        cast_depths,
        fade_lengths,
        receive_depths,
        _VIEW_SIZE,
    )
