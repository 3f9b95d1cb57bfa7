"""The still life, inside the unit sphere with z up, and its photographs."""

import functools
import math
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, map_to_world
from nerfstudio_relight.lighting.lights import DirectionalLight, PointLight

_FLOOR = -0.45  # the plate's z
_TUBE_RADIUS = 0.1
_TEXTURE_VOXELS = 128  # along a side


@functools.cache
def mitsuba() -> Any:
    """The Mitsuba module, ready to render. It is an optional dependency, so it is imported on first use."""
    try:
        import mitsuba
    except ImportError as error:
        raise InputError("Mitsuba is not installed. In the project's folder, run: pip install '.[synth]'") from error
    mitsuba.set_variant("scalar_rgb")  # the one variant that needs no LLVM
    return mitsuba


def looking_at_origin(eye: Any, size: int, half_width: float = 1.05) -> View:
    """A square view of `size` pixels from `eye`, with z up, that takes in `half_width` either side of the origin."""
    position = torch.tensor(eye, dtype=torch.float32)
    up = torch.tensor([0, 0, 1.0])
    return View.looking_at(position, target=torch.zeros(3), up=up, size=size, half_width=half_width)


def material(colour: Any, roughness: float, metallic: float = 0.0) -> dict[str, Any]:
    """Mitsuba's two-sided principled BSDF. `colour` is linear RGB, or a Mitsuba texture."""
    base = colour if isinstance(colour, dict) else _rgb(colour)
    bsdf = {"type": "principled", "base_color": base, "roughness": roughness, "metallic": metallic}
    return {"type": "twosided", "bsdf": bsdf}


@functools.cache
def still_life() -> dict[str, Any]:
    """A glossy knot and a brass ball on a chequered plate, as Mitsuba shapes by name."""
    transform = mitsuba().ScalarTransform4f
    squares = {"type": "checkerboard", "color0": _rgb((0.6, 0.58, 0.52)), "color1": _rgb((0.25, 0.28, 0.33))}
    plate = material(squares | {"to_uv": transform().scale([1, 6, 1])}, roughness=0.8)
    return _arrangement(plate, knot=material((0.6, 0.07, 0.05), roughness=0.35))


@functools.cache
def textured_still_life() -> dict[str, Any]:
    """`still_life` with a mottled plate and knot, in which structure from motion finds features."""
    plate = material(_mottled((0.6, 0.58, 0.52), (0.2, 0.23, 0.3), seed=0), roughness=0.8)
    knot = material(_mottled((0.6, 0.07, 0.05), (0.7, 0.5, 0.3), seed=1), roughness=0.35)
    return _arrangement(plate, knot)


def _mottled(first: tuple[float, ...], second: tuple[float, ...], seed: int) -> dict[str, Any]:
    """A solid texture over the cube from -1 to 1, with blotches of two linear colours in several sizes."""
    mi = mitsuba()
    noise = np.random.default_rng(seed).standard_normal((_TEXTURE_VOXELS,) * 3, np.float32)
    fine, coarse = (scipy.ndimage.gaussian_filter(noise, sigma) for sigma in (1, 2.5))
    share = (0.5 + 0.4 * (fine / fine.std() + coarse / coarse.std())).clip(0, 1)[..., None]
    colours = (1 - share) * np.array(first, np.float32) + share * np.array(second, np.float32)
    to_world = mi.ScalarTransform4f().translate(-1).scale(2)
    return {"type": "volume", "volume": {"type": "gridvolume", "grid": mi.VolumeGrid(colours), "to_world": to_world}}


def _arrangement(plate: dict[str, Any], knot: dict[str, Any]) -> dict[str, Any]:
    """The still life's shapes, with these materials."""
    transform = mitsuba().ScalarTransform4f
    return {
        "plate": {"type": "disk", "to_world": transform().translate([0, 0, _FLOOR]).scale(0.88), "bsdf": plate},
        "ball": {
            "type": "sphere",
            "center": [0.3, -0.5, _FLOOR + 0.2],
            "radius": 0.2,
            "bsdf": material((0.95, 0.7, 0.3), roughness=0.45, metallic=1),
        },
        "knot": _knot(knot),
    }


