"""Photographs from one view whose lights are measured on a mirror ball, from its highlight in each."""

import dataclasses
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from nerfstudio_relight.dataparsers.ball import Ball, BallSighting, Highlight
from nerfstudio_relight.dataparsers.ball_highlights import CloseUps, find_highlights, read_close_ups
from nerfstudio_relight.dataparsers.ball_outline import fit_outline
from nerfstudio_relight.dataparsers.ball_search import find_balls
from nerfstudio_relight.dataparsers.capture import Capture, Frame, LeftOut
from nerfstudio_relight.dataparsers.folder import folders_under, is_named_as_mask, photographs_in
from nerfstudio_relight.dataparsers.layouts import colmap, nerfstudio
from nerfstudio_relight.dataparsers.single_view import single_view_capture, single_view_frame
from nerfstudio_relight.dataparsers.unprepared import advice_to_prepare
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.faults import some_of
from nerfstudio_relight.files.images import image_size, resized
from nerfstudio_relight.files.text import folded, natural_order
from nerfstudio_relight.lighting.lights import DirectionalLight

_MIN_PHOTOGRAPHS = 6  # to tell a ball from other round things
TITLE = "photographs with a mirror ball"
LOOKED_FOR = f"{_MIN_PHOTOGRAPHS} or more photographs of one size, from one view, and no file of cameras"

_BALL_FOLDER = re.compile(r"(^|[\W_]|mirror|chrome)(ball|sphere)s?($|[\W_\d])")
_OBJECT_FOLDERS = ("jpeg-exports", "images", "object")  # the first is RTIBuilder's
_MIN_RELATIVE_STRENGTH = 0.2  # a lamp's highlight over the typical one; less is a reflection of something else
_FRONT_REACH = 0.78  # how far out a lamp in front of the object can show, in radii; the horizon is at 0.71
_MAX_RIVAL = 0.7
_HIDDEN_RIM = 0.25  # in pixels; the very rim mirrors the table beside it, so the edge shows a little inside
_IGNORED_RADII = 1.08  # a ball's blurred edge is left out with it
_MAX_OVALITY = 0.015  # that of a ball 10 degrees off the camera's axis
_THUMBNAIL_SIDE = 96
_NO_LAMP = "since the mirror ball shows no highlight as bright as the lamp's in the other images"
_TWO_LAMPS = "since the mirror ball shows two highlights of about the same strength"

_Sightings = dict[Path, list[BallSighting]]
"""By the object's photograph: what each ball shows under its light."""


def matches(place: Path) -> bool:
    """Whether `place` is a plain folder of photographs that might be from one view."""
    if not place.is_dir() or nerfstudio.matches(place) or colmap.matches(place):
        return False
    photographs = _object_photographs(place)
    if len(photographs) < _MIN_PHOTOGRAPHS:
        return False
    return len({tuple(sorted(image_size(image))) for image in photographs[:_MIN_PHOTOGRAPHS]}) == 1


def read(folder: Path, ball: Sequence[float] | None = None) -> Capture:
    """A folder of photographs from one view, with no file of lights.

    Args:
        folder: The photographs. A folder in it that is named for the ball holds the ball's own, one for each.
        ball: The x, y and radius of a `Ball`. By default it is looked for.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give --data the folder of the photographs.")
    if ball is not None and not all(map(math.isfinite, ball)):
        raise InputError(f"expected the mirror ball's x, y and radius to be finite, got {tuple(ball)}")
    capture = dataclasses.replace(
        _unlit_capture(_object_photographs(folder), folder),
        layout=TITLE,
        unlisted_reason="as other formats or in other folders",
    )
    frames = _in_order(capture)
    if not frames:
        return capture
    own_frames = _own_frames(folder, frames)
    ball_frames = own_frames or frames
    if ball is None:
        balls, close_ups, notes = _found_balls(ball_frames)
        capture = capture.with_notes(*notes)
    else:
        balls = [Ball(*ball)]
        close_ups = read_close_ups(ball_frames, balls)

    sightings: _Sightings = defaultdict(list)
    for each_ball, its_close_ups in zip(balls, close_ups):
        for frame, seen in zip(frames, _sightings_of(each_ball, ball_frames, its_close_ups, _FRONT_REACH)):
            sightings[frame.image].append(seen)
    capture = _with_lights_from(capture, sightings)
    if own_frames:
        return capture.with_notes(
            f"The lights are measured in {own_frames[0].image.parent}, whose photographs are paired with the object's "
            f"in order, from {own_frames[0].image.name} with {frames[0].image.name} on."
        )
    width = frames[0].size[0]
    discs = tuple((x / width, y / width, _IGNORED_RADII * radius / width) for x, y, radius in balls)
    capture = capture.with_each_frame(lambda frame: dataclasses.replace(frame, ignored_discs=discs))
    return capture.with_notes("The pixels of the mirror ball are left out of training and scoring.")


def with_measured_lights(capture: Capture, balls: Mapping[Path, Ball]) -> Capture:
    """Points the directional light of each image in `balls` at its lamp, and leaves out those that show no lamp."""
    by_view = defaultdict(list)
    for frame in capture.train + capture.test:
        if frame.image in balls:
            by_view[balls[frame.image], frame.camera_to_world, frame.size].append(frame)
    sightings: _Sightings = {}
    for (ball, _, _), frames in by_view.items():
        [close_ups] = read_close_ups(frames, [ball])
        # With several views a lamp may be behind the object, and so show anywhere on the ball.
        for frame, seen in zip(frames, _sightings_of(ball, frames, close_ups, reach=1)):
            sightings[frame.image] = [seen]
    return _with_lights_from(capture, sightings) if sightings else capture


def _object_photographs(folder: Path) -> list[Path]:
    """Those in the folder itself; or else in a subfolder with a usual name; or else in the one beside the ball's."""
    places = [folder, *(folder / name for name in _OBJECT_FOLDERS)]
    if ball_folders := _ball_folders(folder):
        others = [each for each in _subfolders(folder) if each not in ball_folders and not is_named_as_mask(each)]
        places += others if len(others) == 1 else []
    return next(filter(None, map(photographs_in, places)), [])


