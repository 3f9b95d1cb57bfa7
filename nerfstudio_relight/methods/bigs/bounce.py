"""Indirect light from the geometry, for a capture that cannot show it."""

import math

import torch
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.ops.tracing import Bvh
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene

_LIGHT_DIRECTIONS = 64
_RAY_DIRECTIONS = 96  # over the sphere; a splat traces the half above its horizon
_MOST_RECEIVERS = 8000
_RECEIVERS_PER_PROBE = 6
_SURFACE_THICKNESS = 0.03  # in scene radii
_PROBE_DEGREE = 4


@torch.no_grad()
def traced_probes(
    scene: DeferredBigsScene, probes: Float[Tensor, "X Y Z 3 K"], box: Float[Tensor, "2 3"]
) -> Float[Tensor, "X Y Z 3 K"]:
    """The probes' coefficients for light that has bounced diffusely between the scene's splats.

    The splats send on their direct light, and what the present `probes` give them. So each call adds a bounce.

    Args:
        scene: Its shadows, normals and colours are used.
        probes: As `ProbeGrid` takes them.
        box: The world positions of the first and the last probe.
    """
    splats = scene.splats
    materials = scene.materials
    normals = normalize(materials.normals, dim=-1)
    counts = box.new_tensor(probes.shape[:3])
    in_unit_cube = ((splats.means - box[0]) / (box[1] - box[0])).clamp(0, 1)
    x, y, z = (in_unit_cube * (counts - 1)).round().long().T  # each splat's nearest probe

    # Each splat's radiance, as SH in the direction to a light of unit irradiance.
    reflectance = (materials.albedo.sigmoid() + materials.specular.sigmoid()).clamp(max=1)
    radiance = reflectance[..., None] * (_direct_irradiance(scene, normals)[:, None] / math.pi + probes[x, y, z])

    receivers = _choose_receivers(scene)
    directions = fibonacci_directions(_RAY_DIRECTIONS).to(normals)
    bvh = Bvh(splats.means, splats.quats, splats.scales, splats.opacities, normals)
    slab = _SURFACE_THICKNESS * splats.radius
    visibility, hits = bvh.trace(splats.means[receivers], normals[receivers], directions, slab)
    cosines = (normals[receivers] @ directions.T).clamp(min=0)
    solid_angle = 4 * math.pi / _RAY_DIRECTIONS
    weights = solid_angle * cosines * (1 - visibility) * (hits >= 0)
    irradiance = embedding_bag(hits.clamp(min=0), radiance.flatten(1), mode="sum", per_sample_weights=weights)

    # Shading multiplies a probe by the albedo alone, so the probe holds the 1 / pi.
    steps = [torch.linspace(0, 1, count).to(box) for count in probes.shape[:3]]
    positions = box[0] + (box[1] - box[0]) * torch.cartesian_prod(*steps)
    nearest = _nearest(splats.means[receivers], positions)
    return embedding_bag(nearest, irradiance / math.pi, mode="mean").view_as(probes)


def _direct_irradiance(scene: DeferredBigsScene, normals: Float[Tensor, "N 3"]) -> Float[Tensor, "N K"]:
    """Each splat's shadowed cosine, as SH in the direction to a distant light."""
    directions = fibonacci_directions(_LIGHT_DIRECTIONS).to(normals)
    zeros = directions.new_zeros(len(directions), 1)
    lights = LightTable.pack(directions, is_point=zeros, colour=torch.ones_like(directions), spread=zeros)
    samples = []
    for light in lights:
        cosines = (normals @ light.vector[0]).clamp(min=0)
        samples.append(cosines * scene.sharp_light(light, wanted=cosines > 0).visibility)
    return torch.stack(samples, -1) @ torch.linalg.pinv(sh_basis(directions, _PROBE_DEGREE)).T


def _choose_receivers(scene: DeferredBigsScene) -> Int[Tensor, " R"]:
    """Evenly through the list of the more opaque half of the splats, which every process chooses alike."""
    opacities = scene.splats.opacities
    solid = (opacities >= opacities.median()).nonzero()[:, 0]
    return solid[:: math.ceil(len(solid) / _MOST_RECEIVERS)]


def _nearest(points: Float[Tensor, "R 3"], positions: Float[Tensor, "P 3"]) -> Int[Tensor, "P k"]:
    """The indices of the few points that are nearest to each position."""
    ranks = range(1, min(_RECEIVERS_PER_PROBE, len(points)) + 1)
    _, indices = KDTree(points.cpu().numpy()).query(positions.cpu().numpy(), ranks)
    return torch.from_numpy(indices).to(points.device)
