"""`ns-relight uncertainty`."""

import json
from dataclasses import dataclass
from pathlib import Path

import torch
from tyro.conf import Positional

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.plain_splats import splat_columns
from nerfstudio_relight.uncertainty.page import heat_colours, page_of
from nerfstudio_relight.uncertainty.study import material_uncertainty


@dataclass(kw_only=True)
class Command:
    scene: Positional[Path]
    """A run of prtgs, for its materials; or of bigs, for the gaps between its lights."""
    output: Path
    """A folder for report.json, report.html and, from prtgs, splats.ply."""
    envmap: Path | None = None
    """The light that the photographs were taken in, at any exposure. By default, the one that training recovered."""
    data: Path | None = None
    """The capture, if it has moved since training."""

    def run(self) -> None:
        print("Comparing the photographs with the light.", flush=True)
        result = material_uncertainty(self.scene, self.envmap, data=self.data)
        if (splats := result.splats) is not None:
            columns = splat_columns(
                result._scene.parameters, (heat_colours(splats.entropy, splats)[:, None] - 0.5) / Y0
            )
            names = "entropy", "roughness", "metallic", "roughness_bound", "below_bound", "known", "views"
            columns[" ".join(names)] = torch.stack([getattr(splats, name).float() for name in names], -1)
            write_vertices(self.output / "splats.ply", columns | {"base_colour_": splats.base_colour})
        write_bytes(self.output / "report.json", json.dumps(result.report, indent=1).encode())
        write_bytes(self.output / "report.html", page_of(result, self.scene.resolve().name).encode(errors="replace"))
        print(*result.report["advice"], f"Open {self.output / 'report.html'}.", sep="\n")
