"""Lamps as a photographer sets them: by angle, distance, stops, temperature and size. And arrangements of them."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight, SpotLight
from nerfstudio_relight.lighting.temperature import WHITE_KELVIN, temperature_colour
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.light_placement import white_irradiance

LampKind = Literal["Point", "Directional", "Spot"]
Vector = tuple[float, ...]

_LAMP_DISTANCE = 2.5  # in scene radii, for a preset's lamps and a distant light's gizmo
_OVERHEAD_COSINE = 0.97  # a camera within 14 degrees of the up axis
_MIN_DISTANCE = 1e-3  # in scene radii; a lamp at the very centre has no direction


@dataclass(frozen=True, kw_only=True)
class LampSettings:
    """One lamp's controls. Points are in the scene's frame."""

    kind: LampKind = "Point"
    position: Vector
    """A directional light shines from here towards the scene's centre."""
    metered_distance: float
    """From this far away the lamp has the brightness and the size below. Moved nearer, it is brighter and larger."""
    stops: float = 0.0
    """At 0 it gives the irradiance of a typical training light."""
    kelvin: float = WHITE_KELVIN
    tint: Vector = (1.0, 1.0, 1.0)
    """Linear RGB, which multiplies the temperature's colour."""
    size_deg: float = 0.0
    """Its angular diameter. A spot light has none."""
    target: Vector
    """Where a spot light aims."""
    cone_deg: float = 30.0
    blend: float = 0.3


class Bearing(NamedTuple):
    """A point as it is seen from the scene's centre."""

    azimuth_deg: float
    """Anticlockwise about the up axis. With +z up, it runs from +x to +y."""
    elevation_deg: float
    distance: float
    """In scene radii."""


class _PresetLamp(NamedTuple):
    """A lamp of a preset. Its azimuth runs from the camera towards the camera's right."""

    azimuth_deg: float
    elevation_deg: float
    stops: float = 0.0
    size_deg: float = 0.0
    kelvin: float = WHITE_KELVIN
    kind: LampKind = "Point"


PRESETS = {
    "One light": [_PresetLamp(40, 45)],
    "Three-point": [
        _PresetLamp(45, 38, stops=-0.2, size_deg=12, kelvin=5600),
        _PresetLamp(-55, 22, stops=-2, size_deg=30, kelvin=7500),
        _PresetLamp(-150, 45, stops=-1),
    ],
    "Rim": [_PresetLamp(135, 22), _PresetLamp(-135, 22), _PresetLamp(0, 30, stops=-4)],
    "Grazing": [_PresetLamp(-80, 12, stops=1, kind="Directional")],
    "Softbox": [_PresetLamp(-30, 60, size_deg=35)],
}


def stops_of(factor: float) -> float:
    """The base-2 logarithm of a brightness, which is finite even for none."""
    return math.log2(max(factor, 1e-60))


