"""Fitting a scene of any size into stock `ns-viewer`, which is made for scenes about one unit across.

Its camera orbits at 20 units or less, and it hides gizmos by a depth that ends at 16.8. So a scene in millimetres is
shown in metres. The camera paths that the viewer saves by itself are converted here.
"""

import json
import math
from typing import Any

from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.files.text import read_json
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.viewer.framing import home_distance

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


def controls_labelled(viewer: Any, label: str) -> list[Any]:
    """viser's handles of the viewer's own controls with this label, to which nerfstudio keeps no public ones."""
    controls = viewer.viser_server.gui._gui_input_handle_from_id.values()
    return [control for control in controls if control._impl.label == label]


def convert_saved_camera_paths(viewer: Any, unit: float) -> None:
    """Has the Render tab's camera paths rewritten in the scene's units, as soon as it has saved them."""
    # A button's callbacks run in the order in which they were added.
    name = controls_labelled(viewer, "Render name")[0]
    render_tab = name._impl.parent_container_id
    buttons = controls_labelled(viewer, "Generate Command")
    render_button = next(button for button in buttons if button._impl.parent_container_id == render_tab)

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
