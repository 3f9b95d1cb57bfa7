"""From the solver's cameras to ours: upright pictures, +z up, and the object at the origin."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nerfstudio_relight.dataparsers.camera import OPENCV_TO_OPENGL
from nerfstudio_relight.prepare.object_box import Box, find_object_box
from nerfstudio_relight.prepare.records import SolvedCamera, WorkingCopy

_LEVEL_PITCH_WEIGHT = 0.01  # against that of a level roll
_ROLL_SCALE = math.sin(math.radians(5))  # a picture that is rolled by more counts less and less
_REWEIGHTINGS = 10


@dataclass(frozen=True)
class PlacedPhotograph:
    """A photograph with the camera of its upright picture, in its own pixels."""

    path: Path
    camera_to_world: Float[np.ndarray, "3 4"]
    """In OpenGL axes."""
    width: int
    height: int
    focal_length: float
    cx: float
    cy: float
    k1: float
    k2: float


@dataclass(frozen=True)
class World:
    """Everything that a prepared capture says about space."""

    photographs: list[PlacedPhotograph]
    points: Float[np.ndarray, "P 3"]
    object_box: Box

    def poses(self) -> Float[np.ndarray, "N 3 4"]:
        """Each photograph's `camera_to_world`."""
        return np.stack([photograph.camera_to_world for photograph in self.photographs])


def placed_photograph(path: Path, size: tuple[int, int], copy: WorkingCopy, camera: SolvedCamera) -> PlacedPhotograph:
    """Turns and scales a working copy's camera to fit the upright photograph, whose width and height are `size`."""
    world_to_camera = np.array(camera.world_to_camera)
    to_world = world_to_camera[:, :3].T
    eye = -to_world @ world_to_camera[:, 3]
    right, up, back = (to_world * OPENCV_TO_OPENGL).T
    principal_point = (camera.cx / copy.width, camera.cy / copy.height)
    for _ in range(copy.quarter_turns):  # anticlockwise, so the right edge becomes the top
        old_right = right
        right = -up
        up = old_right
        principal_point = (principal_point[1], 1 - principal_point[0])
    width, height = size
    return PlacedPhotograph(
        path,
        np.column_stack([right, up, back, eye]),
        width,
        height,
        focal_length=camera.focal_length * max(size) / max(copy.width, copy.height),
        cx=principal_point[0] * width,
        cy=principal_point[1] * height,
        k1=camera.k1,
        k2=camera.k2,
    )


def find_up(rotations: Float[np.ndarray, "N 3 3"]) -> Float[np.ndarray, "3"]:
    """The unit vector against gravity, from cameras' rotations to the world, in OpenGL axes.

    People tilt a camera up and down freely, but keep the horizon level. So up is square to the cameras' x axes. Where
    those are all parallel, the tops of the pictures decide.
    """
    rights = rotations[:, :, 0]
    tops = rotations[:, :, 1]
    up = tops.mean(0) / max(float(np.linalg.norm(tops.mean(0))), 1e-9)
    for _ in range(_REWEIGHTINGS):
        weights = 1 / (1 + (rights @ up / _ROLL_SCALE) ** 2)
        cost = (weights * rights.T) @ rights - _LEVEL_PITCH_WEIGHT * (weights * tops.T) @ tops
        up = np.linalg.eigh(cost)[1][:, 0]
    return up if (tops @ up).sum() > 0 else -up


def upright_world(photographs: list[PlacedPhotograph], points: Float[np.ndarray, "P 3"]) -> World | None:
    """The world with +z up, the cameras mostly towards -y, and the object's box 2 long about the origin.

    None if the cameras aim at no points.
    """
    poses = np.stack([photograph.camera_to_world for photograph in photographs])
    up = find_up(poses[:, :, :3])
    right = _level_right(poses[:, :, 0], up)
    rotation = np.stack([right, np.cross(up, right), up])
    poses = rotation @ poses
    points = points @ rotation.T

    half_angles = np.array([math.atan(max(each.width, each.height) / 2 / each.focal_length) for each in photographs])
    box = find_object_box(poses, half_angles, points)
    if box is None:
        return None
    centre = (box.min + box.max) / 2
    scale = 2 / (box.max - box.min).max()
    poses[:, :, 3] = scale * (poses[:, :, 3] - centre)
    return World(
        [dataclasses.replace(photograph, camera_to_world=pose) for photograph, pose in zip(photographs, poses)],
        points=scale * (points - centre),
        object_box=Box(scale * (box.min - centre), scale * (box.max - centre)),
    )


def _level_right(rights: Float[np.ndarray, "N 3"], up: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3"]:
    """The x axis of the most typical camera, made level."""
    level = rights - np.outer(rights @ up, up)
    typical = level[(level @ level.mean(0) + 1e-3 * np.linalg.norm(level, axis=1)).argmax()]
    return typical / np.linalg.norm(typical)
