"""The nerfstudio model of `prtgs`: shading at each pixel, and geometry that goes on learning with the materials.

A step of the second stage blends the splats into a G-buffer, lights each pixel of that, and compares the result with
the photograph. The shading is in scenes/prtgs/deferred.py, where `nr.load` uses it too, and the first stage in base.py.
"""

import dataclasses
import math
from typing import Any

import torch
from nerfstudio.engine.optimizers import Optimizers
from torch import Tensor

from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.lighting.environment import EnvironmentLight
from nerfstudio_relight.methods.bigs.initialization import finest_pixel_size
from nerfstudio_relight.methods.prtgs.base import PrtgsModel
from nerfstudio_relight.methods.prtgs.groups import MaterialGroups
from nerfstudio_relight.methods.prtgs.light import SharpLight
from nerfstudio_relight.methods.prtgs.losses import (
    depth_channels,
    glossiness,
    outline_left_to_coverage,
    surface_loss,
    unevenness_loss,
)
from nerfstudio_relight.methods.prtgs.priors import brightness_loss, half_metal_loss
from nerfstudio_relight.methods.prtgs.sky_correction import SkyCorrection
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene
from nerfstudio_relight.scenes.prtgs.scene import Precomputed
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES
from nerfstudio_relight.scenes.splats.raster import Projection, Raster, Window
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.sampling import PixelSample
from nerfstudio_relight.uncertainty.estimate import MaterialEstimate

_STEPS_BETWEEN_REGROUPINGS = 100
_STEPS_BETWEEN_SKY_CORRECTIONS = 50
# Beyond these a material could no longer learn.
_LOGIT_LIMITS = {"albedo": (-7, 5), "roughness": (-4, 4), "metallic": (-5, 5)}
_SKY_DETAIL_WEIGHT = 0.001
_USUAL_COVERAGE = 0.3  # the share of a picture that an object fills, for which the priors are weighted
_DARKEST_SHADING = 0.15  # of a given light's mean; in a deeper shadow the first colours say nothing about the albedo


