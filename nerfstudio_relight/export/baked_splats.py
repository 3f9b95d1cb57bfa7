"""A relit scene as ordinary splats, whose colours are SH of the view direction, blended as display values."""

from collections.abc import Sequence

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.geometry.sh_fitting import bands_of
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, Splats
from nerfstudio_relight.scenes.splats.scene import SplatScene

DEGREE = 3
_FITTED_VIEWS, _REFIT_STEPS = 64, 400
_WANDER = 0.2  # radians, about the views of the capture
_LONGEST_SIDE = 400


def bake(scene: SplatScene, lights: Sequence[Light] | None, refit_shapes: bool = True) -> dict[str, Tensor]:
    """Splatfacto's geometry, and `colours` of shape [N, 16, 3].

    Each splat is fitted alone, and then all together to pictures: blending does not commute with the sRGB curve, and
    other viewers widen each splat more than we do.
    """
    views = _views_near_the_capture(scene, _REFIT_STEPS)
    means = scene.splats.means
    # From a camera's distance the splats see nearly the same directions, so one fit serves them all.
    eyes = [view.eye for view in views[:_FITTED_VIEWS]]
    basis = sh_basis(scene.splats.centre - torch.stack(eyes), DEGREE)
    bands = bands_of(basis.shape[1], means.device)
    solver = torch.linalg.solve(basis.T @ basis + torch.diag(0.02 * bands**2), basis.T)
    coefficients = means.new_zeros(len(means), basis.shape[1], 3)
    for weights, eye in zip(solver.T, eyes):
        coefficients.addcmul_(weights[:, None], (to_srgb(scene.primitive_radiance(eye, lights)) - 0.5)[:, None])

    stored = {name: scene.parameters[name].detach().clone() for name in GEOMETRY_SHAPES} | {
        "change": torch.zeros_like(coefficients)
    }
    rates = {"change": 0.04} | ({"opacities": 0.1, "scales": 0.02} if refit_shapes else {})
    optimizer = torch.optim.Adam([{"params": [stored[name].requires_grad_()]} for name in rates], eps=1e-12, fused=True)
    damping = torch.where(bands > 0, 0.2, 1.0)[:, None]
    for step, view in enumerate(views):
        target, basis = scene.render(view, lights), sh_basis(means - view.eye, DEGREE)[..., None]
        with torch.enable_grad():
            colours = (basis * torch.addcmul(coefficients, damping, stored["change"])).sum(1) + 0.5
            splats = Splats.of(stored, scene.capture_info.centre, scene.capture_info.radius)
            image, coverage, _ = splats.rasterize(colours.clamp(min=0), view, eps2d=0.3, rasterize_mode="classic")
            (
                (image - target["rgb"]).square().mean() + 0.1 * (coverage - target["accumulation"]).square().mean()
            ).backward()
        for group, rate in zip(optimizer.param_groups, rates.values()):
            group["lr"] = rate * (1 - step / len(views))
        optimizer.step()
        optimizer.zero_grad()
    return {name: stored[name].detach() for name in GEOMETRY_SHAPES} | {
        "colours": coefficients + damping * stored["change"].detach()
    }


def _views_near_the_capture(scene: SplatScene, count: int) -> list[View]:
    turns = _WANDER * torch.randn(count, 3, generator=torch.Generator().manual_seed(0))
    views = []
    for index, turn in enumerate(torch.from_numpy(Rotation.from_rotvec(turns.numpy()).as_matrix()).float()):
        view = View.from_numbers(scene.capture_info.views[index % len(scene.capture_info.views)])
        zoom = min(1, _LONGEST_SIDE / max(view.width, view.height))
        view = view.resized(max(1, round(view.width * zoom)), max(1, round(view.height * zoom)))
        views.append(view.turned(turn, torch.tensor(scene.capture_info.centre)).to(scene.splats.means.device))
    return views
