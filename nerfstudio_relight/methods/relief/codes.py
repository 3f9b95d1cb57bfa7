"""The residuals of all the photographs in a few bytes a pixel: their principal components, quantized."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.methods.relief.appearance import Appearance
from nerfstudio_relight.ops.relief import CODES, NARROW_CODES, WIDE_CODES

_TOP_LEVELS = (127,) * WIDE_CODES + (7,) * NARROW_CODES
_TRIED_RANGES = (1.2, 0.8, 0.55, 0.4, 0.28, 0.2, 0.14, 0.1)  # as shares of a component's greatest value in the sample


@dataclass(frozen=True)
class Codebook:
    """Turns residuals into codes, and has the basis that turns those back at any direction."""

    projection: Float[Tensor, "28 3L"]
    basis: Float[Tensor, "L 28 4"]
    """The Gaussian process's weights at the training lights, for each code and residual."""

    @classmethod
    def fit(cls, appearance: Appearance, residuals: Float[Tensor, "3 L P"]) -> "Codebook":
        """The codebook for a sample of the pixels."""
        priors, precisions = appearance.covariances()
        # Only what the Gaussian process keeps is worth a code, and more so under a light that is predicted well.
        errors = appearance.light_errors
        smoothing = priors[0] @ precisions[0] * ((errors.mean() + 1e-6) / (errors + 1e-6)).sqrt()[:, None]
        smoothed = (smoothing @ residuals).flatten(0, 1)
        _, axes = torch.linalg.eigh((smoothed @ smoothed.T).double())
        principal_axes = pad(axes.flip(1).float(), (0, CODES))[:, :CODES].T
        projection = (principal_axes.unflatten(1, (3, -1)) @ smoothing).flatten(1)
        projection = projection / _best_steps(projection @ residuals.flatten(0, 1))

        levels = _levels(projection @ residuals.flatten(0, 1))
        values = (levels * levels.abs()).double()
        gram = values @ values.T + torch.eye(CODES, device=values.device)
        at_lights = torch.linalg.solve(gram, values @ residuals.flatten(0, 1).T.double()).float().unflatten(1, (3, -1))
        colour_basis = at_lights @ precisions[0]
        grey_basis = at_lights.mean(1, keepdim=True) @ precisions[1]
        return cls(projection, torch.cat([colour_basis, grey_basis], 1).permute(2, 0, 1).contiguous())

    def levels(self, residuals: Float[Tensor, "3 L P"]) -> Float[Tensor, "28 P"]:
        """The codes, as whole numbers. A level n stands for n |n|, which leaves room for rare, bright glints."""
        return _levels(self.projection @ residuals.flatten(0, 1))


def _levels(components: Float[Tensor, "28 P"]) -> Float[Tensor, "28 P"]:
    top_levels = components.new_tensor(_TOP_LEVELS)[:, None]
    return components.abs().sqrt_().round_().minimum(top_levels).copysign_(components)


def _best_steps(components: Float[Tensor, "28 P"]) -> Float[Tensor, "28 1"]:
    """The value of level 1 that quantizes each component with the least error."""
    widest = (components.abs().amax(1) + 1e-6) / components.new_tensor(_TOP_LEVELS).square()
    steps = components.new_tensor(_TRIED_RANGES)[:, None] * widest
    errors = []
    for step in steps[..., None]:
        levels = _levels(components / step)
        errors.append((levels * levels.abs() * step - components).square().sum(1))
    return steps.gather(0, torch.stack(errors).argmin(0, keepdim=True)).T
