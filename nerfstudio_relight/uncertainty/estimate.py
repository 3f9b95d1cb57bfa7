"""The result of the analysis: each splat's most likely material, and how certain it is."""

from dataclasses import dataclass

from jaxtyping import Bool, Float, Int
from torch import Tensor

MIN_KNOWN_VIEWS = 6
"""A splat that fewer photographs show is unknown."""
CERTAIN = 0.5
"""An entropy under this counts as certain."""


@dataclass(frozen=True)
class MaterialEstimate:
    """One row for each splat. Where `known` is not set the entropy is 1, and the material is the scene's own."""

    entropy: Float[Tensor, " N"]
    """From 0, where one material fits the photographs, to 1, where all do."""
    known: Bool[Tensor, " N"]
    """Whether enough photographs show the splat clearly."""
    views: Int[Tensor, " N"]
    """How many photographs show it."""
    likelihood: Float[Tensor, "N 8 8"]
    """Over roughness, 0.2 to 0.9, and specular strength, 0.015 to 1.2 in equal ratios. It adds up to 1."""
    roughness: Float[Tensor, " N"]
    metallic: Float[Tensor, " N"]
    base_colour: Float[Tensor, "N 3"]
    """Linear RGB."""
    roughness_bound: Float[Tensor, " N"]
    """The lowest roughness that its views can resolve."""
    below_bound: Bool[Tensor, " N"]
    """Whether the estimate is under that, and so says only "this or smoother"."""
