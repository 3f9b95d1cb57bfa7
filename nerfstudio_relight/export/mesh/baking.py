"""Baking the splats' materials into a mesh's textures, from the pictures in which each texel is seen."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.export.mesh.atlas import Texels
from nerfstudio_relight.export.mesh.scanning import Scan, Scanner, sample, solid_coverage
from nerfstudio_relight.files.gltf import PbrTextures
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.prtgs.scene import PrtScene

_MIN_COSINE = 0.15  # between a texel's normal and the direction to a camera
_DEPTH_TOLERANCE = 0.02  # in radii of the object
_SLANTED_WEIGHT = 0.02
_MIN_WEIGHT = 1e-4
_MAX_PICTURE_SIDE = 2048
_MAX_DONORS = 50_000
_FOLDED = (0.05, 0.25)  # cosines between the splats' normal and the mesh's, over which the mesh's takes over


def bake_textures(scene: PrtScene, scanner: Scanner, scans: Sequence[Scan], texels: Texels) -> PbrTextures:
    """The textures of a mesh of the scene. `scans` are those from `scanner.seen_directions`, in that order."""
    surface = scene.surface
    openness = 1 - scene.transfer().occlusion
    channels = [surface.albedo, openness, surface.roughness, surface.metallic, surface.normals]
    channels.append(torch.ones_like(openness))
    values, is_seen = _projected(torch.cat(channels, -1), scanner, scans, texels)
    albedo, packed, normals, opacity = values.split(3, -1)
    # Where a surface is see-through it was photographed as dark, so only the albedo keeps that factor.
    packed = packed / opacity.clamp(min=_MIN_WEIGHT)
    return encode_textures(texels, albedo, packed, normals * is_seen[:, None])


def encode_textures(texels: Texels, albedo: Tensor, packed: Tensor, normals: Tensor) -> PbrTextures:
    """The images of each texel's values.

    Args:
        texels: Where the values go.
        albedo: The base colour, linear. [P, 3]
        packed: Occlusion, roughness and metallic. [P, 3]
        normals: In the world frame. The mesh's own stands in for one that is zero or faces away from it. [P, 3]
    """
    local_normals = (torch.from_numpy(texels.frames) @ normalize(normals, dim=-1)[..., None])[..., 0]
    low, high = _FOLDED
    trust = ((local_normals[:, 2:] - low) / (high - low)).clamp(0, 1)
    local_normals = normalize(torch.lerp(torch.tensor([0.0, 0, 1]), local_normals, trust), dim=-1)
    return PbrTextures(
        base_colour=texels.image_of(to_srgb(albedo.contiguous()).numpy()),
        normal=texels.image_of((local_normals.numpy() + 1) / 2),
        occlusion_roughness_metallic=texels.image_of(packed.numpy()),
    )


def _projected(
    splat_values: Float[Tensor, "N C"], scanner: Scanner, scans: Sequence[Scan], texels: Texels
) -> tuple[Float[Tensor, "P C"], Tensor]:
    """Each texel's mean value over the views that see it, and whether any does. The others copy a near texel.

    The last channel of `splat_values` is all ones. In the result it is the opacity, by which the rest is multiplied.
    """
    positions = torch.from_numpy(texels.positions)
    normals = torch.from_numpy(texels.frames[:, 2].copy())
    sums = torch.zeros(len(positions), splat_values.shape[1] + 1)  # the last column gathers the weights
    size = min(len(texels.is_used) * 3 // 4, _MAX_PICTURE_SIDE)
    for direction, scan in zip(scanner.seen_directions, scans, strict=True):
        cosines = normals @ direction
        facing = (cosines > _MIN_COSINE).nonzero()[:, 0]
        cosines = cosines[facing]
        pixels, depths = scan.view.to_pixels(positions[facing])
        gaps = (sample(scan.depth[..., None], pixels)[:, 0] - depths) * cosines
        nearness = (1 - (gaps / (_DEPTH_TOLERANCE * scanner.radius)).square()).clamp(min=0)
        picture = scanner.draw(direction, size, splat_values)
        picture = torch.cat([picture, solid_coverage(picture[..., -1])[..., None]], -1)
        values = sample(picture, pixels * (size / scan.view.width))
        # A slanted view blurs the texture by any error in the surface's place, so it counts only if no other does.
        weights = nearness * cosines**2 * (cosines**6 + _SLANTED_WEIGHT)
        sums.index_add_(0, facing, values * weights[:, None])

    is_seen = sums[:, -1] > _MIN_WEIGHT
    means = sums[:, :-1] / sums[:, -1:].clamp(min=_MIN_WEIGHT)
    if is_seen.any():
        donors = is_seen.nonzero()[:, 0]
        donors = donors[:: len(donors) // _MAX_DONORS + 1]
        means[~is_seen] = means[donors][_nearest(positions[donors], positions[~is_seen])]
    else:
        means = splat_values.mean(0).expand_as(means)
    return means, is_seen


def _nearest(points: Float[Tensor, "A 3"], queries: Float[Tensor, "B 3"]) -> Tensor:
    """The index of a point that is about the nearest to each query."""
    _, indices = KDTree(points.numpy()).query(queries.numpy(), eps=0.5, workers=torch.get_num_threads())
    return torch.from_numpy(indices)
