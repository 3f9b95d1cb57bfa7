"""A NeRF-SH field in its box, drawn by marching rays through the cells that are occupied."""

from collections.abc import Mapping
from typing import Any

import nerfacc
import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.ops.grid import march
from nerfstudio_relight.ops.sh import MAX_KERNEL_DEGREE, sh_basis
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.plenoctree.base import BakedScene
from nerfstudio_relight.scenes.plenoctree.fields import FIELDS
from nerfstudio_relight.scenes.scene import checked_tensors

_STEP = 0.7  # in cells
_FAINTEST_ALPHA, _FAINTEST_WEIGHT, _EARLY_STOP = 1e-3, 1e-3, 2e-3
POINTS_AT_ONCE = 2**17
_RAYS_AT_ONCE = 8192


class FieldScene(BakedScene):
    """`box` is two corners, and `occupied` has one cell between each eight vertices of a grid field."""

    kind = "nerf-sh"

    def __init__(self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, field: str, degree: int) -> None:
        self.parameters, self.capture_info, self.degree, self._field_name = (
            dict(parameters),
            capture_info,
            degree,
            field,
        )
        self.field, self.box, self.occupied = FIELDS[field](parameters), parameters["box"], parameters["occupied"]
        self.step = _STEP * float(((self.box[1] - self.box[0]) / self.box.new_tensor(self.occupied.shape)).mean())

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]) -> "FieldScene":
        field, degree, occupied = options["field"], options["degree"], tensors["occupied"]
        if (
            degree not in range(MAX_KERNEL_DEGREE + 1)
            or occupied.dim() != 3
            or occupied.dtype != torch.uint8
            or not occupied.numel()
        ):
            raise ValueError("its SH degree or its occupancy grid is out of range")
        checked = checked_tensors(
            tensors, FIELDS[field].shapes(int(degree), tuple(side + 1 for side in occupied.shape)) | {"box": (2, 3)}
        )
        if (checked["box"][1] <= checked["box"][0]).any():
            raise ValueError("its box is empty")
        return cls(checked | {"occupied": occupied}, capture_info, field, int(degree))

    def stored_options(self) -> dict[str, Any]:
        return {"field": self._field_name, "degree": self.degree}

    def density(self, points: Float[Tensor, "N 3"]) -> Float[Tensor, " N"]:
        """For each unit of world length, at points in the box's unit cube."""
        parts = [points] if torch.is_grad_enabled() else points.split(POINTS_AT_ONCE)
        return torch.cat([self.field.density(part) for part in parts]) / self.capture_info.radius

    def along(self, origins: Tensor, directions: Tensor, degree: int) -> Tensor:
        return torch.cat(
            [
                self.traced(*rays, degree, False)[:, :5]
                for rays in zip(origins.split(_RAYS_AT_ONCE), directions.split(_RAYS_AT_ONCE))
            ]
        )

    def traced(self, origins: Tensor, directions: Tensor, degree: int, jitter: bool) -> Float[Tensor, "R 6"]:
        """`along` and then the weighted sum of squared distances, differentiable in the field."""
        rays, depths, points = self._samples(origins, directions, jitter)
        weights = self._weights(rays, depths, self.density(points), len(origins))
        # Colour costs the most, so it is left out where it could not be seen.
        seen = (weights > _FAINTEST_WEIGHT).nonzero()[:, 0]
        basis = sh_basis(directions, min(degree, self.degree)).index_select(0, rays[seen])
        coefficients = self.field.coefficients(points.index_select(0, seen))
        used = coefficients if degree >= self.degree else coefficients[..., : basis.shape[1]]
        colours = (used * basis[:, None]).sum(-1).sigmoid()
        rgb = nerfacc.accumulate_along_rays(weights.index_select(0, seen), colours, rays[seen], len(origins))
        rest = nerfacc.accumulate_along_rays(
            weights, torch.stack([torch.ones_like(depths), depths, depths * depths], -1), rays, len(origins)
        )
        return torch.cat([rgb, rest], -1)

    @torch.no_grad()
    def _samples(self, origins: Tensor, directions: Tensor, jitter: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Those that are neither empty nor hidden: their rays, depths and places in the unit cube."""
        rays, depths = march(self.occupied, self.box, origins, directions, self.step, jitter)
        lines = (
            torch.cat([origins - self.box[0], directions], -1) / (self.box[1] - self.box[0]).repeat(2)
        ).index_select(0, rays)
        points = torch.addcmul(lines[:, :3], lines[:, 3:], depths[:, None])
        thickness = self.density(points) * self.step
        before = thickness.double().cumsum(0) - thickness
        before = before - before.index_select(0, _first_of_ray(rays, len(origins)))
        kept = ((thickness > _FAINTEST_ALPHA) & (before < -torch.tensor(_EARLY_STOP).log())).nonzero()[:, 0]
        return rays.index_select(0, kept), depths.index_select(0, kept), points.index_select(0, kept)

    def _weights(self, rays: Tensor, depths: Tensor, densities: Tensor, count: int) -> Tensor:
        if densities.is_cuda:
            return nerfacc.render_weight_from_density(
                depths, depths + self.step, densities, ray_indices=rays, n_rays=count
            )[0]
        # Only nerfacc's dense form runs on a CPU: a row for each ray that has samples.
        columns = torch.arange(len(rays), device=rays.device) - _first_of_ray(rays, count)
        rows, width = (columns == 0).cumsum(0) - 1, int(columns.max()) + 1 if len(rays) else 1
        places = rows * width + columns
        table = (
            densities.new_zeros((int(rows[-1]) + 1 if len(rays) else 1) * width)
            .index_copy(0, places, densities)
            .view(-1, width)
        )
        starts = table.new_zeros(())
        return (
            nerfacc.render_weight_from_density(starts, starts + self.step, table)[0].flatten().index_select(0, places)
        )


def _first_of_ray(rays: Tensor, count: int) -> Tensor:
    counts = rays.bincount(minlength=count)
    return (counts.cumsum(0) - counts).index_select(0, rays)
