"""Relightable Gaussian splats for nerfstudio. docs/python.md describes the names below."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nerfstudio_relight import ops
    from nerfstudio_relight.errors import InputError
    from nerfstudio_relight.lighting.environment import EnvironmentLight
    from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight, SpotLight
    from nerfstudio_relight.lighting.storage import load_lights, save_lights
    from nerfstudio_relight.scenes.io.storage import load, save_scene
    from nerfstudio_relight.uncertainty.study import material_uncertainty

__all__ = [
    "DirectionalLight",
    "EnvironmentLight",
    "InputError",
    "PointLight",
    "SpotLight",
    "load",
    "load_lights",
    "material_uncertainty",
    "ops",
    "save_lights",
    "save_scene",
]

# Every ns-* command imports this package, so each name is imported only when it is first used.
_MODULE_OF_NAME = {
    "DirectionalLight": "lighting.lights",
    "EnvironmentLight": "lighting.environment",
    "InputError": "errors",
    "PointLight": "lighting.lights",
    "SpotLight": "lighting.lights",
    "load": "scenes.io.storage",
    "load_lights": "lighting.storage",
    "material_uncertainty": "uncertainty.study",
    "save_scene": "scenes.io.storage",
    "save_lights": "lighting.storage",
}


def __getattr__(name: str) -> Any:
    if name == "ops":
        return importlib.import_module(f"{__name__}.ops")
    if name not in _MODULE_OF_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULE_OF_NAME[name]}")
    return getattr(module, name)
