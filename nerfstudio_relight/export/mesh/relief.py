"""A single view's relief as a sheet of triangles, textured in the picture's own layout."""

import math
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.mesh.asset import MeshAsset, MeshOptions, with_y_up
from nerfstudio_relight.export.mesh.atlas import find_texels, with_tangents
from nerfstudio_relight.export.mesh.baking import encode_textures
from nerfstudio_relight.export.mesh.material_fit import DEFAULT_ROUGHNESS, MaterialFit, spread
from nerfstudio_relight.export.mesh.triangles import Mesh
from nerfstudio_relight.files.gltf import UvMesh
from nerfstudio_relight.lighting.lights import DirectionalLight
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.relief.windows import Window

_LIGHTS = 32
_TEXELS_AT_ONCE = 2**17
_MIN_COVERAGE = 0.5
_TO_EYE = torch.tensor([0.0, 0, 1])


class _FittedStrip(NamedTuple):
    """Some rows of texels."""

    values: Float[Tensor, "P 9"]
    """The base colour; the occlusion, roughness and metallic; and the world normal."""
    squared_error: float
    """Against the model's pictures in sRGB: the mean over the lights, summed over the texels."""


@torch.no_grad()
def mesh_of_relief(scene: ReliefScene, source: object, options: MeshOptions) -> MeshAsset:
    """An open mesh of the pixels that the scene covers. Neither it nor its textures are finer than those pixels.

    Args:
        scene: What is meshed.
        source: The scene's name in errors.
        options: How fine the result is. The texture's size is that of its longer side.
    """
    zoom = min(options.texture_size / max(scene.size), 1)
    width, height = (max(round(zoom * side), 1) for side in scene.size)
    mesh = _sheet(scene, options.triangles, (width / zoom, height / zoom), source)
    texels = find_texels(mesh, width, height)
    rows = max(_TEXELS_AT_ONCE // width, 1)
    strips = []
    for top in range(0, height, rows):
        is_used = torch.from_numpy(texels.is_used[top : top + rows])
        strips.append(_fit_strip(scene, Window(0, top / zoom, zoom, width, len(is_used)), is_used))
    values = torch.cat([strip.values for strip in strips])
    mean_error = sum(strip.squared_error for strip in strips) / len(values)
    textures = encode_textures(texels, *values.split(3, -1))
    fit_psnr = -10 * math.log10(max(mean_error, 1e-10))
    return MeshAsset(with_y_up(mesh, scene.capture_info.up), textures, fit_psnr, is_closed=False)


def _sheet(scene: ReliefScene, triangle_count: int, texture_extent: tuple[float, float], source: object) -> UvMesh:
    """The finest regular grid with at most that many triangles. The texture spans `texture_extent` scene pixels."""
    covered_pixels = int(scene.planes.coverage.count_nonzero())
    zoom = min(math.sqrt(triangle_count / 2 / max(covered_pixels, 1)), 1)
    while True:
        window = Window(0, 0, zoom, *(max(int(zoom * side), 1) for side in scene.size))
        outputs = scene.render_window(window, [], components=["height"])
        coverage = outputs["accumulation"][..., 0].cpu().numpy()
        triangles = _grid_triangles(coverage > _MIN_COVERAGE)
        if len(triangles) <= triangle_count:
            break
        zoom *= 0.99
    if not len(triangles):
        raise InputError(f"{source}: shows too little for a mesh of {triangle_count:,} triangles. Ask for more.")
    vertices, triangles = np.unique(triangles, return_inverse=True)
    rows, columns = np.divmod(vertices, window.width)
    pixels = (np.stack([columns, rows], -1) + 0.5) / zoom
    across = (pixels - np.array(scene.size) / 2) * (scene.pixel_size, -scene.pixel_size)
    heights = outputs["height"][..., 0].cpu().numpy()[rows, columns] / coverage[rows, columns]
    mesh = Mesh(np.column_stack([across, heights]), triangles.reshape(-1, 3))
    return with_tangents(mesh, mesh.vertex_normals(), (pixels / texture_extent).clip(0, 1))


def _grid_triangles(is_covered: Bool[np.ndarray, "H W"]) -> np.ndarray:
    """Two triangles for each square of the grid, less those with a corner that is not covered. [T, 3]"""
    index = np.arange(is_covered.size).reshape(is_covered.shape)
    top_left = index[:-1, :-1]
    top_right = index[:-1, 1:]
    bottom_left = index[1:, :-1]
    bottom_right = index[1:, 1:]
    triangles = np.stack([top_left, bottom_left, top_right, top_right, bottom_left, bottom_right], -1).reshape(-1, 3)
    return triangles[is_covered.ravel()[triangles].all(-1)]


def _fit_strip(scene: ReliefScene, window: Window, is_used: Bool[Tensor, "H W"]) -> _FittedStrip:
    """Fits a material to each used texel of the window, under some of the capture's lights."""

    def texel_values(lights: list[DirectionalLight], components: list[str]) -> list[Tensor]:
        outputs = scene.render_window(window, lights, components=components)
        coverage = outputs["accumulation"].clamp(min=1e-3)
        return [(outputs[name] / coverage).cpu()[is_used] for name in ("linear", *components)]

    _, albedo, normals = texel_values([], ["albedo", "normal"])
    normals = normalize(normals, dim=-1)
    fit = MaterialFit(normals, albedo, torch.full((len(normals), 1), DEFAULT_ROUGHNESS))
    all_directions = scene.training_directions().tolist()
    directions = spread(all_directions, min(_LIGHTS, len(all_directions)))
    pictures = []
    for direction in directions:
        radiance, shadow = texel_values([DirectionalLight(direction, [1 / scene.capture_info.gain] * 3)], ["shadow"])
        to_light = torch.tensor(direction)
        visibility = shadow[:, :1]
        fit.add(to_light, visibility[:, 0], _TO_EYE.expand(len(normals), 1, 3), radiance[:, None])
        pictures.append((to_light, visibility, radiance))
    materials = fit.best()

    squared_error = 0.0
    arrived = torch.zeros(len(normals), 1)
    offered = torch.zeros(len(normals), 1)
    for to_light, visibility, radiance in pictures:
        fitted = visibility * materials.radiance(normals, to_light, _TO_EYE)
        # Under an irradiance of pi, a matt surface that faces the light shows its albedo.
        squared_error += float((to_srgb(math.pi * fitted) - to_srgb(math.pi * radiance)).square().mean(-1).sum())
        cosines = (normals @ to_light).clamp(min=1e-3)[:, None]
        arrived += cosines * visibility
        offered += cosines
    values = torch.cat([materials.base_colour, arrived / offered, materials.roughness, materials.metallic, normals], -1)
    return _FittedStrip(values, squared_error / len(pictures))
