"""Photographs of a mottled ball on mottled ground, by a ray caster that shares no code with the package."""

import functools

import numpy as np
import scipy.ndimage

FOCAL_LENGTH = 270.0
BALL_RADIUS = 0.7  # it rests on the ground, with its centre at the origin
_VOXELS_PER_UNIT = 22


@functools.cache
def _texture():
    noise = np.random.default_rng(0).standard_normal((96, 96, 96))
    smooth = scipy.ndimage.gaussian_filter(noise, 0.9, mode="wrap")
    return (0.35 + 0.16 * smooth / smooth.std()).clip(0.02, 0.9)


def pose_at(degrees, height, distance=2.6):
    """A level camera that looks at the ball: [3, 4], in OpenGL axes."""
    azimuth = np.radians(degrees)
    eye = np.array([distance * np.cos(azimuth), distance * np.sin(azimuth), height])
    back = eye / np.linalg.norm(eye)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.column_stack([right, np.cross(back, right), back, eye])


def walk(count, degrees=100):
    """Poses along an arc, at heights that vary as a person's would."""
    return [pose_at(angle, 1.9 + 0.3 * np.sin(angle / 9)) for angle in np.linspace(0, degrees, count)]


def photograph(pose, width=280, height=210):
    """Linear RGB, [H, W, 3]."""
    x, y = np.meshgrid(np.arange(width) + 0.5 - width / 2, height / 2 - 0.5 - np.arange(height))
    rays = np.stack([x, y, np.full_like(x, -FOCAL_LENGTH)], -1) @ pose[:, :3].T
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    eye = pose[:, 3]
    to_ground = (eye[2] + BALL_RADIUS) / np.maximum(-rays[..., 2], 0.05)
    nearest = -rays @ eye
    discriminant = nearest**2 - eye @ eye + BALL_RADIUS**2
    distances = np.where(discriminant > 0, nearest - np.sqrt(discriminant.clip(min=0)), to_ground)
    voxels = _VOXELS_PER_UNIT * (eye + distances[..., None] * rays)
    grey = scipy.ndimage.map_coordinates(_texture(), voxels.transpose(2, 0, 1), order=1, mode="grid-wrap")
    return grey[..., None] * (1.0, 0.9, 0.7)
