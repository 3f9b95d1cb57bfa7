"""What each photograph shows of each splat."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.prtgs.transfer import SLAB
from nerfstudio_relight.scenes.splats.geometry import ProjectedSplats

_GRAZING = 0.2  # as a cosine; a pixel there mixes too much of the surface
_CLIPPED = 0.99


class Observations(NamedTuple):
    eyes: Float[Tensor, "V 3"]
    radiance: Float[Tensor, "N V 3"]
    seen: Bool[Tensor, "N V"]

    @classmethod
    def of(cls, scene: PrtScene, photographs: Iterable[tuple[View, Tensor]]) -> "Observations":
        def each() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for view, linear in photographs:
                seen, places = sight_of(scene, view)
                clipped = (linear.amax(-1, keepdim=True) >= _CLIPPED) & (linear.max() < 1.001)
                values = _sampled(torch.cat([linear, clipped], -1), places)
                yield view.eye, values[:, :3], seen & (values[:, 3] < 0.25)

        eyes, radiance, seen = zip(*each())
        return cls(torch.stack(eyes), torch.stack(radiance, 1), torch.stack(seen, 1))


def sight_of(scene: PrtScene, view: View) -> tuple[Bool[Tensor, " N"], Float[Tensor, "N 2"]]:
    """Which splats a view shows, unhidden and clear of edges; and where, from -1 to 1."""
    means = scene.splats.means
    canvas, (pixels, depths) = ProjectedSplats(scene.splats, view), view.to_pixels(means)
    places = (2 * pixels / torch.tensor([view.width, view.height]) - 1).nan_to_num(2, 2, 2)
    summed, coverage = _sampled(torch.cat(canvas.draw(depths[:, None]), -1), places).unbind(-1)
    cosines = (normalize(view.eye - means, dim=-1) * scene.surface.normals).sum(-1)
    on_surface = (summed / coverage.clamp(min=1e-6) - depths).abs() * cosines < 0.7 * SLAB * scene.capture_info.radius
    return on_surface & (coverage > 0.9) & (cosines > _GRAZING) & (depths > 0), places


def mirrored(
    scene: PrtScene, rows: Tensor, eyes: Float[Tensor, "*batch V 3"]
) -> tuple[Float[Tensor, "R V 3"], Float[Tensor, "R V"], Float[Tensor, "R V"]]:
    """For some splats and each eye: the mirror direction, its cosine, and how open to the sky it is."""
    normals, to_eye = scene.surface.normals[rows, None], normalize(eyes - scene.splats.means[rows, None], dim=-1)
    cosines = (normals * to_eye).sum(-1)
    mirrors = 2 * cosines[..., None] * normals - to_eye
    return mirrors, cosines, 1 - scene.sight().blocked_along(rows, mirrors)


def _sampled(image: Float[Tensor, "H W C"], places: Float[Tensor, "N 2"]) -> Float[Tensor, "N C"]:
    return grid_sample(image.permute(2, 0, 1)[None], places[None, None], align_corners=False)[0, :, 0].T
