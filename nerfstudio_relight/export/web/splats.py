"""Each kind of splat scene in the form that its renderer in the page takes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.export.web.model import PageModel, Rounded, packed
from nerfstudio_relight.geometry.sphere import fibonacci_directions
from nerfstudio_relight.lighting.brdf import lobe_responses
from nerfstudio_relight.lighting.lights import DirectionalLight, light_table
from nerfstudio_relight.ops.records import LightTable
from nerfstudio_relight.scenes.bigs.base import OlatScene
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.io.compression import pack_scene
from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.prtgs.transfer import BOUNCE_FUNCTIONS
from nerfstudio_relight.scenes.splats.shadows import visibility

# The directions from which `SkyShadows` casts, and the sharpness with which `Patches.shares` blends them.
_SKY_SAMPLES = 256
_SKY_SHARPNESS = 6 / (4 * math.pi / _SKY_SAMPLES)

_SKY_COMPONENTS = 48
_SKY_STEP = 1 / 8  # of a component, which gives a visibility an error of about 0.02
_TRANSFER_STEP = 1 / 256


def deferred_model(scene: DeferredBigsScene) -> PageModel:
    """For app/splats/deferred.js."""
    settings = {"pixel_size": scene.pixel_size}
    return _olat_model(scene, "deferred", settings, lambda light: scene.sharp_light(light).visibility)


def per_splat_model(scene: BigsScene) -> PageModel:
    """For app/splats/per_splat.js."""
    return _olat_model(scene, "per_splat", {}, lambda light: visibility(scene.splats, light))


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
    tables = {
        "training_directions": Rounded(scene.training_directions()),
        "sky_directions": Rounded(directions),
        "sky_basis": Rounded(basis),
    }
    return PageModel(
        renderer=renderer,
        settings=settings | {"sky_sharpness": _SKY_SHARPNESS},
        components=("relit", "albedo", "direct", "indirect", "scattering", "depth"),
        gain=scene.capture_info.gain,
        blocks=[pack_scene(scene, {"sky_visibility": Rounded(visibilities @ basis, _SKY_STEP)}), packed(tables)],
    )


def prt_model(scene: PrtScene) -> PageModel:
    """For app/splats/prtgs.js, or prtgs_deferred.js. It traces the scene's transfer."""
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
        "bounce": Rounded(pad(bounce, (0, BOUNCE_FUNCTIONS - bounce.shape[-1])), _TRANSFER_STEP / 4),
    }
    return PageModel(
        renderer="prtgs_deferred" if isinstance(scene, DeferredPrtScene) else "prtgs",
        settings={"pixel_size": scene.pixel_size} if isinstance(scene, DeferredPrtScene) else {},
        components=("relit", "albedo", "roughness", "metallic", "normal", "occlusion", "direct", "indirect", "depth"),
        gain=1.0,
        blocks=[pack_scene(scene, traced), packed({"lobe_responses": Rounded(lobe_responses())})],
    )