def photograph(
    shapes: dict[str, Any], view: View, lights: list[Light], samples: int, seed: int = 0, truths: bool = False
) -> np.ndarray:
    """Path-traces one image.

    Args:
        shapes: Mitsuba shapes by name, such as `still_life()`.
        view: The camera, whose principal point must be the image's centre.
        lights: In the world frame. They are not themselves visible.
        samples: Paths per pixel, rounded up to a square number.
        seed: Chooses the noise.
        truths: Whether to render the ground-truth albedo and normals instead of colour.

    Returns:
        Linear premultiplied RGBA, [H, W, 4]. With `truths`, the last six channels are albedo and world normals.
    """
    mi = mitsuba()
    integrator = {"type": "path", "max_depth": 5, "hide_emitters": True}
    if truths:
        integrator = {"type": "aov", "aovs": "albedo:albedo,normal:sh_normal"}
    emitters = {f"light_{index}": _emitter(light) for index, light in enumerate(lights)}
    description = {"type": "scene", "integrator": integrator, "sensor": _sensor(view), **shapes, **emitters}
    scene = mi.load_dict(description, parallel=False)
    samples_per_side = math.ceil(math.sqrt(samples))
    return np.array(mi.render(scene, spp=samples_per_side**2, seed=seed))


def _sensor(view: View) -> dict[str, Any]:
    pose = np.vstack([view.camera_to_world.numpy() * (-1, 1, -1, 1), (0, 0, 0, 1)])  # Mitsuba looks along +z, x left
    film = {
        "type": "hdrfilm",
        "width": view.width,
        "height": view.height,
        "pixel_format": "rgba",
        "rfilter": {"type": "box"},
    }
    return {
        "type": "perspective",
        "fov": math.degrees(2 * math.atan(view.width / 2 / view.fx)),
        "to_world": mitsuba().ScalarTransform4f(pose.tolist()),
        "film": film,
        "sampler": {"type": "multijitter"},
    }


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
    if not isinstance(light, EnvironmentLight):
        raise ValueError(f"expected a point light, a directional light or a map, got {type(light).__name__}")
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


def _trefoil_tube(rings: int, sides: int) -> torch.Tensor:
    """The vertices, [rings, sides, 3], of a tube around a trefoil that stands on two of its lobes."""
    t = torch.arange(rings) * (2 * math.pi / rings)
    x = t.sin() + 2 * (2 * t).sin()
    y = -1.3 * (3 * t).sin()
    z = t.cos() - 2 * (2 * t).cos()
    spine = 0.145 * torch.stack([x, y, z], -1)
    tangents = normalize(spine.roll(-1, 0) - spine.roll(1, 0), dim=-1)
    normals = normalize(torch.linalg.cross(tangents, torch.tensor([[0.0, 1, 0]])), dim=-1)
    binormals = torch.linalg.cross(tangents, normals)
    angles = (torch.arange(sides) * (2 * math.pi / sides))[:, None]
    outwards = angles.cos() * normals[:, None] + angles.sin() * binormals[:, None]
    vertices = spine[:, None] + _TUBE_RADIUS * outwards
    lowest = float(vertices[..., 2].min())
    return vertices + torch.tensor([-0.05, 0.1, _FLOOR - lowest])


def _knot(bsdf: dict[str, Any], rings: int = 160, sides: int = 20) -> Any:
    """The trefoil as a Mitsuba mesh, with two triangles for each quad of its grid of vertices."""
    mi = mitsuba()
    vertices = _trefoil_tube(rings, sides)
    corner = torch.arange(rings * sides).view(rings, sides)
    next_side = corner.roll(-1, 1)
    next_ring = corner.roll(-1, 0)
    opposite = corner.roll((-1, -1), (0, 1))
    faces = torch.stack([corner, next_side, opposite, corner, opposite, next_ring], -1)
    properties = mi.Properties()
    properties["bsdf"] = mi.load_dict(bsdf)
    mesh = mi.Mesh("knot", rings * sides, 2 * rings * sides, properties, has_vertex_normals=True)
    buffers = mi.traverse(mesh)
    buffers["vertex_positions"] = vertices.flatten().numpy()
    buffers["faces"] = faces.flatten().numpy().astype(np.uint32)
    buffers.update()
    return mesh
