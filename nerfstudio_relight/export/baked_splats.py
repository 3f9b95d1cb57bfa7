"""A relit scene as ordinary splats, whose colours are SH of the view direction, blended as display values."""

import dataclasses
import itertools
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sh_fitting import degrees_of
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, Splats
from nerfstudio_relight.scenes.splats.scene import SplatScene

DEGREE = 3
_COLOUR_OFFSET = 0.5  # what splat viewers add to the sum of the SH
_VIEWER_BLUR = 0.3  # what they add to each splat's variance, in pixels squared

_FITTED_VIEWS = 64
_RIDGE = 0.02  # the least-squares penalty on a coefficient, times its degree squared

_REFIT_STEPS = 400
_COLOUR_LEARNING_RATES = {"colour_change": 0.04}
_SHAPE_LEARNING_RATES = {"opacities": 0.25, "scales": 0.05, "quats": 0.01}
_HIGHER_DEGREE_RATE = 0.2  # how fast the view-dependent coefficients learn, beside the constant one
_ALPHA_LOSS_WEIGHT = 0.1

_VIEW_JITTER = 0.2  # radians, about the views of the capture
_ZOOMS = (1, 4, 2, 4, 1)  # the sizes of the fitted pictures in turn, as multiples of the capture's
_MAX_RENDERED_SIDE = 1600  # pixels; of a larger picture, a window is rendered
_MAX_FITTED_SIDE = 400  # pixels; of a larger window, every n-th pixel is fitted


class _Target(NamedTuple):
    """Every `stride`-th pixel of our picture, and the view whose pixel centres are exactly those."""

    rgb: Float[Tensor, "H W 3"]
    alpha: Float[Tensor, "H W 1"]
    view: View
    stride: int


def bake(scene: SplatScene, lights: Sequence[Light] | None, refit_shapes: bool = True) -> dict[str, Tensor]:
    """Fixes a lighting into the splats' colours, so that any splat viewer shows it.

    Each splat is fitted alone, and then all together to pictures: blending does not commute with the sRGB curve, and
    other viewers widen each splat more than we do. They widen it by a part of a pixel, so splats that suit one size of
    picture would leave gaps in a larger one. The pictures therefore have several sizes.

    Args:
        scene: What is lit.
        lights: The lighting, or None for the capture's own.
        refit_shapes: Whether opacities, scales and rotations may change too.

    Returns:
        Splatfacto's geometry parameters, and `colours`: SH coefficients of shape [N, 16, 3].
    """
    views = _views_near_the_capture(scene, _REFIT_STEPS)
    coefficients = _fit_each_splat(scene, lights, views[:_FITTED_VIEWS])
    return _refit_to_pictures(scene, lights, views, coefficients, refit_shapes)


def _fit_each_splat(scene: SplatScene, lights: Sequence[Light] | None, views: list[View]) -> Float[Tensor, "N K 3"]:
    """The ridge regression of each splat's sRGB colour on SH of the view direction."""
    means = scene.splats.means
    eyes = [view.eye for view in views]
    # From a camera's distance the splats see nearly the same directions, so one solver serves them all.
    basis = sh_basis(scene.splats.centre - torch.stack(eyes), DEGREE)
    degrees = degrees_of(basis.shape[1], means.device)
    normal_matrix = basis.T @ basis + torch.diag(_RIDGE * degrees**2)
    solver = torch.linalg.solve(normal_matrix, basis.T)
    coefficients = means.new_zeros(len(means), basis.shape[1], 3)
    for weights, eye in zip(solver.T, eyes):
        colours = to_srgb(scene.primitive_radiance(eye, lights)) - _COLOUR_OFFSET
        coefficients.addcmul_(weights[:, None], colours[:, None])
    return coefficients


