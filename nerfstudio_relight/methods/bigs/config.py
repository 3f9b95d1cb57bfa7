"""The options of the two BiGS models."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Literal

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.config import SplatModelConfig
from nerfstudio_relight.training import distributed

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Frame

_DEFERRED_SIDE_FACTOR = 1.6
_DRAFT_RELIEF_SIDE = 640


@dataclass
class BigsPaperModelConfig(SplatModelConfig):
    """BiGS as published."""

    kind = "bigs-paper"
    model = "bigs.per_splat_model.PerSplatBigsModel"

    physical_weight: float = 0.1
    """How strongly the shading is held to what is physical: to transfer that is a cosine, or is not negative, and to
    scattering that makes no energy."""
    refine_cameras: bool = False
    """Learn a correction to each training camera's pose."""
    room_light: bool = False
    """The room was not dark and there are no lamp-off frames: learn its light, and leave it out of the scene."""


@dataclass
class BigsModelConfig(BigsPaperModelConfig):
    """BiGS with shadows from the splats, and sharp highlights."""

    kind = "bigs"

    refine_lights: bool = False
    """Learn a correction to each training light's position and intensity."""
    # A config.yml from before there was a choice lacks this field, and reads this default. `ns-train` starts from auto.
    shading: Literal["auto", "pixel", "splat", "relief"] = "splat"
    """Where shadows and highlights are worked out. With auto it is at each pixel. A single view becomes a relief,
    which has all its pixels and no splats, unless an option of splats is given."""

    def makes_relief(self, frames: "list[Frame]") -> bool:
        """Whether training on `frames` gives a `ReliefScene`. Raises InputError if one is asked for in vain."""
        from nerfstudio_relight.methods.relief.plan import why_no_relief

        if self.shading not in ("auto", "relief"):
            return False
        fault = why_no_relief(frames)
        splat_flags = [
            f"--pipeline.model.{option.name.replace('_', '-')}"
            for option in fields(self)
            if option.name not in ("_target", "quality", "shading")
            and getattr(self, option.name) not in (option.default, "auto")
        ]
        if self.shading == "auto":
            return fault is None and not splat_flags and distributed.world_size() == 1
        if fault is not None:
            raise InputError(
                f"{frames[0].image.parent}: {fault}, so it cannot be a relief. Leave out --pipeline.model.shading."
            )
        if splat_flags:
            raise InputError(f"a relief has no splats. Leave out {', '.join(splat_flags)}, or train splats afresh.")
        return True

    def shades_pixels(self, frames: "list[Frame]") -> bool:
        """Whether training on `frames` uses deferred shading."""
        from nerfstudio_relight.dataparsers.capture import is_single_view

        if self.shading == "auto":
            return not is_single_view(frames)
        if self.shading == "pixel" and is_single_view(frames):
            raise InputError(
                f"{frames[0].image.parent}: has a single view, and shading at pixels needs depth from several. "
                "Leave out --pipeline.model.shading."
            )
        return self.shading == "pixel"

    def image_side(self, frames: "list[Frame]", *, on_gpu: bool) -> int:
        """Deferred shading trains from coarse to fine and on crops, and so affords larger images."""
        if self.makes_relief(frames):
            return _DRAFT_RELIEF_SIDE if self.quality == "draft" else max(frames[0].size)
        side = super().image_side(frames, on_gpu=on_gpu)
        return round(_DEFERRED_SIDE_FACTOR * side) if self.shades_pixels(frames) else side

    def model_for(self, frames: "list[Frame]") -> str:
        from nerfstudio_relight.methods.bigs.flash import is_flash_capture

        if self.makes_relief(frames):
            self.shading = "relief"
            return "relief.model.ReliefModel"
        self.shading = "pixel" if self.shades_pixels(frames) else "splat"  # so that config.yml records it
        if self.shading == "pixel" and is_flash_capture(frames):
            return "bigs.flash_model.FlashBigsModel"
        return "bigs.model.DeferredBigsModel" if self.shading == "pixel" else self.model

    def adopt_scene(self, scene_class: type) -> None:
        from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
        from nerfstudio_relight.scenes.relief.scene import ReliefScene

        shadings: dict[type, Literal["pixel", "relief"]] = {DeferredBigsScene: "pixel", ReliefScene: "relief"}
        if self.shading == "auto":
            self.shading = shadings.get(scene_class, "splat")
