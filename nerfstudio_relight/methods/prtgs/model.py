"""PRTGS: geometry and normals first, and then, with those frozen and traced, materials and the light."""

import math
from typing import Any

import torch
from nerfstudio.engine.optimizers import Optimizers
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.methods.prtgs.initialization import initial_scene, inside_box
from nerfstudio_relight.methods.prtgs.light import LearnedEnvironment
from nerfstudio_relight.methods.prtgs.losses import ground_loss, material_loss, surface_channels, surface_loss
from nerfstudio_relight.methods.splat_model import SplatModel
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.sh import sh_basis
from nerfstudio_relight.scenes.prtgs.scene import Precomputed, PrtScene
from nerfstudio_relight.scenes.prtgs.transfer import TransferOptions, VisibilityRays
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, Splats
from nerfstudio_relight.scenes.splats.normals import neighbours
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.densification import BudgetDensifier
from nerfstudio_relight.uncertainty.analysis import CERTAIN, Analysis, lent
from nerfstudio_relight.uncertainty.study import photographs

_SUN_START, _FIRST_SMOOTHNESS = 0.12, 4
_STEPS_BETWEEN_BOUNCES = 100
_NORMAL_START = 0.15
_WIDEST = 2.5
_MOST_ANALYSED_VIEWS = 150  # memory grows with views times splats


