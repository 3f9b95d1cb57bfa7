"""The options of the two BiGS models."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from nerfstudio.models.base_model import ModelConfig
from tyro.conf import Suppress


def _build_model(config: "BigsPaperModelConfig", **arguments: Any) -> Any:
    """Imports the model only when one is wanted, which keeps `ns-train --help` quick."""
    from nerfstudio_relight.methods.bigs.model import BigsModel

    return BigsModel(config, **arguments)


@dataclass
class BigsPaperModelConfig(ModelConfig):
    """BiGS as published."""

    kind: ClassVar[str] = "bigs-paper"
    sh_degree: ClassVar[int] = 3  # of the colours that `ns-export gaussian-splat` writes

    _target: Any = field(default_factory=lambda: _build_model)
    max_primitives: int | None = None
    """The most splats to grow to. By default it suits the device and the capture."""
    geometry_share: float = 0.4
    """The share of the steps spent on geometry, with simple shading, before relighting starts."""
    ssim_weight: float = 0.2
    """The weight of 1 - SSIM in the loss; L1 has the rest."""
    mask_weight: float = 0.5
    """The weight of coverage outside a mask, or of its difference from an alpha channel."""
    physical_weight: float = 0.1
    """The weight of the penalties on negative transfer or scattering, and on scattering that makes energy."""
    refine_cameras: bool = False
    """Learn a correction to each training camera's pose."""

    # Options of ray-based models.
    enable_collider: Suppress[bool] = False
    collider_params: Suppress[Any] = None
    loss_coefficients: Suppress[Any] = None
    eval_num_rays_per_chunk: Suppress[int] = 4096
    prompt: Suppress[Any] = None


@dataclass
class BigsModelConfig(BigsPaperModelConfig):
    """BiGS with shadows from the splats, a sharp highlight and compact scattering."""

    kind = "bigs"

    refine_lights: bool = False
    """Learn a correction to each training light's position and intensity."""
