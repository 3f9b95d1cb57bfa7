"""What the real-time shading gets wrong about the sky, which training adds back so that it finds the true roughness.

The split sum takes the glossy lobe for round, and Burley's term is averaged over a uniform sky. Under a low, bright
sky they can change a rough surface's radiance by more than a change of 0.1 in its roughness does.
"""

import math
from collections.abc import Iterator

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.lighting.brdf import lobe_responses, mean_burley_factor
from nerfstudio_relight.lighting.environment import up_frame
from nerfstudio_relight.lighting.patches import Patches, group_directions, map_directions
from nerfstudio_relight.ops.records import Surface
from nerfstudio_relight.ops.surface import reflect_lamps, reflect_sky
from nerfstudio_relight.scenes.prtgs.own_light import OwnLight
from nerfstudio_relight.scenes.prtgs.scene import PrtScene

_PATCH_COUNT = 80
_LEAST_ROUGHNESS = 0.35  # a narrower lobe would fall between the patches
_ROUGHNESS_STEP = 0.1  # of the finite difference


class SkyCorrection:
    """The BRDF summed over patches of a scene's own sky, less the real-time shading of that sky.

    It keeps a copy of the scene's materials and light. As a difference it is small and changes slowly, so one serves
    many training steps.
    """

    @torch.no_grad()
    def __init__(self, scene: PrtScene) -> None:
        light = scene.own_light()
        rays = scene.visibility_rays()
        patches = _patches_of(light)
        ray_spacing = math.sqrt(4 * math.pi / len(rays.directions))
        self._lamps = patches.light_table()
        self._shadows = 1 - (patches.shares(rays.directions, ray_spacing) / 255) @ rays.blocked.float().T
        self._blocked = scene.transfer().blocked
        self._sky_tables = (scene.own_table(), up_frame(light.up).T.to(scene.device), lobe_responses().to(scene.device))
        self._surface = scene.surface._replace(means=scene.surface.means.clone())

        cosines = (self._lamps.vector @ self._surface.normals.T).clamp(min=0)
        irradiance = (cosines * self._shadows).T @ self._lamps.colour
        self._lambert_radiance = self._surface.diffuse_colour() * irradiance / math.pi

    def towards(self, eye: Float[Tensor, "3"], roughness: Float[Tensor, "N 1"]) -> Float[Tensor, "N 3"]:
        """The linear radiance to add to each splat, for a camera at the world position `eye`.

        It is linear in the splats' present `roughness`, which is all that it has a gradient to.
        """
        with torch.no_grad():
            lower = (self._surface.roughness - _ROUGHNESS_STEP / 2).clamp(0, 1 - _ROUGHNESS_STEP)
            at_lower, at_upper = self._differences(eye, [lower, lower + _ROUGHNESS_STEP])
        return torch.lerp(at_lower, at_upper, (roughness - lower) / _ROUGHNESS_STEP)

    def _differences(self, eye: Tensor, roughnesses: list[Tensor]) -> Iterator[Float[Tensor, "N 3"]]:
        """The correction at each roughness. It is 0 for a splat that faces away, which saves half the work."""
        cosines = (normalize(eye - self._surface.means, dim=-1) * self._surface.normals).sum(-1, keepdim=True)
        facing = (cosines[:, 0] > 0).nonzero()[:, 0]

        def of_facing(values: Tensor) -> Tensor:
            return values.index_select(0, facing)

        surface = Surface._make(map(of_facing, self._surface))
        shadows = self._shadows.index_select(1, facing)
        cosines, blocked, lambert_radiance = map(of_facing, (cosines, self._blocked, self._lambert_radiance))
        no_bounces = torch.zeros_like(lambert_radiance)
        for roughness in map(of_facing, roughnesses):
            # A smooth surface is judged as a rougher one, and its correction fades: a narrow lobe is nearly round.
            widened = (roughness.square().square() + _LEAST_ROUGHNESS**4).sqrt().sqrt().clamp(max=1)
            strength = (roughness / widened).square()
            rougher = surface._replace(roughness=widened)

            summed = reflect_lamps(rougher, self._lamps, shadows, eye, burley=True)
            diffuse = lambert_radiance * mean_burley_factor(cosines, widened)
            glossy = reflect_sky(rougher, blocked, no_bounces, *self._sky_tables, eye)
            difference = strength * (summed - diffuse - glossy)
            yield torch.zeros_like(self._lambert_radiance).index_copy_(0, facing, difference)


def _patches_of(light: OwnLight) -> Patches:
    """The sky without its suns, in the world frame. The patches are smaller where it is bright."""
    directions = (map_directions(*light.sky.shape[:2]).flatten(0, 1) @ up_frame(light.up)).to(light.sky.device)
    irradiance = light.sky_irradiance().flatten(0, 1)
    labels = group_directions(directions, irradiance.sum(-1), _PATCH_COUNT)
    return Patches(directions, irradiance, labels, _PATCH_COUNT, suns=0)
