"""A NeRF-SH field in its box, drawn by marching rays through the cells that are occupied."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import nerfacc
import torch
from jaxtyping import Float, Int
from torch import Tensor

from nerfstudio_relight.ops.grid import march
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE, sh_basis
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.fields import FIELDS
from nerfstudio_relight.scenes.scene import checked_tensors

POINTS_AT_ONCE = 2**17
_RAYS_AT_ONCE = 8192
_STEP = 0.7  # in occupancy cells
_MIN_OPTICAL_DEPTH = 1e-3  # a sample that is thinner is skipped
_MIN_COLOUR_WEIGHT = 1e-3  # a sample that weighs less is given no colour
_MIN_TRANSMITTANCE = 2e-3  # a ray stops below this


class _RaySamples(NamedTuple):
    """Samples along rays, packed ray after ray and from near to far."""

    ray_indices: Int[Tensor, " S"]
    distances: Float[Tensor, " S"]
    """From the ray's origin, in world units."""
    points: Float[Tensor, "S 3"]
    """In the box's unit cube."""


class FieldScene(BakedScene):
    """A NeRF-SH field, with the box that it fills and an occupancy grid for skipping empty space.

    Args:
        parameters: The field's own; `box`, two corners [2, 3] in the world frame; and `occupied`, a uint8 grid that
            has one cell between each eight vertices of a grid field.
        capture_info: What the scene keeps of its capture.
        field: A key of `FIELDS`.
        degree: The highest SH degree of the colours.
    """

    kind = "nerf-sh"

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, field: str, degree: int) -> None:
        self.parameters = dict(parameters)
        self.capture_info = capture_info
        self.degree = degree
        self._field_name = field
        self.field = FIELDS[field](parameters)
        self.box = parameters["box"]
        self.occupied = parameters["occupied"]
        cell_size = (self.box[1] - self.box[0]) / self.box.new_tensor(self.occupied.shape)
        self.step = _STEP * float(cell_size.mean())  # between samples, in world units

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "FieldScene":
        field = options["field"]
        degree = options["degree"]
        occupied = tensors["occupied"]
        grid_is_valid = occupied.dim() == 3 and occupied.dtype == torch.uint8 and occupied.numel() > 0
        if degree not in range(MAX_KERNEL_DEGREE + 1) or not grid_is_valid:
            raise ValueError("its SH degree or its occupancy grid is out of range")
        vertices = tuple(side + 1 for side in occupied.shape)
        checked = checked_tensors(tensors, FIELDS[field].shapes(int(degree), vertices) | {"box": (2, 3)})
        low, high = checked["box"]
        if (high <= low).any():
            raise ValueError("its box is empty")
        return cls(checked | {"occupied": occupied}, capture_info, field, int(degree))

    def stored_options(self) -> dict[str, Any]:
        return {"field": self._field_name, "degree": self.degree}

    def density(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        """The density for each unit of world length, at points in the box's unit cube."""
        # Chunks save no memory while autograd keeps every one.
        chunks = [points] if torch.is_grad_enabled() else points.split(POINTS_AT_ONCE)
        return torch.cat([self.field.density(chunk) for chunk in chunks]) / self.capture_info.radius

    def render_rays(self, origins: Tensor, directions: Tensor, degree: int) -> Tensor:
        chunks = []
        for chunk_origins, chunk_directions in zip(origins.split(_RAYS_AT_ONCE), directions.split(_RAYS_AT_ONCE)):
            rendered = self.render_rays_with_moments(chunk_origins, chunk_directions, degree, jitter=False)
            chunks.append(rendered[:, :5])
        return torch.cat(chunks)

    def render_rays_with_moments(
        self, origins: Float[Tensor, "R 3"], directions: Float[Tensor, "R 3"], degree: int, jitter: bool
    ) -> Float[Tensor, "R 6"]:
        """The five columns of `render_rays` and then the weighted sum of squared distances, differentiable in the
        field.

        `jitter` shifts the samples along the rays at random, for training.
        """
        ray_count = len(origins)
        samples = self._samples(origins, directions, jitter)
        weights = self._weights(samples, self.density(samples.points), ray_count)

        # Colour costs the most, so it is left out where it could not be seen.
        visible = (weights > _MIN_COLOUR_WEIGHT).nonzero()[:, 0]
        visible_rays = samples.ray_indices[visible]
        basis = sh_basis(directions, min(degree, self.degree)).index_select(0, visible_rays)
        coefficients = self.field.coefficients(samples.points.index_select(0, visible))
        if degree < self.degree:
            coefficients = coefficients[..., : basis.shape[1]]
        colours = (coefficients * basis[:, None]).sum(-1).sigmoid()
        rgb = nerfacc.accumulate_along_rays(weights.index_select(0, visible), colours, visible_rays, ray_count)

        distances = samples.distances
        powers = torch.stack([torch.ones_like(distances), distances, distances * distances], -1)
        moments = nerfacc.accumulate_along_rays(weights, powers, samples.ray_indices, ray_count)
        return torch.cat([rgb, moments], -1)

    @torch.no_grad()
    def _samples(self, origins: Tensor, directions: Tensor, jitter: bool) -> _RaySamples:
        """The samples that are neither empty nor hidden."""
        ray_indices, distances = march(self.occupied, self.box, origins, directions, self.step, jitter)
        box_size = self.box[1] - self.box[0]
        # Origins and directions are joined so that one gather fetches both.
        rays_in_cube = torch.cat([origins - self.box[0], directions], -1) / box_size.repeat(2)
        sample_origins, sample_directions = rays_in_cube.index_select(0, ray_indices).split(3, -1)
        points = torch.addcmul(sample_origins, sample_directions, distances[:, None])

        optical_depths = self.density(points) * self.step
        # One running sum serves all rays, so it needs double precision.
        running_sum = optical_depths.double().cumsum(0) - optical_depths
        in_front = running_sum - running_sum.index_select(0, _first_sample_of_ray(ray_indices, len(origins)))
        max_in_front = -torch.tensor(_MIN_TRANSMITTANCE).log()
        kept = ((optical_depths > _MIN_OPTICAL_DEPTH) & (in_front < max_in_front)).nonzero()[:, 0]
        return _RaySamples(
            ray_indices=ray_indices.index_select(0, kept),
            distances=distances.index_select(0, kept),
            points=points.index_select(0, kept),
        )

    def _weights(self, samples: _RaySamples, densities: Float[Tensor, " S"], ray_count: int) -> Float[Tensor, " S"]:
        """Each sample's transmittance times its alpha."""
        ray_indices = samples.ray_indices
        # nerfacc's packed form needs its CUDA extension, which does not compile with today's torch. Its dense form is
        # plain torch. That takes a table, here with a row for each ray that has samples.
        sample_indices = torch.arange(len(ray_indices), device=ray_indices.device)
        columns = sample_indices - _first_sample_of_ray(ray_indices, ray_count)
        rows = (columns == 0).cumsum(0) - 1
        height = int(rows[-1]) + 1 if len(rows) else 1
        width = int(columns.max()) + 1 if len(columns) else 1
        table_indices = rows * width + columns
        table = densities.new_zeros(height * width).index_copy(0, table_indices, densities).view(-1, width)
        start = table.new_zeros(())  # only an interval's length matters, and all are one step long
        weights, _, _ = nerfacc.render_weight_from_density(start, start + self.step, table)
        return weights.flatten().index_select(0, table_indices)


def _first_sample_of_ray(ray_indices: Int[Tensor, " S"], ray_count: int) -> Int[Tensor, " S"]:
    """For each sample, the index of the first sample on the same ray."""
    counts = ray_indices.bincount(minlength=ray_count)
    return (counts.cumsum(0) - counts).index_select(0, ray_indices)
