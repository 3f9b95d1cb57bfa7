"""BiGS's deferred shading: splats fill a G-buffer, whose pixels are then shadowed and given their highlights.

ops/reference/deferred.py states the formulas. Cameras have OpenCV axes, and `light` is a table of one row.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.binding import Kernels
from nerfstudio_relight.ops.dispatch import check_shapes, contiguous, kernels_for
from nerfstudio_relight.ops.records import DepthChannels, LightTable, ShadingChannels, SplatMaterials
from nerfstudio_relight.ops.reference import deferred as reference
from nerfstudio_relight.ops.shading import sum_light_gradients

MAX_GBUFFER_PIXELS = 2**22
"""The kernels number a G-buffer's values with floats. A larger picture is drawn in strips."""

MATERIAL_WIDTHS = {
    "albedo": 3,
    "normals": 3,
    "direct": 6,
    "highlight": 6,
    "scattering": 7,
    "shadowing": 2,
    "indirect": 9,
}
"""The columns of each field of `SplatMaterials`."""


def _material_patterns(materials: SplatMaterials) -> dict[str, tuple[Tensor, str]]:
    return {name: (getattr(materials, name), f"N {width}") for name, width in MATERIAL_WIDTHS.items()}


def _check_gbuffer(planes: DepthChannels, **others: tuple[Tensor, str]) -> None:
    sizes = check_shapes(planes=(planes.packed, "H W 4"), **others)
    if sizes["H"] * sizes["W"] > MAX_GBUFFER_PIXELS:
        raise ValueError(f"expected a G-buffer of at most {MAX_GBUFFER_PIXELS} pixels, got {sizes['W']} x {sizes['H']}")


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
    """What each splat adds to the G-buffer under one light: its `ShadingChannels`, then its `DepthChannels`.

    Args:
        means: The centres, in the world frame. They get no gradient here. [N, 3]
        materials: The stored parameters.
        bounce: The probes' linear RGB at each splat. [N, 3]
        visibility: The light's transmittance to each centre. [N]
        means2d: The centres in the image, in pixels. [N, 2]
        depths: The centres' depths. [N]
        light: The light.
        slopes: From `depth_slopes`. They get no gradient. [N, 2]
        eye: The camera's position in the world. [3]
    """
    check_shapes(
        means=(means, "N 3"),
        **_material_patterns(materials),
        bounce=(bounce, "N 3"),
        visibility=(visibility, "N"),
        means2d=(means2d, "N 2"),
        depths=(depths, "N"),
        light=(light.packed, "1 8"),
        slopes=(slopes, "N 2"),
        eye=(eye, "3"),
    )
    kernels = kernels_for(means)
    if kernels is None:
        return reference.gbuffer_channels(means, materials, bounce, visibility, means2d, depths, light, slopes, eye)
    inputs = contiguous(means, *materials, bounce, visibility, means2d, depths, light.packed, slopes, eye)
    return _GbufferChannels.apply(kernels, *inputs)


@torch.no_grad()
def shade_splats(
    means: Tensor,
    materials: SplatMaterials,
    bounce: Tensor,
    visibility: Tensor,
    lights: LightTable,
    eye: Tensor,
    up_frame: Tensor,
) -> Float[Tensor, "N 3"]:
    """Each splat's radiance towards `eye` under any number of lights, with the shadows and highlights of its centre.

    `visibility` is [L, N], and the rest as in `gbuffer_channels` and `shade_pixels`. It carries no gradient.
    """
    check_shapes(
        means=(means, "N 3"),
        **_material_patterns(materials),
        bounce=(bounce, "N 3"),
        lights=(lights.packed, "L 8"),
        visibility=(visibility, "L N"),
        eye=(eye, "3"),
        up_frame=(up_frame, "3 3"),
    )
    kernels = kernels_for(means)
    if kernels is None:
        return reference.shade_splats(means, materials, bounce, visibility, lights, eye, up_frame)
    radiance = means.new_empty(len(means), 3)
    inputs = contiguous(means, *materials, bounce, visibility, lights.packed, len(lights), eye, up_frame)
    kernels.shade_splats(len(means), *inputs, radiance)
    return radiance


@torch.no_grad()
def depth_confidence(planes: DepthChannels, K: Float[Tensor, "3 3"]) -> Float[Tensor, "H W"]:
    """1 where a pixel's depth lies on a surface, and 0 at an edge between two, where it lies on neither."""
    _check_gbuffer(planes, K=(K, "3 3"))
    kernels = kernels_for(planes.packed)
    if kernels is None:
        return reference.depth_confidence(planes, K)
    confidence = planes.packed.new_empty(planes.packed.shape[:2])
    kernels.depth_confidence(*confidence.shape, *contiguous(planes.packed, K), confidence)
    return confidence


def pixel_receivers(
    planes: DepthChannels, camera_to_light: Tensor, K: Tensor, light_K: Tensor, orthographic: bool
) -> tuple[Float[Tensor, "H W 2"], Float[Tensor, "H W"]]:
    """Each pixel's surface point in the light's view, in that view's pixels, and its depth there.

    Both are 0 for a pixel that shows no surface, or lies behind the light. The depths carry no gradient.

    Args:
        planes: The G-buffer's depth channels.
        camera_to_light: From the camera's frame to that of the light's view. [3, 4]
        K: The camera's intrinsics. [3, 3]
        light_K: Those of the light's view. [3, 3]
        orthographic: Whether the light's view is.
    """
    _check_gbuffer(planes, camera_to_light=(camera_to_light, "3 4"), K=(K, "3 3"), light_K=(light_K, "3 3"))
    kernels = kernels_for(planes.packed)
    if kernels is None:
        return reference.pixel_receivers(planes, camera_to_light, K.detach(), light_K.detach(), orthographic)
    return _PixelReceivers.apply(kernels, orthographic, *contiguous(planes.packed, camera_to_light, K, light_K))


