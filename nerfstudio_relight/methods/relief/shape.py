"""The first stage: a height field that has the slopes of photometric stereo and casts the photographs' shadows.

Slopes alone miss every step, such as a coin's edge, and the length of its shadow is what tells a step's height.
"""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from nerfstudio_relight.geometry.photometric_stereo import integrate_slopes, lambertian_fit, slopes_of
from nerfstudio_relight.methods.relief.photographs import Stack
from nerfstudio_relight.ops.horizon import Horizon, cell_coordinates, find_horizon
from nerfstudio_relight.ops.image import to_srgb

_LEVEL_GAINS = (0.3, 0.6, 1, 1, 1, 1)  # of the pyramid of corrections, finest first
_RATE = 0.5  # in cells
_FIRST_SOFTNESS = 0.1  # of a shadow's edge, in radians
_LAST_SOFTNESS = 0.03
_SLOPE_WEIGHT = 0.06
_SLOPE_NOISE = 0.2  # a smaller error in slope counts quadratically
_SHADOW_LEVEL = 0.3  # a shadow is taken to be at most this share of a cell's median
_LIT_PRIOR = 0.03  # keeps a cell lit where the photograph does not tell
_GLOSS_SCALE = 0.15  # the share of light beyond the Lambertian fit at which its slopes are half trusted
_LEAST_SLOPE_TRUST = 0.25
_GAIN_PIXELS = 20_000
_GAIN_RANGE = (0.25, 4.0)
_LIFT_START = 0.3  # as a share of the stage
_LIFT_RATE = 0.04  # in radians


