"""What `ns-train --quality` changes. Each method multiplies its own defaults by these factors."""

from typing import Literal, NamedTuple

Quality = Literal["draft", "standard", "high"]


class QualityFactors(NamedTuple):
    """Factors on the defaults of the standard quality. None applies to a number that the user gave."""

    image_side: float
    """On the limit of the training images' longest side."""
    splats: float
    splat_steps: float
    grid_resolution: float
    """On the limits of a field's cells along a side. Memory grows with its cube."""
    octree_resolution: float
    """On the limit of an octree's voxels along a side. It is a power of two."""
    field_steps: float
    """Apart from `splat_steps`, because a batch of rays costs the same at any image size."""


QUALITY_FACTORS: dict[Quality, QualityFactors] = {
    "draft": QualityFactors(
        image_side=0.5, splats=0.5, splat_steps=0.3, grid_resolution=0.6, octree_resolution=0.5, field_steps=0.4
    ),
    "standard": QualityFactors(
        image_side=1, splats=1, splat_steps=1, grid_resolution=1, octree_resolution=1, field_steps=1
    ),
    "high": QualityFactors(
        image_side=2, splats=1.5, splat_steps=1.5, grid_resolution=1.5, octree_resolution=2, field_steps=3
    ),
}
