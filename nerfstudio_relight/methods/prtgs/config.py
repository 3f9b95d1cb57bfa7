"""The options of PRTGS."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from nerfstudio.pipelines.base_pipeline import VanillaPipelineConfig

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.config import SplatModelConfig
from nerfstudio_relight.methods.pipeline import RelightPipeline

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Frame
    from nerfstudio_relight.methods.datamanager import CaptureDataManager
    from nerfstudio_relight.methods.prtgs.base import PrtgsModel
    from nerfstudio_relight.methods.prtgs.start_from import StartingSplats


@dataclass
class PrtgsModelConfig(SplatModelConfig):
    """Splats with materials, lit through precomputed radiance transfer."""

    kind = "prtgs"
    model = "prtgs.per_splat_model.PerSplatPrtgsModel"

    geometry_share: float = 0.65
    """The share of the steps spent on geometry and normals, before materials and light."""
    start_from: Path | None = None
    """A Splatfacto run, or a splat file in the capture's frame, whose geometry is the starting point."""
    crop_box: tuple[float, float, float, float, float, float] | None = None
    """Lowest x y z, then highest x y z, of the object. Splats outside are background: they block no light, and
    --object-only leaves them out. By default it is everything if there are masks, and otherwise the capture's own box,
    or what most of the photographs show."""
    normal_weight: float = 0.04
    """The weight of the difference between the splats' normals and those of the depth that they render."""
    smoothness_weight: float = 0.05
    """The weight of differences in material between neighbours, which keeps shading out of the albedo."""
    spectral_start: bool = True
    """After 30% of the second stage, fit each splat's material to the SH spectrum of its reflections, and replace the
    learned material wherever that fit is certain."""
    lend_materials: bool = False
    """No longer acts, and prints a notice. Uncertain splats now follow their neighbours throughout the second stage."""
    transfer_degree: int | None = None
    """The highest SH degree of the light and the transfer. The paper's order n is degree n - 1. By default it is 8 with
    shading at each pixel, and otherwise 5."""
    bounces: int = 3
    """How many times light goes from splat to splat."""
    directions: int = 256
    """Directions over the whole sphere; each splat traces half of them."""
    glossy: Literal["prefiltered", "matrix"] = "prefiltered"
    """How a new map is reflected: blurred for each roughness, with sharp suns; or through the paper's SH matrices."""
    # A config.yml from before there was a choice lacks this field, and reads this default. `ns-train` starts from auto.
    shading: Literal["auto", "pixel", "splat"] = "splat"
    """Where reflections and shadows are worked out. With auto it is at each pixel, unless glossy is matrix."""
    envmap: Path | None = None
    """An equirectangular .exr or .hdr of the light in which the photographs were taken, with its top along the
    capture's up axis. Only its exposure is then learned. By default the whole light is."""
    envmap_rotation: float = 0.0
    """Turns that map about the up axis, in degrees, anticlockwise seen from above."""

    def model_for(self, frames: "list[Frame]") -> str:
        if self.shading == "auto":
            self.shading = "splat" if self.glossy == "matrix" else "pixel"  # so that config.yml records it
        if self.shading == "pixel" and self.glossy == "matrix":
            raise InputError("transfer matrices belong to splats, not to pixels. Leave out --pipeline.model.shading.")
        if self.shading == "splat" and self.envmap is not None:
            raise InputError(
                "a given map needs shading at each pixel. Leave out --pipeline.model.envmap, or train afresh without "
                "--pipeline.model.shading and --pipeline.model.glossy."
            )
        if self.envmap_rotation and self.envmap is None:
            raise InputError("--pipeline.model.envmap-rotation has no map to turn. Give --pipeline.model.envmap too.")
        return "prtgs.model.DeferredPrtgsModel" if self.shading == "pixel" else self.model

    def adopt_scene(self, scene_class: type) -> None:
        from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene

        if self.shading == "auto":
            self.shading = "pixel" if scene_class is DeferredPrtScene else "splat"

    def sh_degree_of_transfer(self) -> int:
        """`transfer_degree`, or its default."""
        if self.transfer_degree is not None:
            return self.transfer_degree
        return 8 if self.shading == "pixel" else 5


@dataclass
class PrtgsPipelineConfig(VanillaPipelineConfig):
    """nerfstudio's pipeline, which also scores relighting, albedo and normals where a benchmark has their truth."""

    _target: type = field(default_factory=lambda: PrtgsPipeline)
    envmaps: Path | None = None
    """The folder of a benchmark's maps, for ns-eval's relighting score. By default, the one that
    NERFSTUDIO_RELIGHT_MAPS names, or `envmaps` in or beside the capture."""


class PrtgsPipeline(RelightPipeline):
    """Adds what needs both the model and the capture: starting splats, and scores of the whole test set at once."""

    config: PrtgsPipelineConfig

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        cast("PrtgsModel", self.model).read_starting_splats = self._read_starting_splats

    def _read_starting_splats(self) -> "StartingSplats | None":
        from nerfstudio_relight.methods.prtgs.start_from import read_starting_splats

        path = cast(PrtgsModelConfig, self.config.model).start_from
        if path is None:
            return None
        datamanager = cast("CaptureDataManager", self.datamanager)
        return read_starting_splats(path, datamanager.config.dataparser, datamanager.train_dataparser_outputs)

    def get_average_eval_image_metrics(
        self, step: int | None = None, output_path: Path | None = None, get_std: bool = False
    ) -> Any:
        """nerfstudio's mean scores, and those of `truth_scores`."""
        # Imported late, to keep `ns-train --help` quick.
        from nerfstudio_relight.errors import exit_on_input_error
        from nerfstudio_relight.methods.prtgs.evaluation import maps_folder, truth_scores

        scores = super().get_average_eval_image_metrics(step, output_path, get_std)
        model = cast("PrtgsModel", self.model)
        datamanager = cast("CaptureDataManager", self.datamanager)
        test_set = datamanager.eval_dataset
        with exit_on_input_error():
            maps = maps_folder(self.config.envmaps, datamanager.get_datapath())
            return scores | truth_scores(model.scene(), test_set.frames, test_set.metadata["relit"], maps, output_path)
