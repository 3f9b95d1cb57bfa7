"""Material propagation: splats whose material is uncertain take it from certain splats of a similar colour."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.uncertainty.estimate import CERTAIN, MaterialEstimate

_SOURCES_PER_SPLAT = 16
_MAX_COLOUR_DISTANCE = 0.3  # in log albedo
_ALBEDO_OFFSET = 0.02  # keeps the logarithm of dark colours from spreading out


def propagated_materials(scene: PrtScene, estimate: MaterialEstimate) -> dict[str, Tensor]:
    """The scene's "roughness" and "metallic" parameters, as [N, 1] logits, after material propagation.

    An uncertain splat takes the median of the 16 certain splats nearest in colour, if all of those are near enough.
    """
    parameters = {name: scene.parameters[name] for name in ("roughness", "metallic")}
    certain = (estimate.entropy < CERTAIN).nonzero()[:, 0]
    if len(certain) < _SOURCES_PER_SPLAT:
        return parameters
    log_albedo = (scene.surface.albedo + _ALBEDO_OFFSET).log().numpy()
    distances, nearest = KDTree(log_albedo[certain]).query(log_albedo, _SOURCES_PER_SPLAT)
    sources = certain[torch.from_numpy(nearest)]
    has_similar_sources = torch.from_numpy(distances)[:, -1] < _MAX_COLOUR_DISTANCE
    replaced = (estimate.entropy >= CERTAIN) & has_similar_sources

    propagated = {}
    for name, values in parameters.items():
        medians = values[sources].median(1).values
        propagated[name] = torch.where(replaced[:, None], medians, values)
    return propagated