def _refit_to_pictures(
    scene: SplatScene,
    lights: Sequence[Light] | None,
    views: list[View],
    coefficients: Float[Tensor, "N K 3"],
    refit_shapes: bool,
) -> dict[str, Tensor]:
    """Takes one Adam step for each view, so that the splats as other viewers draw them match our picture."""
    means = scene.splats.means
    parameters = {name: scene.parameters[name].detach().clone() for name in GEOMETRY_SHAPES}
    parameters["colour_change"] = torch.zeros_like(coefficients)
    learning_rates = dict(_COLOUR_LEARNING_RATES)
    if refit_shapes:
        learning_rates |= _SHAPE_LEARNING_RATES
    groups = [{"params": [parameters[name].requires_grad_()]} for name in learning_rates]
    optimizer = torch.optim.Adam(groups, eps=1e-12, fused=True)
    degrees = degrees_of(coefficients.shape[1], means.device)
    change_scale = torch.where(degrees > 0, _HIGHER_DEGREE_RATE, 1.0)[:, None]

    generator = random.Random(0)
    for step, (view, zoom) in enumerate(zip(views, itertools.cycle(_ZOOMS))):
        target = _target(scene, lights, view.resized(zoom * view.width, zoom * view.height), generator)
        blur = _VIEWER_BLUR / target.stride**2
        basis = sh_basis(means - view.eye, DEGREE)[..., None]
        with torch.enable_grad():
            refitted = torch.addcmul(coefficients, change_scale, parameters["colour_change"])
            colours = (basis * refitted).sum(1) + _COLOUR_OFFSET
            splats = Splats.of(parameters, scene.capture_info.centre, scene.capture_info.radius)
            image, alpha, _ = splats.rasterize(colours.clamp(min=0), target.view, eps2d=blur, rasterize_mode="classic")
            colour_loss = (image - target.rgb).square().mean()
            alpha_loss = (alpha - target.alpha).square().mean()
            loss = colour_loss + _ALPHA_LOSS_WEIGHT * alpha_loss
            loss.backward()
        for group, rate in zip(optimizer.param_groups, learning_rates.values()):
            group["lr"] = rate * (1 - step / len(views))
        optimizer.step()
        optimizer.zero_grad()

    geometry = {name: parameters[name].detach() for name in GEOMETRY_SHAPES}
    return geometry | {"colours": coefficients + change_scale * parameters["colour_change"].detach()}


def _target(scene: SplatScene, lights: Sequence[Light] | None, view: View, generator: random.Random) -> _Target:
    """A sample of our picture from `view`, small enough that a step costs much the same at any size."""
    window = _random_window(view, generator)
    outputs = scene.render(window, lights)
    stride = math.ceil(max(window.width, window.height) / _MAX_FITTED_SIDE)
    rgb = outputs["rgb"][::stride, ::stride]
    alpha = outputs["accumulation"][::stride, ::stride]
    sampled_view = dataclasses.replace(
        window,
        fx=window.fx / stride,
        fy=window.fy / stride,
        cx=(window.cx - 0.5) / stride + 0.5,
        cy=(window.cy - 0.5) / stride + 0.5,
        width=rgb.shape[1],
        height=rgb.shape[0],
    )
    return _Target(rgb, alpha, sampled_view, stride)


def _random_window(view: View, generator: random.Random) -> View:
    """All of a small view, or a part of a large one."""
    width = min(view.width, _MAX_RENDERED_SIDE)
    height = min(view.height, _MAX_RENDERED_SIDE)
    left = generator.randint(0, view.width - width)
    top = generator.randint(0, view.height - height)
    return dataclasses.replace(view, cx=view.cx - left, cy=view.cy - top, width=width, height=height)


def _views_near_the_capture(scene: SplatScene, count: int) -> list[View]:
    """The capture's stored views in turn, each turned a little at random about the scene's centre."""
    capture_views = scene.capture_info.views
    centre = torch.tensor(scene.capture_info.centre)
    rotation_vectors = _VIEW_JITTER * torch.randn(count, 3, generator=torch.Generator().manual_seed(0))
    rotations = torch.from_numpy(Rotation.from_rotvec(rotation_vectors.numpy()).as_matrix()).float()
    views = []
    for index, rotation in enumerate(rotations):
        view = View.from_numbers(capture_views[index % len(capture_views)])
        views.append(view.turned(rotation, centre).to(scene.splats.means.device))
    return views
