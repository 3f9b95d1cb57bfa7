"""nerfstudio's trainer, with a plan that suits the capture, a progress display, and checkpoints that are safe.

The plan is the model's (plan.py): how many steps there are, and what is trained at each.
"""

import copy
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, cast

import torch
import tyro
import yaml
from nerfstudio.configs.base_config import LocalWriterConfig, LoggingConfig, MachineConfig, ViewerConfig
from nerfstudio.engine.optimizers import AdamOptimizerConfig, Optimizers
from nerfstudio.engine.trainer import Trainer, TrainerConfig
from nerfstudio.pipelines.base_pipeline import VanillaPipeline
from nerfstudio.utils import profiler
from nerfstudio.utils.rich_utils import CONSOLE
from torch import Tensor

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.files.atomic import write_bytes
from nerfstudio_relight.methods.checkpoints import check_checkpoint, checkpoint_folder, write_checkpoint
from nerfstudio_relight.methods.device import usable_device
from nerfstudio_relight.methods.flags import check_flags, untrained_group_warnings
from nerfstudio_relight.methods.pipeline import RelightPipeline
from nerfstudio_relight.methods.quality import Quality
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.machine_speed import slowdown
from nerfstudio_relight.training.progress import TrainingProgress
from nerfstudio_relight.training.stop_signal import StopSignal
from nerfstudio_relight.training.threads import ThreadGovernor

# `ns-train --help` imports this module. To keep that quick, models and scenes are imported only where they are used.
if TYPE_CHECKING:
    from nerfstudio_relight.methods.scene_model import SceneModel

_MOST_SKIPPED_STEPS_IN_A_ROW = 20
GEOMETRY_RATES = {"means": 2e-3, "scales": 1e-2, "quats": 3e-3, "opacities": 5e-2}
"""The learning rates of the splats' geometry. BiGS and PRTGS share them. That of `means` is in scene radii."""


@dataclass
class FusedAdamConfig(AdamOptimizerConfig):
    """Adam, with each step done in one kernel."""

    eps: float = 1e-15

    def setup(self, params: Any) -> torch.optim.Optimizer:
        """The optimizer of one parameter group. nerfstudio's own `setup` has no way to ask for the fused kernel."""
        return torch.optim.Adam(params, self.lr, eps=self.eps, weight_decay=self.weight_decay, fused=True)


def adam_groups(**rates: float) -> dict[str, Any]:
    """nerfstudio's `optimizers` option, from each parameter group's initial learning rate.

    There are no schedulers: the model decays the rates, since only it knows the plan and the scene's size.
    """
    return {name: {"optimizer": FusedAdamConfig(lr=rate), "scheduler": None} for name, rate in rates.items()}


@dataclass
class RelightTrainerConfig(TrainerConfig):
    """nerfstudio's training options, with defaults that suit these methods."""

    _target: type = field(default_factory=lambda: RelightTrainer)
    quality: Annotated[Quality | None, tyro.conf.arg(metavar="{draft,standard,high}")] = None
    """Sets the image size, the splats or grid, and the steps; their own flags override it. draft takes about a quarter
    of the time, and high two to six times as long. By default standard, or a resumed run's own."""
    max_num_iterations: int | None = None  # type: ignore[assignment]
    """The steps of all stages together; every schedule scales with it. By default it suits the quality, the
    device and the capture."""
    steps_per_save: int = 0
    """Steps between checkpoints, besides those of --seconds-per-save."""
    seconds_per_save: float = 75
    """Seconds between checkpoints. Raise it if they are large, and slow to write."""
    steps_per_eval_batch: int = 0
    machine: MachineConfig = field(
        default_factory=lambda: MachineConfig(device_type="cuda" if torch.cuda.is_available() else "cpu")
    )
    logging: LoggingConfig = field(
        default_factory=lambda: LoggingConfig(local_writer=LocalWriterConfig(), profiler="none")
    )
    viewer: ViewerConfig = field(
        default_factory=lambda: ViewerConfig(
            websocket_host="127.0.0.1", quit_on_train_completion=True, max_num_display_images=40
        )
    )

    def __post_init__(self) -> None:
        """Puts our pipeline in the place of nerfstudio's plain one, which older config.yml files name too."""
        if self.pipeline._target is VanillaPipeline:
            self.pipeline._target = RelightPipeline

    def __setstate__(self, state: dict[str, Any]) -> None:
        """YAML's loader calls this, and no constructor."""
        vars(self).update(state)
        self.__post_init__()

    def save_config(self) -> None:
        """Checks the flags first: `ns-train` calls this before it makes the run's folder or starts any process."""
        with exit_on_input_error():
            for warning in check_flags(self):
                CONSOLE.print(f"warning: {warning}", markup=False)
        super().save_config()


