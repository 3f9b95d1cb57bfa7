"""NeRF-SH: networks that give density and SH coefficients from position alone."""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import linear, softplus

from nerfstudio_relight.ops.grid import interpolate

_FEATURES, _HIDDEN = 16, 32
_FREQUENCIES, _MLP_WIDTH, _MLP_DEPTH, _SKIP = 10, 256, 8, 5
Shapes = dict[str, tuple[int, ...]]


def _layer_shapes(widths: list[tuple[int, int]]) -> Shapes:
    weights: Shapes = {f"weight_{index}": (outputs, inputs) for index, (inputs, outputs) in enumerate(widths)}
    return weights | {f"bias_{index}": (outputs,) for index, (_, outputs) in enumerate(widths)}


class Field:
    """Points are in the unit cube, and density is for a length of one scene radius."""

    def __init__(self, parameters: Mapping[str, Tensor]) -> None:
        self._parameters = parameters

    @staticmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        raise NotImplementedError

    @classmethod
    def initial_parameters(cls, degree: int, vertices: tuple[int, ...]) -> dict[str, Tensor]:
        shapes = cls.shapes(degree, vertices).items()
        return {
            name: torch.randn(shape) / math.sqrt(shape[-1]) if "weight" in name else torch.zeros(shape)
            for name, shape in shapes
        }

    def density(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        raise NotImplementedError

    def coefficients(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3 K"]:
        raise NotImplementedError

    def _layer(self, index: int, values: Tensor) -> Tensor:
        return linear(values, self._parameters[f"weight_{index}"], self._parameters[f"bias_{index}"])


class GridField(Field):
    """A grid of densities, and a grid of features with a small network."""

    @staticmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        layers = _layer_shapes([(_FEATURES, _HIDDEN), (_HIDDEN + _FEATURES, 3 * (degree + 1) ** 2)])
        return {"densities": (*vertices, 1), "features": (*vertices, _FEATURES), **layers}

    def density(self, points: Tensor) -> Tensor:
        return (interpolate(self._parameters["densities"], points)[:, 0] - 0.5).clamp(max=12).exp()

    def coefficients(self, points: Tensor) -> Tensor:
        features = interpolate(self._parameters["features"], points)
        return self._layer(1, torch.cat([self._layer(0, features).relu_(), features], -1)).unflatten(1, (3, -1))


class MlpField(Field):
    """The paper's: NeRF's trunk of 8 layers of 256, on a positional encoding."""

    @staticmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        encoded = 3 + 6 * _FREQUENCIES
        widths = list(pairwise([encoded, *[_MLP_WIDTH] * _MLP_DEPTH, 1 + 3 * (degree + 1) ** 2]))
        widths[_SKIP] = _MLP_WIDTH + encoded, _MLP_WIDTH
        return _layer_shapes(widths)

    def density(self, points: Tensor) -> Tensor:
        return 25 * softplus(self._outputs(points)[:, 0] - 3)

    def coefficients(self, points: Tensor) -> Tensor:
        return self._outputs(points)[:, 1:].unflatten(1, (3, -1))

    def _outputs(self, points: Tensor) -> Tensor:
        angles = ((2 * points - 1)[..., None] * 2.0 ** torch.arange(_FREQUENCIES, device=points.device)).flatten(1)
        values = encoded = torch.cat([2 * points - 1, angles.sin(), angles.cos()], -1)
        for index in range(_MLP_DEPTH):
            values = self._layer(index, torch.cat([values, encoded], -1) if index == _SKIP else values).relu_()
        return self._layer(_MLP_DEPTH, values)


FIELDS: dict[str, type[Field]] = {"grid": GridField, "mlp": MlpField}
