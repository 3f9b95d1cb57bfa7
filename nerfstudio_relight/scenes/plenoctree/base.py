"""Scenes whose light is baked in. They are volume rendered, and blend display (sRGB) values along each ray."""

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
    """A radiance field whose colour is SH of the ray's direction. It cannot be relit."""

    degree: int
    """The highest SH degree that is stored."""

    @abc.abstractmethod
    def render_rays(
        self, origins: Float[Tensor, "R 3"], directions: Float[Tensor, "R 3"], degree: int
    ) -> Float[Tensor, "R 5"]:
        """Volume renders rays.

        Args:
            origins: In the world frame.
            directions: Unit vectors in the world frame.
            degree: The highest SH degree to use.

        Returns:
            Premultiplied sRGB red, green and blue; alpha; and the sum of the samples' distances times their weights.
        """

    def over_black(self, view: View, degree: int) -> dict[str, Tensor]:
        """The outputs of `Scene.render` for a black background, with SH up to `degree`."""
        directions = view.rays()
        origins = view.eye.expand(view.height * view.width, 3)
        rendered = self.render_rays(origins, directions.flatten(0, 1), degree)
        colour, alpha, weighted_distance = rendered.view(view.height, view.width, 5).split([3, 1, 1], -1)
        inverse_alpha = 1 / alpha.clamp(min=1e-6)
        cos_to_axis = directions @ -view.camera_to_world[:, 2:3]
        return {
            "rgb": colour.clamp(0, 1),
            "linear": from_srgb(colour * inverse_alpha) * alpha,
            "accumulation": alpha.contiguous(),
            "depth": weighted_distance * inverse_alpha * cos_to_axis,
        }

    def picture(self, view: View, backdrop: Float[Tensor, "3"], degree: int) -> dict[str, Tensor]:
        """`over_black`, with `rgb` over the sRGB colour `backdrop`. It blends in sRGB, as a photograph's alpha does."""
        outputs = self.over_black(view, degree)
        if not backdrop.any():
            return outputs
        rgb = torch.addcmul(outputs["rgb"], 1 - outputs["accumulation"], backdrop)
        return outputs | {"rgb": rgb.clamp(0, 1)}

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        if lights is not None:
            raise InputError(
                f"a {self.kind} scene has its light baked in. "
                "Give it no lights, or train with bigs or prtgs to relight."
            )
        return self.picture(view, backdrop, self.degree)
