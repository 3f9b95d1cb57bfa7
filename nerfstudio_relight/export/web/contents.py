"""What a page holds: the manifest and the tensors that app/data/contents.js reads."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.web.maps import PageMaps
from nerfstudio_relight.export.web.model import PageModel, packed
from nerfstudio_relight.export.web.relief import relief_model
from nerfstudio_relight.export.web.splats import deferred_model, per_splat_model, prt_model
from nerfstudio_relight.lighting.environment import Light, UpAxis, up_frame
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, PointLight, shifted
from nerfstudio_relight.lighting.storage import lighting_json
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.light_placement import key_light, white_irradiance
from nerfstudio_relight.scenes.metering import metered_exposure
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene

_LAMP_DISTANCE = 3.2  # in scene radii: far enough that the near side of the object is not burnt out

# The page's own lights are made bright enough for this quantile of the object's pixels to reach this linear value.
_BRIGHT_QUANTILE = 0.98
_BRIGHT_VALUE = 0.6
_MAX_BRIGHTENING = 8
_METERING_SIDE = 96  # in pixels


class PageContents(NamedTuple):
    """All of a page but its code."""

    manifest: dict[str, Any]
    blocks: list[bytes]
    tiles: dict[str, bytes]
    """Both as in `PageModel`."""


@torch.no_grad()
def page_contents(scene: Scene, lights: Sequence[Light] | None, max_image_side: int | None) -> PageContents:
    """Works out all that depends on neither the light nor the camera. The arguments are those of `write_page`."""
    capture_info = scene.capture_info
    model = _model_of(scene, max_image_side)
    irradiance = _usual_irradiance(scene)
    maps = PageMaps(scene, lights or (), irradiance)
    lamp = _key_lamp(capture_info, irradiance)
    if lights is None:
        lights = [maps.captured_light or lamp]
    manifest = {
        "renderer": model.renderer,
        "settings": model.settings,
        "components": model.components,
        "origin": capture_info.origin,
        "centre": capture_info.centre,
        "radius": capture_info.radius,
        "up": capture_info.up,
        "upFrames": {axis: up_frame(axis).tolist() for axis in get_args(UpAxis)},
        "gain": model.gain,
        "usualIrradiance": irradiance,
        "isSingleView": _is_single_view(capture_info),
        "home": _home_frame(capture_info),
        "lighting": _lighting_file([maps.named(light) for light in lights], capture_info),
        "keyLight": _lighting_file([lamp], capture_info),
        "maps": maps.entries,
    }
    return PageContents(manifest, [*model.blocks, packed(maps.tables)], model.tiles)


def _model_of(scene: Scene, max_image_side: int | None) -> PageModel:
    if isinstance(scene, ReliefScene):
        return relief_model(scene, max_image_side)
    if max_image_side is not None:
        raise InputError("--max-image-side shrinks the pixels of a single view, and this scene has none. Leave it out.")
    if isinstance(scene, DeferredBigsScene):
        return deferred_model(scene)
    if isinstance(scene, BigsScene):
        return per_splat_model(scene)
    if isinstance(scene, PrtScene):
        return prt_model(scene)
    raise InputError(f"a web page cannot show a {scene.kind} scene. Train bigs or prtgs, or write another format.")


def _is_single_view(capture_info: CaptureInfo) -> bool:
    return len(set(capture_info.views)) == 1


def _key_lamp(capture_info: CaptureInfo, irradiance: float) -> Lamp:
    """A lamp above and to the right of the home view. For a single view it is distant, and so lights it evenly."""
    centre = torch.tensor(capture_info.centre)
    direction = normalize(torch.tensor(key_light(capture_info).position) - centre, dim=0)
    if _is_single_view(capture_info):
        return DirectionalLight(direction.tolist(), [irradiance] * 3)
    distance = _LAMP_DISTANCE * capture_info.radius
    return PointLight((centre + distance * direction).tolist(), [irradiance * distance**2] * 3)


def _usual_irradiance(scene: Scene) -> float:
    """That of the capture's own lights, or more if the object would look dark under it.

    Where the capture leaves the scale of the albedo open, it is what makes the object as bright as in the photographs.
    """
    capture_info = scene.capture_info
    irradiance = white_irradiance(capture_info)
    view = capture_info.home_view().resized(_METERING_SIDE, _METERING_SIDE)
    lamp = _key_lamp(capture_info, irradiance)
    if capture_info.auto_exposure:
        return irradiance * 2 ** metered_exposure(scene, [(view, [lamp])])
    outputs = scene.render(view, [lamp])
    on_object = outputs["linear"].amax(-1)[outputs["accumulation"][..., 0] > 0.5]
    if not len(on_object):
        return irradiance
    bright = float(on_object.quantile(_BRIGHT_QUANTILE))
    return irradiance * _BRIGHT_VALUE / min(max(bright, _BRIGHT_VALUE / _MAX_BRIGHTENING), _BRIGHT_VALUE)


def _home_frame(capture_info: CaptureInfo) -> dict[str, Any]:
    """The home view as a frame of transforms.json, in the capture's world."""
    view = capture_info.home_view()
    pose = view.camera_to_world.double()
    pose[:, 3] += pose.new_tensor(capture_info.origin)
    intrinsics = {"fl_x": view.fx, "fl_y": view.fy, "cx": view.cx, "cy": view.cy, "w": view.width, "h": view.height}
    return {"transform_matrix": pose.tolist(), **intrinsics}


def _lighting_file(lights: Sequence[Light], capture_info: CaptureInfo) -> Any:
    """The content of a lighting file, in the capture's world. It names each map without its folder."""
    return json.loads(lighting_json([shifted(light, capture_info.origin) for light in lights], None))
