"""Options that the methods' models share."""

import importlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from nerfstudio.models.base_model import ModelConfig
from tyro.conf import Suppress

from nerfstudio_relight.dataparsers.configs import standard_image_side
from nerfstudio_relight.methods.quality import QUALITY_FACTORS, Quality

if TYPE_CHECKING:
    from nerfstudio_relight.dataparsers.capture import Frame


def build_model(config: "LazyModelConfig", **arguments: Any) -> Any:
    """Imports the model only when one is wanted, which keeps `ns-train --help` quick."""
    module_name, _, class_name = config.model_for(arguments["metadata"]["frames"]).rpartition(".")
    module = importlib.import_module(f"nerfstudio_relight.methods.{module_name}")
    model_class = getattr(module, class_name)
    return model_class(config, **arguments)


@dataclass
class LazyModelConfig(ModelConfig):
    """A model's options, which name the model's class instead of importing it."""

    kind: ClassVar[str]  # the method's name in `ns-train`
    model: ClassVar[str]  # the class's path below this package

    _target: Any = field(default_factory=lambda: build_model)
    quality: Suppress[Quality] = "standard"
    """The trainer sets it from --quality."""

    # The base class's options, which do nothing here.
    enable_collider: Suppress[bool] = False
    collider_params: Suppress[Any] = None
    loss_coefficients: Suppress[Any] = None
    eval_num_rays_per_chunk: Suppress[int] = 4096
    prompt: Suppress[Any] = None

    def image_side(self, frames: "list[Frame]", *, on_gpu: bool) -> int:
        """The longest side to train at, in pixels, if the user gives no size. `frames` are at their full size.

        The images are divided by the smallest whole number that meets it.
        """
        return round(standard_image_side(on_gpu=on_gpu) * QUALITY_FACTORS[self.quality].image_side)

    def model_for(self, frames: "list[Frame]") -> str:
        """The path, below this package, of the class that trains on `frames`."""
        return self.model

    def adopt_scene(self, scene_class: type) -> None:
        """Settles any option that is left open as the checkpoint has it from which training resumes."""


@dataclass
class SplatModelConfig(LazyModelConfig):
    """The options of every method that trains splats."""

    sh_degree: ClassVar[int] = 3  # of the colours that `ns-export gaussian-splat` writes

    max_primitives: int | None = None
    """The most splats to grow to. By default it suits the quality, the device and the capture."""
    geometry_share: float = 0.4
    """The share of the steps spent on geometry, with simple shading, before relighting starts."""
    ssim_weight: float = 0.2
    """The weight of 1 - SSIM in the loss; L1 has the rest."""
    mask_weight: float = 0.5
    """The weight of coverage outside a mask, or of its difference from an alpha channel."""
    # A config.yml from before there was a choice lacks this field, and reads this default.
    exposure: Literal["auto", "learned", "exif", "steady"] = "steady"
    """How the camera exposed. learned finds each photograph's gain and white balance, and the camera's tone curve and
    vignetting. auto does so if the exposures prove to differ. exif takes the gains from EXIF alone."""
