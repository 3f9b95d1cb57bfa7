"""What every relightable splat scene shares: `render`, and the caches that make it live."""

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import Light, UpAxis
from nerfstudio_relight.lighting.lights import triple
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.scenes.splats import Canvas, Splats
from nerfstudio_relight.scenes.view import View

if TYPE_CHECKING:
    from nerfstudio.cameras.cameras import Cameras

Value = TypeVar("Value")


@dataclass(frozen=True)
class Setting:
    """What a scene remembers of its capture, so that it can be shown without it."""

    centre: tuple[float, ...]
    radius: float
    """Of a sphere that holds the object."""
    up: UpAxis
    views: tuple[tuple[float, ...], ...]
    """Some training cameras, as `View.numbers`. The first shows the object well."""
    lights: tuple[tuple[float, ...], ...]
    """The training lights, as rows of a light table."""
    gain: float
    """Takes the capture's unit of light to its unit of pixel value, so that albedo is of order 1 in any units."""

    def home_view(self) -> View:
        return View.from_numbers(self.views[0])


class Latest(Generic[Value]):
    """The value for the last key. Both change in one assignment, so a render that is cancelled at any line, or runs
    beside another, can never leave a key with the wrong value."""

    def __init__(self) -> None:
        self._entry: tuple[Hashable, Value] | None = None

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        entry = self._entry
        if entry is None or entry[0] != key:
            entry = self._entry = key, compute()
        return entry[1]


class Scene(abc.ABC):
    """A relightable object. `render` is its public interface; the rest serves this package."""

    kind: ClassVar[str]
    shapes: ClassVar[dict[str, tuple[int, ...]]]
    """Each parameter's shape for one primitive."""
    components: ClassVar[tuple[str, ...]]
    """The further outputs that `render` can give."""

    def __init__(self, parameters: Mapping[str, Tensor], setting: Setting) -> None:
        self.parameters, self.setting = dict(parameters), setting
        self.splats = Splats.of(parameters, setting.centre, setting.radius)
        self._illumination: Latest[Any] = Latest()
        self._canvas: Latest[Canvas] = Latest()

    @abc.abstractmethod
    def _illuminate(self, lights: tuple[Light, ...] | None) -> Any:
        """All of shading that does not depend on the viewer."""

    @abc.abstractmethod
    def _radiance(self, illumination: Any, eye: Tensor) -> Float[Tensor, "N 3"]: ...

    @abc.abstractmethod
    def _component(self, name: str, illumination: Any, eye: Tensor) -> Float[Tensor, "N 3"]: ...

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
        for name in components:
            if name not in self.components:
                raise InputError(f"expected components among {', '.join(self.components)}, got {name!r}")
        backdrop = self.splats.centre.new_tensor(triple("the background", background, signed=False))
        with torch.no_grad():
            view = View.of(camera).to(backdrop.device)
            illumination = self._lit_by(lights)
            canvas = self._canvas.get(view.numbers(), lambda: Canvas(self.splats, view))
            linear, alpha, depth = canvas.draw_with_depth(self._radiance(illumination, view.eye))
            rgb = to_srgb(torch.addcmul(linear, 1 - alpha, from_srgb(backdrop)) if backdrop.any() else linear)
            extra = {name: canvas.draw(self._component(name, illumination, view.eye))[0] for name in components}
        return {"linear": linear, "rgb": rgb, "accumulation": alpha, "depth": depth, **extra}

    @torch.no_grad()
    def primitive_radiance(self, eye: Tensor, lights: Iterable[Light] | None) -> Float[Tensor, "N 3"]:
        """What each primitive sends towards `eye`."""
        return self._radiance(self._lit_by(lights), eye)

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """How much of the light from each direction is used: less than all where the capture says nothing."""
        return directions.new_ones(len(directions))

    def cropped(self, keep: Bool[Tensor, " N"]) -> "Scene":
        return type(self)({name: values[keep] for name, values in self.parameters.items()}, self.setting)

    def _lit_by(self, lights: Iterable[Light] | None) -> Any:
        key = None if lights is None else tuple(lights) if isinstance(lights, Iterable) else (lights,)
        for light in key or ():
            if not isinstance(light, Light):
                raise InputError(f"expected a PointLight, DirectionalLight or EnvironmentLight, got {light!r}")
        return self._illumination.get(key, lambda: self._illuminate(key))
