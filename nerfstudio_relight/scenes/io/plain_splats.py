"""Ordinary splats, which have colours and no materials, from the files and runs of other tools."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.text import fields_of
from nerfstudio_relight.ops.image import from_srgb
from nerfstudio_relight.scenes.io.splat_formats import refuse_unread_format
from nerfstudio_relight.scenes.io.splat_ply import read_splat_ply
from nerfstudio_relight.scenes.io.splatfacto import read_splatfacto_run
from nerfstudio_relight.scenes.io.web_splats import read_splat_file, read_spz

_READERS = {".ply": read_splat_ply, ".splat": read_splat_file, ".spz": read_spz}
_MAX_OPACITY_LOGIT = 20
_FLAT_THICKNESS = 0.01  # of a splat that is stored with none, as a share of its narrower width

# A splat beyond any of these limits is left out.
_MAX_MAGNITUDE = 1e15
_MAX_LOG_SCALE = 30
_MIN_QUATERNION_NORM = 1e-6


def splat_columns(geometry: Mapping[str, Tensor], colours: Float[Tensor, "N K 3"]) -> dict[str, Tensor]:
    """The vertex properties of the usual splat .ply, as `write_vertices` takes them.

    Args:
        geometry: Splatfacto's geometry parameters, and `normals` where there are some.
        colours: SH coefficients of the sRGB colour less 0.5.
    """
    normals = geometry.get("normals", torch.zeros_like(geometry["means"]))
    return {
        "x y z": geometry["means"],
        "nx ny nz": normalize(normals, dim=-1),
        "f_dc_": colours[:, 0],
        "f_rest_": colours[:, 1:].transpose(1, 2).flatten(1),
        "opacity": geometry["opacities"],
        "scale_": geometry["scales"],
        "rot_": normalize(geometry["quats"], dim=-1),
    }


def is_run(path: Path) -> bool:
    """Whether `path` is a folder, a config.yml or a checkpoint, and so stands for a training run."""
    return path.is_dir() or path.suffix in (".yml", ".yaml", ".ckpt")


def read_plain_splats(
    path: Path, capture: Path | None = None, means_dtype: torch.dtype = torch.float32
) -> dict[str, Tensor]:
    """Reads a .ply, .splat or .spz file, or a Splatfacto run. Degenerate splats are left out, and counted in a warning.

    Args:
        path: The file or the run.
        capture: For a run, the capture that it was trained on. By default, the one that its config.yml names.
        means_dtype: float64 keeps the precision of a scene that is far from its origin.

    Returns:
        Splatfacto's geometry parameters, and `colours` [N, 3]: linear RGB, from the constant SH term alone. A run's
        splats are in its capture's frame, and a file's in the frame that they would have in a .ply.
    """
    refuse_unread_format(path)
    with fields_of(path, "Give a splat .ply, .splat or .spz file, or a Splatfacto run."):
        if is_run(path):
            splats = read_splatfacto_run(path, capture)
        else:
            splats = _READERS.get(path.suffix.lower(), read_splat_ply)(path)
    splats["opacities"] = splats["opacities"].clamp(-_MAX_OPACITY_LOGIT, _MAX_OPACITY_LOGIT)
    splats["scales"] = _with_thickness(splats["scales"])
    splats = _usable(splats, path)
    splats["means"] = splats["means"].to(means_dtype)
    splats["colours"] = from_srgb(splats["colours"].clamp(0, 1))
    return splats


def _with_thickness(log_scales: Float[Tensor, "N 3"]) -> Float[Tensor, "N 3"]:
    """Makes a scale of zero a small one, since tracing and shadows invert the covariance."""
    is_zero = log_scales.isneginf()
    narrowest = log_scales.masked_fill(is_zero, math.inf).amin(-1, keepdim=True)
    return torch.where(is_zero, narrowest + math.log(_FLAT_THICKNESS), log_scales)


def _usable(splats: dict[str, Tensor], path: Path) -> dict[str, Tensor]:
    """The splats that can be drawn. The others are reported."""
    usable = splats["quats"].norm(dim=-1) > _MIN_QUATERNION_NORM
    usable &= splats["scales"].amax(-1) < _MAX_LOG_SCALE
    for values in splats.values():
        usable &= (values.abs() < _MAX_MAGNITUDE).all(-1)
    if not usable.any():
        raise InputError(f"{path}: holds no finite splats. Export it again.")
    if not usable.all():
        warnings.warn(
            f"{path}: left out {int((~usable).sum()):,} of its {len(usable):,} splats, for a NaN or infinite value, "
            "no size or no rotation.",
            stacklevel=3,
        )
    return {name: values[usable] for name, values in splats.items()}
