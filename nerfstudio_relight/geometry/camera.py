"""One pinhole camera, in the form that the operations take."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError

if TYPE_CHECKING:
    from nerfstudio.cameras.cameras import Cameras

_PERSPECTIVE = 1  # nerfstudio's CameraType


@dataclass(frozen=True)
class View:
    """A pinhole camera. Its intrinsics are in pixels, and the centre of the top left pixel is (0.5, 0.5)."""

    camera_to_world: Float[Tensor, "3 4"]
    """OpenGL axes: x right, y up, looking along -z."""
    fx: float
    fy: float
    cx: float
    cy: float
    width: int
    height: int

    @classmethod
    def of(cls, camera: "Cameras | View", origin: tuple[float, ...] = (0.0, 0.0, 0.0)) -> "View":
        """The view of one nerfstudio camera, with its position measured from `origin`. A `View` is returned as is."""
        if isinstance(camera, View):
            return camera
        if not hasattr(camera, "camera_to_worlds"):
            raise InputError(f"expected a nerfstudio Cameras, got {type(camera).__name__}")
        if camera.fx.numel() != 1:
            raise InputError(f"expected one camera, got {camera.fx.numel()}. Pick one with cameras[i].")
        if camera.camera_type.item() != _PERSPECTIVE:
            raise InputError("expected a perspective camera: no other kind is drawn")
        pose = camera.camera_to_worlds.reshape(-1, 4)[:3]
        pose = pose - pose.new_tensor([[0, 0, 0, value] for value in origin])
        return cls(
            pose.float(),
            fx=camera.fx.item(),
            fy=camera.fy.item(),
            cx=camera.cx.item(),
            cy=camera.cy.item(),
            width=int(camera.width.item()),
            height=int(camera.height.item()),
        )

    @classmethod
    def from_numbers(cls, numbers: Iterable[SupportsFloat]) -> "View":
        """The inverse of `numbers`."""
        *pose, fx, fy, cx, cy, width, height = map(float, numbers)
        return cls(torch.tensor(pose).reshape(3, 4), fx, fy, cx, cy, int(width), int(height))

    @classmethod
    def looking_at(cls, eye: Tensor, target: Tensor, up: Tensor, size: int, half_width: float) -> "View":
        """A square view, `size` pixels wide, that shows `half_width` world units either side of the target."""
        back = normalize(eye - target, dim=0)
        nudged_up = up + 1e-6 * up.roll(2)  # for a camera that looks straight up or down
        right = normalize(torch.linalg.cross(nudged_up, back), dim=0)
        pose = torch.stack([right, torch.linalg.cross(back, right), back, eye], 1)
        focal = size / 2 * float((eye - target).norm()) / half_width
        return cls(pose, fx=focal, fy=focal, cx=size / 2, cy=size / 2, width=size, height=size)

    def numbers(self) -> tuple[float, ...]:
        """The pose row by row, then fx, fy, cx, cy, width and height: a key for caches, and the form in files."""
        return *self.camera_to_world.flatten().tolist(), self.fx, self.fy, self.cx, self.cy, self.width, self.height

    @property
    def eye(self) -> Float[Tensor, "3"]:
        """The camera's position in the world."""
        return self.camera_to_world[:, 3]

    @property
    def rotation(self) -> Float[Tensor, "3 3"]:
        """Camera to world. Its columns are the camera's right, up and back directions."""
        return self.camera_to_world[:, :3]

    @property
    def back(self) -> Float[Tensor, "3"]:
        """The unit world direction opposite to the one in which the camera looks."""
        return self.camera_to_world[:, 2]

    def viewmat(self) -> Float[Tensor, "4 4"]:
        """World to camera, in the OpenCV axes that gsplat uses."""
        opencv_axes = self.rotation * self.eye.new_tensor([1, -1, -1])
        return world_to_camera(opencv_axes.T, self.eye)

    def intrinsics(self) -> Float[Tensor, "3 3"]:
        """The matrix K, in pixels."""
        return self.eye.new_tensor([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    def resized(self, width: int, height: int) -> "View":
        """The same picture, as large as fits in the new size, and centred in it."""
        zoom = min(width / self.width, height / self.height)
        cx = width / 2 + (self.cx - self.width / 2) * zoom
        cy = height / 2 + (self.cy - self.height / 2) * zoom
        return View(self.camera_to_world, self.fx * zoom, self.fy * zoom, cx, cy, width, height)

    def turned(self, rotation: Float[Tensor, "3 3"], pivot: Float[Tensor, "3"]) -> "View":
        """The camera after a rotation about the world point `pivot`."""
        axes = rotation @ self.rotation
        eye = pivot + rotation @ (self.eye - pivot)
        return replace(self, camera_to_world=torch.cat([axes, eye[:, None]], 1))

    def to(self, device: torch.device) -> "View":
        """The same view, with its pose on `device`."""
        return replace(self, camera_to_world=self.camera_to_world.to(device))

    def to_pixels(self, points: Float[Tensor, "N 3"]) -> tuple[Float[Tensor, "N 2"], Float[Tensor, " N"]]:
        """The pixel coordinates (x right, y down) of world points, and their depths along the optical axis."""
        local = (points - self.eye) @ self.rotation
        depths = -local[:, 2]
        focal, centre = points.new_tensor([[self.fx, -self.fy], [self.cx, self.cy]])
        return local[:, :2] / depths[:, None] * focal + centre, depths

    def rays(self) -> Float[Tensor, "H W 3"]:
        """The unit world direction through each pixel's centre."""
        x = (torch.arange(self.width, device=self.eye.device) + 0.5 - self.cx) / self.fx
        y = (torch.arange(self.height, device=self.eye.device) + 0.5 - self.cy) / self.fy
        right, up, back = self.rotation.T
        return normalize(x[:, None] * right - (y[:, None] * up + back)[:, None], dim=-1)


def world_to_camera(axes: Float[Tensor, "3 3"], eye: Float[Tensor, "3"]) -> Float[Tensor, "4 4"]:
    """The view matrix of a camera at `eye`, whose axes in the world are the rows of `axes`."""
    translation = -(axes @ eye)
    top_rows = torch.cat([axes, translation[:, None]], 1)
    return torch.cat([top_rows, eye.new_tensor([[0, 0, 0, 1]])])


def look_at_point(views: list[View]) -> tuple[Float[Tensor, "3"], float]:
    """Where a set of cameras looks.

    Returns:
        The world point nearest to all the optical axes, by least squares; and the median over the views of half the
        picture's extent at that point, in world units.
    """
    eyes = torch.stack([view.eye for view in views]).double()
    axes = torch.stack([view.back for view in views]).double()
    projectors = torch.eye(3) - axes[:, :, None] * axes[:, None]  # onto the plane across each axis
    projected_eyes = (projectors @ eyes[..., None]).sum(0)[:, 0]
    # One view does not determine depth. The pseudo-inverse then gives the point on its axis nearest to the origin.
    centre = torch.linalg.pinv(projectors.sum(0), rtol=1e-4) @ projected_eyes
    half_extents = []
    for view in views:
        distance = float((view.eye - centre).norm())
        half_extents.append(distance * max(view.width / view.fx, view.height / view.fy) / 2)
    return centre.float(), float(np.median(half_extents))
