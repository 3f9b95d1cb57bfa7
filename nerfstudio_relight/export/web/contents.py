"""What a page holds: the manifest and the tensors that app/data/contents.js reads."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.web.maps import PageMaps
from nerfstudio_relight.export.web.model import PageModel, packed
from nerfstudio_relight.export.web.relief import relief_model
from nerfstudio_relight.export.web.splats import deferred_model, per_splat_model, prt_model
from nerfstudio_relight.lighting.environment import Light, UpAxis, up_frame
from nerfstudio_relight.lighting.lights import DirectionalLight, Lamp, light_table, shifted
from nerfstudio_relight.lighting.storage import lighting_json
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.capture_info import CaptureInfo
from nerfstudio_relight.scenes.light_placement import key_light, white_irradiance
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.relief.scene import ReliefScene
from nerfstudio_relight.scenes.scene import Scene

_KEY_LIGHT_RETREAT = 2.0  # from the viewer's lamp, so that the near side of the object is not burnt out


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
    maps = PageMaps(scene, lights or ())
    lamp = _key_lamp(capture_info)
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
        "whiteIrradiance": white_irradiance(capture_info),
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


def _key_lamp(capture_info: CaptureInfo) -> Lamp:
    """A lamp above and to the right of the home view. For a single view it is distant, and so lights it evenly."""
    centre = torch.tensor(capture_info.centre)
    near_lamp = key_light(capture_info)
    directions, irradiance = light_table([near_lamp]).seen_from(centre)
    if _is_single_view(capture_info):
        return DirectionalLight(directions[0].tolist(), irradiance[0].tolist())
    position = centre.lerp(torch.tensor(near_lamp.position), _KEY_LIGHT_RETREAT)
    intensity = [channel * _KEY_LIGHT_RETREAT**2 for channel in near_lamp.intensity]
    return dataclasses.replace(near_lamp, position=position.tolist(), intensity=intensity)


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
