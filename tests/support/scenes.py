"""Scenes that are made by hand, for tests that need no training."""

import math

import torch
from torch.nn.functional import normalize, pad

from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.methods.bigs.initialization import (
    initial_deferred_parameters,
    initial_parameters,
    initial_probes,
)
from nerfstudio_relight.ops.octree import Octree
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo, capture_info_around
from nerfstudio_relight.scenes.io.composition import with_materials
from nerfstudio_relight.scenes.plenoctree.octree_scene import OctreeScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene, uniform_environment
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions
from nerfstudio_relight.synth.stage import looking_at_origin
from nerfstudio_relight.training.initialization import initial_geometry

VIEW = looking_at_origin((2.0, -2.5, 2.4), 64)
BALL_CENTRE = (0.0, 0.0, 0.15)
BALL_RADIUS = 0.25
FLOOR = -0.4


def ball_over_plate(spacing=0.03):
    """Points [N, 3] on a ball above a round plate, about `spacing` apart, and their normals [N, 3]."""
    ball = fibonacci_directions(round(4 * math.pi * BALL_RADIUS**2 / spacing**2))
    grid = torch.cartesian_prod(*[torch.arange(-0.9, 0.9, spacing)] * 2)
    plate = pad(grid[grid.norm(dim=-1) < 0.88], (0, 1), value=FLOOR)
    points = torch.cat([ball * BALL_RADIUS + torch.tensor(BALL_CENTRE), plate])
    return points, torch.cat([ball, torch.tensor([0.0, 0, 1]).expand_as(plate)])


def olat_scene(kind=BigsScene, lowest_light=-1.0, noise=0.03):
    """A BiGS ball over a plate, with noise on every shading parameter so that each is in use.

    Its training lights are distant, from directions whose z is at least `lowest_light`.
    """
    directions = fibonacci_directions(100)
    lights = light_table(map(DirectionalLight, directions[directions[:, 2] >= lowest_light].tolist()))
    capture_info = CaptureInfo((0.0, 0.0, 0.0), 1.05, "+z", (VIEW.numbers(),), lights.rows(), 1.0)
    points = InitialPoints(*ball_over_plate(), 0.021, 0.95)
    is_deferred = kind is DeferredBigsScene
    parameters = initial_deferred_parameters(points) if is_deferred else initial_parameters(kind, points, capture_info)
    if is_deferred:
        parameters["albedo"].zero_()
    for name in sorted(parameters.keys() - {"means", "scales", "quats", "opacities"}):
        parameters[name] = parameters[name] + noise * torch.randn_like(parameters[name])
    if not is_deferred:
        return kind(parameters, capture_info)
    probes = initial_probes(InitialPoints(points.points[::40], points.normals[::40], 0.1, 1))
    probes["probes"] += noise / 10 * torch.randn_like(probes["probes"])
    return kind(parameters | probes, capture_info, pixel_size=0.02)


def prt_scene(points, normals, size=0.021, albedo=(0.8, 0.8, 0.8), roughness=0.6, metallic=0.0, **options):
    """A PRTGS scene of flat, opaque splats of one material. `options` are those of `TransferOptions`."""
    plain = initial_geometry(InitialPoints(points, normals, size, 0.97))
    plain["colours"] = torch.as_tensor(albedo).expand_as(points)
    parameters = with_materials(plain, normals, roughness, metallic) | uniform_environment()
    return PrtScene(parameters, capture_info_around(torch.zeros(3), 1.05, "+z"), TransferOptions(**options))


def octree_scene(depth=4, degree=2, filled=0.2, density=12.0):
    """A PlenOctree in which a random share `filled` of the cells has random colours and densities."""
    cells = (torch.rand([2**depth] * 3) < filled).nonzero()
    coefficients = torch.randn(len(cells), 3 * (degree + 1) ** 2)
    densities = density * torch.rand(len(cells), 1)
    leaves = torch.cat([coefficients, densities], -1)
    box = torch.tensor([[-0.7, -0.5, -0.6], [0.6, 0.8, 0.4]])
    return OctreeScene(Octree.from_cells(cells, depth, box), leaves, capture_info_around(torch.zeros(3), 1.0, "+z"))


def random_rays(count):
    """Origins and directions from inside and outside `octree_scene`. The first six run along the axes."""
    origins = torch.randn(count, 3)
    directions = normalize(0.3 * torch.randn(count, 3) - origins, dim=-1)
    origins[:6] *= 0.2
    directions[:6] = torch.cat([torch.eye(3), -torch.eye(3)])[:count]
    return {"origins": origins, "directions": directions}


def linear_render(scene, *lights, view=VIEW):
    """The scene's linear RGB image [H, W, 3] under these lights."""
    return scene.render(view, lights)["linear"]
