"""The still life, inside the unit sphere with z up, and its photographs."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light, map_to_world
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight

_FLOOR = -0.45


@functools.cache
def mitsuba() -> Any:
    try:
        import mitsuba
    except ImportError as error:
        raise InputError("Mitsuba is not installed. In the project's folder, run: pip install '.[synth]'") from error
    mitsuba.set_variant("scalar_rgb")  # the one variant that needs no LLVM
    return mitsuba


def looking_at_origin(eye: Any, size: int, half_width: float = 1.05) -> View:
    return View.looking_at(
        torch.tensor(eye, dtype=torch.float32), torch.zeros(3), torch.tensor([0, 0, 1.0]), size, half_width
    )


def material(colour: Any, roughness: float, metallic: float = 0.0) -> dict[str, Any]:
    base = colour if isinstance(colour, dict) else _rgb(colour)
    bsdf = {"type": "principled", "base_color": base, "roughness": roughness, "metallic": metallic}
    return {"type": "twosided", "bsdf": bsdf}


@functools.cache
def still_life() -> dict[str, Any]:
    """A glossy knot and a brass ball on a chequered plate."""
    transform = mitsuba().ScalarTransform4f
    squares = {"type": "checkerboard", "color0": _rgb((0.6, 0.58, 0.52)), "color1": _rgb((0.25, 0.28, 0.33))}
    plate = material(squares | {"to_uv": transform().scale([1, 6, 1])}, 0.8)
    return {
        "plate": {"type": "disk", "to_world": transform().translate([0, 0, _FLOOR]).scale(0.88), "bsdf": plate},
        "ball": {
            "type": "sphere",
            "center": [0.3, -0.5, _FLOOR + 0.2],
            "radius": 0.2,
            "bsdf": material((0.95, 0.7, 0.3), 0.45, 1),
        },
        "knot": _knot(material((0.6, 0.07, 0.05), 0.35)),
    }


def photograph(
    shapes: dict[str, Any], view: View, lights: list[Light], samples: int, seed: int = 0, truths: bool = False
) -> np.ndarray:
    """Linear RGBA, premultiplied; with `truths`, albedo and world normals. The view's principal point must be its
    centre."""
    mi = mitsuba()
    pose = np.vstack([view.camera_to_world.numpy() * (-1, 1, -1, 1), (0, 0, 0, 1)])  # Mitsuba looks along +z, x left
    film = {
        "type": "hdrfilm",
        "width": view.width,
        "height": view.height,
        "pixel_format": "rgba",
        "rfilter": {"type": "box"},
    }
    sensor = {
        "type": "perspective",
        "fov": math.degrees(2 * math.atan(view.width / 2 / view.fx)),
        "to_world": mi.ScalarTransform4f(pose.tolist()),
        "film": film,
        "sampler": {"type": "multijitter"},
    }
    integrator = {"type": "path", "max_depth": 5, "hide_emitters": True}
    if truths:
        integrator = {"type": "aov", "aovs": "albedo:albedo,normal:sh_normal"}
    emitters = {f"light_{index}": _emitter(light) for index, light in enumerate(lights)}
    scene = mi.load_dict(
        {"type": "scene", "integrator": integrator, "sensor": sensor, **shapes, **emitters}, parallel=False
    )
    return np.array(mi.render(scene, spp=math.ceil(math.sqrt(samples)) ** 2, seed=seed))


def _rgb(colour: Any) -> dict[str, Any]:
    return {"type": "rgb", "value": list(colour)}


def _emitter(light: Light) -> dict[str, Any]:
    if isinstance(light, PointLight):
        return {"type": "point", "position": list(light.position), "intensity": _rgb(light.intensity)}
    if isinstance(light, DirectionalLight):
        return {
            "type": "directional",
            "direction": [-value for value in light.direction],
            "irradiance": _rgb(light.irradiance),
        }
    # Mitsuba's maps have +y up, +z at their centre, and +x a quarter of the way across.
    to_world = np.eye(4)
    to_world[:3, :3] = map_to_world(light).numpy() @ np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
    mi = mitsuba()
    bitmap = mi.Bitmap(light.radiance.numpy())
    return {
        "type": "envmap",
        "bitmap": bitmap,
        "scale": light.scale,
        "to_world": mi.ScalarTransform4f(to_world.tolist()),
    }


def _knot(bsdf: dict[str, Any], rings: int = 160, sides: int = 20) -> Any:
    """A tube around a trefoil that stands on two of its lobes."""
    mi = mitsuba()
    t = torch.arange(rings) * (2 * math.pi / rings)
    spine = 0.145 * torch.stack([t.sin() + 2 * (2 * t).sin(), -1.3 * (3 * t).sin(), 2 * (2 * t).cos() - t.cos()], -1)
    spine[:, 2] = -spine[:, 2]
    tangents = normalize(spine.roll(-1, 0) - spine.roll(1, 0), dim=-1)
    across = normalize(torch.linalg.cross(tangents, torch.tensor([[0.0, 1, 0]])), dim=-1)
    around = (torch.arange(sides) * (2 * math.pi / sides))[:, None]
    points = spine[:, None] + 0.1 * (
        around.cos() * across[:, None] + around.sin() * torch.linalg.cross(tangents, across)[:, None]
    )
    points += torch.tensor([-0.05, 0.1, _FLOOR - float(points[..., 2].min())])
    here = torch.arange(rings * sides).view(rings, sides)
    beside, ahead, opposite = here.roll(-1, 1), here.roll(-1, 0), here.roll((-1, -1), (0, 1))
    faces = torch.stack([here, beside, opposite, here, opposite, ahead], -1)
    properties = mi.Properties()
    properties["bsdf"] = mi.load_dict(bsdf)
    mesh = mi.Mesh("knot", rings * sides, 2 * rings * sides, properties, has_vertex_normals=True)
    buffers = mi.traverse(mesh)
    buffers["vertex_positions"], buffers["faces"] = points.flatten().numpy(), faces.flatten().numpy().astype(np.uint32)
    buffers.update()
    return mesh
