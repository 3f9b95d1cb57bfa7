"""BiGS's deferred shading: what each splat adds to a G-buffer, and how each pixel of that is shadowed and lit.

Directions point away from the surface. Cameras have OpenCV axes, and a pixel's centre is at half-integer coordinates.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from nerfstudio_relight.ops.records import DepthChannels, LightTable, ShadingChannels, SplatMaterials
from nerfstudio_relight.ops.reference.sh import sh_basis

_MIN_GGX_ALPHA = 0.004
_MIN_INDIRECT_ALBEDO = 0.02
_MIN_SURFACE_SHARE = 0.004  # a pixel with less has no depth
_EDGE_START = 4.0  # in pixel widths


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _incident_light(points: Tensor, light: LightTable) -> tuple[Tensor, Tensor]:
    """The unit direction from each point to one light, and the irradiance there."""
    is_point = light.is_point[0].detach()
    offsets = light.vector[0] - is_point * points.detach()
    falloff = torch.where(is_point != 0, 1 / _dot(offsets, offsets).clamp(min=1e-24), 1)
    return normalize(offsets, dim=-1), light.colour[0] * falloff


def anisotropic_ggx(
    *,
    normals: Tensor,
    specular: Tensor,
    share: Tensor,
    roughness: Tensor,
    anisotropy: Tensor,
    to_light: Tensor,
    to_eye: Tensor,
    spread: Tensor,
    up_frame: Float[Tensor, "3 3"],
) -> Float[Tensor, "*batch 3"]:
    """The microfacet BRDF D G F / (4 cos_in cos_out), times cos_in. The BRDF is symmetric in the two directions.

    The slopes of the microfacets have the covariance alpha^2 [[c + p, q], [q, c - p]] + spread I, where (p, q) is
    `anisotropy` and c = sqrt(1 + p^2 + q^2). Its axes are the x and y of `up_frame`, carried to the normal by the
    shortest rotation from z. `specular` is the reflectance at normal incidence, already multiplied by `share`.
    """
    normals = normalize(normals @ up_frame.T, dim=-1)
    to_light = to_light @ up_frame.T
    to_eye = to_eye @ up_frame.T
    half = normalize(to_light + to_eye, dim=-1)
    cos_half = _dot(normals, half)
    swing = (cos_half + half[..., 2:]) / (1 + normals[..., 2:]).clamp(min=1e-4)
    half_x, half_y = (half[..., :2] - normals[..., :2] * swing).split(1, -1)

    alpha = _MIN_GGX_ALPHA + roughness**2
    p, q = anisotropy.split(1, -1)
    stretch = (1 + p**2 + q**2).sqrt()
    xx = alpha**2 * (stretch + p) + spread
    yy = alpha**2 * (stretch - p) + spread
    xy = alpha**2 * q
    determinant = alpha**4 + 2 * alpha**2 * spread * stretch + spread**2
    tangential = (yy * half_x**2 - 2 * xy * half_x * half_y + xx * half_y**2) / determinant
    distribution = 1 / (math.pi * determinant.sqrt() * (tangential + cos_half**2).clamp(min=0.1) ** 2)

    cos_in = _dot(normals, to_light)
    floored_in = cos_in.abs() + 0.05
    floored_out = _dot(normals, to_eye).abs() + 0.05
    masking = 0.5 / torch.lerp(2 * floored_in * floored_out, floored_in + floored_out, alpha)  # Hammon's fit to Smith

    mean_specular = specular.mean(-1, keepdim=True)
    grazing = share * mean_specular / (mean_specular + 0.01 * share).clamp(min=1e-12)
    fresnel = specular + (1 - _dot(half, to_eye)) ** 5 * (grazing - specular)
    return distribution * masking * fresnel * cos_in.clamp(min=0)


def diffuse_lobes(materials: SplatMaterials, to_light: Tensor, to_eye: Tensor) -> Float[Tensor, "N 3"]:
    """The radiance for unit irradiance, before shadows: (T_dir albedo phase + |cos_in| crossing translucency) / pi.

    T_dir is a cosine about the stored normal plus SH bands 0 and 2. The phase function is a Legendre series in the
    angle between the two directions, and `crossing` is 1 where they lie on opposite sides; both are symmetric.
    The light's direction gets a gradient through the cosine alone, and the normal none through the transmitted term.
    """
    fixed_light = to_light.detach()
    band2 = _dot(materials.direct_band2, sh_basis(fixed_light, 2)[:, 4:])
    transfer = _dot(materials.normals, to_light) + materials.direct_constant + band2

    x = _dot(fixed_light, to_eye)
    legendre = torch.cat([x, (3 * x**2 - 1) / 2, (5 * x**3 - 3 * x) / 2, (35 * x**4 - 30 * x**2 + 3) / 8], -1)
    phase = 1 + _dot(materials.phase, legendre)
    reflected = transfer.clamp(min=0) * phase.clamp(min=0) * materials.albedo.sigmoid()

    normals = normalize(materials.normals.detach(), dim=-1)
    cos_in = _dot(normals, fixed_light)
    crossing = (-8 * cos_in * _dot(normals, to_eye)).clamp(0, 1)
    transmitted = cos_in.abs() * crossing * materials.translucency.sigmoid()
    return (reflected + transmitted) / math.pi


def _indirect_reflectance(materials: SplatMaterials, to_eye: Tensor) -> Float[Tensor, "N 3"]:
    gain = 1 + _dot(materials.indirect, sh_basis(to_eye, 2))
    return (materials.albedo.sigmoid() + materials.specular.sigmoid() + _MIN_INDIRECT_ALBEDO) * gain.clamp(min=0)


def gbuffer_channels(
    means: Tensor,
    materials: SplatMaterials,
    bounce: Tensor,
    visibility: Tensor,
    means2d: Tensor,
    depths: Tensor,
    light: LightTable,
    slopes: Tensor,
    eye: Tensor,
) -> Float[Tensor, "N 20"]:
    """Each splat's `ShadingChannels`, then its `DepthChannels`, under one light.

    A splat is part surface and part volume. The volume's share of its diffuse light is shadowed here, at its centre;
    the surface's share is left for each pixel to shadow. The leak passes either shadow.
    """
    to_light, irradiance = _incident_light(means, light)
    to_eye = normalize(eye - means, dim=-1).detach()
    diffuse = irradiance * diffuse_lobes(materials, to_light, to_eye)
    leak = materials.leak.sigmoid()
    share = materials.surface_share.sigmoid()
    visibility = visibility[:, None]
    radiance = diffuse * (leak + (1 - leak) * (1 - share) * visibility)
    radiance = radiance + bounce * _indirect_reflectance(materials, to_eye)

    slopes = slopes.detach()
    surface = [
        diffuse * (1 - leak),
        visibility,
        normalize(materials.normals, dim=-1),
        materials.specular.sigmoid(),
        materials.roughness.sigmoid(),
        materials.anisotropy,
        torch.ones_like(share),
        depths[:, None] - _dot(slopes, means2d),
        slopes,
    ]
    return torch.cat([radiance, share * torch.cat(surface, -1)], -1)


def shade_splats(
    means: Tensor,
    materials: SplatMaterials,
    bounce: Tensor,
    visibility: Tensor,
    lights: LightTable,
    eye: Tensor,
    up_frame: Tensor,
) -> Float[Tensor, "N 3"]:
    """What the pixels would show, were each shadow and highlight that of the splat's centre; summed over the lights."""
    to_eye = normalize(eye - means, dim=-1)
    leak = materials.leak.sigmoid()
    share = materials.surface_share.sigmoid()
    radiance = bounce * _indirect_reflectance(materials, to_eye)
    for light, unshadowed in zip(lights, visibility[..., None]):
        to_light, irradiance = _incident_light(means, light)
        highlight = anisotropic_ggx(
            normals=materials.normals,
            specular=share * materials.specular.sigmoid(),
            share=share,
            roughness=materials.roughness.sigmoid(),
            anisotropy=materials.anisotropy,
            to_light=to_light,
            to_eye=to_eye,
            spread=light.spread[0],
            up_frame=up_frame,
        )
        diffuse = diffuse_lobes(materials, to_light, to_eye)
        radiance = radiance + irradiance * ((leak + (1 - leak) * unshadowed) * diffuse + unshadowed * highlight)
    return radiance


