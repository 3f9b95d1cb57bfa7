"""A scene as a flat picture: windows onto its home view, with the maps that RTI users expect."""

from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.lighting.lights import DirectionalLight
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.light_placement import white_irradiance
from nerfstudio_relight.scenes.relief.windows import Window
from nerfstudio_relight.scenes.scene import Scene

MAPS = ("normal", "albedo", "height")
"""The components that do not depend on the light."""
STRIP_PIXELS = 2**20
"""How many pixels of a large picture are drawn at once."""


def is_relightable(scene: Scene) -> bool:
    """Whether the scene has materials, and so responds to lights."""
    return "albedo" in scene.components


def is_flat(scene: Scene) -> bool:
    """Whether the scene is relightable, and was photographed from one view only."""
    poses = {View.from_numbers(view).camera_to_world.numpy().tobytes() for view in scene.capture_info.views}
    return is_relightable(scene) and len(poses) == 1 and bool(scene.capture_info.lights)


def strips_of(window: Window) -> Iterator[Window]:
    """Bands of whole rows that make up the window, from the top down."""
    rows = max(1, STRIP_PIXELS // window.width)
    for first_row in range(0, window.height, rows):
        top = window.top + first_row / window.zoom
        yield Window(window.left, top, window.zoom, window.width, min(rows, window.height - first_row))


class FlatView:
    """A relightable scene from its home view. Directions are in the picture's axes: x right, y up, z to the camera."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._home = scene.capture_info.home_view()
        self.size = (self._home.width, self._home.height)
        self.irradiance = white_irradiance(scene.capture_info)
        """That of the capture's typical lamp."""
        distance = (self._home.eye - torch.tensor(scene.capture_info.centre)) @ self._home.back
        self.pixel_size = float(distance) / self._home.fx
        """A pixel's width at the object, in the scene's units."""

    def fitted(self, size: tuple[int, int] | None = None) -> Window:
        """The whole picture: at its own size, or as large as fits in `size` and centred there."""
        return Window.fitting(self.size, *(size or self.size))

    def lamp(self, direction: Sequence[float]) -> DirectionalLight:
        """A distant white lamp, as bright as those of the capture."""
        in_world = self._home.rotation @ torch.tensor(direction, dtype=torch.float32)
        return DirectionalLight(in_world.tolist(), [self.irradiance] * 3)

    def training_directions(self) -> Float[Tensor, "L 3"]:
        """Towards each of the capture's lamps, if it had any."""
        info = self.scene.capture_info
        if not info.lights:
            return torch.zeros(0, 3)
        directions, _ = LightTable(torch.tensor(info.lights)).seen_from(torch.tensor(info.centre))
        return self.in_picture_axes(directions)

    def in_picture_axes(self, vectors: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3"]:
        """World vectors, such as normals, in the picture's axes."""
        return vectors @ self._home.rotation.to(vectors.device)

    def view_of(self, window: Window) -> View:
        """The camera that sees just that window."""
        home = self._home
        return View(
            home.camera_to_world,
            fx=home.fx * window.zoom,
            fy=home.fy * window.zoom,
            cx=(home.cx - window.left) * window.zoom,
            cy=(home.cy - window.top) * window.zoom,
            width=window.width,
            height=window.height,
        )

    def render(self, window: Window, lights: Sequence[Light], components: Sequence[str] = ()) -> dict[str, Tensor]:
        """As `Scene.render`, over black. `components` are among `MAPS` and "shadow", the share of light that arrives.

        Splats that lack one of those get their height and normals from their depth, and no shadow.
        """
        own = [name for name in components if name in self.scene.components]
        if len(own) == len(components):
            return self.scene.render(self.view_of(window), lights, components=own)
        # A normal needs the depths around it, so a pixel more is drawn on each side.
        margin = 1 / window.zoom
        padded = Window(window.left - margin, window.top - margin, window.zoom, window.width + 2, window.height + 2)
        view = self.view_of(padded).to(self.scene.device)
        outputs = self.scene.render(view, lights, components=own)
        outputs = _from_depth(view, outputs["depth"], outputs["accumulation"]) | outputs
        return {name: values[1:-1, 1:-1] for name, values in outputs.items()}


def _from_depth(view: View, depth: Float[Tensor, "H W 1"], coverage: Float[Tensor, "H W 1"]) -> dict[str, Tensor]:
    """Premultiplied world normals, heights along the camera's axis, and a shadow that hides nothing."""
    height = view.eye @ view.back - depth
    is_drawn = depth[..., 0] > 0
    slopes = []
    for axis, focal in ((1, view.fx), (0, -view.fy)):  # rows run down the picture
        rise = (height.roll(-1, axis) - height.roll(1, axis))[..., 0] / 2
        has_neighbours = is_drawn & is_drawn.roll(-1, axis) & is_drawn.roll(1, axis)
        slopes.append((rise * focal / depth[..., 0]).where(has_neighbours, 0))
    normal = normalize(torch.stack([-slopes[0], -slopes[1], torch.ones_like(slopes[0])], -1), dim=-1) @ view.rotation.T
    return {
        "normal": normal * coverage,
        "height": (height * coverage).expand(-1, -1, 3),
        "shadow": coverage.expand(-1, -1, 3),
    }
