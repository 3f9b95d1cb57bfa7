"""What every scene has, whether splats or an octree."""

import abc
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.lighting.environment import Light, UpAxis, up_frame
from nerfstudio_relight.lighting.lights import shifted, triple
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions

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
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The point of the capture's world that all the above, the parameters and every `View` are measured from."""

    def home_view(self) -> View:
        return View.from_numbers(self.views[0])


def setting_around(centre: Tensor, radius: float, up: UpAxis) -> Setting:
    """For a scene that comes with no cameras: some all around it, the first being above and in front."""
    directions = torch.cat([torch.tensor([[0.42, -0.78, 0.46]]), fibonacci_directions(32)]) @ up_frame(up)
    views = (
        View.looking_at(centre + 4 * radius * direction, centre, up_frame(up)[2], 400, radius)
        for direction in directions
    )
    return Setting(tuple(centre.tolist()), radius, up, tuple(view.numbers() for view in views), (), 1.0)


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
    """A trained object. `render` is its public interface; the rest serves this package."""

    kind: ClassVar[str]
    components: ClassVar[tuple[str, ...]] = ()
    """The further outputs that `render` can give."""
    parameters: dict[str, Tensor]
    setting: Setting

    @classmethod
    @abc.abstractmethod
    def restore(cls, tensors: Mapping[str, Tensor], setting: Setting, options: dict[str, Any]) -> "Scene":
        """From the content of a file. Raises ValueError, KeyError or TypeError where that is inconsistent."""

    @abc.abstractmethod
    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]: ...

    @property
    def device(self) -> torch.device:
        return next(iter(self.parameters.values())).device

    def stored_options(self) -> dict[str, Any]:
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
        for name in components:
            if name not in self.components:
                raise InputError(f"expected components among {', '.join(self.components)}, got {name!r}")
        backdrop = torch.tensor(triple("the background", background, signed=False), device=self.device)
        with torch.no_grad():
            listed, origin = checked_lights(lights), self.setting.origin
            if listed and any(origin) and not isinstance(camera, View):
                listed = tuple(shifted(light, (-value for value in origin)) for light in listed)
            return self._draw(View.of(camera, origin).to(self.device), listed, backdrop, components)


def checked_lights(lights: Iterable[Light] | None) -> tuple[Light, ...] | None:
    listed = None if lights is None else tuple(lights) if isinstance(lights, Iterable) else (lights,)
    for light in listed or ():
        if not isinstance(light, Light):
            raise InputError(f"expected a PointLight, DirectionalLight or EnvironmentLight, got {light!r}")
    return listed


def checked_tensors(tensors: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Those that `shapes` names, as finite float32."""
    checked = {}
    for name, shape in shapes.items():
        if tensors[name].shape != shape:
            raise ValueError(f"expected {name} of shape {list(shape)}, got {list(tensors[name].shape)}")
        checked[name] = tensors[name].float()
        if not checked[name].isfinite().all():
            raise ValueError(f"{name} holds NaN or infinite values")
    return checked
