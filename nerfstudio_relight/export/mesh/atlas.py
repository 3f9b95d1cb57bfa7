"""Unwrapping a mesh, and finding the point of it that each texel shows."""

from typing import NamedTuple

import cv2
import numpy as np
import xatlas
from jaxtyping import Bool, Float
from scipy import ndimage

from nerfstudio_relight.export.mesh.triangles import Mesh, unit
from nerfstudio_relight.files.gltf import UvMesh

_PADDING = 2  # texels around a chart
_SUBPIXEL_BITS = 4
_MAX_PART_TRIANGLES = 6000  # xatlas's time grows faster than a mesh's size, so it is given parts


class Texels(NamedTuple):
    """The P texels that triangles cover, in the order of the image, with the world frame of the surface at each."""

    is_used: Bool[np.ndarray, "H W"]
    positions: Float[np.ndarray, "P 3"]
    frames: Float[np.ndarray, "P 3 3"]
    """Rows of the unit tangent, bitangent and normal."""

    def image_of(self, values: Float[np.ndarray, "P C"]) -> Float[np.ndarray, "H W C"]:
        """A texture in which each unused texel copies the nearest used one, so that filtering shows no seams."""
        indices = self.is_used.cumsum().reshape(self.is_used.shape) - 1
        rows, columns = ndimage.distance_transform_edt(~self.is_used, return_distances=False, return_indices=True)
        return values[indices[rows, columns]]


def unwrap(mesh: Mesh, texture_size: int) -> UvMesh:
    """Cuts the mesh into charts, and packs those into the unit square."""
    # The library drops triangles below an absolute area, so it is given the mesh at a fixed, large size.
    positions = mesh.positions - mesh.positions.mean(0)
    positions *= 1000 / np.abs(positions).max()
    atlas = xatlas.Atlas()
    part_vertices = []
    for part in _parts(mesh):
        vertices, triangles = np.unique(part, return_inverse=True)
        atlas.add_mesh(positions[vertices].astype(np.float32), triangles.reshape(-1, 3).astype(np.uint32))
        part_vertices.append(vertices)
    chart_options = xatlas.ChartOptions()
    chart_options.fix_winding = True
    pack_options = xatlas.PackOptions()
    pack_options.resolution = texture_size
    pack_options.padding = _PADDING
    pack_options.rotate_charts = False  # which would mirror them
    atlas.generate(chart_options, pack_options)

    all_sources: list[np.ndarray] = []
    all_triangles = []
    all_uvs = []
    for index, vertices in enumerate(part_vertices):
        sources, triangles, uvs = atlas[index]
        all_triangles.append(triangles.astype(np.int64) + sum(map(len, all_sources)))
        all_sources.append(vertices[sources])
        all_uvs.append(uvs * (1, -1) + (0, 1))  # the library's v runs up
    sources = np.concatenate(all_sources)
    cut = Mesh(mesh.positions[sources], np.concatenate(all_triangles))
    return with_tangents(cut, mesh.vertex_normals()[sources], np.concatenate(all_uvs))


def _parts(mesh: Mesh) -> list[np.ndarray]:
    """The triangles in groups, by halving along the longest side."""
    if len(mesh.triangles) <= _MAX_PART_TRIANGLES:
        return [mesh.triangles]
    centres = mesh.positions[mesh.triangles].mean(1)
    order = centres[:, np.ptp(centres, axis=0).argmax()].argsort()
    halves = np.array_split(mesh.triangles[order], 2)
    return [part for half in halves for part in _parts(mesh._replace(triangles=half))]


def with_tangents(mesh: Mesh, normals: Float[np.ndarray, "V 3"], uvs: Float[np.ndarray, "V 2"]) -> UvMesh:
    """The mesh with the tangents that follow from its unit normals and its texture coordinates, whose v runs down."""
    first, second = _edges(mesh.positions[mesh.triangles])
    first_uv, second_uv = _edges(uvs[mesh.triangles])
    orientations = np.sign(_cross_2d(first_uv, second_uv))[:, None]
    along_u = orientations * (first * second_uv[:, 1:] - second * first_uv[:, 1:])
    # Directions are crossed with the normal twice, which removes their part along it.
    bitangents = np.cross(normals, mesh.summed_at_vertices(along_u))
    is_degenerate = ~bitangents.any(-1, keepdims=True)
    any_perpendicular = np.cross(normals, np.eye(3)[np.abs(normals).argmin(-1)])
    tangents = unit(np.cross(unit(np.where(is_degenerate, any_perpendicular, bitangents)), normals))
    # With v down, a triangle that is not mirrored has a negative area in the texture.
    signs = np.where(mesh.summed_at_vertices(orientations) > 0, -1.0, 1.0)
    return UvMesh(mesh.positions, normals, np.hstack([tangents, signs]), uvs, mesh.triangles)


def find_texels(mesh: UvMesh, width: int, height: int) -> Texels:
    """Rasterizes the mesh in a texture of that size."""
    corners = mesh.uvs[mesh.triangles] * (width, height) - 0.5  # with texel centres at whole numbers
    owners = np.full((height, width), -1, np.int32)
    for index, polygon in enumerate(np.rint(corners * 2**_SUBPIXEL_BITS).astype(np.int32)):
        cv2.fillConvexPoly(owners, polygon, (index,), shift=_SUBPIXEL_BITS)
    is_used = owners >= 0
    owner = owners[is_used]

    rows, columns = is_used.nonzero()
    offsets = np.stack([columns, rows], -1) - corners[owner, 0]
    first, second = _edges(corners[owner])
    areas = _cross_2d(first, second)
    areas[areas == 0] = np.inf
    second_weight = _cross_2d(offsets, second) / areas
    third_weight = _cross_2d(first, offsets) / areas
    weights = np.stack([1 - second_weight - third_weight, second_weight, third_weight], -1)
    weights = weights.clip(min=0)  # a texel's centre may lie just outside its triangle
    weights /= weights.sum(-1, keepdims=True)

    def interpolated(values: np.ndarray) -> np.ndarray:
        return np.einsum("pk,pkc->pc", weights.astype(np.float32), values.astype(np.float32)[mesh.triangles[owner]])

    normals = unit(interpolated(mesh.normals))
    signed_tangents = interpolated(mesh.tangents)
    across = unit(np.cross(normals, signed_tangents[:, :3]))
    bitangents = np.where(signed_tangents[:, 3:] < 0, -across, across)
    return Texels(is_used, interpolated(mesh.positions), np.stack([np.cross(across, normals), bitangents, normals], 1))


def _edges(corners: Float[np.ndarray, "T 3 C"]) -> tuple[np.ndarray, np.ndarray]:
    """From each triangle's first corner to its second, and to its third."""
    return corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]


def _cross_2d(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
