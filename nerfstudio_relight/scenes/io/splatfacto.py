"""The splats of a Splatfacto run, and the way from a nerfstudio dataparser's frame back to the capture's own."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from jaxtyping import Float
from pydantic import Field
from torch import Tensor

from nerfstudio_relight.errors import InputError
from nerfstudio_relight.files.schema import ForeignSchema, Number, Positive, validate
from nerfstudio_relight.files.text import read_json
from nerfstudio_relight.ops.sh import Y0
from nerfstudio_relight.scenes.io.run_config import config_path_of, read_stored_parser
from nerfstudio_relight.scenes.io.storage import latest_checkpoint
from nerfstudio_relight.scenes.splats.geometry import GEOMETRY_SHAPES, placed

_NERFSTUDIO_PARSER = "NerfstudioDataParserConfig"
_COLMAP_PARSER = "ColmapDataParserConfig"
# What nerfstudio assumes that ns-process-data applied, before it recorded that.
_OLD_APPLIED_TRANSFORM = [[0.0, 1.0, 0.0, 0.0], [1.0, 0.0, 0.0, 0.0], [0.0, 0.0, -1.0, 0.0]]

_Matrix = Annotated[list[Annotated[list[Number], Field(min_length=4, max_length=4)]], Field(min_length=3, max_length=4)]


class _ParserTransform(ForeignSchema):
    """dataparser_transforms.json."""

    transform: _Matrix
    scale: Positive


class _AppliedTransform(ForeignSchema):
    """What a transforms.json says was done to COLMAP's cameras to give its own."""

    applied_transform: _Matrix | None = None
    applied_scale: Positive = 1.0


def read_splatfacto_run(run: Path, capture: Path | None) -> dict[str, Tensor]:
    """Splatfacto's geometry parameters in the capture's frame, and sRGB `colours` [N, 3].

    Args:
        run: The run's folder, its config.yml or a checkpoint.
        capture: The capture that it was trained on. By default, the one that its config.yml names.
    """
    folder = run if run.is_dir() else run.parent
    splats = _read_checkpoint(run if run.suffix == ".ckpt" else latest_checkpoint(folder))
    if any(folder.glob("step-*.ckpt")) and not (folder / "dataparser_transforms.json").is_file():
        folder = folder.resolve().parent  # from the folder of checkpoints to the run's
    transforms_path = folder / "dataparser_transforms.json"
    if not transforms_path.is_file():
        warnings.warn(f"{transforms_path} is missing, so the splats stay in the run's own frame.", stacklevel=3)
        return splats
    stored = validate(_ParserTransform, read_json(transforms_path), transforms_path, "Copy the run again.")

    parser_name = _NERFSTUDIO_PARSER
    config_path = config_path_of(run)
    if config_path is not None:
        parser = read_stored_parser(config_path)
        parser_name = parser.class_path.rpartition(".")[2]
        capture = capture or parser.data
    if capture is None or not capture.exists():
        warnings.warn(
            f"{run}: its capture {f'is not in {capture}' if capture else 'is unknown'}. If ns-process-data made that, "
            "the splats are in COLMAP's frame and not the capture's. Name the capture with --data.",
            stacklevel=3,
        )
    to_parser = capture_to_parser(torch.tensor(stored.transform), stored.scale, parser_name, capture)
    if not 0 < to_parser.det() < torch.inf:
        raise InputError(f"{transforms_path}: its transform is not a rotation and a shift. Copy the run again.")
    return transformed(splats, to_parser.inverse())