class RelightTrainer(Trainer):
    """Trains a `SceneModel`. nerfstudio's `Trainer` runs the loop, and calls these overrides in this order:

        setup                       settles the quality, reads the capture and builds an empty model
            setup_optimizers        initializes the model from the capture
            _load_checkpoint        resumes a run if asked to, and then has the model plan its training
        train                       announces the plan, shows progress and catches Ctrl-C, around nerfstudio's loop:
            train_iteration         one gradient step, between the model's before-step and after-step callbacks
            _update_viewer_state    between steps: saves now and then, and stops if asked to
            _after_train            once, after the last step

    Under torchrun every process has a trainer. They average their gradients, and only rank 0 saves and shows progress.
    """

    config: RelightTrainerConfig

    def __init__(self, config: RelightTrainerConfig, local_rank: int = 0, world_size: int = 1) -> None:
        with exit_on_input_error():
            check_flags(config)  # for a program that never saves its config
        if config.machine.device_type == "mps":
            CONSOLE.print("There are no kernels for mps, so training runs on the CPU.")
            config.machine.device_type = "cpu"
        keep_freed_memory()  # so that malloc reuses the large buffers of one step in the next
        if world_size > 1:  # nerfstudio's own count of processes, which stays 1 under torchrun
            raise SystemExit("error: --machine.num-devices would break densification. Use torchrun (docs/training.md).")
        local_rank = distributed.initialize(config.machine.device_type)
        if config.machine.device_type == "cuda":
            device = usable_device(f"cuda:{local_rank}", config.pipeline.model)
            config.machine.device_type = device.type  # type: ignore[assignment]
        if distributed.rank() != 0:
            config.vis = "none"  # type: ignore[assignment]
        super().__init__(config, local_rank, world_size)
        self._last_save_time = time.monotonic()
        self._quality_changed = False  # from that of the run that is resumed
        self._skipped_steps_in_a_row = 0
        self._stop_signal = StopSignal(self._leave_pause)  # received by this process
        self._stop_requested = False  # by any process, as of the last step
        self._threads = ThreadGovernor()
        self._progress: TrainingProgress | None = None  # until `train` starts

    @property
    def _model(self) -> "SceneModel":
        return cast("SceneModel", self.pipeline.model)

    # Setting up.

    def setup(self, test_mode: Any = "val") -> None:
        """Prepares everything for `train`. Exits with a message if the options or the capture are at fault."""
        with exit_on_input_error():
            if self.config.max_num_iterations is not None and self.config.max_num_iterations < 1:
                raise InputError(f"expected --max-num-iterations of 1 or more, got {self.config.max_num_iterations}")
            if not self.config.seconds_per_save >= 0:
                raise InputError(f"expected --seconds-per-save of 0 or more, got {self.config.seconds_per_save}")
            if self.config.load_dir is not None:
                self.config.load_dir = checkpoint_folder(self.config.load_dir, self.config.load_step)
            if self.config.load_checkpoint is not None:
                check_checkpoint(self.config.load_checkpoint)
            self._settle_quality()
            CONSOLE.print("Reading the capture.")
            earlier_warnings = check_flags(self.config)
            super().setup(test_mode)
            for warning in check_flags(self.config):  # the capture has now settled the model
                if warning not in earlier_warnings:
                    CONSOLE.print(f"warning: {warning}", markup=False)

    def _settle_quality(self) -> None:
        """Gives the model the user's quality, or else a resumed run's, with that run's size and budget."""
        from nerfstudio_relight.methods.resuming import inherit_settings
        from nerfstudio_relight.scenes.io.storage import stored_scene_class

        model_config: Any = self.config.pipeline.model
        resumed = self.config.load_dir or self.config.load_checkpoint
        if resumed is not None:
            model_config.adopt_scene(stored_scene_class(resumed))
            self._quality_changed = inherit_settings(self.config, resumed)
        self.config.quality = self.config.quality or model_config.quality
        model_config.quality = self.config.quality

    def setup_optimizers(self) -> Optimizers:
        """Initializes the model's parameters, alike in every process, and makes their optimizers."""
        trains_splats = hasattr(self._model, "gauss_params")
        if distributed.world_size() > 1 and not trains_splats:
            raise InputError(f"{self.config.method_name} trains in one process. Start it without torchrun.")
        self._model.scratch_folder = self.base_dir if self.base_dir.is_dir() else None
        self._model.initialize()
        distributed.broadcast_parameters(self._model.parameters())
        optimizers = super().setup_optimizers()
        self._model.adapt_optimizers(optimizers)
        for warning in untrained_group_warnings(self.config, optimizers.optimizers.keys() - self._model.frozen_groups):
            CONSOLE.print(f"warning: {warning}", markup=False)
        return optimizers

    def _load_checkpoint(self) -> None:
        """nerfstudio calls this for new runs too. The plan is made here because a checkpoint can change it."""
        try:
            super()._load_checkpoint()
        except KeyError as error:
            (group,) = error.args
            if group not in self.config.optimizers:
                raise
            raise InputError(
                f"{self.config.load_dir or self.config.load_checkpoint}: that run learned `{group}`, which these "
                "flags leave out. Give the --pipeline.model flags of its config.yml again."
            ) from error
        self._apply_optimizer_flags()
        self.config.max_num_iterations = self._model.plan_training(
            self.config.max_num_iterations, keep_steps=not self._quality_changed
        )
        datamanager: Any = self.pipeline.datamanager
        datamanager.follow(self._model.plan())
        if distributed.rank() == 0:
            self._write_config()

    def _apply_optimizer_flags(self) -> None:
        """A checkpoint brings back its optimizers' settings, in place of those on this command line."""
        for name, optimizer in self.optimizers.optimizers.items():
            (group,) = optimizer.param_groups
            for setting in group.keys() & {"eps", "weight_decay"}:
                group[setting] = getattr(self.config.optimizers[name]["optimizer"], setting, group[setting])

    def _write_config(self) -> None:
        """Rewrites config.yml with the planned steps and budget, and with absolute paths to work from any directory."""
        stored = copy.deepcopy(self.config)
        vars(stored.pipeline.model).update(self._model.plan().budget_options())
        stored.output_dir = stored.output_dir.resolve()
        for part in (stored.pipeline.datamanager, stored):
            if part.data is not None:
                part.data = part.data.resolve()
        write_bytes(self.base_dir / "config.yml", yaml.dump(stored).encode())

    # Training.

    def train(self) -> None:
        """Runs the steps that remain of the plan. On Ctrl-C or SIGTERM it finishes the step, saves and exits."""
        total_steps = self._model.plan().steps
        # `_start_step` is 0, or the step after the checkpoint's.
        # nerfstudio's loop takes max_num_iterations further steps, wherever it resumes.
        self.config.max_num_iterations = max(total_steps - self._start_step, 0)
        self.step = self._start_step - 1  # what the final checkpoint is numbered if no step remains
        for line in getattr(self.viewer_state, "viewer_info", []):  # the viewer's address
            CONSOLE.print(line)
        pixels = self.pipeline.datamanager.get_train_rays_per_batch()
        step_costs = [self._model.plan().step_seconds(step, pixels) for step in range(total_steps)]
        if distributed.rank() == 0:
            self._announce(sum(step_costs[self._start_step :]))
        self._progress = TrainingProgress(step_costs)
        self._stop_signal.catch()
        try:
            with exit_on_input_error(), self._progress:
                super().train()
        finally:
            self._stop_signal.release()
            self._threads.restore()

    def _announce(self, reference_seconds: float) -> None:
        """Prints the plan. `reference_seconds` is the modelled time of the steps that remain."""
        from nerfstudio_relight.methods.announcement import announcement

        plan = self._model.plan()
        can_estimate = self.config.machine.device_type == "cpu" and plan.predicts_seconds()
        seconds = reference_seconds * slowdown() if can_estimate else None
        dataset: Any = self.pipeline.datamanager.train_dataset
        text = announcement(self._model.config.quality, dataset, plan, self._start_step, seconds)
        CONSOLE.print(text, markup=False, highlight=False, soft_wrap=True)

    @profiler.time_function
    def train_iteration(self, step: int) -> tuple[Tensor, dict[str, Any], dict[str, Any]]:
        """One step of training.

        Returns:
            The total loss, averaged over the processes; this process's losses by name; and its metrics.
        """
        results = self._models_own_step(step) if self._model.takes_own_steps else self._gradient_step(step)
        if self._progress is not None and distributed.rank() == 0:
            self._progress.stepped(step, self._model.stage_name(), self._model.size_in_words())
        self._threads.update()
        return results

    def _models_own_step(self, step: int) -> tuple[Tensor, dict[str, Any], dict[str, Any]]:
        losses = self._model.take_step(step)
        self._stop_requested = self._stop_signal.received
        return torch.stack(list(losses.values())).sum(), losses, {}

    def _gradient_step(self, step: int) -> tuple[Tensor, dict[str, Any], dict[str, Any]]:
        """A step on the next photograph, which is skipped if the loss is not finite."""
        parameters = list(self._model.parameters())
        for parameter in parameters:
            parameter.grad = None
        _, losses, metrics = self.pipeline.get_train_loss_dict(step)
        loss = torch.stack(list(losses.values())).sum()
        # Under torchrun even a loss that is not finite needs gradients, since all processes must send the same tensors.
        if loss.isfinite() or distributed.world_size() > 1:
            loss.backward()

        # The loss and the stop signal are averaged with the gradients, so that all processes skip or stop together.
        status = torch.stack([loss.detach(), loss.new_tensor(self._stop_signal.received)])
        gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
        distributed.all_reduce_mean([status, *gradients])
        mean_loss, share_of_processes_signalled = status
        self._stop_requested = bool(share_of_processes_signalled)

        if mean_loss.isfinite():
            self._skipped_steps_in_a_row = 0
            if self.config.log_gradients:
                metrics = metrics | _gradient_norms(self._model)
            self._step_optimizers()
        else:
            self._skipped_steps_in_a_row += 1
            if self._skipped_steps_in_a_row > _MOST_SKIPPED_STEPS_IN_A_ROW:
                raise InputError(f"{self.base_dir}: the loss is not finite at step {step}. Lower the learning rates.")
        return mean_loss, {name: value.detach() for name, value in losses.items()}, metrics

    def _step_optimizers(self) -> None:
        for name, optimizer in self.optimizers.optimizers.items():
            if not _has_gradient(optimizer):
                continue
            max_norm = self.config.optimizers[name]["optimizer"].max_norm
            if max_norm is not None:
                torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], max_norm)
            optimizer.step()

    def _update_viewer_state(self, step: int) -> None:
        """Also saves and stops, because this is nerfstudio's only hook between steps, after densification."""
        super()._update_viewer_state(step)
        if self.training_state == "paused" and self._progress is not None:
            self._progress.pause()
        if self._stop_requested:
            self.save_checkpoint(step)
            note = self._model.note_on_stopping()
            raise SystemExit(f"Stopped and saved.{note} To go on, add --load-dir {self.checkpoint_dir}")
        if time.monotonic() - self._last_save_time > self.config.seconds_per_save:
            try:
                self.save_checkpoint(step)
            except InputError as error:
                CONSOLE.print(f"warning: {error} Training goes on, and the last checkpoint is kept.", markup=False)

    def _after_train(self) -> None:
        """Gives back the terminal and Ctrl-C first, since nerfstudio saves here and may then keep the viewer open."""
        if self._progress is not None:
            self._progress.stop()
        self._stop_signal.release()
        super()._after_train()

    def _leave_pause(self) -> None:
        """A stop signal is only read in a step, so a paused run must take one more."""
        if self.training_state == "paused":
            self.training_state = "training"

    # Saving.

    def save_checkpoint(self, step: int) -> None:
        """Writes a checkpoint whole or not at all, and only then deletes older ones.

        Raises InputError if the model is not finite or the file cannot be written.
        """
        self._last_save_time = time.monotonic()
        if distributed.rank() != 0:
            return
        if not all(parameter.isfinite().all() for parameter in self._model.parameters()):
            raise InputError(
                f"{self.base_dir}: the model is not finite at step {step}, so it is not saved. "
                "Lower the learning rates."
            )
        path = self.checkpoint_dir / f"step-{step:09d}.ckpt"
        write_checkpoint(path, self._checkpoint_content(step), scratch_folder=self.base_dir)
        if self.config.save_only_latest_checkpoint:
            for older in set(self.checkpoint_dir.glob("step-*.ckpt")) - {path}:
                older.unlink()

    def _checkpoint_content(self, step: int) -> dict[str, Any]:
        """What nerfstudio resumes from, and a record of the scene that `nr.load` reads without a config.yml."""
        from nerfstudio_relight.scenes.io.storage import RECORD_KEY, record_of

        capture_path = self.pipeline.datamanager.get_datapath().resolve()
        return {
            "step": step,
            "pipeline": self.pipeline.state_dict(),
            "optimizers": {name: optimizer.state_dict() for name, optimizer in self.optimizers.optimizers.items()},
            "scalers": self.grad_scaler.state_dict(),
            RECORD_KEY: record_of(self._model.scene()) | {"capture": str(capture_path)},
        }


def _gradient_norms(model: torch.nn.Module) -> dict[str, Tensor]:
    """The norm of each parameter's gradient, and their sum, under the names that nerfstudio logs."""
    norms = {}
    for name, parameter in model.named_parameters():
        rows = getattr(parameter, "row_gradient", None)
        gradient = parameter.grad if rows is None or parameter.grad is not None else rows.values
        if gradient is not None:
            norms[f"Gradients/{name}"] = gradient.norm()
    return norms | {"Gradients/Total": torch.stack(list(norms.values())).sum()}


def _has_gradient(optimizer: torch.optim.Optimizer) -> bool:
    """Whether any of its parameters has a gradient: an ordinary one, or a sparse `RowGradient` (ops/sparse.py).

    Only the grids and octree leaves of the PlenOctree methods have the sparse kind.
    """
    parameters = optimizer.param_groups[0]["params"]
    return any(parameter.grad is not None or getattr(parameter, "row_gradient", None) for parameter in parameters)
