"""A bronze medal on a cloth, facing +z: a subject in low relief, such as RTI is meant for."""

import functools
from typing import Any

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw, ImageFont

from nerfstudio_relight.synth.stage import material, mitsuba

_VERTICES = 360  # along a side of the height field
_HALF_WIDTH = 0.72  # of the height field, which fills the picture of `fixed_view`
_RADIUS = 0.64
_THICKNESS = 0.03
_ORNAMENT_HEIGHT = 0.012
_PETALS = 12
_BEADS = 48
_BRONZE = (0.55, 0.33, 0.13)
_PATINA = (0.16, 0.3, 0.24)
_CLOTH = (0.08, 0.09, 0.12)


@functools.cache
def medal() -> dict[str, Any]:
    """The medal and its cloth, as Mitsuba shapes by name."""
    steps = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _VERTICES)
    x, y = np.meshgrid(steps, steps)
    radius = np.hypot(x, y) / _RADIUS
    azimuth = np.arctan2(y, x)
    disc = _inside(radius - 1)
    ornament = scipy.ndimage.gaussian_filter(np.maximum(_ornament(radius, azimuth), _lettering()), 1)
    heights = disc * (_THICKNESS + _ORNAMENT_HEIGHT * ornament)

    blotches = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(x.shape), 5)
    patina_share = (0.3 + 0.25 * blotches / blotches.std()).clip(0, 1) * (1 - ornament)  # raised parts wear clean
    colours = _mix(_CLOTH, _mix(_BRONZE, _PATINA, patina_share), disc)
    return {"medal": _grid_mesh(np.dstack([x, y, heights]), colours)}


def _inside(distance: np.ndarray) -> np.ndarray:
    """1 where a signed distance, in radii of the medal, is negative. It falls to 0 over about two vertices."""
    return (0.5 - distance / 0.015).clip(0, 1)


def _mix(first: Any, second: Any, share: np.ndarray) -> np.ndarray:
    return (1 - share[..., None]) * first + share[..., None] * second


def _ornament(radius: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """A rim, a ring of beads and a ring of petals, from 0 to 1."""
    rim = _inside(0.93 - radius)
    from_bead = np.hypot(radius - 0.85, radius * np.sin(_BEADS * azimuth / 2) * 2 / _BEADS)
    beads = np.sqrt((1 - (from_bead / 0.035) ** 2).clip(0))
    petal_shape = np.abs(np.cos(_PETALS * azimuth / 2))
    petals = np.sqrt(petal_shape) * _inside(radius - 0.58 - 0.18 * petal_shape) * _inside(0.5 - radius)
    return np.maximum.reduce([rim, beads, petals])


def _lettering() -> np.ndarray:
    """1 on the letters in the middle of the medal. Its rows run along +y, as those of the height field do."""
    image = Image.new("L", (_VERTICES, _VERTICES))
    font = ImageFont.load_default(size=_VERTICES // 6)
    ImageDraw.Draw(image).text((_VERTICES / 2, _VERTICES / 2), "LUX", fill=255, font=font, anchor="mm", stroke_width=1)
    return np.asarray(image)[::-1] / 255


def _grid_mesh(positions: np.ndarray, colours: np.ndarray) -> Any:
    """A Mitsuba mesh through a grid of vertices, [rows, columns, 3], with their linear colours."""
    mi = mitsuba()
    index = np.arange(positions[..., 0].size, dtype=np.uint32).reshape(positions.shape[:2])
    corner = index[:-1, :-1]
    next_column = index[:-1, 1:]
    next_row = index[1:, :-1]
    opposite = index[1:, 1:]
    faces = np.dstack([corner, next_column, opposite, corner, opposite, next_row])
    properties = mi.Properties()
    vertex_colours = {"type": "mesh_attribute", "name": "vertex_color"}
    properties["bsdf"] = mi.load_dict(material(vertex_colours, roughness=0.45, metallic=0.3))
    mesh = mi.Mesh("medal", index.size, 2 * corner.size, properties, has_vertex_normals=True)
    mesh.add_attribute("vertex_color", 3, colours.astype(np.float32).ravel())
    buffers = mi.traverse(mesh)
    buffers["vertex_positions"] = positions.astype(np.float32).ravel()
    buffers["faces"] = faces.ravel()
    buffers.update()
    return mesh
