"""One pinhole camera, in the form that the operations take."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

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
        if isinstance(camera, View):
            return camera
        if not hasattr(camera, "camera_to_worlds"):
            raise InputError(f"expected a nerfstudio Cameras, got {type(camera).__name__}")
        if camera.fx.numel() != 1:
            raise InputError(f"expected one camera, got {camera.fx.numel()}. Pick one with cameras[i].")
        if camera.camera_type.item() != _PERSPECTIVE:
            raise InputError("expected a perspective camera: no other kind is drawn")
        numbers = (value.item() for value in (camera.fx, camera.fy, camera.cx, camera.cy, camera.width, camera.height))
        pose = camera.camera_to_worlds.reshape(-1, 4)[:3]
        pose = pose - pose.new_tensor([[0, 0, 0, value] for value in origin])
        return cls(pose.float(), *numbers)  # type: ignore[arg-type]

    @classmethod
    def from_numbers(cls, numbers: Any) -> "View":
        *pose, fx, fy, cx, cy, width, height = map(float, numbers)
        return cls(torch.tensor(pose).reshape(3, 4), fx, fy, cx, cy, int(width), int(height))

    @classmethod
    def looking_at(cls, eye: Tensor, target: Tensor, up: Tensor, size: int, half_width: float) -> "View":
        """A square view that takes in `half_width` either side of the target."""
        back = normalize(eye - target, dim=0)
        right = normalize(torch.linalg.cross(up + 1e-6 * up.roll(2), back), dim=0)
        focal = size / 2 * float((eye - target).norm()) / half_width
        return cls(
            torch.stack([right, torch.linalg.cross(back, right), back, eye], 1),
            focal,
            focal,
            size / 2,
            size / 2,
            size,
            size,
        )

    def numbers(self) -> tuple[float, ...]:
        """Everything about the view: a key for caches, and its form in files."""
        return *self.camera_to_world.flatten().tolist(), self.fx, self.fy, self.cx, self.cy, self.width, self.height

    @property
    def eye(self) -> Float[Tensor, "3"]:
        return self.camera_to_world[:, 3]

    def viewmat(self) -> Float[Tensor, "4 4"]:
        """World to camera, in the OpenCV axes that gsplat uses."""
        return world_to_camera((self.camera_to_world[:, :3] * self.eye.new_tensor([1, -1, -1])).T, self.eye)

    def intrinsics(self) -> Float[Tensor, "3 3"]:
        return self.eye.new_tensor([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    def resized(self, width: int, height: int) -> "View":
        """The same picture, as large as fits in the new size, and centred in it."""
        zoom = min(width / self.width, height / self.height)
        cx, cy = width / 2 + (self.cx - self.width / 2) * zoom, height / 2 + (self.cy - self.height / 2) * zoom
        return View(self.camera_to_world, self.fx * zoom, self.fy * zoom, cx, cy, width, height)

    def turned(self, rotation: Float[Tensor, "3 3"], pivot: Float[Tensor, "3"]) -> "View":
        pose = torch.cat([rotation @ self.camera_to_world[:, :3], (pivot + rotation @ (self.eye - pivot))[:, None]], 1)
        return replace(self, camera_to_world=pose)

    def to(self, device: torch.device) -> "View":
        return replace(self, camera_to_world=self.camera_to_world.to(device))

    def to_pixels(self, points: Float[Tensor, "N 3"]) -> tuple[Float[Tensor, "N 2"], Float[Tensor, " N"]]:
        """Where points fall in the image, and their depths."""
        local = (points - self.eye) @ self.camera_to_world[:, :3]
        depths = -local[:, 2]
        focal, centre = points.new_tensor([[self.fx, -self.fy], [self.cx, self.cy]])
        return local[:, :2] / depths[:, None] * focal + centre, depths

    def rays(self) -> Float[Tensor, "H W 3"]:
        """The unit world direction through each pixel's centre."""
        x = (torch.arange(self.width, device=self.eye.device) + 0.5 - self.cx) / self.fx
        y = (torch.arange(self.height, device=self.eye.device) + 0.5 - self.cy) / self.fy
        right, up, back = self.camera_to_world[:, :3].T
        return normalize(x[:, None] * right - (y[:, None] * up + back)[:, None], dim=-1)


def world_to_camera(axes: Float[Tensor, "3 3"], eye: Float[Tensor, "3"]) -> Float[Tensor, "4 4"]:
    """`axes` has the camera's axes as rows."""
    return torch.cat([torch.cat([axes, -(axes @ eye)[:, None]], 1), eye.new_tensor([[0, 0, 0, 1]])])
