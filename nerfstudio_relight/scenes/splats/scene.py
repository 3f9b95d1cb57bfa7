"""What every relightable splat scene shares: the steps of a picture, and the caches that make it live."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import Scene, checked_lights, checked_tensors
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats, Splats

LightingT = TypeVar("LightingT")


class SplatScene(Scene, Generic[LightingT]):
    shapes: ClassVar[dict[str, tuple[int, ...]]]
    """Each parameter's shape for one primitive."""

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo) -> None:
        self.parameters, self.capture_info = dict(parameters), capture_info
        self.splats = Splats.of(parameters, capture_info.centre, capture_info.radius)
        self._incidents: dict[Light | None, LightingT] = {}
        self._canvas: LastValueCache[ProjectedSplats] = LastValueCache()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "SplatScene":
        return cls(cls._checked(tensors), capture_info)

    @classmethod
    def _checked(cls, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return checked_tensors(tensors, {name: (len(tensors["means"]), *shape) for name, shape in cls.shapes.items()})

    @abc.abstractmethod
    def _incident(self, light: Light | None) -> LightingT:
        """All of shading by one light that does not depend on the viewer. None is the capture's own light."""

    @abc.abstractmethod
    def _radiance(self, incident: LightingT, eye: Tensor) -> Float[Tensor, "N 3"]: ...

    @abc.abstractmethod
    def _component(self, name: str, incidents: list[LightingT], eye: Tensor) -> Float[Tensor, "N 3"]: ...

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        canvas = self._canvas.get(view.numbers(), lambda: ProjectedSplats(self.splats, view))
        linear, alpha, depth = canvas.draw_with_depth(self.primitive_radiance(view.eye, lights))
        rgb = to_srgb(torch.addcmul(linear, 1 - alpha, from_srgb(backdrop)) if backdrop.any() else linear)
        extra = {name: canvas.draw(self._component(name, self._lit_by(lights), view.eye))[0] for name in components}
        return {"linear": linear, "rgb": rgb, "accumulation": alpha, "depth": depth, **extra}

    @torch.no_grad()
    def primitive_radiance(self, eye: Tensor, lights: Iterable[Light] | None) -> Float[Tensor, "N 3"]:
        """What each primitive sends towards `eye`."""
        return self._total([self._radiance(incident, eye) for incident in self._lit_by(checked_lights(lights))])

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """How much of the light from each direction is used: less than all where the capture says nothing."""
        return directions.new_ones(len(directions))

    def cropped(self, keep: Bool[Tensor, " N"]) -> "SplatScene":
        kept = {name: self.parameters[name][keep] for name in self.shapes}
        return self.restore(self.parameters | kept, self.capture_info, self.stored_options())

    def _lit_by(self, lights: tuple[Light, ...] | None) -> list[LightingT]:
        # One light can move without the others being worked out again. The table is replaced whole, as in `LastValueCache`.
        wanted, known = (None,) if lights is None else lights, self._incidents
        self._incidents = incidents = {
            light: known.get(light) or self._incident(light) for light in dict.fromkeys(wanted)
        }
        return [incidents[light] for light in wanted]

    def _total(self, parts: list[Tensor]) -> Tensor:
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(self.splats.means)
