"""Bringing the splats of `--pipeline.model.start-from` into the frame of the training cameras."""

from pathlib import Path
from typing import NamedTuple

import torch
from nerfstudio.data.dataparsers.base_dataparser import DataParserConfig, DataparserOutputs
from torch import Tensor

from nerfstudio_relight.scenes.io.plain_splats import is_run, read_plain_splats
from nerfstudio_relight.scenes.io.splatfacto import capture_to_parser, transformed


class StartingSplats(NamedTuple):
    """Splats that another tool trained."""

    path: Path
    parameters: dict[str, Tensor]
    """As `read_plain_splats` gives them, in the frame of the training cameras."""


def read_starting_splats(path: Path, parser: DataParserConfig, outputs: DataparserOutputs) -> StartingSplats:
    """Reads a splat file, or a Splatfacto run on the capture that `parser` has read into `outputs`."""
    splats = read_plain_splats(path, parser.data, torch.float64)
    if is_run(path):
        to_parser = capture_to_parser(
            outputs.dataparser_transform, outputs.dataparser_scale, type(parser).__name__, parser.data
        )
        splats = transformed(splats, to_parser)

    # Training measures a distant capture from a nearer origin. Splats that ns-relight exported are measured from that
    # already, and others are not. The origin is so far away that their place tells which.
    origin = torch.tensor(outputs.metadata.get("origin", (0, 0, 0)), dtype=torch.float64)
    middle = splats["means"].median(0).values
    if (middle - origin).norm() < middle.norm():
        splats["means"] = splats["means"] - origin
    return StartingSplats(path, splats | {"means": splats["means"].float()})
