"""`ns-relight render`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from rich.progress import track
from torch import Tensor

from nerfstudio_relight.cli.options import LightOptions, SceneOptions
from nerfstudio_relight.dataparsers.capture import evenly_spaced
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.flat_pictures import write_map, write_picture
from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.files.video import VIDEO_SUFFIXES, write_video
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, turn_about
from nerfstudio_relight.scenes.cropping import cropped
from nerfstudio_relight.scenes.display import DisplaySettings, ToneCurve, component_names, develop
from nerfstudio_relight.scenes.flat import MAPS, FlatView, is_flat
from nerfstudio_relight.scenes.io.camera_path import MAX_FPS, MIN_FPS, CameraPath, read_camera_path
from nerfstudio_relight.scenes.light_placement import key_light, turned_light
from nerfstudio_relight.scenes.metering import metered_exposure
from nerfstudio_relight.scenes.scene import Scene

_SUFFIXES = (".png", ".exr", *VIDEO_SUFFIXES)
_MAX_SIDE = 8192  # pixels
_MIN_DEFAULT_SIDE = 512  # a smaller capture is enlarged until its longest side is this
_DEFAULT_FPS = 30.0
_MAX_EXPOSURE_STOPS = 60
_METERED_FRAMES = 4
_GROUND_COLOUR = (0.5, 0.5, 0.5)  # no shadow would show on black
_MAX_GROUND_OFFSET = 10


@dataclass(kw_only=True)
class Command(LightOptions, SceneOptions):
    """Renders a scene to one picture, a numbered sequence or a video."""

    output: Path
    """A .png, a linear .exr, an .mp4 or a looping .webp. Several pictures are numbered: name_0000.png."""
    motion: Literal["still", "turntable", "light-orbit", "map-turn"] = "still"
    """What goes once around the object: the camera, the lamps (one is supplied if there is none), or the map."""
    camera_path: Path | None = None
    """A camera path from ns-viewer's Render tab. It sets the frames and the crop, and by default the size, the
    frame rate and the background."""
    frames: int = 120
    """How many frames a motion takes."""
    fps: float | None = None
    """Frames a second; 30 by default."""
    size: tuple[int, int] | None = None
    """Width and height. By default the capture's, enlarged to a longest side of 512."""
    component: str = "relit"
    """What to show: relit, depth, or a component of the scene, such as albedo. A still of a scene from one view also
    has normal and height; those and albedo get the capture's own size, and 16 bits in a .png."""
    exposure: float | None = None
    """In stops. By default 0; but under --envmap alone, a PRTGS scene from photographs with a background is made as
    bright as it was in them."""
    tone_curve: ToneCurve = "clip"
    """How values above white are shown. An .exr has none."""
    show_map: bool = False
    """Draw the environment map behind the object."""
    background: tuple[float, float, float] | None = None
    """An sRGB colour, from 0 to 1; black by default, and grey with --ground. An .exr has alpha in its place."""
    ground: bool = False
    """Add a floor that catches the object's shadow, over the map or the background."""
    ground_offset: float = 0.0
    """Raises that floor above the object's lowest point, in radii of the scene."""

    def run(self) -> None:
        """Checks the options before it loads the scene, and then draws the frames one at a time."""
        suffix = self.output.suffix.lower()
        self._check_options(suffix)
        scene = self.load_scene()
        is_still = self.motion == "still" and not self.camera_path and suffix not in VIDEO_SUFFIXES
        is_flat_still = is_still and is_flat(scene)
        components = dict.fromkeys([*component_names(scene), *(MAPS if is_flat_still else ())])
        if self.component not in components:
            raise InputError(f"expected --component among {', '.join(components)}, got {self.component!r}")
        views, fps, crop, background = self._cameras(scene)
        if crop is not None:
            scene = cropped(scene, crop)
        if self.ground and not any(background):
            background = _GROUND_COLOUR
        shots = list(zip(views, self._lights_by_frame(scene, len(views))))
        settings = DisplaySettings(
            component=self.component,
            exposure=self._exposure(scene, shots),
            tone_curve=self.tone_curve,
            show_map=self.show_map,
            background=self.background or background,
            ground=self.ground,
            ground_offset=self.ground_offset,
        )
        if is_flat_still:
            self._write_flat(FlatView(scene), (views[0].width, views[0].height), settings)
            return
        progress = track(shots, "Rendering", transient=True)
        pictures = (develop(scene, view, lights, settings) for view, lights in progress)
        if suffix in VIDEO_SUFFIXES:
            write_video(self.output, (picture["rgb"].cpu().numpy() for picture in pictures), self.fps or fps)
            print(f"Wrote {self.output}.")
        elif len(shots) == 1:
            [picture] = pictures
            self._write_picture(self.output, picture)
            print(f"Wrote {self.output}.")
        else:
            for index, picture in enumerate(pictures):
                path = self.output.with_stem(f"{self.output.stem}_{index:04}")
                self._write_picture(path, picture)
            print(f"Wrote {len(shots)} pictures, the last being {path}.")

    def _check_options(self, suffix: str) -> None:
        if suffix not in _SUFFIXES:
            raise InputError(
                f"{self.output}: no format has that suffix. End the name in one of {', '.join(_SUFFIXES)}."
            )
        fps_is_valid = self.fps is None or MIN_FPS <= self.fps <= MAX_FPS
        exposure_is_valid = abs(self.exposure or 0) <= _MAX_EXPOSURE_STOPS
        if self.frames < 1 or not fps_is_valid or not exposure_is_valid:
            raise InputError(
                f"expected --frames of 1 or more, --fps from {MIN_FPS} to {MAX_FPS}, "
                f"and --exposure within {_MAX_EXPOSURE_STOPS} stops"
            )
        if not all(0 <= value <= 1 for value in self.background or ()):
            raise InputError(f"expected --background from 0 to 1, got {self.background}")
        if self.ground and self.component != "relit":
            raise InputError(f"--ground shows only in the relit picture, not in {self.component}. Leave one out.")
        if self.ground_offset and not (self.ground and abs(self.ground_offset) <= _MAX_GROUND_OFFSET):
            raise InputError(f"expected --ground-offset within {_MAX_GROUND_OFFSET} radii, and together with --ground")
        if self.camera_path and self.motion == "turntable":
            raise InputError("--camera-path and --motion turntable both move the camera. Give one of them.")

    def _write_flat(self, flat: FlatView, size: tuple[int, int], settings: DisplaySettings) -> None:
        """A picture from one view may be very large, so it is written in strips."""
        lights = self.load_lights(flat.scene)
        if self.component in MAPS:
            note = write_map(flat, flat.fitted(self.size), self.output, self.component, settings.background)
            print(f"Wrote {self.output}. {note}".rstrip())
        else:
            write_picture(flat, flat.fitted(size), self.output, lights, settings)
            print(f"Wrote {self.output}.")

    def _exposure(self, scene: Scene, shots: list[tuple[View, list[Light] | None]]) -> float:
        """In stops. It is metered only where the user has said nothing about brightness."""
        is_plain_map = self.envmap is not None and self.lights is None and self.envmap_scale == 1
        is_for_display = self.component == "relit" and self.output.suffix.lower() != ".exr"
        if self.exposure is not None or not (scene.capture_info.auto_exposure and is_plain_map and is_for_display):
            return self.exposure or 0.0
        stops = metered_exposure(scene, evenly_spaced(shots, _METERED_FRAMES))
        print(f"The exposure is {stops:+.1f} stops. --exposure sets another.")
        return stops

    def _write_picture(self, path: Path, picture: dict[str, Tensor]) -> None:
        if path.suffix.lower() == ".png":
            write_png(path, picture["rgb"].cpu().numpy())
            return
        colour = picture["depth"].expand(-1, -1, 3) if self.component == "depth" else picture["linear"]
        write_exr(path, torch.cat([colour, picture["accumulation"]], -1).cpu().numpy())

    def _cameras(self, scene: Scene) -> CameraPath:
        """The view of each frame, at the size of the output."""
        if self.camera_path:
            path = read_camera_path(self.camera_path)
            default_size = (path.views[0].width, path.views[0].height)
        else:
            home = scene.capture_info.home_view()
            path = CameraPath(self._views_from(home, scene), _DEFAULT_FPS)
            zoom = max(1, _MIN_DEFAULT_SIDE / max(home.width, home.height))
            default_size = (round(home.width * zoom), round(home.height * zoom))
        width, height = self.size or default_size
        longest_side = _MAX_SIDE if self.camera_path else max(_MAX_SIDE, *default_size)
        if min(width, height) < 1 or max(width, height) > longest_side:
            raise InputError(f"expected a --size from 1 to {longest_side} each way, got {width} x {height}")
        return path._replace(views=[view.resized(width, height) for view in path.views])

    def _views_from(self, home: View, scene: Scene) -> list[View]:
        if self.motion == "still":
            return [home]
        if self.motion != "turntable":
            return [home] * self.frames
        centre = torch.tensor(scene.capture_info.centre)
        return [home.turned(turn_about(scene.capture_info.up, angle), centre) for angle in _full_turn(self.frames)]

    def _lights_by_frame(self, scene: Scene, frame_count: int) -> list[list[Light] | None]:
        lights = self.load_lights(scene)
        if self.motion in ("still", "turntable"):
            return [lights] * frame_count

        def moves(light: Light) -> bool:
            is_map = isinstance(light, EnvironmentLight)
            return is_map if self.motion == "map-turn" else not is_map

        lights = lights or []
        if not any(map(moves, lights)):
            if self.motion == "map-turn":
                raise InputError("--motion map-turn has no map to turn. Add --envmap sunny, or a map of your own.")
            lights.append(key_light(scene.capture_info))
        return [
            [turned_light(light, scene.capture_info, angle) if moves(light) else light for light in lights]
            for angle in _full_turn(frame_count)
        ]


def _full_turn(frame_count: int) -> list[float]:
    """Each frame's angle, in degrees."""
    return [360 * index / frame_count for index in range(frame_count)]
