"""The scene that `ns-train bigs` makes of a single view. docs/single-view.md describes the model."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.coverage import Coverage
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, world_patches
from nerfstudio_relight.lighting.lights import SpotLight, light_table
from nerfstudio_relight.ops.horizon import MAX_CELLS, horizon_slopes_in
from nerfstudio_relight.ops.image import from_srgb, to_srgb
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.ops.relief import CODES, DECODER_SIZE, RESIDUALS, shade_relief
from nerfstudio_relight.scenes.bigs.base import mean_of_lights
from nerfstudio_relight.scenes.cache import LastValueCache
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.relief.planes import FULL_SCALE, Planes
from nerfstudio_relight.scenes.relief.rays import intersect_heights
from nerfstudio_relight.scenes.relief.response import CALIBRATION_SHAPE, lobes_for, response_rows
from nerfstudio_relight.scenes.relief.windows import Axis, Window, mip_level
from nerfstudio_relight.scenes.scene import Scene, checked_lights, checked_tensors

_PIXELS_AT_ONCE = 2_500_000  # of a picture; a 1080p one is drawn in one piece
_RESPONSES_A_SIDE = 64  # under a point light, whose direction varies over the surface
_MOST_OWN_LIGHTS = 48
_SAME_POSE = 1e-5


class _Lamp(NamedTuple):
    """One light, scaled for `shade_relief` but still in the world frame."""

    table: LightTable
    beam: Callable[[Tensor], Tensor] | None = None
    """A spot light's share at world points."""


class _Pixels(NamedTuple):
    """N of the scene's pixels, decoded for shading. `positions` are in the units of `shade_relief`."""

    positions: Float[Tensor, "3 N"]
    normals: Float[Tensor, "3 N"]
    albedo: Float[Tensor, "3 N"]
    materials: Tensor
    coverage: Float[Tensor, "N 1"]
    uncovered: Tensor
    """The indices of those with no coverage."""
    cells: tuple[slice, slice]
    """The rows and columns of the height field in which they lie."""


