"""How much of a light reaches each splat, or each pixel, through the splats. No surface is assumed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import world_to_camera
from nerfstudio_relight.geometry.rotations import frame_around
from nerfstudio_relight.ops.deferred import pixel_receivers
from nerfstudio_relight.ops.records import DepthChannels, LightTable, ProjectionOptions
from nerfstudio_relight.ops.shadows import ShadowCasters
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.penumbra import CELLS, Penumbra, SlicedView

# These decide how a stored scene looks, so they are part of its format.
_PARALLEL_DISTANCE = 1e3  # in scene radii; a point light beyond this casts parallel shadows
_CUBE_MAP_DISTANCE = math.sqrt(2)  # in scene radii; from any nearer, the bounding sphere spans over 90 degrees
_ORTHOGRAPHIC_EYE_DISTANCE = 4  # in scene radii
_CUBE_FACE_FOCAL = 0.49  # in view sizes: a little over 90 degrees, so that the faces overlap

_SLICE_BLUR = 0.01  # in cells squared; more would thicken a wire, whose splats overlap
_MIN_ANGULAR_RADIUS = 1e-3  # the penumbra of a smaller light is narrower than the edge of a splat


Response = Callable[[Tensor], Tensor]
"""A curve that is applied to the transmittance of a hard shadow, and not to a penumbra."""


def _unchanged(transmittance: Tensor) -> Tensor:
    return transmittance


class ShadowSettings(NamedTuple):
    """How fine a shadow is. The defaults are those of scenes that are shadowed at their splats' centres alone."""

    size: int = 512
    """Of the light's view, in pixels. There is no shadow map, so it matters only through `blur`."""
    blur: float = 0.3
    """Added to each caster's variance in that view, in pixels squared."""
    bias: float = 0.015
    """Added to each caster's standard deviation along the light, in scene radii."""
    clearance: float = 1.5
    """A shadow starts this many of those sums behind its caster, and is whole after one more."""
    dark: float = 1e-5
    """A transmittance under this is not refined."""


class _LightCamera(NamedTuple):
    """A square camera at a light. `focal` is in view sizes, or in view sizes per world unit if it is orthographic."""

    eye: Tensor
    forward: Tensor
    focal: float
    orthographic: bool = False


class _LightView:
    """The splats as one camera at the light sees them."""

    def __init__(self, splats: Splats, camera: _LightCamera, settings: ShadowSettings, radius: float) -> None:
        size = settings.size
        focal = camera.focal * size
        self.camera = camera
        self.viewmat = world_to_camera(frame_around(camera.forward), camera.eye)
        self.K = camera.eye.new_tensor([[focal, 0, size / 2], [0, focal, size / 2], [0, 0, 1]])
        options = ProjectionOptions(size, size, settings.blur, orthographic=camera.orthographic, near=splats.near)
        projected = splats.project(self.viewmat, self.K, options)
        self.means2d = projected.means2d
        self.depths = projected.depths.detach()
        # A shadow starts only behind the whole of its caster, so neighbours on one surface never shade each other,
        # and it fades in, so that nothing pops as the light moves.
        fade_lengths = projected.depth_deviations + settings.bias * splats.radius
        cast_depths = self.depths + settings.clearance * fade_lengths
        opacities = splats.opacities * projected.compensations
        self.casters = ShadowCasters(
            projected.means2d,
            projected.conics,
            opacities,
            projected.radii,
            cast_depths,
            fade_lengths,
            size,
            settings.dark,
        )
        self._size = size
        self._penumbra: Penumbra | None = None
        distance = 1.0 if camera.orthographic else float((camera.eye - splats.centre).detach().norm())
        if radius > _MIN_ANGULAR_RADIUS * distance:
            self._widening = 1.1 + min(3 * radius / max(distance, 1e-30), 1.5)  # a penumbra spreads beyond the casters
            self._penumbra = self._penumbra_of(splats, radius)

    def transmittance(
        self, points: Float[Tensor, "R 2"], depths: Float[Tensor, " R"], response: Response = _unchanged
    ) -> Float[Tensor, " R"]:
        """To points in this view's pixels. Under a light with a size, only the casters close to a point stay hard."""
        if self._penumbra is None:
            return response(self.casters.transmittance(points, depths))
        places = 0.5 + (points / self._size - 0.5) / self._widening
        nearby = self.casters.transmittance(points, depths, self._penumbra.reach)
        return response(nearby) * self._penumbra.transmittance(places, depths)

    def _penumbra_of(self, splats: Splats, radius: float) -> Penumbra:
        camera = self.camera
        focal = camera.focal * CELLS / self._widening
        K = self.K.new_tensor([[focal, 0, CELLS / 2], [0, focal, CELLS / 2], [0, 0, 1]])
        options = ProjectionOptions(CELLS, CELLS, _SLICE_BLUR, orthographic=camera.orthographic, near=splats.near)
        projected = splats.project(self.viewmat, K, options)
        cast_depths = projected.depths + projected.depth_deviations
        centre_depth = float((splats.centre - camera.eye) @ camera.forward)
        front = max(centre_depth - splats.radius, splats.near if camera.orthographic else max(radius, splats.near))
        back = max(centre_depth, front) + splats.radius
        view = SlicedView(front, back, radius * focal, camera.orthographic)
        return Penumbra(projected._replace(depths=cast_depths), splats.opacities * projected.compensations, view)


