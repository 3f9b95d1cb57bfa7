"""Scenes from one view, for tests of the flat viewer and the RTI files."""

import dataclasses

import torch
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.scene import Scene
from tests.support.scenes import olat_scene

DISTANCE = 30.0


def from_above(width, height, lowest_light=0.1):
    """The capture of a camera that looks down the z axis, and sees from -1 to 1 across."""
    pose = torch.tensor([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, DISTANCE]])
    focal = DISTANCE * width / 2
    view = View(pose, focal, focal, width / 2, height / 2, width, height)
    lights = light_table(DirectionalLight(each, 2.0) for each in fibonacci_directions(40, lowest_light).tolist())
    return CaptureInfo((0.0, 0.0, 0.0), 1.05, "+z", (view.numbers(),), lights.rows(), 1.0)


def flat_splats(width=48, height=36):
    """The ball over a plate, as a BiGS scene from one view."""
    scene = olat_scene()
    return type(scene)(scene.parameters, dataclasses.replace(from_above(width, height), gain=0.5))


class Waves(Scene):
    """A matte surface in closed form: z = 0.1 sin 3x + 0.05 cos(5y + 1), redder to the right and greener up.

    Its blue is a chequerboard of single pixels. It has no normals or heights of its own, only depth.
    """

    kind = "waves"
    components = ("albedo",)

    def __init__(self, width=48, height=36, lowest_light=0.1):
        self.parameters = {"none": torch.zeros(1)}
        self.capture_info = from_above(width, height, lowest_light)

    @classmethod
    def restore(cls, tensors, capture_info, options):
        raise NotImplementedError

    def maps(self, view):
        x = (torch.arange(view.width) + 0.5 - view.cx) * DISTANCE / view.fx
        y = (view.cy - torch.arange(view.height) - 0.5) * DISTANCE / view.fy
        x, y = torch.meshgrid(x, y, indexing="xy")
        pixels_per_unit = self.capture_info.home_view().width / 2
        squares = ((x * pixels_per_unit).floor() + (y * pixels_per_unit).floor()) % 2
        slopes = [0.3 * (3 * x).cos(), -0.25 * (5 * y + 1).sin(), -torch.ones_like(x)]
        return {
            "height": (0.1 * (3 * x).sin() + 0.05 * (5 * y + 1).cos())[..., None],
            "normal": -normalize(torch.stack(slopes, -1), dim=-1),
            "albedo": torch.stack([0.5 + 0.3 * x, 0.5 + 0.3 * y, 0.1 + 0.6 * squares], -1).clamp(0, 1),
        }

    def _draw(self, view, lights, backdrop, components):
        maps = self.maps(view)
        linear = torch.zeros_like(maps["albedo"])
        for light in lights:
            cosines = maps["normal"] @ normalize(torch.tensor(light.direction), dim=0)
            linear += maps["albedo"] * cosines.clamp(min=0)[..., None] * torch.tensor(light.irradiance) / torch.pi
        outputs = {"linear": linear, "rgb": to_srgb(linear), "accumulation": torch.ones_like(maps["height"])}
        return outputs | {"depth": DISTANCE - maps["height"]} | {name: maps[name] for name in components}
