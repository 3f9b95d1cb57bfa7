"""What a resumed run takes over from the config.yml of the run that it continues."""

from pathlib import Path
from typing import Any

from nerfstudio.utils.rich_utils import CONSOLE

from nerfstudio_relight.dataparsers.configs import CaptureDataParserConfig
from nerfstudio_relight.errors import InputError
from nerfstudio_relight.methods.quality import QUALITY_FACTORS
from nerfstudio_relight.scenes.io.run_config import config_path_of, read_stored_model_options, read_stored_parser

_BUDGET_OPTIONS = ("max_primitives", "grid_resolution", "octree_resolution")
_SIZE_OPTIONS = ("downscale_factor", "max_image_side", "chosen_image_side")


def inherit_settings(config: Any, run: Path) -> bool:
    """Fills in the quality, size and budget that a trainer's config leaves open, from a checkpoint or its folder.

    Returns:
        Whether the user asked for another quality than the run's. Nothing is then taken over.
    """
    path = config_path_of(run)
    if path is None:
        CONSOLE.print(
            f"warning: {run} has no config.yml, so its quality, size and budget are not known. Give their flags again.",
            markup=False,
        )
        return False
    model_options = read_stored_model_options(path)
    quality = model_options.get("quality", "standard")
    if not isinstance(quality, str) or quality not in QUALITY_FACTORS:
        raise InputError(f"{path}: its quality is none of {', '.join(QUALITY_FACTORS)}. Copy the run again.")
    if config.quality not in (None, quality):
        return True

    config.quality = quality
    for name in _BUDGET_OPTIONS:
        _inherit(config.pipeline.model, [name], model_options, path)
    parser = config.pipeline.datamanager.dataparser
    stored_parser = read_stored_parser(path)
    # nerfstudio's dataparsers have a downscale factor too, which names a folder of smaller images.
    is_ours = isinstance(parser, CaptureDataParserConfig)
    was_ours = stored_parser.class_path.startswith(CaptureDataParserConfig.__module__)
    if is_ours == was_ours:
        _inherit(parser, list(_SIZE_OPTIONS), stored_parser.options, path)
    return False


def _inherit(config: Any, names: list[str], stored: dict[str, Any], path: Path) -> None:
    """Copies those of the options that `config` has, unless the user gave any of them."""
    names = [name for name in names if hasattr(config, name)]
    if any(getattr(config, name) is not None for name in names):
        return
    for name in names:
        value = stored.get(name)
        if not isinstance(value, int | float | None):
            raise InputError(f"{path}: its {name} is not a number. Copy the run again.")
        setattr(config, name, value)
