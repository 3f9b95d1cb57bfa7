"""The geometry of a splat scene, and its rasterization from one view."""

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
"""The shape, for one splat, of each of Splatfacto's geometry parameters."""

# In px^2. A pixel's own blur is 1/12, and gsplat's usual 0.3 makes halos in linear light. Stored scenes depend on it.
_BLUR = 0.1
_NEAR_PLANE = 0.01  # in scene radii


@dataclass(frozen=True)
class Splats:
    """3D Gaussians in the world frame, after activation, and a bounding sphere that sets the scale of every length."""

    means: Float[Tensor, "N 3"]
    quats: Float[Tensor, "N 4"]
    """Rotations as wxyz, not necessarily of unit length."""
    scales: Float[Tensor, "N 3"]
    """The standard deviation along each axis."""
    opacities: Float[Tensor, " N"]
    centre: Float[Tensor, "3"]
    radius: float

    @classmethod
    def of(cls, stored: Mapping[str, Tensor], centre: tuple[float, ...], radius: float) -> "Splats":
        """Activates Splatfacto's parameters, which hold log scales and logit opacities."""
        means = stored["means"]
        return cls(
            means=means,
            quats=stored["quats"],
            opacities=stored["opacities"].sigmoid().squeeze(-1),
            scales=stored["scales"].exp(),
            centre=means.new_tensor(centre),
            radius=radius,
        )

    @property
    def near(self) -> float:
        """The distance of the near plane, in world units."""
        return _NEAR_PLANE * self.radius

    def project(self, viewmat: Tensor, K: Tensor, options: ProjectionOptions) -> ProjectedGaussians:
        """The 2D Gaussians for a world-to-camera matrix [4, 4] in OpenCV axes and intrinsics [3, 3]."""
        return project(self.means, self.quats, self.scales, viewmat, K, options)

    def rasterize(
        self, colors: Float[Tensor, "N C"], view: View, **options: Any
    ) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"], dict]:
        """Draws the splats, differentiably. `options` override our defaults for `rasterization`.

        Returns:
            The premultiplied image, its alpha, and gsplat's `meta`, which densification reads.
        """
        defaults: dict[str, Any] = {"eps2d": _BLUR, "rasterize_mode": "antialiased", "packed": False}
        image, alpha, meta = rasterization(
            self.means,
            self.quats,
            self.scales,
            self.opacities,
            colors,
            viewmats=view.viewmat()[None],
            Ks=view.intrinsics()[None],
            width=view.width,
            height=view.height,
            near_plane=self.near,
            **(defaults | options),
        )
        return image.squeeze(0), alpha.squeeze(0), meta


class ProjectedSplats:
    """Splats projected and sorted for one view, ready to be drawn in any colours."""

    def __init__(self, splats: Splats, view: View) -> None:
        self._splats = splats
        self._view = view
        self._splat_depths = (view.eye - splats.means) @ view.camera_to_world[:, 2:3]
        self._cached_depth_map: Tensor | None = None
        # On CUDA, gsplat projects and sorts again for each image.
        self._sorted = None if splats.means.is_cuda else _project_and_sort(splats, view)

    def draw(self, colors: Float[Tensor, "N C"]) -> tuple[Float[Tensor, "H W C"], Float[Tensor, "H W 1"]]:
        """The premultiplied image and its alpha."""
        if self._sorted is not None:
            return self._sorted.blend(colors)
        image, alpha, _ = self._splats.rasterize(colors, self._view)
        return image, alpha

    def draw_with_depth(
        self, colors: Float[Tensor, "N 3"]
    ) -> tuple[Float[Tensor, "H W 3"], Float[Tensor, "H W 1"], Float[Tensor, "H W 1"]]:
        """The premultiplied image, its alpha, and the mean depth along the camera's axis, 0 where nothing is drawn."""
        if self._cached_depth_map is not None:
            image, alpha = self.draw(colors)
            return image, alpha, self._cached_depth_map.clone()
        image_and_depth, alpha = self.draw(torch.cat([colors, self._splat_depths], -1))
        image, depth = split_depth(image_and_depth, alpha)
        self._cached_depth_map = depth.clone()
        return image, alpha, depth


def _project_and_sort(splats: Splats, view: View) -> SortedSplats:
    options = ProjectionOptions(view.width, view.height, blur=_BLUR, near=splats.near)
    projected = splats.project(view.viewmat(), view.intrinsics(), options)
    opacities = splats.opacities * projected.compensations
    return SortedSplats(
        projected.means2d, projected.conics, opacities, projected.depths, projected.radii, view.width, view.height
    )


def placed(
    stored: Mapping[str, Tensor], rotation: Float[Tensor, "3 3"], shift: Tensor, scale: float
) -> dict[str, Tensor]:
    """Stored parameters after a similarity transform: first `scale`, then `rotation`, then `shift`."""
    x, y, z, w = Rotation.from_matrix(rotation.cpu().numpy()).as_quat().tolist()
    # Multiplies a wxyz quaternion from the left by the rotation's.
    left_product = rotation.new_tensor([[w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w]])
    moved = dict(stored)
    moved["means"] = scale * stored["means"] @ rotation.T + shift
    moved["scales"] = stored["scales"] + math.log(scale)
    moved["quats"] = stored["quats"] @ left_product.T
    if "normals" in stored:
        moved["normals"] = stored["normals"] @ rotation.T
    return moved