def _pixel_centres(planes: DepthChannels) -> Float[Tensor, "H W 2"]:
    height, width = planes.packed.shape[:2]
    columns = torch.arange(width).to(planes.packed) + 0.5
    rows = torch.arange(height).to(planes.packed) + 0.5
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"), -1)


def _pixel_depths(planes: DepthChannels) -> Float[Tensor, "H W 1"]:
    return (planes.depth + _dot(planes.slope, _pixel_centres(planes))) / planes.share.clamp(min=_MIN_SURFACE_SHARE)


def _pixel_rays(planes: DepthChannels, K: Tensor) -> Float[Tensor, "H W 3"]:
    """In the camera's frame, with z = 1."""
    return pad((_pixel_centres(planes) - K[:2, 2]) / K.diagonal()[:2], (0, 1), value=1)


def depth_confidence(planes: DepthChannels, K: Tensor) -> Float[Tensor, "H W"]:
    """1 where the four neighbours lie within 4 pixel widths of a pixel's plane, falling to 0 at 8, or with no depth."""
    depths = _pixel_depths(planes)[..., 0]
    has_depth = planes.share[..., 0] >= _MIN_SURFACE_SHARE
    slopes = planes.slope / planes.share.clamp(min=_MIN_SURFACE_SHARE)
    height, width = depths.shape
    padded = pad(depths.where(has_depth, math.nan), (1, 1, 1, 1), value=math.nan)
    largest_step = torch.zeros_like(depths)
    for dx, dy in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        neighbours = padded[1 + dy : 1 + dy + height, 1 + dx : 1 + dx + width]
        expected = depths + slopes[..., 0] * dx + slopes[..., 1] * dy
        largest_step = largest_step.maximum((neighbours - expected).abs().nan_to_num(0))
    in_pixel_widths = largest_step * K[0, 0] / depths.clamp(min=1e-12)
    return (2 - in_pixel_widths / _EDGE_START).clamp(0, 1) * has_depth