class Studio:
    """The space around a scene, and its unit of light. It places lamps, and turns their settings into lights."""

    def __init__(self, capture_info: CaptureInfo) -> None:
        self.centre = np.array(capture_info.centre)
        self.radius = capture_info.radius
        self._axes = up_frame(capture_info.up).double().numpy()  # rows; the last is up
        self._white_irradiance = white_irradiance(capture_info)

    def light(self, lamp: LampSettings) -> Lamp:
        """The light that the settings describe."""
        irradiance = self._white_irradiance * 2**lamp.stops * np.multiply(lamp.tint, temperature_colour(lamp.kelvin))
        if lamp.kind == "Directional":
            direction = (lamp.position - self.centre) / math.dist(lamp.position, self.centre)
            return DirectionalLight(direction.tolist(), irradiance.tolist(), lamp.size_deg)
        intensity = (irradiance * lamp.metered_distance**2).tolist()
        if lamp.kind == "Spot":
            return SpotLight(lamp.position, lamp.target, intensity, lamp.cone_deg, lamp.blend)
        radius = lamp.metered_distance * math.tan(math.radians(lamp.size_deg) / 2)
        return PointLight(lamp.position, intensity, radius)

    def settings(self, light: Lamp) -> LampSettings:
        """The inverse of `light`. All of the colour goes into the tint."""
        if isinstance(light, DirectionalLight):
            direction = np.array(light.direction) / math.hypot(*light.direction)
            lamp = self._lamp_at(self.centre + _LAMP_DISTANCE * self.radius * direction)
            lamp = replace(lamp, kind="Directional", size_deg=light.angle_deg)
            irradiance = np.array(light.irradiance)
        else:
            lamp = self._lamp_at(light.position)
            irradiance = np.array(light.intensity) / lamp.metered_distance**2
        if isinstance(light, SpotLight):
            lamp = replace(lamp, kind="Spot", target=tuple(light.target), cone_deg=light.angle_deg, blend=light.blend)
        elif isinstance(light, PointLight):
            lamp = replace(lamp, size_deg=2 * math.degrees(math.atan(light.radius / lamp.metered_distance)))
        brightest = irradiance.max()
        tint = irradiance / brightest if brightest else np.ones(3)
        return replace(lamp, stops=stops_of(brightest / self._white_irradiance), tint=tuple(tint.tolist()))

    def preset(self, name: str, view: View) -> tuple[LampSettings, ...]:
        """The lamps of one of `PRESETS`, arranged for a camera. The first is the key light."""
        camera_right = view.rotation[:, 0].numpy()
        camera_azimuth = self.bearing(self.centre + camera_right).azimuth_deg - 90  # even if it looks straight down
        # Seen from above, a surface that is lit from the bottom of the picture looks hollow where it is raised.
        looks_down = view.back.numpy() @ self._axes[2] > _OVERHEAD_COSINE
        lamps = []
        for each in PRESETS[name]:
            azimuth = 180 - each.azimuth_deg if looks_down else each.azimuth_deg
            position = self.position(Bearing(camera_azimuth + azimuth, each.elevation_deg, _LAMP_DISTANCE))
            lamp = self._lamp_at(position)
            lamps.append(replace(lamp, kind=each.kind, stops=each.stops, size_deg=each.size_deg, kelvin=each.kelvin))
        return tuple(lamps)

    def bearing(self, position: ArrayLike) -> Bearing:
        """The bearing of a point of the scene."""
        x, y, z = self._axes @ (position - self.centre)
        azimuth = math.degrees(math.atan2(y, x))
        elevation = math.degrees(math.atan2(z, math.hypot(x, y)))
        return Bearing(azimuth, elevation, math.hypot(x, y, z) / self.radius)

    def position(self, bearing: Bearing) -> Vector:
        """The inverse of `bearing`."""
        azimuth = math.radians(bearing.azimuth_deg)
        elevation = math.radians(bearing.elevation_deg)
        level = math.cos(elevation)
        direction = np.array([level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)]) @ self._axes
        return tuple((self.centre + bearing.distance * self.radius * direction).tolist())

    def is_at_centre(self, position: ArrayLike) -> bool:
        """Whether a point is too near the scene's centre to have a bearing."""
        return self.bearing(position).distance < _MIN_DISTANCE

    def orbited(self, lamp: LampSettings, degrees: float) -> LampSettings:
        """The lamp after it has gone about the up axis."""
        return self._rotated(lamp, math.radians(degrees) * self._axes[2])

    def swung(self, lamp: LampSettings, view: View, right_deg: float, down_deg: float) -> LampSettings:
        """The lamp on a trackball: if it is on the camera's side of the object, it moves right and down the picture."""
        right, up, _ = view.rotation.T.double().numpy()
        return self._rotated(lamp, math.radians(right_deg) * up + math.radians(down_deg) * right)

    def shining_on(self, lamp: LampSettings, point: np.ndarray, direction: np.ndarray) -> LampSettings:
        """The lamp moved so that its light comes to `point` from the unit `direction`, and a spot light aims there."""
        distance = max(self.bearing(lamp.position).distance, 1.0) * self.radius
        if lamp.kind == "Directional":
            return replace(lamp, position=tuple((self.centre + distance * direction).tolist()))
        # Where the ray leaves the sphere that the lamp is on.
        offset = point - self.centre
        along = offset @ direction
        reach = math.sqrt(max(along**2 - offset @ offset + distance**2, 0)) - along
        position = point + max(reach, 0.1 * self.radius) * direction
        return replace(lamp, position=tuple(position.tolist()), target=tuple(point.tolist()))

    def _rotated(self, lamp: LampSettings, rotation_vector: np.ndarray) -> LampSettings:
        offset = Rotation.from_rotvec(rotation_vector).apply(lamp.position - self.centre)
        return replace(lamp, position=tuple((self.centre + offset).tolist()))

    def _lamp_at(self, position: ArrayLike) -> LampSettings:
        distance = max(self.bearing(position).distance, _MIN_DISTANCE) * self.radius
        return LampSettings(
            position=tuple(np.asarray(position).tolist()), metered_distance=distance, target=tuple(self.centre.tolist())
        )
