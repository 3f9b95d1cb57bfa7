"""A floor under the object that shows nothing but the object's shadow: a shadow catcher."""

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, up_frame, world_patches
from nerfstudio_relight.lighting.lights import (
    MAX_SUN_ANGLE_DEG,
    DirectionalLight,
    Lamp,
    SpotLight,
    light_table,
    source_radius,
)
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.geometry import Splats
from nerfstudio_relight.scenes.splats.scene import SplatScene
from nerfstudio_relight.scenes.splats.shadows import Shadows, ShadowSettings

_SHADOW_SETTINGS = ShadowSettings(size=1024, blur=0.3, bias=0.002, clearance=0.0, dark=0.002)  # no floor casts
_STRAY_SHARE = 0.002  # of the opaque splats, which may lie under the floor
_SKY_DIRECTIONS = 128
_SKY_TEXELS = 128  # along each side of a texture of the whole floor
_FLOOR_RADIUS = 100  # in scene radii

_grounds: "weakref.WeakKeyDictionary[Scene, LastValueCache[Ground]]" = weakref.WeakKeyDictionary()


class _FloorLighting(NamedTuple):
    """What the floor needs of one light, whatever the view."""

    lamps: list[tuple[Lamp, Shadows]]
    """The lamp itself, or a map's suns."""
    sky_irradiance: Float[Tensor, "3"]
    """On the open floor."""
    sky_blocked: Float[Tensor, "3 T T"] | None
    """A texture of the part of that which the object keeps from the floor."""


def ground_of(scene: Scene, offset: float) -> "Ground":
    """The scene's floor, `offset` scene radii above its lowest point. It is kept for as long as the scene is."""
    if not isinstance(scene, SplatScene):
        raise InputError(f"a {scene.kind} scene casts no shadow on a floor. Leave the ground out.")
    return _grounds.setdefault(scene, LastValueCache()).get(offset, lambda: Ground(scene, offset))


