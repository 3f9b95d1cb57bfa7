"""glTF's metallic-roughness material, fitted by least squares to the light that points send out."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from nerfstudio_relight.lighting.brdf import DIELECTRIC_REFLECTANCE, ggx_lobe

DEFAULT_ROUGHNESS = 0.35
"""The least roughness that is tried for a model that has none of its own."""

# The roughnesses that are tried, as shares of the way from the model's own to 1. None is smoother, since a narrow
# highlight would fit well just by falling between the samples.
_ROUGHENINGS = (0.0, 0.15, 0.35, 0.65)
_METALLICS = (0.0, 0.5, 1.0)
_MIN_COSINE = 0.1
_DARKEST = 0.02  # a radiance under unit irradiance, below which errors count no more than at it

# The weights of what is assumed where the samples say little, as shares of the samples' own.
_ALBEDO_PRIOR = 1e-3
_ROUGHENING_PRIOR = 1e-2
_METALLIC_PRIOR = 1e-4
_PRIOR_WEIGHT = 30.0  # added to the samples' weight, which it equals at about a hundred well-lit samples


class Materials(NamedTuple):
    """One material for each point, with every value from 0 to 1."""

    base_colour: Float[Tensor, "N 3"]
    """Linear."""
    roughness: Float[Tensor, "N 1"]
    metallic: Float[Tensor, "N 1"]

    def radiance(self, normals: Tensor, to_light: Tensor, to_eye: Tensor) -> Float[Tensor, "N 3"]:
        """Under a distant light of unit irradiance. `normals` are [N, 3], and the unit directions [3]."""
        terms = _terms(normals, to_light, to_eye.expand(len(normals), 1, 3), self.roughness)
        diffuse, specular, grazing = terms.flatten(1).split(1, -1)
        specular_colour = torch.lerp(torch.tensor(DIELECTRIC_REFLECTANCE), self.base_colour, self.metallic)
        return diffuse * (1 - self.metallic) * self.base_colour + specular * specular_colour + grazing


class MaterialFit:
    """Gathers samples of N points' radiance, and then finds the material of least error for each.

    Args:
        normals: Of unit length. [N, 3]
        albedo: The base colour of a point that gets no samples. [N, 3]
        roughness: The least that each point may have. [N, 1]
    """

    def __init__(self, normals: Tensor, albedo: Tensor, roughness: Tensor) -> None:
        self._normals = normals
        self._prior_albedo = albedo
        self._roughnesses = torch.lerp(roughness, torch.ones(()), torch.tensor(_ROUGHENINGS))
        # For each roughness, the weighted sums of each of `_terms` times each term, and times red, green and blue.
        self._moments = torch.zeros(*self._roughnesses.shape, 3, 6)

    def add(self, to_light: Tensor, visibility: Tensor, to_eyes: Tensor, radiance: Tensor) -> None:
        """Adds the samples under one distant light of unit irradiance.

        Args:
            to_light: A unit direction. [3]
            visibility: How much of the light reaches each point. A shadowed point's samples count for less. [N]
            to_eyes: Unit directions. [N, E, 3]
            radiance: What each point sends along them. [N, E, 3]
        """
        lit = ((self._normals @ to_light > _MIN_COSINE) & (visibility > 0)).nonzero()[:, 0]
        normals = self._normals[lit]
        to_eyes = to_eyes[lit]
        radiance = radiance[lit]
        terms = _terms(normals, to_light, to_eyes, self._roughnesses[lit])

        # A view counts by the area that it sees. Dividing by the radiance measures errors about as sRGB does.
        cos_out = (to_eyes * normals[:, None]).sum(-1)
        weights = visibility[lit, None] ** 2 * cos_out.where(cos_out > _MIN_COSINE, 0)
        weighted = terms * (weights / (radiance.mean(-1).abs() + _DARKEST))[:, None, None]
        with_terms = (weighted[:, :, :, None] * terms[:, :, None]).sum(-1)
        with_radiance = (weighted.flatten(1, 2) @ radiance).view_as(with_terms)
        self._moments.index_add_(0, lit, torch.cat([with_terms, with_radiance], -1))

    def best(self) -> Materials:
        """Tries each roughness with each metallic. Given those, radiance is linear in the base colour."""
        with_terms, with_radiance = self._moments.double().split(3, -1)
        total_weight = with_terms[:, :1, 0, 0] + _PRIOR_WEIGHT
        ridge = _ALBEDO_PRIOR * total_weight[..., None]
        roughening = (self._roughnesses - self._roughnesses[:, :1]).square()
        colours = []
        errors = []
        for metallic in _METALLICS:
            # radiance = terms . (colour * slope + constant)
            slope = with_terms.new_tensor([1 - metallic, metallic, 0])
            constant = with_terms.new_tensor([0, DIELECTRIC_REFLECTANCE * (1 - metallic), 1])
            quadratic = (with_terms @ slope @ slope)[..., None] + ridge
            linear = slope @ with_radiance - (with_terms @ constant @ slope)[..., None]
            linear += ridge * self._prior_albedo[:, None]
            colour = (linear / quadratic).clamp(0, 1)
            # The squared error, less a part that is the same for every material.
            error = colour * (quadratic * colour - 2 * linear) - 2 * constant @ with_radiance
            error = error.mean(-1) + with_terms @ constant @ constant
            colours.append(colour.float())
            errors.append(error + total_weight * (_ROUGHENING_PRIOR * roughening + _METALLIC_PRIOR * metallic))
        best = torch.cat(errors, 1).argmin(1)
        return Materials(
            base_colour=torch.cat(colours, 1)[torch.arange(len(best)), best],
            roughness=self._roughnesses.gather(1, best[:, None] % len(_ROUGHENINGS)),
            metallic=torch.tensor(_METALLICS)[best[:, None] // len(_ROUGHENINGS)],
        )


def _terms(
    normals: Float[Tensor, "N 3"], to_light: Tensor, to_eyes: Float[Tensor, "N E 3"], roughnesses: Float[Tensor, "N R"]
) -> Float[Tensor, "N R 3 E"]:
    """The three parts of the radiance, which are multiplied by the diffuse colour, the specular colour and 1."""
    cos_in = (normals @ to_light)[:, None, None]
    cos_out = (to_eyes * normals[:, None]).sum(-1)[:, None]
    lobe, grazing = ggx_lobe(cos_in, cos_out, (to_eyes @ to_light)[:, None], roughnesses[..., None])
    diffuse = torch.full_like(lobe, 1 / math.pi)
    return cos_in.clamp(min=0)[..., None] * torch.stack([diffuse, lobe * (1 - grazing), lobe * grazing], 2)


def spread(items: list | tuple, count: int) -> list:
    """`count` of the items at even steps, with repeats if there are fewer."""
    return [items[index * len(items) // count] for index in range(count)]
