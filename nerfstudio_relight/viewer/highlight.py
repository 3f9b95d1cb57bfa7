"""From where a light must come, to make a highlight at a point of the picture."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats

_PATCH_SIDE = 9  # pixels; odd, so that one is in the middle
_PATCH_WIDTH = 0.06  # in scene radii: enough splats for a plane to be fitted to their depths


class Reflection(NamedTuple):
    """A point on the object, and the unit direction in which it mirrors the camera. Both are in the scene's frame."""

    point: np.ndarray
    direction: np.ndarray


def reflection_at(scene: Scene, view: View, x: float, y: float) -> Reflection | None:
    """The reflection at the pixel coordinates `x` and `y`, or None if the object is not there."""
    patch = _patch_around(scene, view, x, y)
    normal_component = ["normal"] if "normal" in scene.components else []
    outputs = {name: image.cpu() for name, image in scene.render(patch, (), components=normal_component).items()}
    is_covered = outputs["accumulation"][..., 0] > 0.5
    middle = (_PATCH_SIDE // 2, _PATCH_SIDE // 2)
    if not is_covered[middle]:
        return None
    rays = patch.rays()
    points = patch.eye + rays * outputs["depth"] / (rays @ -patch.back)[..., None]

    if normal_component:
        normal = outputs["normal"][middle]
    elif isinstance(scene, DeferredBigsScene):
        normals, _ = ProjectedSplats(scene.splats, patch.to(scene.device)).draw(scene.materials.normals)
        normal = normals[middle].cpu()
    else:
        normal = _plane_normal(points[is_covered])
    normal = normalize(normal, dim=0)
    ray = rays[middle]
    mirrored = ray - 2 * (ray @ normal) * normal
    return Reflection(points[middle].double().numpy(), mirrored.double().numpy())


def _patch_around(scene: Scene, view: View, x: float, y: float) -> View:
    """A tiny view from the same camera, whose middle pixel looks through `x` and `y`."""
    capture_info = scene.capture_info
    distance = float((view.eye - torch.tensor(capture_info.centre)).norm())
    focal = _PATCH_SIDE * max(distance / capture_info.radius, 1) / _PATCH_WIDTH
    cx = _PATCH_SIDE / 2 - focal * (x - view.cx) / view.fx
    cy = _PATCH_SIDE / 2 - focal * (y - view.cy) / view.fy
    return View(view.camera_to_world, focal, focal, cx, cy, _PATCH_SIDE, _PATCH_SIDE)


def _plane_normal(points: Float[Tensor, "N 3"]) -> Float[Tensor, "3"]:
    """Of the plane that fits the points best, with either sign."""
    centred = points - points.mean(0)
    _, axes = torch.linalg.eigh(centred.T @ centred)
    return axes[:, 0]
