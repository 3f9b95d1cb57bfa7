"""The geometry of a splat scene, and its picture from one view."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation
from torch import Tensor

from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.ops import rasterization
from nerfstudio_relight.ops.blending import SortedSplats
from nerfstudio_relight.ops.image import split_depth
from nerfstudio_relight.ops.projection import project
from nerfstudio_relight.ops.records import ProjectedGaussians, ProjectionOptions

GEOMETRY_SHAPES: dict[str, tuple[int, ...]] = {"means": (3,), "scales": (3,), "quats": (4,), "opacities": (1,)}

# In px^2. A pixel's own blur is 1/12, and gsplat's usual 0.3 makes halos in linear light. Part of the format.
_BLUR = 0.1


@dataclass(frozen=True)
class Splats:
    """Activated geometry, and a sphere that holds the object and sets the scale of every length."""

    means: Float[Tensor, "N 3"]
    quats: Float[Tensor, "N 4"]
    scales: Float[Tensor, "N 3"]
    opacities: Float[Tensor, " N"]
    centre: Float[Tensor, "3"]
    radius: float

    @classmethod
    def of(cls, stored: Mapping[str, Tensor], centre: tuple[float, ...], radius: float) -> "Splats":
        """From Splatfacto's parameters: log scales and logit opacities."""
        means, opacities = stored["means"], stored["opacities"].sigmoid().squeeze(-1)
        return cls(means, stored["quats"], stored["scales"].exp(), opacities, means.new_tensor(centre), radius)

    @property
    def near(self) -> float:
        return 0.01 * self.radius

    def project(self, viewmat: Tensor, K: Tensor, lens: ProjectionOptions) -> ProjectedGaussians:
        return project(self.means, self.quats, self.scales, viewmat, K, lens)

    def rasterize(self, colors: Tensor, view: View, **options: Any) -> tuple[Tensor, Tensor, dict]:
        """The differentiable picture, its coverage, and what densification reads."""
        geometry = self.means, self.quats, self.scales, self.opacities
        camera = view.viewmat()[None], view.intrinsics()[None], view.width, view.height
        usual: dict[str, Any] = {"eps2d": _BLUR, "rasterize_mode": "antialiased", "packed": False}
        image, alpha, meta = rasterization(*geometry, colors, *camera, self.near, **usual | options)
        return image.squeeze(0), alpha.squeeze(0), meta


class ProjectedSplats:
    """Splats projected and sorted for one view, ready to be drawn in any colours."""

    def __init__(self, splats: Splats, view: View) -> None:
        self._splats, self._view, self._sorted = splats, view, None
        self._depth: Tensor | None = None
        self._depths = (view.eye - splats.means) @ view.camera_to_world[:, 2:3]
        if not splats.means.is_cuda:  # gsplat sorts again for each picture
            seen = splats.project(
                view.viewmat(), view.intrinsics(), ProjectionOptions(view.width, view.height, _BLUR, near=splats.near)
            )
            self._sorted = SortedSplats(
                seen.means2d,
                seen.conics,
                splats.opacities * seen.compensations,
                seen.depths,
                seen.radii,
                view.width,
                view.height,
            )

    def draw(self, colors: Float[Tensor, "N C"]) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
        return self._splats.rasterize(colors, self._view)[:2] if self._sorted is None else self._sorted.blend(colors)

    def draw_with_depth(self, colors: Float[Tensor, "N 3"]) -> tuple[Tensor, Tensor, Tensor]:
        """Also the mean depth along the camera's axis, which is 0 where nothing is drawn."""
        if self._depth is not None:
            return *self.draw(colors), self._depth.clone()
        image, alpha = self.draw(torch.cat([colors, self._depths], -1))
        colour, depth = split_depth(image, alpha)
        self._depth = depth.clone()
        return colour, alpha, depth


def placed(
    stored: Mapping[str, Tensor], rotation: Float[Tensor, "3 3"], shift: Tensor, scale: float
) -> dict[str, Tensor]:
    """Stored parameters after scaling, then turning, then shifting."""
    x, y, z, w = Rotation.from_matrix(rotation.cpu().numpy()).as_quat().tolist()
    product = rotation.new_tensor([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])
    moved = {
        "means": scale * stored["means"] @ rotation.T + shift,
        "scales": stored["scales"] + math.log(scale),
        "quats": stored["quats"] @ product.T,
    }
    return {**stored, **moved} | ({"normals": stored["normals"] @ rotation.T} if "normals" in stored else {})