@torch.no_grad()
def pixel_positions(planes: DepthChannels, camera_to_world: Tensor, K: Tensor) -> Float[Tensor, "H W 3"]:
    """Each pixel's surface point in the world frame, for a camera's pose [3, 4] and intrinsics [3, 3].

    It means nothing for a pixel that shows no surface.
    """
    # An orthographic view whose intrinsics are the identity gives plain coordinates, where z is positive.
    identity = torch.eye(4, dtype=K.dtype, device=K.device)
    xy, z = pixel_receivers(planes, identity[:3], K, identity[:3, :3], orthographic=True)
    return torch.cat([xy, z[..., None]], -1) @ camera_to_world[:, :3].T + camera_to_world[:, 3]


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
    """The linear radiance of each pixel, premultiplied by coverage. It is differentiable in the first three arguments.

    Args:
        shading: The G-buffer's channels for this light.
        planes: Its depth channels.
        transmittance: The light's, to each pixel's surface point. [H, W]
        confidence: From `depth_confidence`. [H, W]
        camera_to_world: The camera's pose. [3, 4]
        K: Its intrinsics. [3, 3]
        light: The light.
        up_frame: The rows of the frame in which anisotropy is measured, whose z is up. [3, 3]
    """
    _check_gbuffer(
        planes,
        shading=(shading.packed, "H W 16"),
        transmittance=(transmittance, "H W"),
        confidence=(confidence, "H W"),
        camera_to_world=(camera_to_world, "3 4"),
        K=(K, "3 3"),
        light=(light.packed, "1 8"),
        up_frame=(up_frame, "3 3"),
    )
    kernels = kernels_for(planes.packed)
    if kernels is None:
        return reference.shade_pixels(shading, planes, transmittance, confidence, camera_to_world, K, light, up_frame)
    constants = (confidence, camera_to_world, K, light.packed, up_frame)
    return _ShadePixels.apply(kernels, *contiguous(shading.packed, planes.packed, transmittance, *constants))


class _GbufferChannels(torch.autograd.Function):
    """`gbuffer_channels` on the kernels, which take the inputs in the same order."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, means: Tensor, *inputs: Tensor) -> Tensor:
        channels = means.new_empty(len(means), ShadingChannels.COLUMNS + DepthChannels.COLUMNS)
        kernels.gbuffer_channels(len(means), means, *inputs, channels)
        ctx.kernels = kernels
        ctx.save_for_backward(means, *inputs)
        return channels

    @staticmethod
    def backward(ctx: Any, v_channels: Tensor) -> tuple[Tensor | None, ...]:
        means, *differentiable, _light, _slopes, _eye = ctx.saved_tensors
        *_, light_needs_grad, _slopes_need_grad, _eye_needs_grad = ctx.needs_input_grad
        count = len(means)
        gradients = [torch.empty_like(tensor) for tensor in differentiable]
        v_light = means.new_empty(1, ctx.kernels.light_gradient_width(), count) if light_needs_grad else None
        ctx.kernels.gbuffer_channels_backward(count, *ctx.saved_tensors, v_channels.contiguous(), *gradients, v_light)
        return None, None, *gradients, sum_light_gradients(v_light), None, None


class _PixelReceivers(torch.autograd.Function):
    """`pixel_receivers` on the kernels."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, orthographic: bool, planes: Tensor, *cameras: Tensor) -> tuple[Tensor, ...]:
        height, width, _ = planes.shape
        points = planes.new_empty(height, width, 2)
        depths = planes.new_empty(height, width)
        kernels.pixel_receivers(height, width, planes, *cameras, orthographic, points, depths)
        ctx.kernels = kernels
        ctx.orthographic = orthographic
        ctx.save_for_backward(planes, *cameras)
        ctx.mark_non_differentiable(depths)
        return points, depths

    @staticmethod
    def backward(ctx: Any, v_points: Tensor, _v_depths: Tensor) -> tuple[Tensor | None, ...]:
        planes, *cameras = ctx.saved_tensors
        *_, pose_needs_grad, _K_needs_grad, _light_K_needs_grad = ctx.needs_input_grad
        height, width, _ = planes.shape
        v_planes = torch.empty_like(planes)
        v_pose_per_pixel = planes.new_empty(height * width, 3, 4) if pose_needs_grad else None
        inputs = (height, width, planes, *cameras, ctx.orthographic)
        ctx.kernels.pixel_receivers_backward(*inputs, v_points.contiguous(), v_planes, v_pose_per_pixel)
        v_pose = None if v_pose_per_pixel is None else v_pose_per_pixel.sum(0)
        return None, None, v_planes, v_pose, None, None


class _ShadePixels(torch.autograd.Function):
    """`shade_pixels` on the kernels, which take the inputs in the same order."""

    @staticmethod
    def forward(ctx: Any, kernels: Kernels, shading: Tensor, *inputs: Tensor) -> Tensor:
        height, width, _ = shading.shape
        radiance = shading.new_empty(height, width, 3)
        kernels.shade_pixels(height, width, shading, *inputs, radiance)
        ctx.kernels = kernels
        ctx.save_for_backward(shading, *inputs)
        return radiance

    @staticmethod
    def backward(ctx: Any, v_radiance: Tensor) -> tuple[Tensor | None, ...]:
        shading, planes, transmittance, *constants = ctx.saved_tensors
        height, width, _ = shading.shape
        gradients = [torch.empty_like(tensor) for tensor in (shading, planes, transmittance)]
        ctx.kernels.shade_pixels_backward(height, width, *ctx.saved_tensors, v_radiance.contiguous(), *gradients)
        return None, *gradients, *(None for _ in constants)
