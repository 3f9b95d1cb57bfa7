"""EXIF's eight orientations, each of which says how to turn or mirror the stored pixels to make them upright."""

import numpy as np

AS_STORED = 1
# For each orientation: whether the pixels are mirrored left to right, and the anticlockwise quarter turns after that.
_TO_UPRIGHT = {
    1: (False, 0),
    2: (True, 0),
    3: (False, 2),
    4: (True, 2),
    5: (True, 1),
    6: (False, 3),
    7: (True, 3),
    8: (False, 1),
}
_INVERSES = {6: 8, 8: 6}  # each of the others undoes itself


def valid_orientation(tag: object) -> int:
    """A file's orientation tag. Some cameras write 0, and viewers take that for 1."""
    return int(tag) if isinstance(tag, int) and tag in _TO_UPRIGHT else AS_STORED


def oriented(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """A view of stored pixels, [H, W, ...], as a viewer shows them."""
    mirrored, quarter_turns = _TO_UPRIGHT[orientation]
    return np.rot90(pixels[:, ::-1] if mirrored else pixels, quarter_turns)


def unoriented(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The inverse of `oriented`."""
    return oriented(pixels, _INVERSES.get(orientation, orientation))


def oriented_size(size: tuple[int, int], orientation: int) -> tuple[int, int]:
    """The width and height of stored pixels after `oriented`."""
    _, quarter_turns = _TO_UPRIGHT[orientation]
    return size[::-1] if quarter_turns % 2 else size
