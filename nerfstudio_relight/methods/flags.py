"""The flags of `ns-train` that our methods inherit and cannot honour, and those that need another flag.

A flag is named by its path in the config, as in `machine.num_devices`, and a rule by a pattern of such paths. A rule
applies only to a flag whose value is not the method's default.
"""

import dataclasses
import importlib.metadata
from collections.abc import Callable, Collection, Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from nerfstudio_relight.errors import InputError

if TYPE_CHECKING:
    from nerfstudio_relight.methods.trainer import RelightTrainerConfig

_PARSER = "pipeline.datamanager.dataparser."


class Flag(NamedTuple):
    """A flag that was given."""

    path: str
    value: Any
    owner: Any
    """The config that has it as a field."""
    run: Any
    """The whole config."""

    def spelling(self) -> str:
        """As on the command line."""
        return "--" + self.path.removeprefix(_PARSER).replace("_", "-")


class Rule(NamedTuple):
    """Why the flags that match any of the space-separated `patterns` have no effect, `when` that holds."""

    patterns: str
    reason: str
    when: Callable[[Flag], bool] = lambda _: True

    def names(self, path: str) -> bool:
        """Whether this rule is about the flag at `path`."""
        return any(fnmatchcase(path, pattern) for pattern in self.patterns.split())


def _has_no_logger(flag: Flag) -> bool:
    return not any(name in flag.run.vis for name in ("tensorboard", "wandb", "comet"))


def _logs_to_no_service(flag: Flag) -> bool:
    return not any(name in flag.run.vis for name in ("wandb", "comet"))


def _has_no_viewer(flag: Flag) -> bool:
    return "viewer" not in flag.run.vis


def _model_lacks(option: str) -> Callable[[Flag], bool]:
    return lambda flag: not getattr(flag.run.pipeline.model, option, False)


def _owner_is(*class_names: str) -> Callable[[Flag], bool]:
    return lambda flag: type(flag.owner).__name__ in class_names


REFUSED = [
    Rule("mixed_precision use_grad_scaler", "the kernels compute in float32 alone"),
    Rule(
        "gradient_accumulation_steps",
        "densification and the stages change the parameters between steps. For larger batches use torchrun, or for a "
        "field --pipeline.datamanager.rays-per-batch",
    ),
    Rule(
        "machine.num_devices machine.num_machines machine.machine_rank machine.dist_url",
        "nerfstudio's way to train in parallel would break densification. Use torchrun (docs/training.md)",
    ),
    Rule(
        "machine.device_type",
        "torch finds no CUDA device here. Leave it out to train on the CPU",
        lambda flag: flag.value == "cuda" and not torch.cuda.is_available(),
    ),
    Rule("prompt", "no method here takes a text prompt"),
    Rule("load_scheduler optimizers.*.scheduler*", "there are no schedulers. Rates decay with --max-num-iterations"),
    Rule("load_step", "it picks a checkpoint of --load-dir, which is not given", lambda flag: not flag.run.load_dir),
    Rule("load_checkpoint", "--load-dir names a checkpoint too", lambda flag: flag.run.load_dir is not None),
    Rule("start_paused", "only the viewer can start a paused run, and --vis has none", _has_no_viewer),
    Rule("vis", "the legacy viewer has none of our panels. Use viewer", lambda flag: flag.value == "viewer_legacy"),
    Rule("viewer.num_rays_per_chunk", "a picture is drawn whole. Make the window smaller to save memory"),
    Rule("viewer.relative_log_filename", "nerfstudio's viewer writes no log"),
    Rule("optimizers.blocks.*", "whether a splat blocks light is not learned. Set it with --pipeline.model.crop-box"),
    Rule(
        "optimizers.*.eps optimizers.*.max_norm",
        "a table's rows are updated by a kernel that takes only the learning rate",
        _owner_is("RowRmsPropConfig"),
    ),
    Rule(
        "optimizers.*.lr optimizers.*.eps optimizers.*.weight_decay pipeline.model.*_weight *.cache_megabytes",
        "it must be a finite number, 0 or more",
        lambda flag: flag.value is not None and not 0 <= flag.value < float("inf"),
    ),
    Rule(
        "optimizers.*.max_norm *.rays_per_batch logging.max_buffer_size",
        "it must be above 0",
        lambda flag: flag.value is not None and not flag.value > 0,
    ),
    # Options of nerfstudio's own dataparsers.
    Rule(
        f"{_PARSER}scene_scale",
        "the scene's bounds come from its cameras and masks",
        _owner_is("NerfstudioDataParserConfig", "ColmapDataParserConfig"),
    ),
    Rule(f"{_PARSER}depth_unit_scale_factor {_PARSER}depths_path", "no method here trains on depth"),
    Rule(f"{_PARSER}alpha_color {_PARSER}mask_color", "photographs are trained and scored over black"),
]
"""These end the command, before it has made a folder."""

