"""A ray tracer for a cluttered table with mirror balls on it, seen from above. Lengths are in pixels."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from nerfstudio_relight.dataparsers.capture import SINGLE_VIEW_DISTANCE

# Diffuse colour, reflectance head on, and the lamp's angular radius in the reflection.
FINISHES = {
    "black": ((0.01, 0.01, 0.01), 0.05, 0.07),
    "red": ((0.45, 0.02, 0.02), 0.05, 0.07),
    "chrome": ((0.0, 0.0, 0.0), 0.6, 0.07),
}
_SUPERSAMPLING = 2
_LAMP_RADIANCE = 60
_AMBIENT = 0.01


class Sphere(NamedTuple):
    centre: np.ndarray
    radius: float
    colour: tuple
    reflectance: float
    blur: float


def dome(count, rng):
    """Directions from 15 to 75 degrees above the table."""
    heights = rng.permutation(np.linspace(math.sin(math.radians(15)), math.sin(math.radians(75)), count))
    angles = np.arange(count) * 2.39996 + rng.uniform(0, 6)
    return np.stack([np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights], 1)


def clutter(size, rng):
    """The table's albedo, [H, W, 3]: blotches, print, boxes, rings and discs, some of them black."""
    width, height = size
    table = cv2.resize(rng.uniform(0.1, 0.7, (12, 16, 3)).astype(np.float32), size, interpolation=cv2.INTER_CUBIC)
    for index in range(60):
        x, y, reach = (int(rng.uniform(*span)) for span in ((0, width), (0, height), (width / 40, width / 10)))
        colour = (rng.uniform(0, 0.9, 3) * (index % 5 > 0) + 0.01).tolist()
        if index % 3 == 0:
            cv2.circle(table, (x, y), reach, colour, cv2.FILLED if index % 2 else 2)
        elif index % 3 == 1:
            cv2.rectangle(table, (x, y), (x + reach, y + reach // 2), colour, cv2.FILLED)
        else:
            cv2.putText(table, "No. 1908", (x, y), cv2.FONT_HERSHEY_SIMPLEX, reach / 40, colour)
    return table.clip(0.01, 0.9)


def places(size, radii, rng):
    """Where spheres of these radii lie in the picture without touching, as x, y and radius."""
    placed = []
    for radius in radii:
        spots = rng.uniform(1.4 * radius, np.array(size) - 1.4 * radius, (500, 2))
        free = (spot for spot in spots if all(math.dist(spot, old[:2]) > 2.2 * (radius + old[2]) for old in placed))
        placed.append((*next(free), radius))
    return placed


class Table:
    """`balls` are the true outlines. Beside them lie a matte ball, a satin ball and a small glossy bead."""

    def __init__(self, seed, finish="black", size=(320, 240), radius=20.0, ball_count=1, washer=False):
        self.rng = np.random.default_rng(seed)
        self.size = size
        self.distance = SINGLE_VIEW_DISTANCE * math.hypot(*size) / 2
        radii = [radius] * ball_count + [0.9 * radius, 0.7 * radius, 0.45 * radius]
        finishes = [FINISHES[finish]] * ball_count
        finishes += [((0.5, 0.5, 0.4), 0, 1), ((0.1, 0.2, 0.5), 0.04, 0.5), FINISHES["red"]]
        outlines = places(size, radii, self.rng)
        self.balls = outlines[:ball_count]
        self.albedo = clutter(size, self.rng)
        for x, y, _ in self.balls if washer else ():
            cv2.circle(self.albedo, (int(x), int(y)), round(1.3 * radius), (0.8, 0.8, 0.8), cv2.FILLED)
        self.spheres = [self._sphere(*outline, look) for outline, look in zip(outlines, finishes)]

        eye = np.array([0, 0, self.distance])
        x, y = np.meshgrid(*((np.arange(side * _SUPERSAMPLING) + 0.5) / _SUPERSAMPLING - side / 2 for side in size))
        rays = np.stack([x.ravel(), -y.ravel(), np.full(x.size, -self.distance)], 1)
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        self.seen = self._trace(np.broadcast_to(eye, rays.shape), rays)
        points, normals, _, index = self.seen
        self.shiny = np.flatnonzero((index >= 0) & (np.array([each.reflectance for each in self.spheres])[index] > 0))
        cosines = -(rays * normals).sum(1, keepdims=True)[self.shiny]
        self.mirrored = rays[self.shiny] + 2 * cosines * normals[self.shiny]
        head_on, self.blur = np.array([each[3:] for each in self.spheres])[index[self.shiny]].T
        self.fresnel = head_on[:, None] + (1 - head_on[:, None]) * (1 - cosines) ** 5
        self.reflected = self._trace(points[self.shiny], self.mirrored)

    def _sphere(self, x, y, radius, look):
        """The sphere on the table that the camera sees with this outline."""
        nearness = self.distance / (self.distance + radius)
        centre = np.array([x - self.size[0] / 2, self.size[1] / 2 - y, radius]) * nearness
        return Sphere(centre, radius * nearness, *look)

    def _trace(self, origins, rays):
        """Each ray's hit: the point, normal, albedo and sphere. Above the table it is black."""
        hits_table = rays[:, 2] < -1e-6
        lengths = np.where(hits_table, -origins[:, 2] / np.minimum(rays[:, 2], -1e-6), 1e9)
        index = np.full(len(rays), -1)
        for number, sphere in enumerate(self.spheres):
            to_centre = sphere.centre - origins
            along = np.einsum("ij,ij->i", to_centre, rays)
            half_chord_squared = along**2 - np.einsum("ij,ij->i", to_centre, to_centre) + sphere.radius**2
            length = along - np.sqrt(half_chord_squared.clip(0))
            nearer = (half_chord_squared > 0) & (length > 1e-3) & (length < lengths)
            lengths[nearer] = length[nearer]
            index[nearer] = number
        points = origins + lengths[:, None] * rays
        width, height = self.size
        rows = np.floor(height / 2 - points[:, 1]).astype(int) % height
        albedo = self.albedo[rows, np.floor(points[:, 0] + width / 2).astype(int) % width] * hits_table[:, None]
        normals = np.tile([0.0, 0, 1], (len(rays), 1))
        for number, sphere in enumerate(self.spheres):
            normals[index == number] = (points[index == number] - sphere.centre) / sphere.radius
            albedo[index == number] = sphere.colour
        return points, normals, albedo, index

    def _diffuse(self, hits, light):
        """The radiance of each hit, and whether the light reaches it."""
        points, normals, albedo, index = hits
        is_lit = np.ones(len(points), bool)
        heights = points @ light
        squares = np.einsum("ij,ij->i", points, points)
        for number, sphere in enumerate(self.spheres):
            along = sphere.centre @ light - heights
            across_squared = squares - points @ (2 * sphere.centre) + sphere.centre @ sphere.centre - along**2
            is_lit &= (along < 0) | (across_squared > sphere.radius**2) | (index == number)
        return albedo * ((normals @ light).clip(0) * is_lit + _AMBIENT).astype(np.float32)[:, None], is_lit

    def photograph(self, light):
        """uint8 sRGB, with a little blur and noise."""
        radiance, is_lit = self._diffuse(self.seen, light)
        angles = np.arccos((self.mirrored @ light).clip(-1, 1))
        lamp = _LAMP_RADIANCE * (0.07 / self.blur) ** 2 * np.exp(-((angles / self.blur) ** 2)) * is_lit[self.shiny]
        radiance[self.shiny] += self.fresnel * (self._diffuse(self.reflected, light)[0] + lamp[:, None])
        image = radiance.reshape(self.size[1] * _SUPERSAMPLING, -1, 3)
        image = cv2.resize(cv2.GaussianBlur(image, (0, 0), 1), self.size, interpolation=cv2.INTER_AREA)
        image = (image + self.rng.normal(0, 0.002, image.shape)).clip(0, 1)
        encoded = np.where(image < 0.0031308, 12.92 * image, 1.055 * image ** (1 / 2.4) - 0.055)
        return (255 * encoded + 0.5).astype(np.uint8)

    def write(self, folder, count=12, name="{}.jpg"):
        """Writes a photograph under each light of a dome, and gives the lights."""
        folder.mkdir(parents=True, exist_ok=True)
        lights = dome(count, self.rng)
        for index, light in enumerate(lights):
            cv2.imwrite(str(folder / name.format(index)), self.photograph(light)[..., ::-1])
        return lights