class Shadows:
    """The shadows that splats cast from one light, differentiable in their geometry and in the light's position.

    Args:
        splats: The casters.
        light: A table of one row.
        settings: How fine the shadows are.
        radius: The light's `source_radius`. Soft shadows carry no gradient.
    """

    def __init__(self, splats: Splats, light: LightTable, settings: ShadowSettings, radius: float = 0.0) -> None:
        self._means = splats.means
        self._views = [_LightView(splats, camera, settings, radius) for camera in _cameras_at(light, splats)]

    def at_splats(self, lift: Tensor | float = 0.0, wanted: Bool[Tensor, " N"] | None = None) -> Float[Tensor, " N"]:
        """The transmittance to each splat's centre.

        Args:
            lift: Each splat receives its shadow this much nearer to the light, in world units. A number, or [N].
            wanted: Where it is false, no time is spent, and the result is 1.
        """
        results = []
        for view in self._views:
            depths = view.depths - lift
            if wanted is not None:
                depths = depths * wanted
            results.append(view.transmittance(view.means2d, depths))
        return self._in_own_face(self._means, results)

    def at_points(self, points: Float[Tensor, "R 3"]) -> Float[Tensor, " R"]:
        """The transmittance to any world points."""
        results = []
        for view in self._views:
            in_view = torch.addmm(view.viewmat[:3, 3], points, view.viewmat[:3, :3].T)
            depths = in_view[:, 2]
            on_film = in_view[:, :2] if view.camera.orthographic else in_view[:, :2] / depths[:, None].clamp(min=1e-12)
            results.append(view.transmittance(on_film * view.K[0, 0] + view.K[0, 2], depths))
        return self._in_own_face(points, results)

    def _in_own_face(self, points: Float[Tensor, "R 3"], results: list[Tensor]) -> Float[Tensor, " R"]:
        """Each point's result in the only view, or in the face of the cube that it lies in."""
        if len(results) == 1:
            return results[0]
        axes = torch.stack([view.camera.forward for view in self._views])
        faces = (axes @ (points - self._views[0].camera.eye).T).argmax(0, keepdim=True)
        return torch.stack(results).gather(0, faces)[0]

    def at_pixels(
        self,
        planes: DepthChannels,
        camera_to_world: Float[Tensor, "3 4"],
        K: Float[Tensor, "3 3"],
        response: Response = _unchanged,
    ) -> Float[Tensor, "H W"]:
        """The transmittance to the surface point of each pixel of a G-buffer, whose camera has OpenCV axes."""
        pose = torch.cat([camera_to_world, camera_to_world.new_tensor([[0, 0, 0, 1]])])
        results = []
        for view in self._views:
            points, depths = pixel_receivers(planes, view.viewmat[:3] @ pose, K, view.K, view.camera.orthographic)
            results.append(view.transmittance(points.flatten(0, 1), depths.flatten(), response).view_as(depths))
        # A point is fully lit in each face of a cube that it does not lie in.
        return results[0] if len(results) == 1 else torch.stack(results).amin(0)


def visibility(
    splats: Splats, light: LightTable, lift: Tensor | float = 0.0, radius: float = 0.0
) -> Float[Tensor, " N"]:
    """`Shadows.at_splats` with the default settings."""
    return Shadows(splats, light, ShadowSettings(), radius).at_splats(lift)


def _cameras_at(light: LightTable, splats: Splats) -> list[_LightCamera]:
    """One camera that sees the bounding sphere from the light, or the six faces of a cube for a light inside it."""
    vector = light.vector[0]
    is_point = bool(light.is_point)
    to_light = vector - splats.centre if is_point else vector
    length = to_light.norm()
    distance_in_radii = float(length.detach()) / splats.radius if is_point else math.inf

    if distance_in_radii > _PARALLEL_DISTANCE:
        eye = splats.centre + to_light / length * _ORTHOGRAPHIC_EYE_DISTANCE * splats.radius
        return [_LightCamera(eye, forward=-to_light / length, focal=1 / (2 * splats.radius), orthographic=True)]
    if distance_in_radii > _CUBE_MAP_DISTANCE:
        focal = math.sqrt(distance_in_radii**2 - 1) / 2  # the bounding sphere just fills the view
        return [_LightCamera(vector, forward=-to_light / length, focal=focal)]
    axes = torch.cat([torch.eye(3), -torch.eye(3)]).to(vector)
    return [_LightCamera(vector, forward=axis, focal=_CUBE_FACE_FOCAL) for axis in axes]
