"""The part of a page that depends on the kind of scene."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from nerfstudio_relight.files.packing import LOSSLESS, pack_tensors


class Rounded(NamedTuple):
    """A tensor, and the step to which the page's copy of it is rounded."""

    values: Tensor
    step: float = LOSSLESS


@dataclass(frozen=True, kw_only=True)
class PageModel:
    """A scene in the form that its renderer in the page takes."""

    renderer: str
    """Its name in app/display.js."""
    settings: dict[str, float]
    components: tuple[str, ...]
    gain: float
    """What the renderer multiplies each light by."""
    blocks: list[bytes]
    """Packed tensors, which the page unpacks as it opens."""
    tiles: dict[str, bytes] = field(default_factory=dict)
    """Packed tensors, by name, which it unpacks when they come into view."""


def packed(tables: Mapping[str, Rounded]) -> bytes:
    """The block that app/data/unpack.js reads. The last axis of each tensor gives its columns."""
    arrays = {name: table.values.cpu().numpy() for name, table in tables.items()}
    steps = {name: [table.step] * table.values.shape[-1] for name, table in tables.items()}
    return pack_tensors(arrays, steps)
