"""A single view's relief as a pyramid of tiles, in the form that app/relief/ takes."""

import itertools
import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.web.model import PageModel, Rounded, packed
from nerfstudio_relight.ops.relief import decoder_layers
from nerfstudio_relight.scenes.relief.planes import Planes
from nerfstudio_relight.scenes.relief.scene import ReliefScene

TILE_SIDE = 256  # in pixels

# Of the stored whole numbers, whose full scale is 32767.
_NORMAL_STEP = 32
_HEIGHT_STEP = 16

_ROOT_ALBEDO_STEP = 1 / 512


def relief_model(scene: ReliefScene, max_image_side: int | None) -> PageModel:
    """Every mip level of the scene, but for those with a side of more than `max_image_side` pixels."""
    if max_image_side is not None and max_image_side < 1:
        raise InputError(f"expected --max-image-side to be 1 or more, got {max_image_side}")
    halvings_to_one_pixel = math.ceil(math.log2(max(scene.size)))
    finest_level = 0 if max_image_side is None else max(math.ceil(math.log2(max(scene.size) / max_image_side)), 0)
    tiles: dict[str, bytes] = {}
    planes = scene.planes
    for level in range(halvings_to_one_pixel + 1):
        if level >= finest_level:
            tiles |= _tiles_of(planes, level)
        planes = planes.halved()

    width, height = scene.size
    settings = {
        "width": width,
        "height": height,
        "tile_side": TILE_SIDE,
        "finest_level": finest_level,
        "coarsest_level": halvings_to_one_pixel,
        "cell": scene.cell,
        "pixel_size": scene.pixel_size,
        "height_scale": scene.height_scale,
    }
    tables = {name: Rounded(scene.parameters[name]) for name in ("calibration", "widths", "length_scales", "basis")}
    tables |= {
        "training_directions": Rounded(scene.training_directions()),
        "cell_heights": Rounded(scene.cell_heights[..., None]),
        "decoder": Rounded(_decoder_block(scene.parameters["decoder"])),
    }
    return PageModel(
        renderer="relief",
        settings=settings,
        components=("relit", "albedo", "normal", "height", "shadow", "diffuse", "specular"),
        gain=scene.capture_info.gain / math.pi,
        blocks=[packed(tables)],
        tiles=tiles,
    )


def _tiles_of(planes: Planes, level: int) -> dict[str, bytes]:
    _, height, width = planes.coverage.shape
    tiles = {}
    for top, left in itertools.product(range(0, height, TILE_SIDE), range(0, width, TILE_SIDE)):
        tile = planes.crop(slice(top, top + TILE_SIDE), slice(left, left + TILE_SIDE))
        # What is not covered is not shown, and zeros take no room.
        is_covered = tile.coverage > 0
        tile = Planes._make((plane * is_covered).movedim(0, -1) for plane in tile)
        tables = {
            "normals": Rounded(tile.normals, _NORMAL_STEP),
            "heights": Rounded(tile.heights, _HEIGHT_STEP),
            "coverage": Rounded(tile.coverage, 1),
            "root_albedo": Rounded(tile.albedo.float().sqrt(), _ROOT_ALBEDO_STEP),
            "materials": Rounded(tile.materials, 1),
        }
        tiles[f"tile-{level}-{left // TILE_SIDE}-{top // TILE_SIDE}"] = packed(tables)
    return tiles


def _decoder_block(decoder: Float[Tensor, " W"]) -> Float[Tensor, "vectors 4"]:
    """The uniform block of shaders/relief/decoder.glsl: each layer's weights as 4 x 4 matrices, then its biases."""
    vectors = []
    for weights, biases in decoder_layers(decoder):
        padding = (0, -len(biases) % 4)
        matrices = pad(weights, padding).view(len(weights) // 4, 4, -1, 4).permute(2, 0, 1, 3)
        vectors += [matrices.reshape(-1, 4), pad(biases, padding).view(-1, 4)]
    return torch.cat(vectors)
