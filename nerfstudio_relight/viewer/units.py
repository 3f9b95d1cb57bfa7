"""Fitting a scene of any size into stock `ns-viewer`, which is made for scenes about one unit across.

Its camera orbits at 20 units or less, and it hides gizmos by a depth that ends at 16.8. So a scene in millimetres is
shown in metres. What the viewer draws and saves by itself is converted here.
"""

import json
import math
from typing import Any

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import read_json
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.viewer.host import Host, home_distance

_MAX_DEPTH = 16.7  # in the viewer's units
_MIN_DEPTH = 0.1  # any nearer, its near plane and its camera markers are too coarse
_SUITABLE_DEPTH = 10.0
_TRANSLATION_ENTRIES = (3, 7, 11)  # of a 4 x 4 matrix, row by row


def viewer_unit(capture_info: CaptureInfo) -> float:
    """The scene's length that the viewer counts as 1. It is a power of ten, and 1 for a scene that fits as it is."""
    farthest_depth = home_distance(capture_info, capture_info.home_view()) + capture_info.radius
    if _MIN_DEPTH <= farthest_depth <= _MAX_DEPTH:
        return 1.0
    return 10.0 ** math.ceil(math.log10(farthest_depth / _SUITABLE_DEPTH))


class CameraMarkers:
    """The frustums of the training cameras, which the viewer places as if its unit were the scene's."""

    def __init__(self, viewer: Any, host: Host) -> None:
        self._viewer = viewer
        self._host = host
        self._placed: set[int] = set()

    def place(self) -> None:
        """Moves those that have appeared since the last call. The viewer adds them after it has set up our panel."""
        for index, camera_to_world in list(getattr(self._viewer, "original_c2w", {}).items()):
            if index not in self._placed:
                self._viewer.camera_handles[index].position = self._host.to_viser(camera_to_world[:, 3])
                self._placed.add(index)


def convert_saved_camera_paths(viewer: Any, unit: float) -> None:
    """Has the Render tab's camera paths rewritten in the scene's units, as soon as it has saved them."""
    # The tab keeps no handles to its controls. A button's callbacks run in the order in which they were added.
    controls = list(viewer.viser_server.gui._gui_input_handle_from_id.values())
    name = next(control for control in controls if control._impl.label == "Render name")
    render_tab = [
        control for control in controls if control._impl.parent_container_id == name._impl.parent_container_id
    ]
    render_button = next(control for control in render_tab if control._impl.label == "Generate Command")

    def convert(_: Any) -> None:
        path = viewer.datapath / "camera_paths" / f"{name.value}.json"
        if path.is_file():
            content = read_json(path)
            _scale_camera_path(content, unit)
            write_bytes(path, json.dumps(content).encode())

    render_button.on_click(convert)


def _scale_camera_path(camera_path: dict[str, Any], unit: float) -> None:
    """Scales a saved path's cameras and crop in place, once. Its keyframes stay, since only the viewer reads them."""
    if "viewer_unit" in camera_path:
        return
    for camera in camera_path["camera_path"]:
        for entry in _TRANSLATION_ENTRIES:
            camera["camera_to_world"][entry] *= unit
    crop = camera_path.get("crop")
    if crop:
        for key in ("crop_center", "crop_scale"):
            crop[key] = [unit * length for length in crop[key]]
    camera_path["viewer_unit"] = unit