def capture_to_parser(transform: Tensor, scale: float, parser_name: str, capture: Path | None) -> Float[Tensor, "4 4"]:
    """The float64 similarity from a capture's own frame to the one in which a dataparser gives its cameras.

    nerfstudio records the way from COLMAP's frame. The cameras in a transforms.json have come part of that way.

    Args:
        transform: The parser's `dataparser_transform`, [3, 4].
        scale: Its `dataparser_scale`.
        parser_name: The name of its config class.
        capture: The capture's folder or its transforms.json, if that is known.
    """
    applied = _AppliedTransform()
    if capture is not None and parser_name in (_NERFSTUDIO_PARSER, _COLMAP_PARSER):
        applied = _read_applied_transform(capture)
    if parser_name == _NERFSTUDIO_PARSER:
        scale /= applied.applied_scale  # which that parser records, and does not apply
    to_parser = _homogeneous(transform)
    if applied.applied_transform is not None:
        to_parser = to_parser @ _homogeneous(torch.tensor(applied.applied_transform)).pinverse()
    to_parser[:3] *= scale
    return to_parser


def transformed(splats: dict[str, Tensor], similarity: Float[Tensor, "4 4"]) -> dict[str, Tensor]:
    """The splats after a float64 similarity. Their means become float64, and the rest stays float32."""
    scale = float(similarity[:3, :3].det()) ** (1 / 3)
    geometry = {name: splats[name].double() for name in GEOMETRY_SHAPES}
    moved = placed(geometry, similarity[:3, :3] / scale, similarity[:3, 3], scale)
    return splats | {name: values if name == "means" else values.float() for name, values in moved.items()}


def _homogeneous(matrix: Tensor) -> Float[Tensor, "4 4"]:
    square = torch.eye(4, dtype=torch.float64)
    square[:3] = matrix[:3]
    return square


def _read_applied_transform(capture: Path) -> _AppliedTransform:
    path = capture if capture.suffix == ".json" else capture / "transforms.json"
    if not path.is_file():
        return _AppliedTransform()
    applied = validate(_AppliedTransform, read_json(path), path, "Mend it, or run ns-process-data again.")
    if applied.applied_transform is None and (capture / "colmap/sparse/0").exists():
        applied.applied_transform = _OLD_APPLIED_TRANSFORM
    return applied


def _read_checkpoint(path: Path) -> dict[str, Tensor]:
    """The splats in the run's own frame."""
    stored = _read_gauss_params(path)
    shapes = GEOMETRY_SHAPES | {"features_dc": (3,)}
    missing = [name for name in (*shapes, "features_rest") if name not in stored]
    if missing:
        raise InputError(
            f"{path}: is not a Splatfacto checkpoint, since it has no {', '.join(missing)}. "
            "Export a splat .ply from its run, and give that."
        )
    count = len(stored["means"])
    for name, shape in shapes.items():
        values = stored[name]
        # With strides of zero, a few stored bytes could claim to be a tensor of any size.
        if values.shape != (count, *shape) or values.nbytes > values.untyped_storage().nbytes():
            raise ValueError(f"its {name} are not {count:,} whole rows of {shape[0]}")
    splats = {name: stored[name].detach().float().contiguous() for name in shapes}
    features_dc = splats.pop("features_dc")
    has_sh = stored["features_rest"].numel() > 0  # at SH degree 0 Splatfacto stores logits
    return splats | {"colours": 0.5 + Y0 * features_dc if has_sh else features_dc.sigmoid()}


def _read_gauss_params(path: Path) -> dict[str, Tensor]:
    """The model's `gauss_params`, by their short names."""
    # Splatfacto's schedulers store numpy scalars. Allowing those runs no code.
    scalar_constructor = np.float64(0).__reduce__()[0]
    numpy_scalars: list[Any] = [scalar_constructor, np.dtype, type(np.dtype(np.float64))]
    try:
        with torch.serialization.safe_globals(numpy_scalars):
            state = torch.load(path, map_location="cpu", weights_only=True, mmap=True)["pipeline"]
        return {key.rpartition(".")[2]: value for key, value in state.items() if "gauss_params." in key}
    except Exception as error:  # torch reports a bad file in many ways
        raise InputError(
            f"{path}: is damaged, or is not a Splatfacto checkpoint. Export a .ply, and give that."
        ) from error
