"""A relief's pixels as they are stored, in one plane for each number, and at half the size for zooming out."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int16, UInt8
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.ops.relief import PIXEL_BYTES, bytes_of, levels_of

FULL_SCALE = 32767
"""The stored value of a normal's component of 1, and of the greatest height."""

_PIXELS_AT_ONCE = 2**17


class Planes(NamedTuple):
    """Pixels of any shape, after an axis of channels."""

    normals: Int16[Tensor, "2 *batch"]
    """x and y. z is not negative."""
    albedo: Float[Tensor, "3 *batch"]
    """float16, linear and premultiplied."""
    heights: Int16[Tensor, "1 *batch"]
    coverage: UInt8[Tensor, "1 *batch"]
    materials: UInt8[Tensor, "26 *batch"]
    """The materials and the codes, as `shade_relief` takes them."""

    @classmethod
    def empty(cls, height: int, width: int, device: torch.device | str) -> "Planes":
        """Planes of this size, whose values are still to be written."""
        return cls(*(torch.empty(count, height, width, dtype=dtype, device=device) for count, dtype in _LAYOUT))

    def check(self) -> None:
        """Raises ValueError unless these are images of one size, with the right channels and types."""
        size = self.coverage.shape[1:]
        if len(size) != 2 or 0 in size:
            raise ValueError(f"expected coverage of shape [1, H, W], got {list(self.coverage.shape)}")
        for name, plane, (count, dtype) in zip(self._fields, self, _LAYOUT):
            if plane.shape != (count, *size) or plane.dtype != dtype:
                raise ValueError(f"expected {name} as {dtype} {[count, *size]}, got {plane.dtype} {list(plane.shape)}")
        lowest, highest = self.albedo.aminmax()
        if not (lowest >= 0 and highest.isfinite()):
            raise ValueError("albedo holds negative, NaN or infinite values")

    def map(self, change: Callable[[Tensor], Tensor]) -> "Planes":
        """The planes with `change` applied to each."""
        return Planes(*map(change, self))

    def crop(self, rows: slice, columns: slice = slice(None)) -> "Planes":
        """Views of a rectangle."""
        return self.map(lambda plane: plane[:, rows, columns])

    def assign(self, other: "Planes") -> None:
        """Copies as many other pixels into these."""
        for plane, values in zip(self, other):
            plane.copy_(values.reshape(plane.shape))

    def unit_normals(self) -> Float[Tensor, "3 *batch"]:
        """The normals, decoded."""
        normals = torch.empty(3, *self.normals.shape[1:], device=self.normals.device)
        x, y = normals[:2].copy_(self.normals).mul_(1 / FULL_SCALE)
        normals[2] = (1 - x * x).addcmul_(y, y, value=-1).clamp_(min=0).sqrt_()
        return normals

    def halved(self) -> "Planes":
        """The means of squares of four pixels. An odd side is rounded up."""
        _, height, width = self.coverage.shape
        half = Planes.empty((height + 1) // 2, (width + 1) // 2, self.coverage.device)
        step = max(_PIXELS_AT_ONCE // width // 2, 1)
        for top in range(0, (height + 1) // 2, step):
            strip = self.crop(slice(2 * top, 2 * (top + step)))
            means = Planes(
                normals=_means(strip.normals).round(),
                albedo=_means(strip.albedo),
                heights=_means(strip.heights).round(),
                coverage=_means(strip.coverage).ceil(),
                materials=bytes_of(_means(levels_of(strip.materials))),
            )
            half.crop(slice(top, top + step)).assign(means)
        return half


_LAYOUT = ((2, torch.int16), (3, torch.float16), (1, torch.int16), (1, torch.uint8), (PIXEL_BYTES, torch.uint8))


def _means(planes: Tensor) -> Tensor:
    """Sums of strided views, which take a fraction of the time of torch's pooling."""
    planes = planes.float()
    _, height, width = planes.shape
    if height % 2 or width % 2:
        planes = pad(planes, (0, width % 2, 0, height % 2), mode="replicate")
    rows = planes[:, ::2] + planes[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]).div_(4)
