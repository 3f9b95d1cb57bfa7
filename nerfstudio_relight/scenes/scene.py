"""The base class of every scene, whether splats or an octree."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.lighting.lights import shifted, triple
from nerfstudio_relight.scenes.capture_info import CaptureInfo

if TYPE_CHECKING:
    from nerfstudio.cameras.cameras import Cameras


class Scene(abc.ABC):
    """A trained object. `render` is its public interface; the rest serves this package."""

    kind: ClassVar[str]
    """The name under which a file records this class."""
    format_version: ClassVar[int] = 1
    """The version of that kind's format which this class reads and writes."""
    components: ClassVar[tuple[str, ...]] = ()
    """The further outputs that `render` can give."""
    parameters: dict[str, Tensor]
    """The tensors that a file stores, before activation."""
    capture_info: CaptureInfo

    @classmethod
    @abc.abstractmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "Scene":
        """Builds the scene from the content of a file. Raises ValueError, KeyError or TypeError if that is invalid."""

    @abc.abstractmethod
    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        """The outputs of `render`, from checked arguments relative to the scene's origin. `backdrop` is sRGB."""

    @property
    def device(self) -> torch.device:
        """Where the parameters are, and where `render` puts its outputs."""
        return next(iter(self.parameters.values())).device

    def stored_options(self) -> dict[str, Any]:
        """The settings that a file keeps beside the tensors, and hands back to `restore`."""
        return {}

    def render(
        self,
        camera: "Cameras | View",
        lights: Iterable[Light] | None = None,
        *,
        background: Sequence[float] = (0.0, 0.0, 0.0),
        components: Sequence[str] = (),
    ) -> dict[str, Tensor]:
        """Draws the scene from one perspective camera, under `lights`, or under the capture's own light for None.

        Returns [H, W, C] tensors: `linear`, radiance premultiplied by coverage; `rgb`, sRGB over the sRGB colour
        `background`; `accumulation`, the coverage; `depth` along the camera's axis, 0 where nothing is drawn; and
        each of `components`, linear and premultiplied.
        """
        backdrop = self._checked_backdrop(background, components)
        with torch.no_grad():
            light_tuple = checked_lights(lights)
            origin = self.capture_info.origin
            # A View and the lights that come with it are relative to the origin already.
            if light_tuple and any(origin) and not isinstance(camera, View):
                offset = [-value for value in origin]
                light_tuple = tuple(shifted(light, offset) for light in light_tuple)
            view = View.of(camera, origin).to(self.device)
            return self._draw(view, light_tuple, backdrop, components)

    def _checked_backdrop(self, background: Sequence[float], components: Sequence[str]) -> Tensor:
        """The background as a tensor. Raises InputError if it is no colour, or for a component that is not known."""
        for name in components:
            if name not in self.components:
                raise InputError(f"expected components among {', '.join(self.components)}, got {name!r}")
        return torch.tensor(triple("the background", background, signed=False), device=self.device)


def checked_lights(lights: Iterable[Light] | None) -> tuple[Light, ...] | None:
    """The user's lights as a tuple, or None for None. One light alone is accepted; anything else is an InputError."""
    if lights is None:
        return None
    light_tuple = tuple(lights) if isinstance(lights, Iterable) else (lights,)
    for light in light_tuple:
        if not isinstance(light, Light):
            raise InputError(f"expected a PointLight, SpotLight, DirectionalLight or EnvironmentLight, got {light!r}")
    return light_tuple


def checked_tensors(tensors: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """The tensors that `shapes` names, as float32. Raises ValueError if one has another shape or is not finite."""
    checked = {}
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise ValueError(f"expected {name} of shape {list(shape)}, got {list(tensors[name].shape)}")
        checked[name] = tensors[name].float()
        if not checked[name].isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values")
    return checked
