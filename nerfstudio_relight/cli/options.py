"""Options that several commands have."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import DeviceOption
from nerfstudio_relight.lighting.environment import Light, UpAxis
from nerfstudio_relight.lighting.lights import shifted
from nerfstudio_relight.lighting.storage import load_lights, load_map
from nerfstudio_relight.scenes.cropping import has_background, object_only
from nerfstudio_relight.scenes.io.storage import load
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.scene import SplatScene


@dataclass(kw_only=True)
class SceneOptions(DeviceOption):
    """The scene that a command works on."""

    scene: Positional[Path]
    """A run folder, its config.yml, or an exported scene."""
    object_only: bool = False
    """Leave out the background that PRTGS keeps from photographs without masks."""

    def load_scene(self) -> Scene:
        """The scene, on the chosen device."""
        scene = load(self.scene)  # a file at fault is reported before minutes of building, and its kind is known
        if self.uses_gpu(draws_splats=isinstance(scene, SplatScene)):
            scene = load(self.scene, "cuda")
        if self.object_only and not has_background(scene):
            warnings.warn(f"{self.scene} has no background, so --object-only changes nothing.", stacklevel=2)
        return object_only(scene) if self.object_only else scene


@dataclass(kw_only=True)
class LightOptions:
    """The lighting that a command uses."""

    lights: Path | None = None
    """A lighting file, as the viewer saves it. With neither this nor a map, the capture's own light."""
    envmap: str | None = None
    """An .exr or .hdr map, or one of sunny, dusk, softboxes and overcast. It is added to --lights."""
    envmap_rotation: float = 0.0
    """Degrees about the up axis."""
    envmap_scale: float = 1.0
    """Multiplies the map."""
    envmap_up: UpAxis | None = None
    """The world axis that the top of the map faces. By default, the capture's up."""

    def load_lights(self, scene: Scene) -> list[Light] | None:
        """The chosen lights, with positions measured from the scene's origin; or None for the capture's own light."""
        if self.envmap is None and (self.envmap_rotation or self.envmap_scale != 1 or self.envmap_up):
            warnings.warn(
                "--envmap-rotation, --envmap-scale and --envmap-up change nothing without --envmap.", stacklevel=2
            )
        if self.lights is None and self.envmap is None:
            return None
        lights: list[Light] = []
        if self.lights is not None:
            offset = [-coordinate for coordinate in scene.capture_info.origin]
            lights += [shifted(light, offset) for light in load_lights(self.lights)]
        if self.envmap is not None:
            up = self.envmap_up or scene.capture_info.up
            lights.append(
                load_map(self.envmap, Path(), rotation_deg=self.envmap_rotation, scale=self.envmap_scale, up=up)
            )
        return lights
