"""The ways in which the flat viewer shows a surface."""

import math
from typing import Annotated, Literal

import torch
from jaxtyping import Float
from pydantic import BaseModel, ConfigDict, Field
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.export.flat_pictures import height_as_grey, height_range
from nerfstudio_relight.ops.image import to_srgb
from nerfstudio_relight.scenes.display import displayed
from nerfstudio_relight.scenes.flat import FlatView
from nerfstudio_relight.scenes.relief.windows import Window

_MAX_SIDE = 8192  # in pixels
_PLASTER = 0.6  # the albedo of a surface whose colour is removed


class Request(BaseModel):
    """One picture that the page asks for."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    left: Annotated[float, Field(ge=-1e6, le=1e6)]
    top: Annotated[float, Field(ge=-1e6, le=1e6)]
    zoom: Annotated[float, Field(ge=1e-4, le=1)]
    """The page itself enlarges pixels beyond 1."""
    width: Annotated[int, Field(ge=1, le=_MAX_SIDE)]
    height: Annotated[int, Field(ge=1, le=_MAX_SIDE)]
    mode: Literal["relit", "enhanced", "uncoloured", "normal", "albedo", "height"] = "relit"
    light_x: Annotated[float, Field(ge=-1, le=1)] = 0
    light_y: Annotated[float, Field(ge=-1, le=1)] = 0
    """With `light_x`, the lamp's place on the disc: its unit direction, seen from the camera."""
    exposure: Annotated[float, Field(ge=-10, le=10)] = 0
    """In stops."""
    colour: Annotated[float, Field(ge=0, le=1)] = 0.4
    shine: Annotated[float, Field(ge=0, le=2)] = 0.7
    sharpness: Annotated[float, Field(ge=1, le=1000)] = 60
    """For "enhanced": the share of the relit picture that is kept, and the added highlight's peak and exponent."""
    lossless: bool = False

    def direction(self) -> tuple[float, float, float]:
        """Towards the lamp, in the picture's axes. A place outside the disc is on the horizon."""
        length = max(1, math.hypot(self.light_x, self.light_y))
        x = self.light_x / length
        y = self.light_y / length
        return x, y, math.sqrt(max(0, 1 - x * x - y * y))


class Painter:
    """Draws what the page asks for."""

    def __init__(self, flat: FlatView) -> None:
        self._flat = flat

    def draw(self, request: Request) -> Float[Tensor, "H W 3"]:
        """Display values from 0 to 1, over black."""
        window = Window(request.left, request.top, request.zoom, request.width, request.height)
        if request.mode in ("normal", "albedo", "height"):
            return self._map(window, request.mode)
        lamp = self._flat.lamp(request.direction())
        if request.mode == "relit":
            outputs = self._flat.render(window, [lamp])
            return to_srgb(outputs["linear"] * 2**request.exposure) if request.exposure else outputs["rgb"]

        outputs = self._flat.render(window, [lamp], ["normal", "shadow"])
        normals = outputs["normal"]
        to_lamp = normals.new_tensor(lamp.direction)
        visible = outputs["shadow"][..., 0]
        # Both are premultiplied by coverage, so the normal is divided by it.
        per_coverage = 1 / outputs["accumulation"][..., 0].clamp(min=1e-6)
        if request.mode == "uncoloured":
            grey = (normals @ to_lamp).clamp_(min=0) * per_coverage * visible * (_PLASTER * 2**request.exposure)
            return to_srgb(grey[..., None]).expand(-1, -1, 3)

        # Specular enhancement (Malzbender et al., 2001): a Blinn-Phong highlight on the measured normals.
        halfway = normalize(to_lamp + normals.new_tensor(self._flat.lamp((0, 0, 1)).direction), dim=0)
        # Under e^-20 the highlight is black anyway, and smaller numbers are slow to compute with.
        cosines = (normals @ halfway * per_coverage).clamp_(math.exp(-20 / request.sharpness), 1)
        highlight = cosines.log_().mul_(request.sharpness).exp_().mul_(visible).mul_(request.shine)
        return to_srgb(
            torch.add(highlight[..., None], outputs["linear"], alpha=request.colour).mul_(2**request.exposure)
        )

    def _map(self, window: Window, name: str) -> Float[Tensor, "H W 3"]:
        outputs = self._flat.render(window, [], [name])
        values = outputs[name]
        coverage = outputs["accumulation"]
        if name == "height":
            # The greys span what is in view, so that zooming in shows finer relief.
            lowest, highest = height_range([(values, coverage)], least_span=self._flat.pixel_size)
            return height_as_grey(values, coverage, lowest, highest).expand(-1, -1, 3)
        return displayed(name, self._flat.in_picture_axes(values) if name == "normal" else values, coverage)