class Ground:
    """A level plane, `offset` scene radii above a scene's lowest point. It neither hides nor lights the scene."""

    def __init__(self, scene: SplatScene, offset: float) -> None:
        self._splats = scene.splats
        self._axes = up_frame(scene.capture_info.up).to(scene.device)
        self._up = self._axes[2]
        self.height = _lowest_point(scene.splats, self._up) + offset * scene.splats.radius
        """Along the up axis, in world units."""
        self._own_light = scene.environment() if isinstance(scene, PrtScene) else scene.capture_info.lights
        self._sky_directions = fibonacci_directions(_SKY_DIRECTIONS, lowest=0).to(scene.device) @ self._axes
        self._sky_shadow_cache: LastValueCache[Tensor] = LastValueCache()
        self._lighting_by_light: dict[Light | None, _FloorLighting] = {}

    @torch.no_grad()
    def unshadowed_share(self, view: View, lights: Sequence[Light] | None) -> Float[Tensor, "H W 3"]:
        """The floor's irradiance at each pixel, over what it would be with no object. It is 1 off the floor."""
        view = view.to(self._up.device)
        rays = view.rays()
        eye_height = float(view.eye @ self._up) - self.height
        distances = -eye_height / (rays @ self._up)
        on_floor = (distances > 0) & (distances < _FLOOR_RADIUS * self._splats.radius) & (eye_height > 0)
        points = view.eye + rays[on_floor] * distances[on_floor][:, None]

        total = torch.zeros_like(points)
        blocked = torch.zeros_like(points)
        for lighting in self._lightings(lights):
            total += lighting.sky_irradiance
            if lighting.sky_blocked is not None:
                blocked += self._look_up(lighting.sky_blocked, points)
            for lamp, shadows in lighting.lamps:
                irradiance = self._irradiance(lamp, points)
                in_shadow = 1 - shadows.at_points(points)
                if isinstance(lamp, SpotLight):
                    in_shadow *= lamp.beam(points)
                total += irradiance
                blocked.addcmul_(irradiance, in_shadow[:, None])

        # A colour that no light has gets the shadow of the others.
        grey_share = blocked.sum(-1, keepdim=True) / total.sum(-1, keepdim=True).clamp(min=1e-30)
        share = torch.ones_like(rays)
        share[on_floor] = 1 - torch.where(total > 0, blocked / total, grey_share).clamp(0, 1)
        return share

    def _irradiance(self, lamp: Lamp, points: Float[Tensor, "R 3"]) -> Float[Tensor, "R 3"]:
        """On the open floor, as if the lamp had no cone."""
        light = light_table([lamp]).to(points.device)
        offsets = light.vector - light.is_point * points
        inverse_distances = offsets.square().sum(-1).clamp(min=1e-24).rsqrt()
        cosines = (offsets @ self._up).clamp(min=0) * inverse_distances
        return (cosines * inverse_distances.square())[:, None] * light.colour

    def _lightings(self, lights: Sequence[Light] | None) -> list[_FloorLighting]:
        keys = [None] if lights is None else list(lights)
        previous = self._lighting_by_light
        current = {light: previous.get(light) or self._lighting(light) for light in keys}
        self._lighting_by_light = current  # in one assignment, for the reason that `LastValueCache` gives
        return [current[light] for light in keys]

    def _lighting(self, light: Light | None) -> _FloorLighting:
        source = self._own_light if light is None else light
        if isinstance(source, Lamp):
            return _FloorLighting([self._with_shadows(source)], torch.zeros_like(self._up), None)
        if not isinstance(source, EnvironmentLight):
            training_lights = LightTable(self._up.new_tensor(source))
            return self._sky_lighting([], *training_lights.seen_from(self._splats.centre))
        patches = world_patches(source, self._up.device)
        suns = [sun for sun in patches.light_table()[: patches.suns] if sun.colour.any() and sun.vector @ self._up > 0]
        in_sky = patches.labels >= patches.suns
        return self._sky_lighting(list(map(_sun_as_lamp, suns)), patches.directions[in_sky], patches.irradiance[in_sky])

    def _with_shadows(self, lamp: Lamp) -> tuple[Lamp, Shadows]:
        light = light_table([lamp]).to(self._up.device)
        return lamp, Shadows(self._splats, light, _SHADOW_SETTINGS, source_radius(lamp))

    def _sky_lighting(
        self, suns: Sequence[Lamp], directions: Float[Tensor, "S 3"], irradiance: Float[Tensor, "S 3"]
    ) -> _FloorLighting:
        """Each of the sky's S samples takes the shadow of the nearest of some fixed directions."""
        on_floor = irradiance * (directions @ self._up).clamp(min=0)[:, None]
        nearest = (directions @ self._sky_directions.T).argmax(-1)
        by_direction = torch.zeros_like(self._sky_directions).index_add(0, nearest, on_floor)
        shadows = self._sky_shadow_cache.get(None, self._cast_sky_shadows)
        blocked = torch.tensordot(by_direction.T, shadows, dims=1)
        return _FloorLighting(list(map(self._with_shadows, suns)), by_direction.sum(0), blocked)

    def _cast_sky_shadows(self) -> Float[Tensor, "D T T"]:
        """Textures of the shadow from each fixed direction. They are fine under the object, and coarse far from it."""
        steps = (2 * torch.arange(_SKY_TEXELS, device=self._up.device) + 1) / _SKY_TEXELS - 1
        y, x = torch.meshgrid(2 * [self._splats.radius * (steps * math.pi / 2).tan()], indexing="ij")
        drop = self.height - self._splats.centre @ self._up
        points = self._splats.centre + torch.stack([x, y, drop.expand_as(x)], -1).flatten(0, 1) @ self._axes
        lights = light_table(map(DirectionalLight, self._sky_directions.tolist())).to(points.device)
        shadows = [1 - Shadows(self._splats, light, _SHADOW_SETTINGS).at_points(points) for light in lights]
        textures = torch.stack(shadows).view(-1, _SKY_TEXELS, _SKY_TEXELS)
        return avg_pool2d(textures, 3, stride=1, padding=1)  # which hides the edges of the separate shadows

    def _look_up(self, texture: Float[Tensor, "3 T T"], points: Float[Tensor, "R 3"]) -> Float[Tensor, "R 3"]:
        across = (points - self._splats.centre) @ self._axes[:2].T / self._splats.radius
        coordinates = across.atan() * (2 / math.pi)
        return grid_sample(texture[None], coordinates[None, None], align_corners=False)[0, :, 0].T


def _lowest_point(splats: Splats, up: Float[Tensor, "3"]) -> float:
    """The height of the lowest splats in the bounding sphere, but for a few strays."""
    is_inside = (splats.means - splats.centre).norm(dim=-1) <= splats.radius
    weights = splats.opacities * is_inside if is_inside.any() else splats.opacities
    heights, order = (splats.means @ up).sort()
    weight_below = weights[order].cumsum(0)
    return float(heights[int((weight_below < _STRAY_SHARE * weight_below[-1]).sum())])


def _sun_as_lamp(sun: LightTable) -> DirectionalLight:
    """A map's sun as a disc that has the same spread."""
    angular_radius = math.acos(max(1 - 4 * float(sun.spread), 0))
    angle_deg = min(2 * math.degrees(angular_radius), MAX_SUN_ANGLE_DEG)
    return DirectionalLight(normalize(sun.vector)[0].tolist(), sun.colour[0].tolist(), angle_deg)