IDLE = [
    Rule("steps_per_eval_* log_gradients", "--vis has tensorboard, wandb or comet", _has_no_logger),
    Rule("project_name", "--vis has wandb or comet", _logs_to_no_service),
    Rule("viewer.*", "--vis has viewer", _has_no_viewer),
    Rule(
        "logging.steps_per_log",
        "--vis has tensorboard, wandb or comet, or --logging.local-writer.enable is True",
        lambda flag: _has_no_logger(flag) and not flag.owner.local_writer.enable,
    ),
    Rule(
        "logging.relative_log_dir",
        "--vis has tensorboard, wandb or comet, or --logging.profiler is pytorch",
        lambda flag: _has_no_logger(flag) and flag.owner.profiler != "pytorch",
    ),
    Rule("logging.local_writer.*", "--logging.local-writer.enable is True", lambda flag: not flag.owner.enable),
    Rule(
        "optimizers.* log_gradients *.cache_megabytes",
        "--pipeline.model.shading is splat. A relief sets its own rates, and keeps its photographs on disk",
        lambda flag: getattr(flag.run.pipeline.model, "shading", None) == "relief",
    ),
    Rule("optimizers.cameras.*", "--pipeline.model.refine-cameras is True", _model_lacks("refine_cameras")),
    Rule("optimizers.lights.*", "--pipeline.model.refine-lights is True", _model_lacks("refine_lights")),
    Rule(
        "optimizers.probes.* optimizers.normals.* optimizers.flash.*",
        "--pipeline.model.shading is pixel or auto",
        lambda flag: getattr(flag.run.pipeline.model, "shading", None) == "splat",
    ),
    Rule(
        "optimizers.response.*",
        "--pipeline.model.exposure is auto or learned",
        lambda flag: flag.run.pipeline.model.exposure not in ("auto", "learned"),
    ),
    Rule("optimizers.room.*", "--pipeline.model.room-light is True", _model_lacks("room_light")),
    Rule(
        "optimizers.densities.* optimizers.features.*",
        "--pipeline.model.field is grid",
        lambda flag: getattr(flag.run.pipeline.model, "field", "grid") != "grid",
    ),
]
"""These flags work with another one, which the reason names. Without it they are harmless, and get a warning."""


def check_flags(config: "RelightTrainerConfig") -> list[str]:
    """Raises one InputError for all the flags that are refused. Gives a warning's text for each idle one."""
    flags = list(_given_flags(config))
    refusals = [f"{flag.spelling()} is refused: {reason}." for flag, reason in _matches(flags, REFUSED)]
    if refusals:
        raise InputError("\n".join(refusals))
    return [f"{flag.spelling()} has no effect unless {reason}." for flag, reason in _matches(flags, IDLE)]


def untrained_group_warnings(config: "RelightTrainerConfig", trained: Collection[str]) -> list[str]:
    """A warning's text for each optimizer flag whose group is not `trained`, unless `check_flags` gives one for it."""
    warnings = []
    for flag in _given_flags(config):
        section, _, setting = flag.path.partition(".")
        group, _, _ = setting.partition(".")
        if section == "optimizers" and group not in trained and not any(_matches([flag], IDLE)):
            warnings.append(f"{flag.spelling()} has no effect, since `{group}` is not learned from this capture.")
    return warnings


def flag_values(config: Any, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Every flag below a config: its path, its value, and the config that owns it."""
    is_groups = isinstance(config, dict)
    names = config if is_groups else [field.name for field in dataclasses.fields(config)]
    for name in names:
        value = config[name] if is_groups else getattr(config, name, None)
        is_optimizer_table = isinstance(value, dict) and f"{prefix}{name}".startswith("optimizers")
        if is_optimizer_table or (dataclasses.is_dataclass(value) and not isinstance(value, type)):
            yield from flag_values(value, f"{prefix}{name}.")
        elif not name.startswith("_"):
            yield f"{prefix}{name}", value, config


def _given_flags(config: Any) -> Iterator[Flag]:
    parser_class = type(config.pipeline.datamanager.dataparser)
    defaults = {path: value for path, value, _ in flag_values(_method_defaults(config))}
    defaults |= {path: value for path, value, _ in flag_values(parser_class(), _PARSER)}
    for path, value, owner in flag_values(config):
        if value != defaults.get(path):
            yield Flag(path, value, owner, config)


def _method_defaults(config: "RelightTrainerConfig") -> Any:
    """The config that `ns-train METHOD` starts from. A method that is not registered is its own default."""
    method = getattr(config.pipeline.model, "kind", "")
    for entry in importlib.metadata.entry_points(group="nerfstudio.method_configs", name=method):
        return entry.load().config
    return config


def _matches(flags: list[Flag], rules: list[Rule]) -> Iterator[tuple[Flag, str]]:
    """Each flag to which a rule applies, with the first such rule's reason."""
    for flag in flags:
        reason = next((rule.reason for rule in rules if rule.names(flag.path) and rule.when(flag)), None)
        if reason is not None:
            yield flag, reason
