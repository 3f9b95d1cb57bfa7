"""NeRF-SH: networks that give density and SH coefficients from position alone."""

import abc
import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import linear, softplus

from nerfstudio_relight.ops.grid import interpolate

# These decide what a stored field's parameters mean, so they are part of its format.
_GRID_FEATURES = 16
_GRID_HIDDEN_WIDTH = 32
_GRID_DENSITY_SHIFT = 0.5
_GRID_MAX_LOG_DENSITY = 12
_MLP_FREQUENCIES = 10
_MLP_WIDTH = 256
_MLP_DEPTH = 8
_MLP_SKIP_LAYER = 5  # the layer that is given the encoded position again
_MLP_DENSITY_SHIFT = 3
_MLP_DENSITY_SCALE = 25

Shapes = dict[str, tuple[int, ...]]


def _layer_shapes(widths: list[tuple[int, int]]) -> Shapes:
    """The weights and biases of linear layers, from each layer's numbers of inputs and outputs."""
    weights: Shapes = {f"weight_{index}": (outputs, inputs) for index, (inputs, outputs) in enumerate(widths)}
    biases: Shapes = {f"bias_{index}": (outputs,) for index, (_, outputs) in enumerate(widths)}
    return weights | biases


class Field(abc.ABC):
    """Density and SH colour as functions of a point in the unit cube. It reads parameters that its caller owns."""

    def __init__(self, parameters: Mapping[str, Tensor]) -> None:
        self._parameters = parameters

    @staticmethod
    @abc.abstractmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        """Each parameter's shape, for SH up to `degree` and a grid with these numbers of vertices along x, y and z."""

    @classmethod
    def initial_parameters(cls, degree: int, vertices: tuple[int, ...]) -> dict[str, Tensor]:
        """Normal weights with a variance of 1 / inputs, and zeros for all else."""
        parameters = {}
        for name, shape in cls.shapes(degree, vertices).items():
            if "weight" in name:
                parameters[name] = torch.randn(shape) / math.sqrt(shape[-1])
            else:
                parameters[name] = torch.zeros(shape)
        return parameters

    @abc.abstractmethod
    def density(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        """The optical depth over a length of one scene radius."""

    @abc.abstractmethod
    def coefficients(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3 K"]:
        """For each colour channel, SH of the ray's direction. The sigmoid of their sum is the sRGB value."""

    def _layer(self, index: int, values: Tensor) -> Tensor:
        return linear(values, self._parameters[f"weight_{index}"], self._parameters[f"bias_{index}"])


class GridField(Field):
    """A grid of log densities, and a grid of features that a small network turns into SH coefficients."""

    @staticmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        hidden_layer = (_GRID_FEATURES, _GRID_HIDDEN_WIDTH)
        output_layer = (_GRID_HIDDEN_WIDTH + _GRID_FEATURES, 3 * (degree + 1) ** 2)
        layers = _layer_shapes([hidden_layer, output_layer])
        return {"densities": (*vertices, 1), "features": (*vertices, _GRID_FEATURES), **layers}

    def density(self, points: Tensor) -> Tensor:
        log_density = interpolate(self._parameters["densities"], points)[:, 0] - _GRID_DENSITY_SHIFT
        return log_density.clamp(max=_GRID_MAX_LOG_DENSITY).exp()

    def coefficients(self, points: Tensor) -> Tensor:
        features = interpolate(self._parameters["features"], points)
        hidden = self._layer(0, features).relu_()
        outputs = self._layer(1, torch.cat([hidden, features], -1))
        return outputs.unflatten(1, (3, -1))


class MlpField(Field):
    """The paper's field: NeRF's trunk of 8 layers of 256, on a positional encoding."""

    @staticmethod
    def shapes(degree: int, vertices: tuple[int, ...]) -> Shapes:
        encoding_width = 3 + 6 * _MLP_FREQUENCIES
        hidden_widths = [_MLP_WIDTH] * _MLP_DEPTH
        output_width = 1 + 3 * (degree + 1) ** 2
        widths = list(pairwise([encoding_width, *hidden_widths, output_width]))
        widths[_MLP_SKIP_LAYER] = (_MLP_WIDTH + encoding_width, _MLP_WIDTH)
        return _layer_shapes(widths)

    def density(self, points: Tensor) -> Tensor:
        return _MLP_DENSITY_SCALE * softplus(self._outputs(points)[:, 0] - _MLP_DENSITY_SHIFT)

    def coefficients(self, points: Tensor) -> Tensor:
        return self._outputs(points)[:, 1:].unflatten(1, (3, -1))

    def _outputs(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, "N 1+3*K"]:
        """The density before its activation, and then the SH coefficients."""
        centred = 2 * points - 1
        frequencies = 2.0 ** torch.arange(_MLP_FREQUENCIES, device=points.device)
        angles = (centred[..., None] * frequencies).flatten(1)
        encoding = torch.cat([centred, angles.sin(), angles.cos()], -1)
        hidden = encoding
        for index in range(_MLP_DEPTH):
            if index == _MLP_SKIP_LAYER:
                hidden = torch.cat([hidden, encoding], -1)
            hidden = self._layer(index, hidden).relu_()
        return self._layer(_MLP_DEPTH, hidden)


FIELDS: dict[str, type[Field]] = {"grid": GridField, "mlp": MlpField}
