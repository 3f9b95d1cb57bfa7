"""The nerfstudio model of `prtgs` with shading at each splat's centre, as in the paper."""

from typing import Any

from torch import Tensor

from nerfstudio_relight.methods.prtgs.base import PrtgsModel
from nerfstudio_relight.methods.prtgs.light import SmoothLight
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.prtgs.scene import Precomputed, PrtScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, Splats
from nerfstudio_relight.scenes.splats.raster import PIXEL_BLUR
from nerfstudio_relight.training.sampling import PixelSample

_FROZEN_PARAMETERS = (*GEOMETRY_SHAPES, "normals", "blocks")


class PerSplatPrtgsModel(PrtgsModel):
    """Trains a `PrtScene`. The second stage freezes its normals, and with no background its splats too."""

    def populate_modules(self) -> None:
        super().populate_modules()
        self.own_light = SmoothLight()

    def _can_load(self, scene_class: type[Scene]) -> bool:
        return scene_class is PrtScene

    def _materials_stage_outputs(self, sample: PixelSample) -> dict[str, Any]:
        """The geometry gets gradients from the blending alone."""
        parameters = {
            name: values.detach() if name in _FROZEN_PARAMETERS else values
            for name, values in self.gauss_params.items()
        }
        scene = self._scene_of(parameters, Precomputed())
        scene.use_transfer(*self._transfer_for_training())
        splats = scene.splats
        if self.step < self.plan().geometry_end:
            splats = Splats.of(dict(self.gauss_params), self._capture_info.centre, self._capture_info.radius)
        radiance = scene.own_radiance(sample.view.eye)
        linear, alpha, info = splats.rasterize(radiance, sample.view, eps2d=PIXEL_BLUR / sample.stride**2)
        losses = self._priors(scene, is_drawn=info["radii"][0] > 0)
        return {"rgb": to_srgb(linear, clip=False), "accumulation": alpha, "losses": losses}

    def _scene_of(self, parameters: dict[str, Tensor], precomputed: Precomputed) -> PrtScene:
        return PrtScene(self._with_own_light(parameters), self._capture_info, self._transfer_options, precomputed)
