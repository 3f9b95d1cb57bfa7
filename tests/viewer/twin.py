"""Checks of a viewer's picture, and the picture that it should show."""

from dataclasses import replace

import numpy as np

import nerfstudio_relight as nr
from nerfstudio_relight.scenes.display import DisplaySettings, develop
from nerfstudio_relight.scenes.io.camera_path import read_camera_path
from tests.viewer.browser import eventually

RED, GREEN, BLUE = range(3)
SAME_DB = 45


def psnr(picture, expected):
    if picture.shape != expected.shape:
        return 0
    return -10 * np.log10(np.square(picture - expected).mean() + 1e-10)


def same_as(expected):
    return lambda picture: psnr(picture, expected) > SAME_DB


def unlike(earlier):
    return lambda picture: psnr(picture, earlier) < 35


def mostly(channel, other, factor):
    return lambda picture: picture[..., channel].mean() > factor * picture[..., other].mean()


def is_framed(picture):
    """Whether the object is whole, in the middle, and fills three quarters of the width or the height."""
    rows, columns = np.nonzero(picture.max(-1) > 0.02)
    if not len(rows):
        return False
    size = np.array(picture.shape[:2])
    low = np.array([rows.min(), columns.min()]) / size
    high = np.array([rows.max(), columns.max()]) / size
    return 0.75 < (high - low).max() < 0.98 and np.abs(low + high - 1).max() < 0.15


def is_square_and_framed(picture):
    return picture.shape == (400, 400, 3) and is_framed(picture)


def saved_view(viewer, folder):
    return read_camera_path(viewer.download("Save view", folder / "view.json")).views[0]


class Twin:
    """The picture that the viewer should show, drawn here from lights and settings that the test works out."""

    def __init__(self, viewer, scene, folder):
        self.viewer = viewer
        self.scene = scene
        self.folder = folder
        self.view = saved_view(viewer, folder)
        self.lights = self.saved_lights()
        self.settings = DisplaySettings(show_map=True)
        self.picture = viewer.until(same_as(self.draw()))

    def draw(self):
        return develop(self.scene, self.view, self.lights, self.settings)["rgb"].numpy()

    def saved_lights(self):
        return nr.load_lights(self.viewer.download("Save lighting", self.folder / "saved.json"))

    def expect(self, *lights, **settings):
        """The viewer comes to show these lights, if any are given, and settings; and that is a visible change."""
        self.lights = list(lights) or self.lights
        self.settings = replace(self.settings, **settings)
        expected = self.draw()
        assert psnr(expected, self.picture) < SAME_DB - 3, "the change is too small to tell"
        self.picture = self.viewer.until(same_as(expected))

    def follow(self):
        """Waits for a change whose lights the test does not predict, and gives the lights that the viewer saves."""
        self.viewer.until(unlike(self.picture))

        def agrees():
            self.lights = self.saved_lights()
            self.picture = self.viewer.picture()
            return same_as(self.draw())(self.picture)

        eventually(agrees)
        return self.lights