def _subfolders(folder: Path) -> list[Path]:
    return [each for each in folders_under(folder) if each != folder and each.parent == folder and photographs_in(each)]


def _ball_folders(folder: Path) -> list[Path]:
    return [each for each in _subfolders(folder) if _BALL_FOLDER.search(folded(each.name))]


def _unlit_capture(photographs: list[Path], root: Path) -> Capture:
    towards_camera = DirectionalLight((0, 0, 1))  # until it is measured
    return single_view_capture([single_view_frame(image, towards_camera) for image in photographs], root)


def _in_order(capture: Capture) -> list[Frame]:
    return sorted(capture.train + capture.test, key=lambda frame: natural_order(frame.image))


def _own_frames(folder: Path, frames: list[Frame]) -> list[Frame]:
    """The ball's own photographs, one for each of `frames`; or none, if it is in the object's."""
    places = _ball_folders(folder)
    if not places:
        return []
    if len(places) > 1:
        names = some_of([place.name for place in places], 5)
        raise InputError(f"{folder}: several folders are named for a mirror ball: {names}. Rename all but one.")
    photographs = photographs_in(places[0])
    if len(photographs) != len(frames):
        raise InputError(
            f"{places[0]}: has {len(photographs)} photographs of the mirror ball, and the object has {len(frames)}. "
            "Give each light one of both, in the same order."
        )
    return _in_order(_unlit_capture(photographs, places[0]))


def _found_balls(frames: list[Frame]) -> tuple[list[Ball], list[CloseUps], list[str]]:
    """Each ball's outline and close-ups, and the notes that tell the user of them."""
    guesses = find_balls(frames)
    if not guesses:
        raise InputError(
            f"{frames[0].image.parent}: has no file of lights, and no mirror ball was found in its photographs. Give "
            "the ball's place with `olat-data --mirror-ball X Y R`, or add an .lp file. "
            + advice_to_prepare(frames[0].image.parent)
        )
    all_close_ups = read_close_ups(frames, guesses)
    balls = []
    notes = []
    for guess, close_ups in zip(guesses, all_close_ups):
        outline = fit_outline(close_ups.brightness, close_ups.from_file(guess), doubt=0.03)
        ball = close_ups.to_file(outline.ball._replace(radius=outline.ball.radius + _HIDDEN_RIM))
        balls.append(ball)
        notes.append(
            f"A mirror ball was found at {ball.x:.1f}, {ball.y:.1f} with a radius of {ball.radius:.1f} pixels. "
            "If that is wrong, give --mirror-ball X Y R."
        )
        if outline.ovality > max(_MAX_OVALITY, 1 / ball.radius):
            # A sphere seen at an angle to the axis is stretched by the secant of that angle.
            angle = math.degrees(math.acos(1 / (1 + outline.ovality)))
            notes.append(
                f"That ball is oval, as if seen {angle:.0f} degrees off the camera's axis. The camera is taken to be "
                "distant, so the lights may be off by as much. A longer lens avoids that."
            )
    return balls, all_close_ups, notes


