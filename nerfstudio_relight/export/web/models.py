"""Each kind of scene in the form that its renderer in the page takes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.packing import LOSSLESS
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import lobe_responses
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.io.compression import pack_scene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.scene import Scene
from nerfstudio_relight.scenes.splats.shadows import visibility

# The directions from which `SkyShadows` casts, and the sharpness with which `Patches.shares` blends them.
_SKY_SAMPLES = 256
_SKY_SHARPNESS = 6 / (4 * math.pi / _SKY_SAMPLES)

_SKY_COMPONENTS = 48
_SKY_STEP = 1 / 8  # of a component, which gives a visibility an error of about 0.02
_TRANSFER_STEP = 1 / 256
_BOUNCE_FUNCTIONS = 9


class Rounded(NamedTuple):
    """A tensor, and the step to which the page's copy of it is rounded."""

    values: Tensor
    step: float = LOSSLESS


class PageModel(NamedTuple):
    """The part of a page that depends on the kind of scene."""

    renderer: str
    """Its name in app/display.js."""
    settings: dict[str, float]
    components: tuple[str, ...]
    gain: float
    """What the renderer multiplies each light by."""
    block: bytes
    """The scene's parameters, packed."""
    tables: dict[str, Rounded]
    """Small tensors that go with them."""


def page_model(scene: Scene) -> PageModel:
    """Raises InputError for a scene that the page cannot draw."""
    if isinstance(scene, DeferredBigsScene):
        settings = {"pixel_size": scene.pixel_size}
        return _olat_model(scene, "deferred", settings, lambda light: scene.sharp_light(light).visibility)
    if isinstance(scene, BigsScene):
        return _olat_model(scene, "per_splat", {}, lambda light: visibility(scene.splats, light))
    if isinstance(scene, PrtScene):
        return _prt_model(scene)
    raise InputError(f"a web page cannot show a {scene.kind} scene. Train bigs or prtgs, or write another format.")


def _olat_model(
    scene: OlatScene, renderer: str, settings: dict[str, float], cast: Callable[[LightTable], Tensor]
) -> PageModel:
    """`cast` gives the visibility of each splat from one light.

    Each splat's visibility of the sky is kept as its leading principal components. A patch of a map is wide, so its
    mean visibility needs few of them.
    """
    directions = fibonacci_directions(_SKY_SAMPLES).to(scene.device)
    directions = directions[scene.lit_share(directions) > 0]
    lights = light_table(DirectionalLight(direction) for direction in directions.tolist()).to(scene.device)
    visibilities = torch.stack([cast(light) for light in lights], -1)
    _, eigenvectors = torch.linalg.eigh((visibilities.T @ visibilities).double())
    basis = eigenvectors.flip(-1)[:, :_SKY_COMPONENTS].float()
    basis = pad(basis, (0, _SKY_COMPONENTS - basis.shape[1]))
    return PageModel(
        renderer=renderer,
        settings=settings | {"sky_sharpness": _SKY_SHARPNESS},
        components=("relit", "albedo", "direct", "indirect", "scattering", "depth"),
        gain=scene.capture_info.gain,
        block=pack_scene(scene, {"sky_visibility": Rounded(visibilities @ basis, _SKY_STEP)}),
        tables={
            "training_directions": Rounded(scene.training_directions()),
            "sky_directions": Rounded(directions),
            "sky_basis": Rounded(basis),
        },
    )


def _prt_model(scene: PrtScene) -> PageModel:
    if scene.options.glossy == "matrix":
        raise InputError(
            "a web page cannot show PRTGS's glossy transfer matrices. "
            'Save scene.with_transfer(glossy="prefiltered") with save_scene, and export that file.'
        )
    transfer = scene.transfer()
    bounce = scene.bounce_transfer()
    traced = {
        "transfer": Rounded(transfer.direct, _TRANSFER_STEP),
        "blocked": Rounded(transfer.blocked, 4 * _TRANSFER_STEP),
        # Dim bounced light fills the shadows, where errors show most, and is divided by the occlusion.
        "occlusion": Rounded(transfer.occlusion, _TRANSFER_STEP / 4),
        "bounce": Rounded(pad(bounce, (0, _BOUNCE_FUNCTIONS - bounce.shape[-1])), _TRANSFER_STEP / 4),
    }
    return PageModel(
        renderer="prtgs",
        settings={},
        components=("relit", "albedo", "roughness", "metallic", "normal", "occlusion", "direct", "indirect", "depth"),
        gain=1.0,
        block=pack_scene(scene, traced),
        tables={"lobe_responses": Rounded(lobe_responses())},
    )
