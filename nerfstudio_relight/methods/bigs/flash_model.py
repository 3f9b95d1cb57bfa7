"""The nerfstudio model of `bigs` for a flash capture.

A light on the camera shows each surface's colour, its slope and its highlight. It shows next to no shadows, and cannot
tell bounced light from a paler colour. So the splats are held to plain surfaces (surfaces.py), which cast the shadows,
and between which the indirect light is traced (bounce.py).
"""

import dataclasses
from typing import Any

import torch
from nerfstudio.cameras.cameras import Cameras
from torch import Tensor

from nerfstudio_relight.dataparsers.visual_hull import has_no_background
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.lights import lights_from_table
from nerfstudio_relight.methods.bigs import surfaces
from nerfstudio_relight.methods.bigs.backdrop import log_size_allowance, stereo_points
from nerfstudio_relight.methods.bigs.bounce import traced_probes
from nerfstudio_relight.methods.bigs.deferred_plan import DeferredPlan
from nerfstudio_relight.methods.bigs.flash import Flash, is_at_lens
from nerfstudio_relight.methods.bigs.initialization import initial_deferred_parameters
from nerfstudio_relight.methods.bigs.model import DeferredBigsModel
from nerfstudio_relight.methods.bigs.smoothing import NeighbourSmoothing
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.ops.records import LightTable, SplatMaterials
from nerfstudio_relight.scenes.bigs.deferred import ShadedPixels
from nerfstudio_relight.scenes.splats.raster import Raster
from nerfstudio_relight.training.sampling import PixelSample

# Shares of the run.
_SURFACES_START = 0.12  # until then the first fog thins
_PLAIN_MATERIALS_END = 0.15
_FLATTENING_END = 0.4
_SHADOWS_START = 0.4
_BOUNCE_TRACINGS = (0.35, 0.6, 0.85)

_SMOOTHING_RATES = {"normals": 0.03, "highlight": 0.15}
_THICKNESS_WEIGHT = 20.0  # for a physical weight of 1
_COVERAGE_FACTOR = 2.5  # with no shadows, black is more surely empty
_GAIN_FACTOR = 2 / 3  # the bright parts of a flash picture face the light squarely, and are the nearest to it
_FULL_LEAK_LOGIT = 30


