"""`ns-relight uncertainty`."""

import json
from dataclasses import dataclass
from pathlib import Path

import torch
from tyro.conf import Positional

from nerfstudio_relight.cli.device_option import CpuOnlyOption
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.ply import write_vertices
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.plain_splats import splat_columns
from nerfstudio_relight.uncertainty.page import heat_colours, page_of
from nerfstudio_relight.uncertainty.study import material_uncertainty

_SCALAR_PROPERTIES = ("entropy", "roughness", "metallic", "roughness_bound", "below_bound", "known", "views")


@dataclass(kw_only=True)
class Command(CpuOnlyOption):
    """Writes a report on how well a run's photographs determine its materials."""

    scene: Positional[Path]
    """A run of prtgs, for its materials; or of bigs, for the gaps between its lights."""
    output: Path
    """A folder for report.json, report.html and, from prtgs, splats.ply."""
    envmap: Path | None = None
    """The light that the photographs were taken in, at any exposure. By default, the one that training recovered."""
    data: Path | None = None
    """The capture, if it has moved since training."""

    def run(self) -> None:
        """Writes report.json and report.html, and splats.ply if the scene has materials. Prints the advice."""
        self.refuse_gpu()
        print("Comparing the photographs with the light.", flush=True)
        result = material_uncertainty(self.scene, self.envmap, data=self.data)
        estimate = result.splats
        if estimate is not None:
            # Any splat viewer then shows the entropy as a heat map.
            constant_sh = (heat_colours(estimate.entropy, estimate)[:, None] - 0.5) / Y0
            columns = splat_columns(result._scene.parameters, constant_sh)
            scalars = [getattr(estimate, name).float() for name in _SCALAR_PROPERTIES]
            columns[" ".join(_SCALAR_PROPERTIES)] = torch.stack(scalars, -1)
            columns["base_colour_"] = estimate.base_colour
            write_vertices(self.output / "splats.ply", columns)
        write_bytes(self.output / "report.json", json.dumps(result.report, indent=1).encode())
        page = page_of(result, self.scene.resolve().name)
        write_bytes(self.output / "report.html", page.encode(errors="replace"))
        for advice in result.report["advice"]:
            print(advice)
        print(f"Open {self.output / 'report.html'}.")
