"""The last stage: every pixel's normal, albedo, material and codes, a tile at a time, and then its height."""

import dataclasses
import itertools
import math

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, interpolate

from nerfstudio_relight.geometry.photometric_stereo import integrate_slopes, slopes_of
from nerfstudio_relight.methods.relief.appearance import Appearance, Surface, known_values, residuals_of
from nerfstudio_relight.methods.relief.codes import Codebook
from nerfstudio_relight.methods.relief.photographs import Stack
from nerfstudio_relight.methods.relief.shape import casters, horizon_towards
from nerfstudio_relight.ops.relief import bytes_of, occlusion_of
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.relief.planes import FULL_SCALE, Planes
from nerfstudio_relight.scenes.relief.scene import ReliefScene

_CODEBOOK_PIXELS = 50_000
_MOST_ALBEDO = 6e4  # float16's range
_DETAIL_TILE = 240  # in cells
_DETAIL_MARGIN = 8


class Shadows:
    """The horizons of a height field towards each training light.

    Args:
        heights: In cells. [h, w]
        is_covered: Which cells are on the object. [h, w]
        directions: Unit vectors. [L, 3]
        cell: A cell's side, in pixels.
        width: The picture's, in pixels.
    """

    def __init__(self, heights: Tensor, is_covered: Tensor, directions: Tensor, cell: int, width: int) -> None:
        self.heights = heights
        self.casters = casters(heights, is_covered)
        self.cell = cell
        self._width = width
        self._directions = directions
        self._slopes = heights.new_empty(len(directions), *heights.shape)
        for slopes, direction in zip(self._slopes, directions):
            slopes.copy_(horizon_towards(self.casters, direction).slopes)

    def occlusion(self, indices: Int[Tensor, " P"]) -> Float[Tensor, "L P"]:
        """`occlusion_of` under each light, at pixels of the flattened picture."""
        rows, columns = self.heights.shape
        x = (indices % self._width + 0.5) * (2 / self.cell / columns) - 1
        y = (indices // self._width + 0.5) * (2 / self.cell / rows) - 1
        points = torch.stack([x, y], -1)[None, None]
        slopes = grid_sample(self._slopes[None], points, padding_mode="border", align_corners=False)[0, :, 0]
        return occlusion_of(slopes, self._directions.T[..., None])


class Solver:
    """Fills a scene's planes from a stack. The codebook is fitted to `values` [3, L, P] at the pixels `indices`."""

    @torch.no_grad()
    def __init__(self, appearance: Appearance, shadows: Shadows, stack: Stack, indices: Tensor, values: Tensor) -> None:
        self._appearance = appearance
        self._shadows = shadows
        self._stack = stack
        _, residuals = self._explain(indices[:_CODEBOOK_PIXELS], values[..., :_CODEBOOK_PIXELS])
        self._codebook = Codebook.fit(appearance, residuals)
        self._planes = Planes.empty(*stack.shape, stack.device)
        self._planes.coverage[0] = stack.coverage
        self._solved_rows = 0

    def _explain(self, indices: Tensor, values: Tensor) -> tuple[Surface, Float[Tensor, "3 L P"]]:
        """The surface, with its materials rounded as they are stored, and what that surface misses."""
        values, known = known_values(values)
        occlusion = self._shadows.occlusion(indices)
        surface = self._appearance.encode(values, occlusion, known)
        surface = surface._replace(materials=(127 * surface.materials).round() / 127)
        base, _ = self._appearance.shade(surface, occlusion)
        return surface, residuals_of(values, surface, base, known)

    @torch.no_grad()
    def solve(self, share: float) -> None:
        """Goes on until this share of the rows is solved."""
        rows = range(self._solved_rows, math.ceil(share * self._stack.shape[0]))
        flat = self._planes.map(lambda plane: plane.flatten(1))
        for place, values in self._stack.tiles(rows):
            indices = torch.arange(place.start, place.stop, device=values.device)
            surface, residuals = self._explain(indices, values)
            levels = torch.cat([127 * surface.materials[:, 0], self._codebook.levels(residuals)])
            is_covered = flat.coverage[:, place] > 0
            flat.normals[:, place] = (FULL_SCALE * surface.normals[:2, 0]).round() * is_covered
            flat.albedo[:, place] = surface.albedo[:, 0].clamp(max=_MOST_ALBEDO) * is_covered
            flat.materials[:, place] = bytes_of(levels * is_covered)
        self._solved_rows = max(rows.stop, self._solved_rows)

    @torch.no_grad()
    def scene(self, capture_info: CaptureInfo, slope_trust: Float[Tensor, "h w"] | None = None) -> ReliefScene:
        """Solves what remains. `slope_trust` is `ShapeFit`'s, which cells of several pixels need."""
        self.solve(1.0)
        height, width = self._stack.shape
        cell = self._shadows.cell
        cell_heights = self._shadows.casters * cell  # in pixels
        heights = cell_heights.clone() if slope_trust is None or cell == 1 else self._detailed_heights(slope_trust)
        greatest = max(float(heights.max()), -float(heights.min()), float(cell_heights.abs().max()), 1.0)
        self._planes.heights[0] = heights.mul_(FULL_SCALE / greatest).round_()

        parameters = self._planes._asdict() | self._appearance.shared_tensors() | {"basis": self._codebook.basis}
        parameters["cell_heights"] = (cell_heights * (FULL_SCALE / greatest)).round().to(torch.int16)
        view = capture_info.home_view()
        zoom_x = width / view.width
        zoom_y = height / view.height
        view = dataclasses.replace(
            view, fx=view.fx * zoom_x, fy=view.fy * zoom_y, cx=width / 2, cy=height / 2, width=width, height=height
        )
        capture_info = dataclasses.replace(capture_info, views=(view.numbers(),))
        return ReliefScene(parameters, capture_info, cell=cell, height_scale=2 * greatest / math.hypot(width, height))

    def _detailed_heights(self, slope_trust: Float[Tensor, "h w"]) -> Float[Tensor, "H W"]:
        """In pixels: the height field, and what the pixels' own normals add to it that is finer than a cell."""
        cell = self._shadows.cell
        heights = slope_trust.new_empty(self._stack.shape)
        for corner in itertools.product(*(range(0, side, _DETAIL_TILE) for side in slope_trust.shape)):
            cells = tuple(slice(max(at - _DETAIL_MARGIN, 0), at + _DETAIL_TILE + _DETAIL_MARGIN) for at in corner)
            normals = self._planes.crop(*(slice(cell * span.start, cell * span.stop) for span in cells)).unit_normals()
            rows, columns = normals.shape[1:]
            slopes = slopes_of(normals) * _enlarged(slope_trust[cells], cell)[:rows, :columns]
            fine = integrate_slopes(*slopes.cpu().numpy()).to(heights.device)
            fine_by_cell = avg_pool2d(fine[None], cell, ceil_mode=True)[0]
            tile = fine + _enlarged(cell * self._shadows.heights[cells] - fine_by_cell, cell)[:rows, :columns]

            top, left = (cell * (at - span.start) for at, span in zip(corner, cells))
            inner = heights[tuple(slice(cell * at, cell * (at + _DETAIL_TILE)) for at in corner)]
            inner.copy_(tile[top : top + inner.shape[0], left : left + inner.shape[1]])
        return heights


def _enlarged(grid: Float[Tensor, "h w"], factor: int) -> Float[Tensor, "H W"]:
    return interpolate(grid[None, None], scale_factor=factor, mode="bilinear")[0, 0]