class FlashBigsModel(DeferredBigsModel):
    """Trains a `DeferredBigsScene`, and beside it a `Flash`, which stays out of the scene."""

    normal_weight = 0.12
    frozen_groups = frozenset({"direct", "scattering", "shadowing", "indirect", "probes"})  # a flash cannot show them

    # Setting up.

    def populate_modules(self) -> None:
        super().populate_modules()
        self.camera_flash = Flash()

    def initialize(self) -> None:
        """As for any capture, but with no indirect light until it has been traced."""
        super().initialize()
        self.probes.data.zero_()
        self._set_capture_info(dataclasses.replace(self._capture_info, gain=_GAIN_FACTOR * self._capture_info.gain))
        if not has_no_background(self._frames):
            self._add_backdrop()

    def _add_backdrop(self) -> None:
        """Swaps up to three quarters of the first fog for splats on the surfaces that stereo finds, near and far."""
        centre = torch.tensor(self._capture_info.centre)
        radius = self._capture_info.radius
        found = initial_deferred_parameters(stereo_points(self._frames, centre, radius, self.num_points))
        found["scales"] += log_size_allowance(found["means"], centre, radius)
        kept = torch.randperm(len(found["means"]))[: 3 * self.num_points // 4]
        for name, values in found.items():
            self.gauss_params[name].data[: len(kept)] = values[kept].to(self.means)
        self._parameters_changed()

    def _make_plan(self, steps: int | None) -> DeferredPlan:
        """No splat can hide in a shadow here, so the opacities are never reset."""
        plan = super()._make_plan(steps)
        return dataclasses.replace(plan, opacity_resets=(), smoothing=NeighbourSmoothing(_SMOOTHING_RATES))

    # One training step, in the order in which it runs.

    def _share_done(self) -> float:
        return self.step / self.plan().steps

    def _rate_factor(self, group: str) -> float:
        if group in self.frozen_groups or (group == "flash" and self._share_done() < _SURFACES_START):
            return 0
        return super()._rate_factor(group)

    def _is_on_camera(self, frame_index: int) -> bool:
        frame = self._frames[frame_index]
        return is_at_lens(frame.light, frame.camera_position(), self._capture_info.radius)

    def _corrected_shot(self, view: View, frame_index: int) -> tuple[View, LightTable]:
        corrected_view, light = super()._corrected_shot(view, frame_index)
        if not self._is_on_camera(frame_index):
            return corrected_view, light
        camera_motion = corrected_view.eye - view.eye  # a flash goes with its camera, if that is refined
        offset = self.camera_flash.offset(corrected_view, self._capture_info.radius)
        return corrected_view, _moved(light, camera_motion + offset)

    def _materials_in_training(self, materials: SplatMaterials) -> SplatMaterials:
        """At first nothing is shadowed, or the shadow of a see-through layer would hide what lies behind it."""
        if self._share_done() >= _SHADOWS_START or not self.plan().has_shadows(self.step):
            return super()._materials_in_training(materials)
        unshadowed = materials._replace(shadowing=materials.shadowing.detach().clone())
        unshadowed.leak.fill_(_FULL_LEAK_LOGIT)
        return unshadowed

    def _with_falloff(self, radiance: Tensor, sample: PixelSample, whole: View, frame_index: int) -> Tensor:
        return radiance * sample.of(self.camera_flash.falloff(whole)) if self._is_on_camera(frame_index) else radiance

    def _geometry_losses(self, pixels: ShadedPixels, raster: Raster) -> dict[str, Tensor]:
        """The thickness is measured on the steps that have no normal loss."""
        if self.plan().has_normal_loss(self.step) or self._share_done() <= _SURFACES_START:
            return super()._geometry_losses(pixels, raster)
        offsets = (self.means - self.means.new_tensor(self._capture_info.centre)) / self._capture_info.radius
        weight = _THICKNESS_WEIGHT * self.config.physical_weight
        return {"thickness_loss": weight * surfaces.thickness_loss(pixels, raster, offsets)}

    def get_loss_dict(
        self, outputs: dict[str, Any], batch: dict[str, Any], metrics_dict: Any = None
    ) -> dict[str, Tensor]:
        losses = super().get_loss_dict(outputs, batch, metrics_dict)
        if "coverage_loss" in losses:
            losses["coverage_loss"] = _COVERAGE_FACTOR * losses["coverage_loss"]
        return losses

    @torch.no_grad()
    def _limit_sizes(self, step: int) -> None:
        info = self._capture_info
        allowance = log_size_allowance(self.means, self.means.new_tensor(info.centre), info.radius)
        self.scales.sub_(allowance)
        super()._limit_sizes(step)
        self.scales.add_(allowance)

    def _apply_priors(self, step: int) -> None:
        plan = self.plan()
        share = (step + 1) / plan.steps
        surfaces.constrain_to_plain_materials(self.gauss_params, progress=min(share / _PLAIN_MATERIALS_END, 1))
        surfaces.flatten_to_discs(self.gauss_params, progress=min(share / _FLATTENING_END, 1))
        if share > _SURFACES_START and plan.densifier.wants_gradients(step):
            surfaces.fade(self.opacities)
        if step in [round(tracing * plan.steps) for tracing in _BOUNCE_TRACINGS]:
            self._parameters_changed()
            self.probes.data.copy_(traced_probes(self.scene(), self.probes.data, self.probe_box))

    # Drawing without gradients.

    def get_outputs(self, camera: Cameras) -> dict[str, Any]:  # type: ignore[override]
        """Draws one camera's image. A photograph of the capture that had the flash gets its offset and its falloff."""
        metadata = camera.metadata or {}
        if (self.training and torch.is_grad_enabled()) or "light" not in metadata:
            return super().get_outputs(camera)
        view = View.of(camera)
        light = LightTable(metadata["light"].view(1, LightTable.COLUMNS))
        radius = self._capture_info.radius
        if not is_at_lens(lights_from_table(light)[0], view.eye.tolist(), radius):
            return super().get_outputs(camera)
        with torch.no_grad():
            beside_lens = _moved(light, self.camera_flash.offset(view, radius))
            outputs = super().get_outputs(
                dataclasses.replace(camera, metadata=metadata | {"light": beside_lens.packed})
            )
            linear = outputs["linear"] * self.camera_flash.falloff(view)
        return outputs | {"linear": linear, "rgb": to_srgb(linear)}


def _moved(light: LightTable, shift: Tensor) -> LightTable:
    return LightTable.pack(light.vector + shift, light.is_point, light.colour, light.spread)