class ReliefScene(Scene):
    """A surface seen from one distant camera, with every pixel of the photographs.

    The world has the camera's axes, and the picture's corners are at distance 1 from the origin in the plane z = 0.

    Args:
        parameters: The fields of `Planes`, and the tensors that docs/formats.md lists.
        capture_info: Its first view is the capture's camera, at the size of the planes.
        cell: The side, in pixels, of a cell of the height field that casts the shadows.
        height_scale: The world z of a stored height of `FULL_SCALE`.
    """

    kind = "bigs"
    format_version = 3
    components = ("albedo", "normal", "height", "shadow", "diffuse", "specular")

    def __init__(
        self, parameters: Mapping[str, Tensor], capture_info: CaptureInfo, *, cell: int, height_scale: float
    ) -> None:
        if not capture_info.lights:
            raise ValueError("it lists no training lights")
        if type(cell) is not int or cell < 1 or not 0 < height_scale < 1e6:
            raise ValueError("its cell or its height_scale is out of range")
        self.capture_info = capture_info
        self.cell = cell
        self.height_scale = height_scale
        self.planes = Planes(*(parameters[name] for name in Planes._fields))
        self.planes.check()
        _, height, width = self.planes.coverage.shape
        self.size = (width, height)
        """In pixels."""
        self._home = capture_info.home_view()
        if self.size != (self._home.width, self._home.height):
            raise ValueError(f"its pixels, {width} x {height}, are not those of its camera")
        self.pixel_size = 2 / math.hypot(width, height)
        """In world units."""

        shapes = {
            "calibration": CALIBRATION_SHAPE,
            "widths": (3,),
            "length_scales": (2,),
            "basis": (len(capture_info.lights), CODES, RESIDUALS),
            "decoder": (DECODER_SIZE,),
        }
        self.parameters = self.planes._asdict() | checked_tensors(parameters, shapes)
        if min(self.parameters["widths"].min(), self.parameters["length_scales"].min()) < 1e-6:
            raise ValueError("its widths and length_scales are not all positive")
        if cell > 1:
            self.parameters["cell_heights"] = parameters["cell_heights"]
        stored_heights = self.parameters.get("cell_heights", self.planes.heights[0])
        grid_shape = (math.ceil(height / cell), math.ceil(width / cell))
        if stored_heights.shape != grid_shape or stored_heights.dtype != torch.int16:
            raise ValueError(f"expected cell_heights as torch.int16 {list(grid_shape)}")
        if min(grid_shape) < 2 or math.prod(grid_shape) > MAX_CELLS:
            raise ValueError("its height field has too few cells or too many")

        self._cell_size = cell * self.pixel_size
        self._cells_per_stored_height = height_scale / FULL_SCALE / self._cell_size
        self.cell_heights = stored_heights * self._cells_per_stored_height
        """The height field that casts the shadows, in cells. [H, W]"""
        first_cell = [(cell - width) / 2 * self.pixel_size, (height - cell) / 2 * self.pixel_size, 0]
        self._grid_origin = self.cell_heights.new_tensor(first_cell)
        self._mip_levels = {0: self.planes}
        self._pixel_cache: LastValueCache[_Pixels] = LastValueCache()
        self._outline_cache: LastValueCache[dict[str, Tensor]] = LastValueCache()
        self._hit_cache: LastValueCache[tuple[_Pixels, Tensor]] = LastValueCache()
        self._coverage = Coverage(self.training_directions())

    @classmethod
    def restore(
        cls, tensors: Mapping[str, Tensor], capture_info: CaptureInfo, options: dict[str, Any]
    ) -> "ReliefScene":
        return cls(tensors, capture_info, cell=options["cell"], height_scale=options["height_scale"])

    def stored_options(self) -> dict[str, Any]:
        return {"cell": self.cell, "height_scale": self.height_scale}

    def training_lights(self) -> LightTable:
        """The capture's lights in its own units, on the scene's device."""
        return LightTable(self.cell_heights.new_tensor(self.capture_info.lights))

    def training_directions(self) -> Float[Tensor, "L 3"]:
        """The unit world direction of each training light."""
        return self.training_lights().vector

    def lit_share(self, directions: Float[Tensor, "D 3"]) -> Float[Tensor, " D"]:
        """How much of a light from each unit direction counts. It fades out where the capture had none."""
        return self._coverage.weights(directions.to(self.device)).to(directions.device)

    def whole(self) -> Window:
        """The window of all the pixels, each at its own size."""
        return Window(0, 0, 1, *self.size)

    def cropped(self, contains: Callable[[Tensor], Bool[Tensor, "..."]]) -> "ReliefScene":
        """A copy that shows only the pixels at whose world points [N, 3] `contains` holds. The rest cast shadows."""
        width, height = self.size
        coverage = self.planes.coverage.clone()
        step = max(_PIXELS_AT_ONCE // width, 1)
        for top in range(0, height, step):
            rows = slice(top, min(top + step, height))
            points = self._world_points(self._rectangle(0, rows, slice(0, width)))
            coverage[0, rows] *= contains(points).view(-1, width)
        return self.restore(self.parameters | {"coverage": coverage}, self.capture_info, self.stored_options())

    # Drawing.

    def render_window(
        self,
        window: Window,
        lights: Iterable[Light] | None = None,
        *,
        background: Sequence[float] = (0.0, 0.0, 0.0),
        components: Sequence[str] = (),
    ) -> dict[str, Tensor]:
        """As `render`, for a part of the capture's own view. Much enlarged pixels show as squares."""
        backdrop = self._checked_backdrop(background, components)
        columns = Axis(window.left, 1 / window.zoom, window.width, self.size[0])
        rows = Axis(window.top, 1 / window.zoom, window.height, self.size[1])
        with torch.no_grad():
            lamps = self._lamps(checked_lights(lights))
            return _with_rgb(self._draw_flat(columns, rows, lamps, components, smooth=False), backdrop)

    def _draw(
        self, view: View, lights: tuple[Light, ...] | None, backdrop: Tensor, components: Sequence[str]
    ) -> dict[str, Tensor]:
        home = self._home
        lamps = self._lamps(lights)
        if (view.camera_to_world.cpu() - home.camera_to_world).abs().max() > _SAME_POSE:
            return _with_rgb(self._draw_in_space(view, lamps, components), backdrop)
        columns = Axis(home.cx - view.cx * home.fx / view.fx, home.fx / view.fx, view.width, home.width)
        rows = Axis(home.cy - view.cy * home.fy / view.fy, home.fy / view.fy, view.height, home.height)
        return _with_rgb(self._draw_flat(columns, rows, lamps, components, smooth=True), backdrop)

    def _draw_flat(
        self, columns: Axis, rows: Axis, lamps: list[_Lamp], components: Sequence[str], smooth: bool
    ) -> dict[str, Tensor]:
        """From the capture's own camera, in strips that bound the memory."""
        level = mip_level(columns, rows)
        columns = columns.coarser(level)
        rows = rows.coarser(level)
        step = max(_PIXELS_AT_ONCE // columns.length, 1)
        if step >= rows.length:
            return self._draw_strip(level, columns, rows, lamps, components, smooth)
        outputs: dict[str, Tensor] = {}
        for top in range(0, rows.length, step):
            for name, strip in self._draw_strip(
                level, columns, rows.part(top, step), lamps, components, smooth
            ).items():
                if name not in outputs:
                    outputs[name] = strip.new_empty(rows.length, *strip.shape[1:])
                outputs[name][top : top + step] = strip
        return outputs

    def _draw_strip(
        self, level: int, columns: Axis, rows: Axis, lamps: list[_Lamp], components: Sequence[str], smooth: bool
    ) -> dict[str, Tensor]:
        row_span = rows.span()
        column_span = columns.span()
        key = (level, row_span.start, row_span.stop, column_span.start, column_span.stop)
        pixels = self._pixel_cache.get(key, lambda: self._rectangle(level, row_span, column_span))

        def in_picture(values: Float[Tensor, "N C"]) -> Tensor:
            image = values.reshape(row_span.stop - row_span.start, -1, values.shape[-1])
            return rows.resample(columns.resample(image, 1, smooth), 0, smooth)

        def outline() -> dict[str, Tensor]:
            coverage = in_picture(pixels.coverage)
            depth = (float(self._home.eye[2]) - pixels.positions[2, :, None] * self._cell_size) * pixels.coverage
            return {"accumulation": coverage, "depth": in_picture(depth) / coverage.clamp(min=1e-10)}

        shaded = {name: in_picture(values) for name, values in self._shaded(pixels, lamps, components).items()}
        cached = self._outline_cache.get((level, columns, rows, smooth), outline)
        return shaded | {name: image.clone() for name, image in cached.items()}

    def _draw_in_space(self, view: View, lamps: list[_Lamp], components: Sequence[str]) -> dict[str, Tensor]:
        """From any camera: each ray shows the pixel at which it meets the height field."""
        pixels, depth = self._hit_cache.get(view.numbers(), lambda: self._pixels_seen(view))
        outputs = self._shaded(pixels, lamps, components)
        outputs |= {"accumulation": pixels.coverage.clone(), "depth": depth.clone()}
        return {name: values.reshape(view.height, view.width, -1) for name, values in outputs.items()}

    # Which pixels are in view.

    def _mip(self, level: int) -> Planes:
        if level not in self._mip_levels:
            self._mip_levels[level] = self._mip(level - 1).halved()
        return self._mip_levels[level]

    def _rectangle(self, level: int, rows: slice, columns: slice) -> _Pixels:
        row_numbers = torch.arange(rows.start, rows.stop, device=self.device)
        column_numbers = torch.arange(columns.start, columns.stop, device=self.device)
        return self._decoded(self._mip(level).crop(rows, columns), level, row_numbers[:, None], column_numbers)

    def _pixels_seen(self, view: View) -> tuple[_Pixels, Float[Tensor, "N 1"]]:
        """The pixel that each ray meets, and its depth. A ray that meets none gets one with no coverage."""
        rays = view.rays().view(-1, 3)
        eye = (view.eye - self._grid_origin) / self._cell_size
        distances, hits = intersect_heights(self.cell_heights, eye, rays)
        x, y, _ = (eye + rays * distances[:, None]).nan_to_num().T

        footprint = float(view.eye.norm()) / view.fx / self.pixel_size
        level = mip_level(*(Axis(0, max(footprint, 1), 1, side) for side in self.size))
        planes = self._mip(level)
        _, height, width = planes.coverage.shape
        columns = ((0.5 + x) * (self.cell / 2**level)).clamp(0, width - 1).long()
        rows = ((0.5 - y) * (self.cell / 2**level)).clamp(0, height - 1).long()
        indices = rows * width + columns
        seen = planes.map(lambda plane: plane.flatten(1).gather(1, indices.expand(len(plane), -1)))
        pixels = self._decoded(seen._replace(coverage=seen.coverage * hits), level, rows, columns)
        depth = (distances * self._cell_size * (rays @ -view.back))[:, None]
        return pixels, depth.where(pixels.coverage > 0, 0)

    def _decoded(self, planes: Planes, level: int, rows: Tensor, columns: Tensor) -> _Pixels:
        """Stored pixels, whose rows and columns on a mip level broadcast to their shape."""
        cells_per_pixel = 2**level / self.cell
        positions = self.cell_heights.new_empty(3, *planes.coverage.shape[1:])
        positions[0] = (columns + 0.5) * cells_per_pixel - 0.5
        positions[1] = 0.5 - (rows + 0.5) * cells_per_pixel
        positions[2].copy_(planes.heights[0]).mul_(self._cells_per_stored_height)
        coverage = planes.coverage.flatten()
        return _Pixels(
            positions=positions.flatten(1),
            normals=planes.unit_normals().flatten(1),
            albedo=planes.albedo.float().contiguous().flatten(1),
            materials=planes.materials.contiguous().flatten(1),
            coverage=coverage[:, None].float().div_(255),
            uncovered=(coverage == 0).nonzero()[:, 0],
            cells=(_cells_of(rows, cells_per_pixel), _cells_of(columns, cells_per_pixel)),
        )

    def _world_points(self, pixels: _Pixels) -> Float[Tensor, "N 3"]:
        return pixels.positions.T * self._cell_size + self._grid_origin

    # Shading.

    def _lamps(self, lights: tuple[Light, ...] | None) -> list[_Lamp]:
        """The lights one by one, with the capture's gain, and faded where the capture had no light."""
        lamps: list[_Lamp] = []
        if lights is None:
            centre = torch.zeros_like(self._grid_origin)
            lamps += map(_Lamp, mean_of_lights(self.training_lights(), centre, _MOST_OWN_LIGHTS))
        for light in lights or ():
            if isinstance(light, EnvironmentLight):
                patches = world_patches(light, self.device)
                irradiance = patches.irradiance * self.lit_share(patches.directions)[:, None]
                lamps += map(_Lamp, dataclasses.replace(patches, irradiance=irradiance).light_table())
            else:
                table = light_table([light]).to(self.device)
                directions, _ = table.seen_from(torch.zeros_like(self._grid_origin))
                beam = light.beam if isinstance(light, SpotLight) else None
                lamps.append(_Lamp(table.scaled(self.lit_share(directions)[:, None]), beam))
        gain = self.capture_info.gain / math.pi
        return [lamp._replace(table=lamp.table.scaled(gain)) for lamp in lamps if lamp.table.colour.any()]

    def _shaded(
        self, pixels: _Pixels, lamps: list[_Lamp], components: Sequence[str]
    ) -> dict[str, Float[Tensor, "N 3"]]:
        """`linear` and the components."""
        linear = None
        matte: Tensor | float = 0.0  # the irradiance on each pixel
        arrived: Tensor | float = 0.0  # and its sum over the channels, if the pixel faced every lamp
        offered: Tensor | float = 0.0  # and that with no shadows
        needs_irradiance = {"shadow", "diffuse", "specular"} & set(components)
        for lamp in lamps:
            radiance, visibility = self._shade_under(pixels, lamp.table)
            beam = 1.0 if lamp.beam is None else lamp.beam(self._world_points(pixels))[:, None]
            if lamp.beam is not None:
                radiance *= beam
            linear = radiance if linear is None else linear.add_(radiance)
            if needs_irradiance:
                seen_from = self._world_points(pixels) if lamp.table.is_point.any() else self._grid_origin
                directions, irradiance = lamp.table.seen_from(seen_from)
                share = visibility[:, None] * beam
                cosines = (pixels.normals * directions.T).sum(0).clamp(min=0)
                matte = matte + irradiance * (share * cosines[:, None])
                arrived = arrived + irradiance.sum(-1, keepdim=True) * share
                offered = offered + irradiance.sum(-1, keepdim=True)
        if linear is None:
            linear = torch.zeros_like(pixels.albedo).view(-1, 3)

        def diffuse() -> Tensor:
            return torch.minimum(pixels.albedo.T * matte, linear)

        makers = {
            "albedo": lambda: pixels.albedo.T.clone(memory_format=torch.contiguous_format),
            "normal": lambda: (pixels.normals.T * pixels.coverage).contiguous(),
            "height": lambda: (pixels.positions[2, :, None] * self._cell_size * pixels.coverage).repeat(1, 3),
            "shadow": lambda: (pixels.coverage * arrived / (offered + 1e-30)).repeat(1, 3),
            "diffuse": diffuse,
            "specular": lambda: linear - diffuse(),
        }
        outputs = {"linear": linear} | {name: makers[name]() for name in components}
        return {name: values.index_fill_(0, pixels.uncovered, 0) for name, values in outputs.items()}

    def _shade_under(self, pixels: _Pixels, light: LightTable) -> tuple[Float[Tensor, "N 3"], Float[Tensor, " N"]]:
        is_point = bool(light.is_point)
        if is_point:
            position = (light.vector - self._grid_origin) / self._cell_size
            light = LightTable.pack(position, light.is_point, light.colour / self._cell_size**2, light.spread)
        x, y, z = light.vector[0].tolist()
        horizon_slopes = horizon_slopes_in(self.cell_heights, *pixels.cells, (x, -y, z), is_point=is_point)
        directions = normalize(light.vector - self._response_points, dim=-1) if is_point else light.vector[None]
        responses = response_rows(directions.flatten(0, 1), self.parameters, self.training_directions())
        return shade_relief(
            pixels.positions,
            pixels.normals,
            pixels.albedo,
            pixels.materials,
            light,
            horizon_slopes,
            responses.unflatten(0, directions.shape[:2]),
            torch.stack(lobes_for(self.parameters["widths"], light.spread[0, 0])),
            self.parameters["decoder"],
        )

    @functools.cached_property
    def _response_points(self) -> Float[Tensor, "S S 3"]:
        """The centres of S x S equal parts of the height field, at its mean height, in the units of `shade_relief`."""
        height, width = self.cell_heights.shape
        shares = (torch.arange(_RESPONSES_A_SIDE, device=self.device) + 0.5) / _RESPONSES_A_SIDE
        x, y = torch.meshgrid(shares * width - 0.5, 0.5 - shares * height, indexing="xy")
        return torch.stack([x, y, self.cell_heights.mean().expand_as(x)], -1)


def _cells_of(pixel_numbers: Tensor, cells_per_pixel: float) -> slice:
    first, last = (int(number) for number in pixel_numbers.aminmax())
    return slice(math.floor(first * cells_per_pixel), math.ceil((last + 1) * cells_per_pixel))


def _with_rgb(outputs: dict[str, Tensor], backdrop: Float[Tensor, "3"]) -> dict[str, Tensor]:
    composite = outputs["linear"]
    if backdrop.any():
        composite = torch.addcmul(composite, 1 - outputs["accumulation"], from_srgb(backdrop))
    return outputs | {"rgb": to_srgb(composite)}
