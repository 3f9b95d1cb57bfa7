"""`ns-relight import`."""

from dataclasses import dataclass
from pathlib import Path

from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import CpuOnlyOption
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import UpAxis
from nerfstudio_relight.scenes.io.composition import import_splats
from nerfstudio_relight.scenes.io.plain_splats import is_run
from nerfstudio_relight.scenes.io.storage import check_scene_path, save_scene


@dataclass(kw_only=True)
class Command(CpuOnlyOption):
    """Turns ordinary splats into a PRTGS scene file, with assumed materials."""

    splats: Positional[Path]
    """A splat .ply, .splat or .spz file, or a Splatfacto run."""
    output: Path
    """The .safetensors scene to write."""
    data: Path | None = None
    """The capture of a Splatfacto run, if it has moved. The scene is put in its frame."""
    up: UpAxis = "+z"
    """The file's up axis: +z from nerfstudio, and usually -y from other tools (write --up=-y)."""
    roughness: float = 0.6
    """Of every splat, from 0 to 1."""
    metallic: float = 0.0
    """Of every splat, from 0 to 1."""

    def run(self) -> None:
        """Writes the scene file, and prints what had to be assumed."""
        self.refuse_gpu()
        check_scene_path(self.output)
        if not (0 <= self.roughness <= 1 and 0 <= self.metallic <= 1):
            raise InputError("expected --roughness and --metallic from 0 to 1")
        if self.data is not None and not is_run(self.splats):
            raise InputError(f"{self.splats}: is a file, which keeps its own frame. Give --data only with a run.")
        if self.data is not None and not self.data.exists():
            raise InputError(f"{self.data}: there is no such folder. Give --data the folder of the capture.")
        scene = import_splats(self.splats, self.up, self.roughness, self.metallic, capture=self.data)
        save_scene(scene, self.output)
        print(
            f"Wrote {self.output}, with {len(scene.positions()):,} splats. With no photographs, it was assumed that:\n"
            "  - the light was white and even, so each splat's mean colour is its albedo, and any shadows stay in it;\n"
            f"  - roughness is {self.roughness:g} and metallic {self.metallic:g} everywhere;\n"
            "  - the splats form surfaces that are seen from outside, whose depth gives the normals;\n"
            f"  - {self.up} is up."
        )
