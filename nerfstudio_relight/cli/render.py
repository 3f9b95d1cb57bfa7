"""`ns-relight render`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from rich.progress import track
from torch import Tensor

from nerfstudio_relight.cli.options import LightOptions, SceneOptions
from nerfstudio_relight.dataparsers.capture import Intrinsics, pose
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.images import write_exr, write_png
from nerfstudio_relight.files.text import fields_of, read_json
from nerfstudio_relight.files.video import VIDEO_SUFFIXES, write_video
from nerfstudio_relight.geometry.camera import View
from nerfstudio_relight.lighting.environment import EnvironmentLight, Light, turn_about
from nerfstudio_relight.scenes.display import (
    DisplaySettings,
    ToneCurve,
    component_names,
    develop,
    key_light,
    turned_light,
)
from nerfstudio_relight.scenes.scene import Scene

_SUFFIXES = (".png", ".exr", *VIDEO_SUFFIXES)
_LONGEST_SIDE = 8192


@dataclass(kw_only=True)
class Command(LightOptions, SceneOptions):
    output: Path
    """A .png, a linear .exr, an .mp4 or a looping .webp. Several pictures are numbered: name_0000.png."""
    motion: Literal["still", "turntable", "light-orbit", "map-turn"] = "still"
    """What goes once around the object: the camera, the lamps (one is supplied if there is none), or the map."""
    camera_path: Path | None = None
    """A camera path from ns-viewer's Render tab. It sets the frames, and by default the size and the frame rate."""
    frames: int = 120
    """How many frames a motion takes."""
    fps: float | None = None
    """Frames a second; 30 by default."""
    size: tuple[int, int] | None = None
    """Width and height. By default the capture's, enlarged to a longest side of 512."""
    component: str = "relit"
    """What to show: relit, depth, or a component of the scene, such as albedo."""
    exposure: float = 0.0
    """In stops."""
    tone_curve: ToneCurve = "clip"
    """How values above white are shown. An .exr has none."""
    show_map: bool = False
    """Draw the environment map behind the object."""
    background: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """An sRGB colour, from 0 to 1. An .exr has alpha in its place."""

    def run(self) -> None:
        suffix = self.output.suffix.lower()
        self._check(suffix)
        scene = self.load_scene()
        if self.component not in component_names(scene):
            raise InputError(f"expected --component among {', '.join(component_names(scene))}, got {self.component!r}")
        views, fps = self._views(scene)
        look = DisplaySettings(self.component, self.exposure, self.tone_curve, self.show_map, self.background)
        shots = list(zip(views, self._lightings(scene, len(views))))
        pictures = (develop(scene, view, lights, look) for view, lights in track(shots, "Rendering", transient=True))
        path = self.output
        if suffix in VIDEO_SUFFIXES:
            write_video(path, (picture["rgb"].cpu().numpy() for picture in pictures), self.fps or fps)
        else:
            for index, picture in enumerate(pictures):
                path = self.output.with_stem(f"{self.output.stem}_{index:04}") if len(shots) > 1 else self.output
                self._write_picture(path, picture)
        print(f"Wrote {path}." if path == self.output else f"Wrote {len(shots)} pictures, the last being {path}.")

    def _check(self, suffix: str) -> None:
        if suffix not in _SUFFIXES:
            raise InputError(
                f"{self.output}: no format has that suffix. End the name in one of {', '.join(_SUFFIXES)}."
            )
        if self.frames < 1 or not (self.fps is None or 0.01 <= self.fps <= 1000) or not abs(self.exposure) <= 60:
            raise InputError("expected --frames of 1 or more, --fps from 0.01 to 1000, and --exposure within 60 stops")
        if not all(0 <= value <= 1 for value in self.background):
            raise InputError(f"expected --background from 0 to 1, got {self.background}")
        if self.camera_path and self.motion == "turntable":
            raise InputError("--camera-path and --motion turntable both move the camera. Give one of them.")

    def _write_picture(self, path: Path, picture: dict[str, Tensor]) -> None:
        if path.suffix.lower() == ".png":
            return write_png(path, picture["rgb"].cpu().numpy())
        colour = picture["depth"].expand(-1, -1, 3) if self.component == "depth" else picture["linear"]
        write_exr(path, torch.cat([colour, picture["accumulation"]], -1).cpu().numpy())

    def _views(self, scene: Scene) -> tuple[list[View], float]:
        if self.camera_path:
            views, fps = _read_camera_path(self.camera_path)
            size = self.size or (views[0].width, views[0].height)
        else:
            home, centre, fps = scene.capture_info.home_view(), torch.tensor(scene.capture_info.centre), 30.0
            zoom = max(1, 512 / max(home.width, home.height))
            size = self.size or (round(home.width * zoom), round(home.height * zoom))
            views = [home] * (1 if self.motion == "still" else self.frames)
            if self.motion == "turntable":
                views = [
                    home.turned(turn_about(scene.capture_info.up, 360 * i / self.frames), centre)
                    for i in range(self.frames)
                ]
        if not 1 <= min(size) <= max(size) <= _LONGEST_SIDE:
            raise InputError(f"expected a --size from 1 to {_LONGEST_SIDE} each way, got {size[0]} x {size[1]}")
        return [view.resized(*size) for view in views], fps

    def _lightings(self, scene: Scene, count: int) -> list[list[Light] | None]:
        lights = self.load_lights(scene)
        if self.motion in ("still", "turntable"):
            return [lights] * count

        def moves(light: Light) -> bool:
            return isinstance(light, EnvironmentLight) == (self.motion == "map-turn")

        lights = lights or []
        if not any(map(moves, lights)):
            if self.motion == "map-turn":
                raise InputError("--motion map-turn has no map to turn. Add --envmap sunny, or a map of your own.")
            lights.append(key_light(scene.capture_info))
        angles = [360 * index / count for index in range(count)]
        return [
            [turned_light(light, scene.capture_info, angle) if moves(light) else light for light in lights]
            for angle in angles
        ]


def _read_camera_path(path: Path) -> tuple[list[View], float]:
    content: Any = read_json(path)
    with fields_of(path, "Save it again from ns-viewer's Render tab."):
        if content.get("camera_type", "perspective") != "perspective" or not content["camera_path"]:
            raise ValueError("expected one or more perspective cameras")
        width, height = int(content["render_width"]), int(content["render_height"])
        views = []
        for camera in content["camera_path"]:
            matrix = torch.tensor(camera["camera_to_world"], dtype=torch.float64).reshape(4, 4)
            focal = Intrinsics.from_angle(math.radians(camera["fov"]), (height, width)).fx * height  # fov is vertical
            views.append(View.from_numbers([*pose(matrix), focal, focal, width / 2, height / 2, width, height]))
        fps = float(content.get("fps") or len(views) / content["seconds"])
        if not 0.01 <= fps <= 1000:
            raise ValueError(f"expected from 0.01 to 1000 frames a second, got {fps}")
        return views, fps
