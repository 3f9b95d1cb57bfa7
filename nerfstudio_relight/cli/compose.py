"""`ns-relight compose`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import CpuOnlyOption
from nerfstudio_relight.scenes.io.composition import compose_scenes
from nerfstudio_relight.scenes.io.storage import check_scene_path, save_scene


@dataclass(kw_only=True)
class Command(CpuOnlyOption):
    """Joins several scenes into one PRTGS scene file."""

    composition: Positional[Path]
    """A JSON file that places PRTGS scenes and splat files (see docs/formats.md)."""
    output: Path
    """The .safetensors scene to write. Its parts shadow and tint each other."""

    def run(self) -> None:
        """Checks the output's name before it reads any part, and prints the number of splats written."""
        self.refuse_gpu()
        check_scene_path(self.output)
        scene = compose_scenes(self.composition)
        save_scene(scene, self.output)
        print(f"Wrote {self.output}, with {len(scene.positions()):,} splats.")
