"""A hand-made relief, and a capture of a coin whose shading and shadows have a closed form."""

import math

import cv2
import numpy as np
import torch
from torch.nn.functional import avg_pool2d, normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.ops import relief
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.relief.planes import FULL_SCALE
from nerfstudio_relight.scenes.relief.scene import ReliefScene

COIN_RADIUS = 12  # in pixels, as are the other lengths here
COIN_HEIGHT = 5
SIZE = (64, 48)


def dome(count):
    """Unit directions from 12 degrees of elevation upwards."""
    directions = fibonacci_directions(round(2.5 * count))
    return directions[directions[:, 2].argsort(descending=True)[:count]]


def coordinates(size=SIZE):
    """Each pixel's x and y from the picture's centre, with y up."""
    width, height = size
    return torch.meshgrid(torch.arange(width) + 0.5 - width / 2, height / 2 - 0.5 - torch.arange(height), indexing="xy")


def is_on_coin(size=SIZE):
    return torch.hypot(*coordinates(size)) < COIN_RADIUS


def coin_normals(size=SIZE):
    """Ripples too fine to cast shadows."""
    x, y = coordinates(size)
    return normalize(torch.stack([0.2 * (1.3 * x).sin(), 0.2 * (1.7 * y).cos(), torch.ones_like(x)], -1), dim=-1)


def coin_albedo(size=SIZE):
    """A chequer of single pixels."""
    x, y = coordinates(size)
    return (0.5 + 0.3 * ((x + y).round() % 2))[..., None] * torch.tensor([1.0, 0.8, 0.6])


def coin_shadow(direction, size=SIZE):
    """Where a ray from the table towards the light meets the coin."""
    x, y = coordinates(size)
    run = math.hypot(*direction[:2]) + 1e-9
    along = (-(x * direction[0] + y * direction[1]) / run).clamp(0, COIN_HEIGHT * run / direction[2])
    nearest = torch.hypot(x + along * direction[0] / run, y + along * direction[1] / run)
    return (nearest < COIN_RADIUS) & ~is_on_coin(size)


def coin_picture(direction):
    """Linear RGB under a light of irradiance pi."""
    cosines = (coin_normals() @ normalize(torch.tensor(direction), dim=0)).clamp(min=0)
    return coin_albedo() * (cosines * ~coin_shadow(direction))[..., None]


def write_coin_capture(folder, count=32):
    folder.mkdir()
    rows = [str(count)]
    for index, direction in enumerate(dome(count).tolist()):
        pixels = 255 * to_srgb(coin_picture(direction)).numpy()[..., ::-1]
        cv2.imwrite(str(folder / f"{index}.png"), pixels.round().astype(np.uint8))
        rows.append(f"{index}.png {direction[0]} {direction[1]} {direction[2]}")
    (folder / "lights.lp").write_text("\n".join(rows))
    return folder


def relief_scene(size=SIZE, cell=1, matte=False):
    """The coin, with random materials and codes; or with `matte`, as a Lambertian surface with next to no gloss."""
    width, height = size
    noise = 0 if matte else 1
    levels = noise * torch.cat([20 * torch.randn(16, height, width), 3 * torch.randn(20, height, width)])
    if matte:
        levels[[4, 5, 7]] = -127  # the lobes and the ambient light
    heights = FULL_SCALE * is_on_coin(size)[None].float()
    lights = light_table(map(DirectionalLight, dome(20).tolist()))
    parameters = {
        "normals": (FULL_SCALE * coin_normals(size)[..., :2]).permute(2, 0, 1).contiguous().short(),
        "albedo": coin_albedo(size).permute(2, 0, 1).contiguous().half(),
        "heights": heights.short(),
        "cell_heights": avg_pool2d(heights, cell, ceil_mode=True)[0].short(),
        "coverage": torch.full((1, height, width), 255, dtype=torch.uint8),
        "materials": relief.bytes_of(levels),
        "calibration": noise * 0.02 * torch.randn(9, 5),
        "widths": torch.tensor([0.01, 0.1, 0.3]),
        "length_scales": torch.tensor([0.8, 1.6]),
        "basis": noise * 1e-6 * torch.randn(len(lights), relief.CODES, relief.RESIDUALS),
        "decoder": noise * 0.05 * torch.randn(relief.DECODER_SIZE),
    }
    half_diagonal = math.hypot(width, height) / 2
    pose = torch.tensor([[1.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 30]])
    view = View(pose, 30 * half_diagonal, 30 * half_diagonal, width / 2, height / 2, width, height)
    capture_info = CaptureInfo((0.0, 0.0, 0.0), 1.0, "+z", (view.numbers(),), lights.rows(), gain=1.0)
    return ReliefScene(parameters, capture_info, cell=cell, height_scale=COIN_HEIGHT / half_diagonal)
