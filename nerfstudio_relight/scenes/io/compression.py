"""How finely a splat scene's tensors are kept in a compressed file or a web page, and in which order."""

from collections.abc import Mapping

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.files.packing import pack_tensors
from nerfstudio_relight.scenes.bigs.deferred import DeferredBigsScene
from nerfstudio_relight.scenes.bigs.paper import BigsPaperScene
from nerfstudio_relight.scenes.bigs.scene import BigsScene
from nerfstudio_relight.scenes.prtgs.deferred import DeferredPrtScene
from nerfstudio_relight.scenes.prtgs.scene import PrtScene
from nerfstudio_relight.scenes.splats.scene import SplatScene

# The step to which each stored parameter is rounded. Each was chosen by the error that it alone adds to trained scenes'
# own renders. A tensor that is not listed is kept exactly.
_GEOMETRY_STEPS = {"scales": 1 / 256, "quats": 1 / 1024, "opacities": 1 / 32}
_MATERIAL_STEPS: dict[type[SplatScene], dict[str, float]] = {
    DeferredBigsScene: {
        "albedo": 1 / 64,
        "normals": 1 / 512,
        "direct": 1 / 256,
        "highlight": 1 / 32,
        "scattering": 1 / 64,
        "shadowing": 1 / 16,
        "indirect": 1 / 16,
        "probes": 1 / 4096,
    },
    BigsScene: {
        "albedo": 1 / 32,
        "direct": 1 / 128,
        "indirect": 1 / 32,
        "highlight": 1 / 32,
        "scattering": 1 / 64,
        "shadowing": 1 / 16,
    },
    BigsPaperScene: {"albedo": 1 / 32, "direct": 1 / 256, "indirect": 1 / 1024, "scattering": 1 / 512},
    PrtScene: {"albedo": 1 / 64, "normals": 1 / 512, "roughness": 1 / 32, "metallic": 1 / 32},
    DeferredPrtScene: {"albedo": 1 / 64, "normals": 1 / 512, "roughness": 1 / 32, "metallic": 1 / 32},
}
_POSITION_STEP = 1 / 128  # in widths of a small splat
_SMALL_SPLAT_QUANTILE = 0.1
_MORTON_BITS = 16  # for each axis


def pack_scene(scene: SplatScene, extra: Mapping[str, tuple[Tensor, float]] | None = None) -> bytes:
    """The scene's parameters as a block for `unpack_tensors`. The splats come back in another order.

    Args:
        scene: What is packed.
        extra: Further tensors with a row for each splat, by name, each with the step to which it is rounded.
    """
    extra = extra or {}
    tensors = scene.parameters | {name: values for name, (values, _) in extra.items()}
    tensors = {name: values.detach().cpu() for name, values in tensors.items()}
    # A rotation is the same for any multiple of its quaternion, so the one that packs best is chosen.
    quats = normalize(tensors["quats"], dim=-1)
    tensors["quats"] = torch.where(quats[:, :1] < 0, -quats, quats)
    if isinstance(scene, PrtScene):
        tensors["normals"] = normalize(tensors["normals"], dim=-1)
    order = morton_order(tensors["means"])
    for name in (*scene.shapes, *extra):
        tensors[name] = tensors[name][order]

    steps = parameter_steps(scene) | {name: step for name, (_, step) in extra.items()}
    column_steps = {name: [step] * _column_count(tensors[name]) for name, step in steps.items()}
    return pack_tensors({name: values.numpy() for name, values in tensors.items()}, column_steps)


def parameter_steps(scene: SplatScene) -> dict[str, float]:
    """The step to which `pack_scene` rounds each parameter, in that parameter's stored units."""
    steps = _GEOMETRY_STEPS | _MATERIAL_STEPS.get(type(scene), {})
    widths = scene.splats.scales.detach().median(-1).values.cpu().numpy()
    if len(widths):
        steps["means"] = _POSITION_STEP * float(np.quantile(widths, _SMALL_SPLAT_QUANTILE))
    return steps


def morton_order(points: Float[Tensor, "N 3"]) -> Int[Tensor, " N"]:
    """The indices that sort points along a Z-order curve, on which neighbours in the list are near in space."""
    # Ranks stand in for coordinates, so that a far background does not put the whole object into one cell.
    ranks = points.argsort(dim=0, stable=True).argsort(dim=0)
    cells = ranks * 2**_MORTON_BITS // max(len(points), 1)
    keys = cells.new_zeros(len(points))
    for bit in range(_MORTON_BITS):
        for axis in range(3):
            keys |= (cells[:, axis] >> bit & 1) << (3 * bit + axis)
    return keys.argsort(stable=True)


def _column_count(values: Tensor) -> int:
    return values.shape[-1] if values.dim() > 1 else 1
