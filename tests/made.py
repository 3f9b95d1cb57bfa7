"""Scenes that are made by hand, for tests that need no training."""

import math

import torch

from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.methods.bigs.start import first_parameters
from nerfstudio_relight.methods.seeding import Seeds
from nerfstudio_relight.scenes.bigs import BigsScene
from nerfstudio_relight.scenes.scene import Setting
from nerfstudio_relight.sh.sphere import fibonacci_directions
from nerfstudio_relight.synth.stage import looking_at_origin

VIEW = looking_at_origin((2.0, -2.5, 2.4), 64)
BALL_CENTRE, BALL_RADIUS, FLOOR = (0.0, 0.0, 0.15), 0.25, -0.4


def ball_over_plate(spacing=0.03):
    """Points, and their normals."""
    ball = fibonacci_directions(round(4 * math.pi * BALL_RADIUS**2 / spacing**2))
    grid = torch.cartesian_prod(*[torch.arange(-0.9, 0.9, spacing)] * 2)
    plate = torch.nn.functional.pad(grid[grid.norm(dim=-1) < 0.88], (0, 1), value=FLOOR)
    points = torch.cat([ball * BALL_RADIUS + torch.tensor(BALL_CENTRE), plate])
    return points, torch.cat([ball, torch.tensor([0.0, 0, 1]).expand_as(plate)])


def olat_scene(kind=BigsScene, lowest_light=-1.0, noise=0.03):
    """A ball over a plate, with every shading parameter in use."""
    directions = fibonacci_directions(100)
    lights = light_table(map(DirectionalLight, directions[directions[:, 2] >= lowest_light].tolist()))
    setting = Setting((0.0, 0.0, 0.0), 1.05, "+z", (VIEW.numbers(),), tuple(map(tuple, lights.tolist())), 1.0)
    parameters = first_parameters(kind, Seeds(*ball_over_plate(), 0.021, 0.95), setting)
    for name in parameters.keys() - {"means", "scales", "quats", "opacities"}:
        parameters[name] = parameters[name] + noise * torch.randn_like(parameters[name])
    return kind(parameters, setting)


def psnr(first, second):
    return float(-10 * (torch.as_tensor(first) - torch.as_tensor(second)).square().mean().log10())