def _sightings_of(ball: Ball, frames: list[Frame], close_ups: CloseUps, reach: float) -> list[BallSighting]:
    side = min(_THUMBNAIL_SIDE, close_ups.brightness.shape[1])
    return [
        BallSighting(frame, ball, highlight, resized(picture, side, side), close_ups.bounds())
        for frame, picture, highlight in zip(frames, close_ups.brightness, find_highlights(close_ups, ball, reach))
    ]


def _with_lights_from(capture: Capture, sightings: _Sightings) -> Capture:
    """Each light is the mean of what its balls show. A photograph in which none shows a clear lamp is left out."""
    every_sighting = [sighting for seen in sightings.values() for sighting in seen]
    typical_strength = np.median([_relative_strength(sighting) for sighting in every_sighting])
    if typical_strength == 0:
        dark = [sighting.frame.image for sighting in every_sighting if sighting.highlight.strength == 0]
        names = some_of([image.name for image in dict.fromkeys(dark)], 5)
        raise InputError(f"{dark[0].parent}: the mirror ball shows no highlight in {names}. Check its place.")

    def judged(sighting: BallSighting) -> BallSighting:
        if _relative_strength(sighting) < _MIN_RELATIVE_STRENGTH * typical_strength:
            return dataclasses.replace(sighting, fault=_NO_LAMP)
        return dataclasses.replace(sighting, fault=_TWO_LAMPS if sighting.highlight.rival > _MAX_RIVAL else None)

    sightings = {image: list(map(judged, seen)) for image, seen in sightings.items()}
    faults = {image: seen[0].fault for image, seen in sightings.items() if all(each.fault for each in seen)}
    for reason in (_NO_LAMP, _TWO_LAMPS):
        if names_left_out := [image.name for image, fault in faults.items() if fault == reason]:
            warnings.warn(f"Left out, {reason}: {some_of(names_left_out, 20)}.", stacklevel=2)

    def measured(frame: Frame) -> Frame:
        if frame.image not in sightings or not isinstance(frame.light, DirectionalLight):
            return frame
        clear = [each for each in sightings[frame.image] if each.fault is None]
        total = np.sum([_light_direction(each.frame, each.ball, each.highlight) for each in clear], 0)
        direction = total / np.linalg.norm(total)
        return dataclasses.replace(frame, light=dataclasses.replace(frame.light, direction=direction.tolist()))

    return dataclasses.replace(
        capture,
        train=[measured(frame) for frame in capture.train if frame.image not in faults],
        test=[measured(frame) for frame in capture.test if frame.image not in faults],
        left_out=(*capture.left_out, *(LeftOut(image, str(fault)) for image, fault in faults.items())),
        ball_sightings=tuple(sighting for seen in sightings.values() for sighting in seen),
    )


def _relative_strength(sighting: BallSighting) -> float:
    """The highlight's strength for a lamp of unit irradiance."""
    light = sighting.frame.light
    assert isinstance(light, DirectionalLight)
    return sighting.highlight.strength / max(*light.irradiance, 1e-30)


def _light_direction(frame: Frame, ball: Ball, highlight: Highlight) -> np.ndarray:
    """The world direction towards the light that makes the highlight."""
    view_ray = _ray_through(frame, highlight.x, highlight.y)

    # The ball's outline fixes it only up to scale, so its centre is put at distance 1.
    rim_offsets = ball.radius * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    rim_rays = np.array([_ray_through(frame, ball.x + dx, ball.y + dy) for dx, dy in rim_offsets])
    centre = rim_rays.mean(0) / np.linalg.norm(rim_rays.mean(0))
    ball_radius = np.linalg.norm(np.cross(centre, rim_rays), axis=-1).mean()

    # Intersect the view ray with the ball, and reflect it there.
    closest_approach = view_ray @ centre
    half_chord = np.sqrt(max(closest_approach**2 - 1 + ball_radius**2, 0))
    hit = view_ray * (closest_approach - half_chord)
    normal = (hit - centre) / ball_radius
    reflected = view_ray - 2 * (view_ray @ normal) * normal
    return frame.camera_rotation() @ reflected


def _ray_through(frame: Frame, x: float, y: float) -> np.ndarray:
    """The unit direction through a position in the image file, in OpenGL camera axes."""
    fx, fy, cx, cy = frame.intrinsics.in_pixels(*frame.size)
    right, down = frame.intrinsics.lens.undistort((x - cx) / fx, (y - cy) / fy)
    direction = np.array([right, -down, -1])
    return direction / np.linalg.norm(direction)