class DeferredPrtgsModel(PrtgsModel):
    """Trains a `DeferredPrtScene`, and the light under which it was photographed."""

    own_light: SharpLight
    uncertainty: Tensor
    """[N, 1]: each splat's entropy, once the spectral fit has been made. Until then it has no rows."""

    def populate_modules(self) -> None:
        super().populate_modules()
        self.own_light = SharpLight()
        self.material_groups = MaterialGroups()
        self.register_buffer("uncertainty", torch.zeros(0, 1))
        self._pixel_size = 1.0
        self._sky_correction: SkyCorrection | None = None

    def initialize(self) -> None:
        """Also takes in the user's map, if there is one."""
        config = self.config
        light = None if config.envmap is None else EnvironmentLight.from_file(config.envmap, config.envmap_rotation)
        super().initialize()
        self._pixel_size = finest_pixel_size(self._frames, self._capture_info)
        if light is not None:
            self.own_light.take_map(dataclasses.replace(light, up=self._capture_info.up))

    def _resizable_tensors(self) -> dict[str, Tensor]:
        return super()._resizable_tensors() | {"uncertainty": self.uncertainty}

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:  # type: ignore[override]
        """Exits with a message if the checkpoint's learned light would take the place of the user's map."""
        loaded = super().load_state_dict(state_dict, strict, assign)
        with exit_on_input_error():
            if self.config.envmap is not None and not self.own_light.is_given:
                raise InputError("that run learned its light. Leave out --pipeline.model.envmap, or train afresh.")
        return loaded

    def _can_load(self, scene_class: type[Scene]) -> bool:
        return scene_class is DeferredPrtScene

    def _restore_options(self, options: dict[str, Any]) -> None:
        self._pixel_size = options["pixel_size"]

    def _first_shading(self) -> Tensor:
        if not self.own_light.is_given:
            return super()._first_shading()
        return (self.scene().irradiance(None) / math.pi).clamp(min=_DARKEST_SHADING)

    def _take_note_of(self, estimate: MaterialEstimate) -> None:
        self._overwrite_tensors({"uncertainty": estimate.entropy[:, None]})
        distributed.broadcast_parameters([self.uncertainty])

    def step_cb(self, optimizers: Optimizers, step: int) -> None:
        """Also forms the groups of splats anew from time to time, so that their borders leave no trace."""
        super().step_cb(optimizers, step)
        if self.frozen and (self.material_groups.labels is None or step % _STEPS_BETWEEN_REGROUPINGS == 0):
            positions = (self.means - self.means.new_tensor(self._capture_info.centre)) / self._capture_info.radius
            labels = self.material_groups.regroup(positions, self.gauss_params["albedo"].sigmoid(), seed=step)
            distributed.broadcast_parameters([labels])
            optimizers.optimizers["groups"].state.clear()
        if not self.plan().corrects_sky(step):
            self._sky_correction = None
        elif self._sky_correction is None or step % _STEPS_BETWEEN_SKY_CORRECTIONS == 0:
            self._sky_correction = SkyCorrection(self.scene())

    def _balance(self) -> Tensor:
        """A given light keeps its colour."""
        balance = self.material_groups.balance
        return balance.mean().expand(3) if self.own_light.is_given else balance

    def step_post_backward(self, step: int) -> None:
        """Also hands the groups' step to their splats, and to the light."""
        if self.frozen:
            with torch.no_grad():
                for name, logits in self.material_groups(self.gauss_params, self._balance()).items():
                    self.gauss_params[name].copy_(logits.clamp(*_LOGIT_LIMITS[name]))
                self.own_light.brighten(-self._balance())
                if self._bounce_transfer is not None:
                    self._bounce_transfer = self._bounce_transfer * self._balance().exp()[:, None]
                self.material_groups.reset()
        super().step_post_backward(step)

    def _materials_stage_outputs(self, sample: PixelSample) -> dict[str, Any]:
        view = sample.view
        is_moving = self.plan().moves_with_materials(self.step)
        frozen_names = ("blocks",) if is_moving else ("blocks", "normals", *GEOMETRY_SHAPES)
        parameters = {
            name: values.detach() if name in frozen_names else values for name, values in self.gauss_params.items()
        }
        balance = self._balance()
        parameters = {name: parameters[name] for name in DeferredPrtScene.shapes}
        parameters |= self.material_groups(parameters, balance) | self.own_light(-balance)
        scene = DeferredPrtScene(parameters, self._capture_info, self._transfer_options, pixel_size=self._pixel_size)
        transfer, bounce_transfer = self._transfer_for_training()
        scene.use_transfer(transfer, bounce_transfer * balance.exp()[:, None])  # more albedo bounces more light

        raster = Raster(Projection(scene.splats, view, stride=sample.stride), Window(0, 0, view.width, view.height))
        correction: Tensor | float = 0.0
        if self._sky_correction is not None:
            correction = self._sky_correction.towards(view.eye, scene.surface.roughness)
        drawn = scene.draw_under_own_light(raster, depth_channels(scene.splats, view), correction)
        alpha = drawn.gbuffer.alpha

        losses = self._priors(scene, raster.is_visible, self.uncertainty if len(self.uncertainty) else None)
        losses["albedo_loss"] = brightness_loss(scene.surface.albedo)
        if self.own_light.is_given:
            del losses["ground_loss"]
        else:
            losses["sky_loss"] = _SKY_DETAIL_WEIGHT * self.own_light.detail_loss()
        if is_moving:
            losses["half_metal_loss"] = half_metal_loss(scene.surface.metallic)
            normals = scene.surface.normals
            blended = torch.cat([drawn.gbuffer.normals, drawn.extra], -1)
            gloss = glossiness(scene.surface.roughness)
            unevenness = unevenness_loss(scene.splats, normals, self._neighbour_of_each_splat(), gloss)
            loss = surface_loss(blended, alpha, scene.splats, normals, view, gloss) + unevenness
            losses["surface_loss"] = self.config.normal_weight * loss
        # The photograph's loss is a mean over all its pixels, so the priors would overwhelm a small object.
        prior_weight = (alpha.detach().mean() / _USUAL_COVERAGE).clamp(max=1)
        losses = {name: prior_weight * loss for name, loss in losses.items()}
        radiance = outline_left_to_coverage(drawn.radiance, alpha)
        return {"rgb": to_srgb(radiance, clip=False), "accumulation": alpha, "losses": losses}

    def _scene_of(self, parameters: dict[str, Tensor], precomputed: Precomputed) -> DeferredPrtScene:
        return DeferredPrtScene(
            self._with_own_light(parameters),
            self._capture_info,
            self._transfer_options,
            precomputed,
            pixel_size=self._pixel_size,
        )
