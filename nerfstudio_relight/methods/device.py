"""Where a method runs: on the GPU that was asked for, if that passes the preflight, and otherwise on the CPU."""

from typing import Any

import torch
from nerfstudio.utils.rich_utils import CONSOLE

from nerfstudio_relight.methods.plenoctree.config import NerfShModelConfig
from nerfstudio_relight.training import distributed


def usable_device(device: torch.device | str, model_config: Any) -> torch.device:
    """`device`; or the CPU, after one message, if it is a GPU that cannot run this model.

    Under torchrun every process must call this, and one faulty GPU sends them all to the CPU.
    """
    device = torch.device(device)
    if device.type != "cuda":
        return device
    from nerfstudio_relight.ops.preflight import gpu_fault  # it imports every operation

    draws_splats = not isinstance(model_config, NerfShModelConfig)
    faults = distributed.gather(gpu_fault(device.index or 0, draws_splats))
    fault = next(filter(None, faults), None)
    if fault is None:
        return device
    if distributed.rank() == 0:
        message = f"warning: this runs on the CPU, because the GPU cannot be used: {fault}."
        CONSOLE.print(message, markup=False, highlight=False, soft_wrap=True)
    return torch.device("cpu")
