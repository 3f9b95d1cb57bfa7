"""The geometry of the first splats, and the initial points of a capture that has only one view."""

import dataclasses
import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from nerfstudio_relight.dataparsers.capture import Frame, evenly_spaced, read_photograph
from nerfstudio_relight.dataparsers.extent import scene_extent
from nerfstudio_relight.dataparsers.photograph import Photograph
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.photometric_stereo import MIN_NORMAL_Z, integrate_slopes, photometric_stereo
from nerfstudio_relight.geometry.points import InitialPoints
from nerfstudio_relight.geometry.rotations import quaternions_from_z_to
from nerfstudio_relight.lighting.lights import light_table

_MAX_PHOTOGRAPHS = 96
_MIN_COVERAGE = 0.25  # for a pixel to get a point
_SPLAT_SIZE_PIXELS = 0.35  # standard deviation


def initial_geometry(initial_points: InitialPoints) -> dict[str, Tensor]:
    """Splats at the points: round inside a volume, and flattened along the normal on a surface.

    Returns:
        Splatfacto's parameters: "means" [N, 3], log "scales" [N, 3], wxyz "quats" [N, 4] and logit "opacities" [N, 1].
    """
    log_scales = torch.full_like(initial_points.points, math.log(initial_points.size))
    log_scales[:, 2] -= initial_points.normals.norm(dim=-1)
    return {
        "means": initial_points.points.clone(),
        "scales": log_scales,
        "quats": quaternions_from_z_to(initial_points.normals),
        "opacities": torch.full((len(initial_points.normals), 1), initial_points.opacity).logit(),
    }


def photometric_stereo_points(frames: list[Frame], most: int) -> InitialPoints:
    """One world point for each of the object's pixels in a fixed view, at the depth that photometric stereo gives.

    The photographs are first reduced until the object covers about `most` pixels or fewer.
    """
    centre = scene_extent(frames).centre
    view = _reduced_view(frames[0], most)
    size = (view.width, view.height)
    reduced_frames = [dataclasses.replace(frame, size=size) for frame in evenly_spaced(frames, _MAX_PHOTOGRAPHS)]
    lights = light_table(frame.light for frame in reduced_frames if frame.light)
    directions, irradiance = lights.seen_from(centre)
    photographs = [read_photograph(frame) for frame in reduced_frames]
    images = torch.stack([photograph.linear for photograph in photographs])
    images /= irradiance.clamp(min=1e-12)[:, None, None]
    mask = _object_mask(reduced_frames[0], photographs)
    normals, reflectance = photometric_stereo(images.flatten(1, 2), directions, towards_eye=view.back)

    heights = _height_field(normals, mask, view)
    distance = float((view.eye - centre).norm())
    pixel_size = distance / view.fx
    depths = distance - pixel_size * (heights - heights[mask].mean())
    rays = view.rays()
    ray_lengths = depths / -(rays @ view.back)
    points = view.eye + rays * ray_lengths[..., None]
    return InitialPoints(
        points[mask],
        normals[mask.flatten()],
        size=_SPLAT_SIZE_PIXELS * pixel_size,
        opacity=0.8,
        reflectance=reflectance[mask.flatten()],
    )


def _reduced_view(frame: Frame, max_object_pixels: int) -> View:
    view = frame.view()
    coverage = read_photograph(frame).coverage
    object_pixels = view.width * view.height if coverage is None else int((coverage > 0).sum())
    reduction = max(1.0, math.sqrt(object_pixels / max_object_pixels))
    return view.resized(max(2, int(view.width / reduction)), max(2, int(view.height / reduction)))


def _object_mask(frame: Frame, photographs: list[Photograph]) -> Bool[Tensor, "H W"]:
    """The pixels that are on the object, and that some photograph does not hide."""
    width, height = frame.size
    mask = torch.ones(height, width, dtype=torch.bool)
    if photographs[0].coverage is not None:
        mask &= photographs[0].coverage[..., 0] > _MIN_COVERAGE
    valid = [photograph.valid for photograph in photographs if photograph.valid is not None]
    if len(valid) == len(photographs):
        mask &= torch.stack(valid).amax(0)[..., 0] > _MIN_COVERAGE
    if not mask.any():
        raise InputError(
            f"{frame.mask or frame.ignore_mask or frame.image}: the mask is empty. Make it white on the object."
        )
    return mask


def _height_field(normals: Float[Tensor, "P 3"], mask: Bool[Tensor, "H W"], view: View) -> Float[Tensor, "H W"]:
    """Heights towards the camera, in pixels, from world normals."""
    camera_normals = (normals @ view.rotation).view(view.height, view.width, 3)
    slopes = -camera_normals[..., :2] / camera_normals[..., 2:].clamp(min=MIN_NORMAL_Z) * mask[..., None]
    slopes_right, slopes_up = slopes.unbind(-1)
    return integrate_slopes(across=slopes_right.numpy(), down=-slopes_up.numpy())