class PrtgsModel(SplatModel):
    outputs = PrtScene.components
    frozen: Tensor

    def populate_modules(self) -> None:
        self._populate(PrtScene.shapes | {"view_dependence": (3, 8)})
        self._options = TransferOptions(
            self.config.transfer_degree, self.config.bounces, self.config.directions, self.config.glossy
        )
        self.own_light = LearnedEnvironment()
        self.register_buffer("frozen", torch.tensor(False))
        self._traced = Precomputed()
        self._bounce_transfer: Tensor | None = None

    def start(self) -> None:
        self._budget = self._checked_budget(500_000 if self.means.is_cuda else self._budget_for_pixels())
        parameters, capture_info, self._alone = initial_scene(
            self._frames, self.kwargs["metadata"]["points"], self.config.start_from, self._budget
        )
        self._capture_info = self._located(capture_info)
        self._replace(parameters | {"view_dependence": torch.zeros(len(parameters["means"]), 3, 8)})

    def _budget_for_pixels(self) -> int:
        return min(max(math.prod(self._frames[0].size) // 3, 20_000), 45_000)

    def plan(self, steps: int | None) -> int:
        self._steps = self._planned_steps(steps, 40_000 if self.means.is_cuda else 4000)
        self._materials_start = min(round(self._steps * self.config.geometry_share), self._steps - 1)
        growing = self._materials_start // 20, self._materials_start * 3 // 4
        self._growth = BudgetDensifier(
            self._budget, *growing, self._capture_info.radius, widest=_WIDEST if self._alone else math.inf
        )
        return self._steps

    def stage_name(self) -> str:
        return "Materials and light (2/2)" if self.frozen else "Geometry (1/2)"

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        if step >= self._materials_start and not self.frozen:
            self._freeze(optimizers)
        if self._materials_done(step) >= _SUN_START:
            self.own_light.raise_sun(self._capture_info.up)
        if self.config.spectral_start and step == round(0.7 * self._materials_start + 0.3 * self._steps):
            self._use_analysis(lend=False)
        if self.config.lend_materials and step == self._steps - 1:
            self._use_analysis(lend=True)
        super().step_cb(optimizers, step)

    @torch.no_grad()
    def _use_analysis(self, lend: bool) -> None:
        scene = self.scene().on_cpu()
        estimate = Analysis(scene, photographs(scene, self._frames, _MOST_ANALYSED_VIEWS), None).estimate
        fitted = {
            "albedo": estimate.base_colour,
            "roughness": estimate.roughness[:, None],
            "metallic": estimate.metallic[:, None],
        }
        certain = (estimate.entropy < CERTAIN)[:, None]
        self._replace(
            lent(scene, estimate)
            if lend
            else {name: values.logit(0.02).where(certain, scene.parameters[name]) for name, values in fitted.items()}
        )
        distributed.broadcast_parameters(self.gauss_params.values())  # processors of different kinds round differently

    @torch.no_grad()
    def _freeze(self, optimizers: Optimizers) -> None:
        stored = self.gauss_params
        normals = normalize(stored["normals"], dim=-1)
        stored["normals"].copy_(normalize(normals + normals[neighbours(self.means, 8)].mean(1), dim=-1))
        stored["blocks"].copy_(inside_box(self.means, self.config.crop_box, self._capture_info, self._alone)[:, None])
        self.frozen.fill_(True)
        self._revision += 1
        # Start from the even light under which a bright splat has albedo 0.7, less the shade that is now known.
        colours = stored["albedo"].sigmoid() / (1 - 0.6 * self.scene().transfer().occlusion)
        level = float(colours.amax(-1).kthvalue(math.ceil(0.95 * len(colours))).values) / 0.7
        stored["albedo"].copy_((colours / level).logit(0.01))
        self.own_light.make_even(level)
        optimizers.optimizers["albedo"].state.clear()
        self._revision += 1

    def _materials_done(self, step: int) -> float:
        return (step - self._materials_start) / (self._steps - self._materials_start)

    def _rate_factor(self, group: str) -> float:
        if self.frozen:
            return 0.1 ** max(0, 2 * self._materials_done(self.step) - 1)
        done = self.step / self._materials_start
        return 0.02**done if group == "means" else 0.2 ** max(0, 2 * done - 1)

    def _scene_of(self, parameters: dict[str, Tensor], traced: Precomputed) -> PrtScene:
        own = {name: parameters[name] for name in PrtScene.shapes}
        return PrtScene(own | self.own_light(), self._capture_info, self._options, traced)

    def _build_scene(self) -> PrtScene:
        parameters = {name: values.detach() for name, values in self.gauss_params.items()}
        if self.frozen:
            return self._scene_of(parameters, self._traced)
        # Tracing moving splats for each picture would stall training, so until they are frozen nothing is shadowed.
        untraced = Precomputed()
        untraced.sight.get(
            self._options.directions, lambda: VisibilityRays.unblocked(self.means, self._options.directions)
        )
        return self._scene_of(parameters, untraced)

    def _training_outputs(self, view: View, frame_index: int) -> dict[str, Any]:
        return self._material_outputs(view) if self.frozen else self._geometry_outputs(view)

    def _geometry_outputs(self, view: View) -> dict[str, Any]:
        stored = self.gauss_params
        splats, normals = (
            Splats.of(dict(stored), self._capture_info.centre, self._capture_info.radius),
            normalize(stored["normals"], dim=-1),
        )
        basis = sh_basis(splats.means.detach() - view.eye, 2)[:, None, 1:]
        colours = stored["albedo"].sigmoid() * (stored["view_dependence"] * basis).sum(-1).clamp(max=5).exp()
        with_surface = self.step >= _NORMAL_START * self._materials_start
        channels = torch.cat([colours, surface_channels(splats, normals, view)], -1) if with_surface else colours
        image, alpha, self.info = splats.rasterize(channels, view, absgrad=self._growth.wants_gradients(self.step))
        outputs: dict[str, Any] = {"rgb": to_srgb(image[..., :3], clip=False), "accumulation": alpha}
        if with_surface:
            outputs["losses"] = {
                "surface_loss": self.config.normal_weight * surface_loss(image[..., 3:], alpha, splats, normals, view)
            }
        return outputs

    def _material_outputs(self, view: View) -> dict[str, Any]:
        fixed = *GEOMETRY_SHAPES, "normals", "blocks"
        scene = self._scene_of(
            {name: values.detach() if name in fixed else values for name, values in self.gauss_params.items()},
            self._traced,
        )
        if self._bounce_transfer is None:
            self._neighbours = neighbours(self.means, 8)
        if self._bounce_transfer is None or self.step % _STEPS_BETWEEN_BOUNCES == 0:
            self._bounce_transfer = scene.bounce_transfer()
        # Smoothness starts strong, so that the light is made to explain the shading before the albedo can,
        # and ends weak, so that the albedo gets its detail.
        weight = self.config.smoothness_weight * _FIRST_SMOOTHNESS ** min(
            1, 1.4 - 2.6 * self._materials_done(self.step)
        )
        linear, alpha, _ = scene.splats.rasterize(scene.shade_for_training(view.eye, self._bounce_transfer), view)
        losses = {"material_loss": weight * material_loss(scene.surface, self._neighbours[:, self.step % 8])}
        losses["ground_loss"] = ground_loss(scene.parameters["environment"])
        return {"rgb": to_srgb(linear, clip=False), "accumulation": alpha, "losses": losses}
