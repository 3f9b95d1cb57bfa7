"""The base class of relightable splat scenes: the steps of a render, and the caches that make it interactive."""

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
    """Splats that are shaded one by one and then rasterized.

    A subclass shades in two steps. `_compute_lighting` does the work that depends on a light alone, and returns a
    `LightingT`, which is cached while the camera moves. `_radiance` does the rest. The projection is cached while the
    lights move.
    """

    shapes: ClassVar[dict[str, tuple[int, ...]]]
    """Each parameter's shape for one splat."""

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo) -> None:
        self.parameters = dict(parameters)
        self.capture_info = capture_info
        self.splats = Splats.of(parameters, capture_info.centre, capture_info.radius)
        self._lighting_by_light: dict[Light | None, LightingT] = {}
        self._projection_cache: LastValueCache[ProjectedSplats] = LastValueCache()

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "SplatScene":
        return cls(cls._checked(tensors), capture_info)

    @classmethod
    def _checked(cls, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The per-splat parameters among a file's tensors, checked against `shapes`."""
        count = len(tensors["means"])
        return checked_tensors(tensors, {name: (count, *shape) for name, shape in cls.shapes.items()})

    @abc.abstractmethod
    def _compute_lighting(self, light: Light | None) -> LightingT:
        """The part of shading by one light that does not depend on the camera. None is the capture's own light."""

    @abc.abstractmethod
    def _radiance(self, lighting: LightingT, eye: Tensor) -> Float[Tensor, "N 3"]:
        """The linear radiance that each splat sends towards the world point `eye` under one light."""

    def _component(self, name: str, lightings: list[LightingT], eye: Tensor) -> Float[Tensor, "N 3"]:
        """Each splat's value of one of `components`, under all the lights together, for the default `_draw`."""
        raise NotImplementedError

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        projected = self._projection_cache.get(view.numbers(), lambda: ProjectedSplats(self.splats, view))
        linear, alpha, depth = projected.draw_with_depth(self.primitive_radiance(view.eye, lights))
        composited = linear
        if backdrop.any():
            composited = torch.addcmul(linear, 1 - alpha, from_srgb(backdrop))
        outputs = {"linear": linear, "rgb": to_srgb(composited), "accumulation": alpha, "depth": depth}
        for name in components:
            values = self._component(name, self._cached_lightings(lights), view.eye)
            outputs[name], _ = projected.draw(values)
        return outputs

    @torch.no_grad()
    def primitive_radiance(self, eye: Tensor, lights: Iterable[Light] | None) -> Float[Tensor, "N 3"]:
        """The linear radiance that each splat sends towards the world point `eye`. None is the capture's own light."""
        lightings = self._cached_lightings(checked_lights(lights))
        return self._total([self._radiance(lighting, eye) for lighting in lightings])

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """The weight, from 0 to 1, of light from each unit world direction. It falls where the capture had none."""
        return directions.new_ones(len(directions))

    def cropped(self, keep: Bool[Tensor, " N"]) -> "SplatScene":
        """A copy with only the splats that `keep` selects."""
        kept = {name: self.parameters[name][keep] for name in self.shapes}
        return self.restore(self.parameters | kept, self.capture_info, self.stored_options())

    def _cached_lightings(self, lights: tuple[Light, ...] | None) -> list[LightingT]:
        """The lighting from each light. Only lights that were not in the last call are computed."""
        keys = (None,) if lights is None else lights
        previous = self._lighting_by_light
        current: dict[Light | None, LightingT] = {}
        for light in dict.fromkeys(keys):
            current[light] = previous[light] if light in previous else self._compute_lighting(light)
        self._lighting_by_light = current  # in one assignment, for the reason that `LastValueCache` gives
        return [current[light] for light in keys]

    def _total(self, parts: list[Tensor]) -> Float[Tensor, "N 3"]:
        """The sum of per-splat colours, which is black if there are none."""
        if not parts:
            return torch.zeros_like(self.splats.means)
        return sum(parts[1:], start=parts[0])
