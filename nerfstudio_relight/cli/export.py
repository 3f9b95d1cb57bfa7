"""`ns-relight export`."""

from dataclasses import dataclass
from pathlib import Path

from nerfstudio_relight.cli.options import LightOptions, SceneOptions
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.scenes.baking import bake_colours
from nerfstudio_relight.scenes.ply import splat_columns, write_properties
from nerfstudio_relight.scenes.storage import save_scene


@dataclass(kw_only=True)
class Command(LightOptions, SceneOptions):
    output: Path
    """A .safetensors file, which stays relightable; or a .ply for any splat viewer, with the lighting baked in."""

    def run(self) -> None:
        suffix = self.output.suffix.lower()
        if suffix not in (".safetensors", ".ply"):
            raise InputError(f"{self.output}: no format has that suffix. End the name in .safetensors or .ply.")
        if suffix != ".ply" and (self.lights or self.envmap):
            raise InputError(f"{self.output}: a scene file holds no lighting. Leave the lights out, or write a .ply.")
        scene = self.load_scene()
        if suffix == ".ply":
            lights = self.load_lights(scene)
            print("Fitting ordinary splat colours to the lighting.")
            write_properties(self.output, splat_columns(scene.parameters, bake_colours(scene, lights)))
        else:
            save_scene(scene, self.output)
        print(f"Wrote {self.output} ({self.output.stat().st_size / 1e6:.1f} MB).")
