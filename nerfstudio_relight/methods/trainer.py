"""nerfstudio's trainer, with a plan that suits the capture, a progress display, and checkpoints that are safe."""

import copy
import time
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
import yaml
from nerfstudio.configs.base_config import LocalWriterConfig, LoggingConfig, MachineConfig, ViewerConfig
from nerfstudio.engine.optimizers import AdamOptimizerConfig, Optimizers
from nerfstudio.engine.trainer import Trainer, TrainerConfig
from nerfstudio.utils.rich_utils import CONSOLE
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.files.atomic import replacing, write_bytes

_SECONDS_BETWEEN_SAVES, _SECONDS_BETWEEN_LINES = 90, 15
_MOST_BAD_STEPS = 20
GEOMETRY_RATES = {"means": 2e-3, "scales": 1e-2, "quats": 3e-3, "opacities": 5e-2}  # means in scene radii


@dataclass
class FusedAdamConfig(AdamOptimizerConfig):
    eps: float = 1e-15

    def setup(self, params: Any) -> torch.optim.Optimizer:
        return torch.optim.Adam(params, self.lr, eps=self.eps, weight_decay=self.weight_decay, fused=True)


def adam_groups(**rates: float) -> dict[str, Any]:
    """The model decays the rates itself, since only it knows the plan and the scene's size."""
    return {name: {"optimizer": FusedAdamConfig(lr=rate), "scheduler": None} for name, rate in rates.items()}


@dataclass
class RelightTrainerConfig(TrainerConfig):
    _target: type = field(default_factory=lambda: RelightTrainer)
    max_num_iterations: int | None = None  # type: ignore[assignment]
    """The steps of all stages together; every schedule scales with it. By default it suits the device and the capture."""
    steps_per_save: int = 0
    """Steps between checkpoints, besides the one every 90 seconds."""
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


class RelightTrainer(Trainer):
    """Its model is a `SceneModel`."""

    config: Any

    def __init__(self, config: RelightTrainerConfig, local_rank: int = 0, world_size: int = 1) -> None:
        if config.machine.device_type == "mps":
            CONSOLE.print("There are no kernels for mps, so training runs on the CPU.")
            config.machine.device_type = "cpu"
        keep_freed_memory()
        super().__init__(config, local_rank, world_size)
        self._saved_at, self._bad_steps = time.monotonic(), 0

    def setup(self, test_mode: Any = "val") -> None:
        with exit_on_input_error():
            if self.config.max_num_iterations is not None and self.config.max_num_iterations < 1:
                raise InputError(f"expected --max-num-iterations of 1 or more, got {self.config.max_num_iterations}")
            CONSOLE.print("Reading the capture and placing the first splats.")
            super().setup(test_mode)

    def setup_optimizers(self) -> Optimizers:
        self._model: Any = self.pipeline.model
        self._model.start()
        return super().setup_optimizers()

    def _load_checkpoint(self) -> None:
        super()._load_checkpoint()
        self.config.max_num_iterations = self._model.plan(self.config.max_num_iterations)
        # The stock commands read this, from any working directory.
        stored = copy.deepcopy(self.config)
        stored.output_dir = stored.output_dir.resolve()
        stored.pipeline.datamanager.data = stored.pipeline.datamanager.data.resolve()
        write_bytes(self.base_dir / "config.yml", yaml.dump(stored).encode())

    def train(self) -> None:
        self._total = self.config.max_num_iterations
        self.config.max_num_iterations = max(self._total - self._start_step, 0)  # nerfstudio counts from a resumed step
        self.step = self._start_step - 1
        for line in getattr(self.viewer_state, "viewer_info", []):
            CONSOLE.print(line)
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[state]}"),
        )
        self._progress = Progress(*columns, console=CONSOLE, disable=not CONSOLE.is_terminal, refresh_per_second=2)
        self._task = self._progress.add_task("", total=self._total, state="")
        self._printed_at, self._step_seconds, self._stepped_at = 0.0, 0.0, time.monotonic()
        with exit_on_input_error(), self._progress:
            try:
                super().train()
            except KeyboardInterrupt:
                if self.training_state != "completed":
                    self.save_checkpoint(self.step)
                    raise SystemExit(f"Stopped and saved. To go on, add --load-dir {self.checkpoint_dir}") from None

    def train_iteration(self, step: int) -> tuple[torch.Tensor, dict[str, Any], dict[str, Any]]:
        for parameter in self._model.parameters():
            parameter.grad = None
        _, losses, metrics = self.pipeline.get_train_loss_dict(step)
        loss = torch.stack(list(losses.values())).sum()
        self._bad_steps = 0 if loss.isfinite() else self._bad_steps + 1
        if self._bad_steps > _MOST_BAD_STEPS:
            raise InputError(f"{self.base_dir}: the loss is not finite at step {step}. Lower the learning rates.")
        if not self._bad_steps:
            loss.backward()
            for optimizer in self.optimizers.optimizers.values():
                parameters = optimizer.param_groups[0]["params"]
                if any(each.grad is not None or getattr(each, "row_gradient", None) for each in parameters):
                    optimizer.step()
        self._show_progress(step)
        return loss.detach(), {name: value.detach() for name, value in losses.items()}, metrics

    def _update_viewer_state(self, step: int) -> None:
        # The one hook that runs between steps, after densification.
        super()._update_viewer_state(step)
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save_checkpoint(step)

    def _show_progress(self, step: int) -> None:
        now = time.monotonic()
        weight = max(1 / (step - self._start_step + 1), 0.01)
        self._step_seconds += weight * (now - self._stepped_at - self._step_seconds)
        self._stepped_at = now
        left = timedelta(seconds=round(self._step_seconds * (self._total - step - 1)))
        stage, state = self._model.stage_name(), f"{self._model.size_in_words()}, {left} left"
        self._progress.update(self._task, completed=step + 1, description=stage, state=state)
        if self._progress.disable and now - self._printed_at > _SECONDS_BETWEEN_LINES and step > self._start_step + 8:
            self._printed_at = now
            CONSOLE.print(f"{stage}: step {step + 1} of {self._total}, {state}")

    def _after_train(self) -> None:
        self._progress.stop()
        super()._after_train()

    def save_checkpoint(self, step: int) -> None:
        self._saved_at = time.monotonic()
        if not all(parameter.isfinite().all() for parameter in self._model.parameters()):
            raise InputError(
                f"{self.base_dir}: the model is not finite at step {step}, so it is not saved. Lower the learning rates."
            )
        from nerfstudio_relight.scenes.storage import RECORD_KEY, record_of

        content = {
            "step": step,
            "pipeline": self.pipeline.state_dict(),
            "optimizers": {name: optimizer.state_dict() for name, optimizer in self.optimizers.optimizers.items()},
            "scalers": self.grad_scaler.state_dict(),
            RECORD_KEY: record_of(self._model.scene())
            | {"capture": str(self.pipeline.datamanager.get_datapath().resolve())},
        }
        path = self.checkpoint_dir / f"step-{step:09d}.ckpt"
        # nerfstudio reads every name in the checkpoint folder as a step, so the partial file goes beside it.
        with replacing(path, scratch_folder=self.base_dir) as scratch, scratch.open("wb") as file:
            torch.save(content, file)
        if self.config.save_only_latest_checkpoint:
            for older in set(self.checkpoint_dir.glob("step-*.ckpt")) - {path}:
                older.unlink()
