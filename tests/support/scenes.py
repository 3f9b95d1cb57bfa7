"""Scenes that are made by hand, for tests that need no training."""

import math

import torch

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.methods.bigs.initialization import initial_parameters
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo, capture_info_around
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.synth.stage import looking_at_origin
from nerfstudio_relight.training.initialization import InitialPoints, initial_geometry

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
    capture_info = CaptureInfo((0.0, 0.0, 0.0), 1.05, "+z", (VIEW.numbers(),), tuple(map(tuple, lights.tolist())), 1.0)
    parameters = initial_parameters(kind, InitialPoints(*ball_over_plate(), 0.021, 0.95), capture_info)
    for name in parameters.keys() - {"means", "scales", "quats", "opacities"}:
        parameters[name] = parameters[name] + noise * torch.randn_like(parameters[name])
    return kind(parameters, capture_info)


def prt_scene(points, normals, size=0.021, albedo=(0.8, 0.8, 0.8), roughness=0.6, metallic=0.0, **options):
    """Flat, opaque splats on surfaces."""
    plain = initial_geometry(InitialPoints(points, normals, size, 0.97)) | {
        "colours": torch.as_tensor(albedo).expand_as(points)
    }
    parameters = with_materials(plain, normals, roughness, metallic) | uniform_environment()
    return PrtScene(parameters, capture_info_around(torch.zeros(3), 1.05, "+z"), TransferOptions(**options))


def octree_scene(depth=4, degree=2, filled=0.2, density=12.0):
    cells = (torch.rand([2**depth] * 3) < filled).nonzero()
    leaves = torch.cat([torch.randn(len(cells), 3 * (degree + 1) ** 2), density * torch.rand(len(cells), 1)], -1)
    box = torch.tensor([[-0.7, -0.5, -0.6], [0.6, 0.8, 0.4]])
    return OctreeScene(Octree.of_cells(cells, depth, box), leaves, capture_info_around(torch.zeros(3), 1.0, "+z"))


def psnr(first, second):
    return float(-10 * (torch.as_tensor(first) - torch.as_tensor(second)).square().mean().log10())
