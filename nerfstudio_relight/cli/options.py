"""Options that several commands have."""

from dataclasses import dataclass
from pathlib import Path

import torch
from tyro.conf import Positional

from nerfstudio_relight.lighting.environment import BUILT_IN_MAPS, EnvironmentLight, Light, UpAxis
from nerfstudio_relight.lighting.lights import shifted
from nerfstudio_relight.lighting.storage import load_lights
from nerfstudio_relight.scenes.io.storage import load
from nerfstudio_relight.scenes.scene import Scene


@dataclass(kw_only=True)
class SceneOptions:
    scene: Positional[Path]
    """A run folder, its config.yml, or an exported scene."""

    def load_scene(self) -> Scene:
        return load(self.scene, "cuda" if torch.cuda.is_available() else "cpu")


@dataclass(kw_only=True)
class LightOptions:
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
        if self.lights is None and self.envmap is None:
            return None
        lights = (
            [shifted(light, (-value for value in scene.capture_info.origin)) for light in load_lights(self.lights)]
            if self.lights
            else []
        )
        if self.envmap is not None:
            make = EnvironmentLight.built_in if self.envmap in BUILT_IN_MAPS else EnvironmentLight.from_file
            lights.append(
                make(self.envmap, self.envmap_rotation, self.envmap_scale, self.envmap_up or scene.capture_info.up)
            )
        return lights
