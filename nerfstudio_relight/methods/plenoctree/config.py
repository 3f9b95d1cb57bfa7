"""The options of NeRF-SH and of PlenOctrees."""

from dataclasses import dataclass
from typing import Literal

from nerfstudio_relight.methods.config import LazyModelConfig


@dataclass
class NerfShModelConfig(LazyModelConfig):
    """A radiance field whose colour is SH of the view direction."""

    kind = "nerf-sh"
    model = "plenoctree.model.PlenOctreeModel"

    field: Literal["grid", "mlp"] = "grid"
    """grid learns in minutes on a CPU. mlp is the paper's network, which needs a GPU and hours."""
    sh_degree: Literal[0, 1, 2, 3, 4] | None = None
    """The highest degree of the colours' spherical harmonics. By default 2; the paper has 3."""
    grid_resolution: int | None = None
    """The field has about this number, cubed, of cells. By default it suits the quality, device and photographs."""
    sparsity_weight: float = 1e-3
    """The weight of the prior that empties space which no photograph needs filled."""


@dataclass
class PlenOctreeModelConfig(NerfShModelConfig):
    """NeRF-SH, converted to an octree that is then fine-tuned."""

    kind = "plenoctree"

    leaves: Literal["smooth", "constant"] | None = None
    """smooth interpolates between the leaves, which scores higher and draws faster. constant is the paper's tree, in
    which each leaf has one value; svox draws it exactly as it was trained. By default smooth, or those of a resumed
    octree."""
    octree_resolution: int | None = None
    """Voxels along a side, a power of two. By default a voxel is about a pixel wide, up to a limit that
    --quality sets."""
    samples_per_voxel: int | None = None
    """How many samples of the field a voxel averages. By default 1 for smooth leaves. For constant leaves it is 8, and
    on a GPU the paper's 256."""
    fine_tuning_share: float | None = None
    """The share of the steps spent on the octree. By default 0.8 for smooth leaves, and 0.1 for constant ones."""
