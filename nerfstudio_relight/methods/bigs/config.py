"""The options of the two BiGS models."""

from dataclasses import dataclass

from nerfstudio_relight.methods.config import SplatModelConfig


@dataclass
class BigsPaperModelConfig(SplatModelConfig):
    """BiGS as published."""

    kind = "bigs-paper"
    model = "bigs.model.BigsModel"

    physical_weight: float = 0.1
    """The weight of the penalties on negative transfer or scattering, and on scattering that makes energy."""
    refine_cameras: bool = False
    """Learn a correction to each training camera's pose."""
    room_light: bool = False
    """The room was not dark and there are no lamp-off frames: learn its light, and leave it out of the scene."""


@dataclass
class BigsModelConfig(BigsPaperModelConfig):
    """BiGS with shadows from the splats, a sharp highlight and compact scattering."""

    kind = "bigs"

    refine_lights: bool = False
    """Learn a correction to each training light's position and intensity."""
