"""nerfstudio's trainer, with a plan that suits the capture, a progress display, and checkpoints that are safe."""

import copy
import signal
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import yaml
from nerfstudio.configs.base_config import LocalWriterConfig, LoggingConfig, MachineConfig, ViewerConfig
from nerfstudio.engine.optimizers import AdamOptimizerConfig, Optimizers
from nerfstudio.engine.trainer import Trainer, TrainerConfig
from nerfstudio.utils.rich_utils import CONSOLE

from nerfstudio_relight.cpu.memory import keep_freed_memory
from nerfstudio_relight.errors import InputError, exit_on_input_error
from nerfstudio_relight.files.atomic import replacing, write_bytes
from nerfstudio_relight.training import distributed
from nerfstudio_relight.training.progress import TrainingProgress

_SECONDS_BETWEEN_SAVES = 75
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
    """The steps of all stages together; every schedule scales with it. By default it suits the device and the
    capture."""
    steps_per_save: int = 0
    """Steps between checkpoints, besides the one every 75 seconds."""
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
        if world_size > 1:
            raise SystemExit("error: --machine.num-devices would break densification. Use torchrun (docs/training.md).")
        local_rank = distributed.initialize(config.machine.device_type)
        if distributed.rank():
            config.vis = "none"  # type: ignore[assignment]
        super().__init__(config, local_rank, world_size)
        self._saved_at, self._bad_steps, self._asked_to_stop, self._stopping = time.monotonic(), 0, False, False

    def setup(self, test_mode: Any = "val") -> None:
        with exit_on_input_error():
            if self.config.max_num_iterations is not None and self.config.max_num_iterations < 1:
                raise InputError(f"expected --max-num-iterations of 1 or more, got {self.config.max_num_iterations}")
            if self.config.load_dir is not None:
                self._find_checkpoint(self.config.load_dir)
            CONSOLE.print("Reading the capture.")
            super().setup(test_mode)

    def _find_checkpoint(self, place: Path) -> None:
        """So that --load-dir may be the run's folder too, and a bad one gets a message."""
        from nerfstudio_relight.scenes.io.storage import capture_of, latest_checkpoint

        capture_of(checkpoint := latest_checkpoint(place))
        self.config.load_dir = checkpoint.parent

    def setup_optimizers(self) -> Optimizers:
        self._model: Any = self.pipeline.model
        if distributed.world_size() > 1 and not hasattr(self._model, "gauss_params"):
            raise InputError(f"{self.config.method_name} trains in one process. Start it without torchrun.")
        self._model.start()
        distributed.broadcast_parameters(self._model.parameters())
        return super().setup_optimizers()

    def _load_checkpoint(self) -> None:
        super()._load_checkpoint()
        self.config.max_num_iterations = self._model.plan(self.config.max_num_iterations)
        # The stock commands read this, from any working directory.
        stored = copy.deepcopy(self.config)
        stored.output_dir = stored.output_dir.resolve()
        stored.pipeline.datamanager.data = stored.pipeline.datamanager.data.resolve()
        stored.data = stored.data and stored.data.resolve()
        if not distributed.rank():
            write_bytes(self.base_dir / "config.yml", yaml.dump(stored).encode())

    def train(self) -> None:
        self._total = self.config.max_num_iterations
        self.config.max_num_iterations = max(self._total - self._start_step, 0)  # nerfstudio counts from a resumed step
        self.step = self._start_step - 1
        for line in getattr(self.viewer_state, "viewer_info", []):
            CONSOLE.print(line)
        self._progress = TrainingProgress(self._total)
        # Stopping inside a step could save half of one, so a signal only sets a flag.
        signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        self._handlers = {number: signal.signal(number, self._ask_to_stop) for number in signals}
        try:
            with exit_on_input_error(), self._progress:
                super().train()
        finally:
            self._restore_signals()

    def _ask_to_stop(self, *_: Any) -> None:
        if self.training_state == "paused":
            self.training_state = "training"
        self._asked_to_stop = True
        self._restore_signals()  # a second Ctrl-C stops at once

    def _restore_signals(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def train_iteration(self, step: int) -> tuple[torch.Tensor, dict[str, Any], dict[str, Any]]:
        parameters = list(self._model.parameters())
        for parameter in parameters:
            parameter.grad = None
        _, losses, metrics = self.pipeline.get_train_loss_dict(step)
        loss = torch.stack(list(losses.values())).sum()
        if loss.isfinite() or distributed.world_size() > 1:
            loss.backward()
        news = torch.stack([loss.detach(), loss.new_tensor(self._asked_to_stop)])
        distributed.all_reduce_mean([news, *(parameter.grad for parameter in parameters if parameter.grad is not None)])
        self._bad_steps, self._stopping = 0 if news[0].isfinite() else self._bad_steps + 1, bool(news[1])
        if self._bad_steps > _MOST_BAD_STEPS:
            raise InputError(f"{self.base_dir}: the loss is not finite at step {step}. Lower the learning rates.")
        for optimizer in () if self._bad_steps else self.optimizers.optimizers.values():
            if any(
                each.grad is not None or getattr(each, "row_gradient", None)
                for each in optimizer.param_groups[0]["params"]
            ):
                optimizer.step()
        if not distributed.rank():
            self._progress.stepped(step, self._model.stage_name(), self._model.size_in_words())
        return news[0], {name: value.detach() for name, value in losses.items()}, metrics

    def _update_viewer_state(self, step: int) -> None:
        # The one hook that runs between steps, after densification.
        super()._update_viewer_state(step)
        if self._stopping:
            self.save_checkpoint(step)
            raise SystemExit(f"Stopped and saved. To go on, add --load-dir {self.checkpoint_dir}")
        if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            try:
                self.save_checkpoint(step)
            except InputError as error:
                CONSOLE.print(f"warning: {error} Training goes on, and the last checkpoint is kept.", markup=False)

    def _after_train(self) -> None:
        self._progress.stop()
        self._restore_signals()
        super()._after_train()

    def save_checkpoint(self, step: int) -> None:
        self._saved_at = time.monotonic()
        if distributed.rank():
            return
        if not all(parameter.isfinite().all() for parameter in self._model.parameters()):
            raise InputError(
                f"{self.base_dir}: the model is not finite at step {step}, so it is not saved. "
                "Lower the learning rates."
            )
        from nerfstudio_relight.scenes.io.storage import RECORD_KEY, record_of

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
            try:
                torch.save(content, file)
            except RuntimeError as error:  # how torch reports a write that failed
                raise OSError(getattr(error.__context__, "strerror", None) or "the write failed") from error
        if self.config.save_only_latest_checkpoint:
            for older in set(self.checkpoint_dir.glob("step-*.ckpt")) - {path}:
                older.unlink()