def pixel_receivers(
    planes: DepthChannels, camera_to_light: Tensor, K: Tensor, light_K: Tensor, orthographic: bool
) -> tuple[Float[Tensor, "H W 2"], Float[Tensor, "H W"]]:
    """Each pixel's surface point in the light's view, and its depth there; zeros with no depth, or behind the light."""
    in_camera = _pixel_rays(planes, K) * _pixel_depths(planes)
    positions = in_camera @ camera_to_light[:, :3].T + camera_to_light[:, 3]
    depths = positions[..., 2:]
    receives = (planes.share >= _MIN_SURFACE_SHARE) & (depths > 0)
    on_film = positions[..., :2] if orthographic else positions[..., :2] / depths.where(receives, 1)
    points = on_film * light_K.diagonal()[:2] + light_K[:2, 2]
    return points.where(receives, 0), depths.where(receives, 0)[..., 0].detach()


def shade_pixels(
    shading: ShadingChannels,
    planes: DepthChannels,
    transmittance: Tensor,
    confidence: Tensor,
    camera_to_world: Tensor,
    K: Tensor,
    light: LightTable,
    up_frame: Tensor,
) -> Float[Tensor, "H W 3"]:
    """radiance + visibility (diffuse + irradiance highlight), premultiplied by coverage.

    The visibility is the pixel's own `transmittance` as far as its depth is to be trusted, and otherwise the blend of
    its splats'. The surface point, the camera and the light get no gradient here.
    """
    rays = _pixel_rays(planes, K) @ camera_to_world[:, :3].T
    to_light, irradiance = _incident_light(camera_to_world[:, 3] + rays * _pixel_depths(planes), light)
    inverse_share = 1 / planes.share.clamp(min=_MIN_SURFACE_SHARE)
    highlight = anisotropic_ggx(
        normals=shading.normal,
        specular=shading.specular,
        share=planes.share,
        roughness=shading.roughness * inverse_share,
        anisotropy=shading.anisotropy * inverse_share,
        to_light=to_light.detach(),
        to_eye=-normalize(rays, dim=-1).detach(),
        spread=light.spread[0].detach(),
        up_frame=up_frame,
    )
    highlight = torch.where(planes.share >= _MIN_SURFACE_SHARE, irradiance.detach() * highlight, 0)
    splat_visibility = shading.visibility / planes.share.clamp(min=1e-6)
    visibility = torch.lerp(splat_visibility, transmittance[..., None], confidence.detach()[..., None])
    return shading.radiance + visibility * (shading.diffuse + highlight)