class ShapeFit:
    """Fits heights, in cells, to a stack of that size.

    Args:
        stack: The photographs.
        directions: Unit vectors towards their lights. [L, 3]
        sample: Some of their pixels, at random, which tell how bright each lamp really was. [3, L, P]
    """

    def __init__(self, stack: Stack, directions: Tensor, sample: Tensor) -> None:
        self._directions = directions
        self.is_covered: Bool[Tensor, "H W"] = stack.coverage.to(stack.device) > 0
        self._shadow_gains = directions.new_empty(stack.count, *stack.shape, dtype=torch.float16)
        self._slopes = directions.new_empty(2, *stack.shape)
        self.slope_trust: Float[Tensor, "H W"] = directions.new_empty(stack.shape)
        """What each cell's slopes are multiplied by. Photometric stereo exaggerates those of a glossy surface."""
        self._measure(stack, _lamp_gains(sample[..., :_GAIN_PIXELS].mean(0), directions))
        self._column_slopes = (self._slopes[0, :, 1:] + self._slopes[0, :, :-1]) / 2
        self._row_slopes = (self._slopes[1, 1:] + self._slopes[1, :-1]) / 2
        self._column_weights = _SLOPE_WEIGHT * (self.is_covered[:, 1:] & self.is_covered[:, :-1])
        self._row_weights = _SLOPE_WEIGHT * (self.is_covered[1:] & self.is_covered[:-1])
        self._upcoming_lights: list[int] = []
        # A correction to each light's elevation, in radians, so that a badly measured one does not bend the heights.
        self._lifts = [0.0] * stack.count
        self.start_from(integrate_slopes(*self._slopes.cpu().numpy()).to(stack.device))

    def _measure(self, stack: Stack, lamp_gains: Float[Tensor, "L 1"]) -> None:
        """Finds the slopes, and by how much a shadow explains each cell of each photograph better than light does."""
        brightness = 0.0
        for place, values in stack.tiles(range(stack.shape[0])):
            grey = values.mean(0) / lamp_gains
            is_known = grey.isfinite() & self.is_covered.flatten()[place]
            darkest = grey.nan_to_num(math.inf).amin(0).minimum(_SHADOW_LEVEL * grey.nanmedian(0).values).nan_to_num()
            grey = grey.nan_to_num()
            scaled_normals, _ = lambertian_fit(grey, self._directions, is_known.float())
            predicted = (self._directions @ scaled_normals).clamp(min=0)

            gloss = (grey - predicted).clamp(min=0).mean(0) / (grey.mean(0) + 1e-6)
            trust = _LEAST_SLOPE_TRUST + (1 - _LEAST_SLOPE_TRUST) / (1 + (gloss / _GLOSS_SCALE) ** 4)
            self.slope_trust.view(-1)[place] = trust
            self._slopes.flatten(1)[:, place] = trust * slopes_of(normalize(scaled_normals, dim=0))

            seen = to_srgb(grey)
            if_lit = (to_srgb(predicted.maximum(darkest)) - seen).abs()
            if_shadowed = (to_srgb(darkest) - seen).abs()
            prior = _LIT_PRIOR * seen.mean(0) * (predicted > 0)
            self._shadow_gains.flatten(1)[:, place] = (if_lit - if_shadowed - prior) * is_known
            brightness += float(seen.mean(0).sum())
        brightness = brightness / int(self.is_covered.sum().clamp(min=1)) + 1e-3
        self._shadow_gains.div_(brightness)

    def start_from(self, heights: Float[Tensor, "h w"]) -> None:
        """Goes on from other heights, which may be on a grid of another size."""
        height, width = self.is_covered.shape
        self._base = resized_heights(heights, (height, width))
        self._pyramid = [
            self._base.new_zeros(1, 1, math.ceil(height / 2**level), math.ceil(width / 2**level), requires_grad=True)
            for level in range(len(_LEVEL_GAINS))
        ]
        self._optimizer = torch.optim.Adam(self._pyramid, _RATE, betas=(0.9, 0.99), fused=True)

    def _corrected(self) -> Float[Tensor, "H W"]:
        """Coarse levels move whole regions at once, which single cells would take thousands of steps to do."""
        correction = self._pyramid[-1]
        for level, gain in zip(self._pyramid[-2::-1], _LEVEL_GAINS[-2::-1]):
            correction = interpolate(correction, level.shape[2:], mode="bilinear").add(level, alpha=gain)
        return self._base + correction[0, 0]

    def heights(self) -> Float[Tensor, "H W"]:
        """The heights so far, whose mean over the object is 0."""
        with torch.no_grad():
            heights = self._corrected()
        return heights - heights[self.is_covered].mean().nan_to_num()

    def step(self, progress: float) -> Tensor:
        """One step of Adam under one light, at `progress` from 0 to 1. Gives the cost of that light's shadows."""
        if not self._upcoming_lights:  # low lights come up more often, since they cast the shadows
            chances = 1.05 - self._directions[:, 2].square()
            self._upcoming_lights = torch.multinomial(chances, max(2 * len(chances) // 3, 1)).tolist()
        corrected = self._corrected()
        heights = corrected.detach()
        softness = _FIRST_SOFTNESS * (_LAST_SOFTNESS / _FIRST_SOFTNESS) ** progress
        lift_rate = _LIFT_RATE * (1 - progress) if progress > _LIFT_START else 0
        cost, gradient = self._shadow_gradient(heights, self._upcoming_lights.pop(), softness, lift_rate)
        _add_slope_gradient(gradient, heights, self._column_slopes, self._column_weights, dim=1)
        _add_slope_gradient(gradient, heights, self._row_slopes, self._row_weights, dim=0)

        self._optimizer.param_groups[0]["lr"] = _RATE * min(1, 1.5 - 1.49 * progress)
        self._optimizer.zero_grad()
        corrected.backward(gradient)
        self._optimizer.step()
        return cost

    def _shadow_gradient(self, heights: Tensor, light: int, softness: float, lift_rate: float) -> tuple[Tensor, Tensor]:
        """A cell's horizon depends on two heights: its own, and that of the cell which forms the horizon.

        This gives the cost and its gradient, and also steps the light's elevation.
        """
        x, y, z = self._directions[light].tolist()
        run = max(math.hypot(x, y), 1e-6)
        slopes, distances = horizon_towards(casters(heights, self.is_covered), self._directions[light])
        cosines = slopes.square().add_(1).rsqrt_()
        shadow = (slopes * run).sub_(z).mul_(cosines).sub_(self._lifts[light]).div_(softness).clamp_(-20, 20).sigmoid_()
        gains = self._shadow_gains[light].float().mul_(shadow)
        cost = -gains.mean()
        edge_gains = gains.mul_(1 - shadow)
        self._lifts[light] -= lift_rate * float(edge_gains.sum() / (edge_gains.abs().sum() + 1e-12))
        own_gradient = edge_gains.mul_(cosines.square_()).div_(distances).div_(softness)

        height, width = heights.shape
        columns, rows = cell_coordinates(heights)
        caster_columns = columns.add(distances, alpha=x / run).round_().clamp_(0, width - 1)
        caster_rows = rows.add(distances, alpha=-y / run).round_().clamp_(0, height - 1)
        caster_indices = caster_columns.add_(caster_rows, alpha=width).long().flatten()
        gradient = own_gradient.flatten().scatter_add(0, caster_indices, -own_gradient.flatten())
        return cost, gradient.view(height, width)


def _lamp_gains(grey: Float[Tensor, "L P"], directions: Float[Tensor, "L 3"]) -> Float[Tensor, "L 1"]:
    """How much brighter each photograph is than a Lambertian fit. Without this, a weak lamp would pass for a shadow."""
    scaled_normals, _ = lambertian_fit(grey.nan_to_num(), directions, grey.isfinite().float())
    predicted = directions @ scaled_normals
    is_well_lit = predicted > predicted.mean(1, keepdim=True).clamp(min=0)
    ratios = (grey / predicted).where(is_well_lit, math.nan)
    return ratios.nanmedian(1, keepdim=True).values.nan_to_num(1).clamp(*_GAIN_RANGE)


def _add_slope_gradient(gradient: Tensor, heights: Tensor, slopes: Tensor, weights: Tensor, dim: int) -> None:
    """The pull of the measured slopes. It weakens as the error grows, so that a shadow can raise a sheer step."""
    errors = heights.diff(dim=dim).sub_(slopes)
    pull = (errors / _SLOPE_NOISE).clamp_(-1, 1).mul_(weights).div_(errors.abs_().add_(1))
    gradient.narrow(dim, 1, pull.shape[dim]).add_(pull)
    gradient.narrow(dim, 0, pull.shape[dim]).sub_(pull)


def casters(heights: Float[Tensor, "H W"], is_covered: Bool[Tensor, "H W"]) -> Float[Tensor, "H W"]:
    """The heights with empty space lowered to the lowest of them, so that it casts no shadow."""
    return heights.where(is_covered, heights.min())


def horizon_towards(heights: Float[Tensor, "H W"], direction: Float[Tensor, "3"]) -> Horizon:
    """`find_horizon` for a world direction, whose y is up."""
    x, y, z = direction.tolist()
    return find_horizon(heights, (x, -y, z))


def resized_heights(heights: Float[Tensor, "h w"], shape: tuple[int, int]) -> Float[Tensor, "H W"]:
    """The same surface on a grid of another size, in that grid's cells."""
    if heights.shape == shape:
        return heights
    return interpolate(heights[None, None], shape, mode="bilinear", antialias=True)[0, 0] * (
        shape[1] / heights.shape[1]
    )
