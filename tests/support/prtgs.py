"""PRTGS scenes with shading at each pixel."""

import torch

from nerfstudio_relight.scenes.prtgs.deferred import SKY_SHAPE, DeferredPrtScene


def at_pixels(scene, pixel_size=0.03):
    """The splats of a `PrtScene`, under a sky of large squares with a small sun, a wide one and a black one."""
    sky = torch.rand(4, 8, 3).repeat_interleave(SKY_SHAPE[0] // 4, 0).repeat_interleave(SKY_SHAPE[1] // 8, 1) ** 2
    suns = torch.tensor([[0.6, 0, 0.8, 2, 1, 0.5, 0], [0, -0.8, 0.6, 0.3, 0.5, 1, 0.001], [0, 0, 1, 0, 0, 0, 0]])
    parameters = {name: scene.parameters[name] for name in scene.shapes} | {"environment": sky, "suns": suns}
    return DeferredPrtScene(parameters, scene.capture_info, scene.options, pixel_size=pixel_size)
