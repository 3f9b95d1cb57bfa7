"""`--device`, which every command has."""

import warnings
from dataclasses import dataclass
from typing import Literal

from nerfstudio_relight.errors import InputError

Device = Literal["auto", "cpu", "cuda"]


@dataclass(kw_only=True)
class DeviceOption:
    """For a command that can use a GPU."""

    device: Device = "auto"
    """Where it runs. auto takes the GPU if there is one and its kernels pass their check, and otherwise the CPU."""

    def require_gpu_if_named(self) -> None:
        """Raises InputError for --device cuda on a computer where torch finds no GPU."""
        import torch

        if self.device == "cuda" and not torch.cuda.is_available():
            raise InputError("--device cuda: torch finds no CUDA device here. Leave it out to run on the CPU.")

    def uses_gpu(self, draws_splats: bool) -> bool:
        """Whether to run on the GPU. One that fails its check gives a warning, or InputError if it was named."""
        import torch

        self.require_gpu_if_named()
        if self.device == "cpu" or not torch.cuda.is_available():
            return False
        from nerfstudio_relight.ops.preflight import gpu_fault

        fault = gpu_fault(0, draws_splats)
        if fault is not None and self.device == "cuda":
            raise InputError(f"--device cuda: the GPU cannot be used: {fault}.")
        if fault is not None:
            warnings.warn(f"this runs on the CPU, because the GPU cannot be used: {fault}.", stacklevel=2)
        return fault is None


@dataclass(kw_only=True)
class CpuOnlyOption:
    """For a command that has no work for a GPU."""

    device: Device = "auto"
    """This command runs on the CPU, so cuda is refused."""

    def refuse_gpu(self) -> None:
        """Raises InputError for --device cuda."""
        if self.device == "cuda":
            raise InputError("--device cuda: this command runs only on the CPU. Leave it out.")
