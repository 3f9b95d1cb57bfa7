"""Scenes whose light is baked in, and whose colours are display values along rays."""

import abc
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import Light
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.scenes.scene import Scene


class BakedScene(Scene):
    degree: int

    @abc.abstractmethod
    def along(self, origins: Tensor, directions: Tensor, degree: int) -> Float[Tensor, "R 5"]:
        """For unit directions: premultiplied red, green and blue, alpha, and the weighted sum of distances."""

    def over_black(self, view: View, degree: int) -> dict[str, Tensor]:
        rays = view.rays()
        out = self.along(view.eye.expand(view.height * view.width, 3), rays.flatten(0, 1), degree)
        colour, alpha, distances = out.view(view.height, view.width, 5).split([3, 1, 1], -1)
        share = 1 / alpha.clamp(min=1e-6)
        depth = distances * share * (rays @ -view.camera_to_world[:, 2:3])
        return {
            "rgb": colour.clamp(0, 1),
            "linear": from_srgb(colour * share) * alpha,
            "accumulation": alpha.contiguous(),
            "depth": depth,
        }

    def picture(self, view: View, backdrop: Tensor, degree: int) -> dict[str, Tensor]:
        """Blending is of display values, as in the photographs' own alpha."""
        out = self.over_black(view, degree)
        return (
            out | {"rgb": torch.addcmul(out["rgb"], 1 - out["accumulation"], backdrop).clamp(0, 1)}
            if backdrop.any()
            else out
        )

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        if lights is not None:
            raise InputError(
                f"a {self.kind} scene has its light baked in. "
                "Give it no lights, or train with bigs or prtgs to relight."
            )
        return self.picture(view, backdrop, self.degree)
