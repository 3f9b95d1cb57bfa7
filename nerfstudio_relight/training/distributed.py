"""Data-parallel training under `torchrun`: each process takes other images, and all take the same step."""

import os
from collections.abc import Iterable

import torch
import torch.distributed as distributed
from torch import Tensor


def size() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def rank() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def join(device_type: str) -> int:
    """Does nothing outside `torchrun`. Gives the number of this process on its machine."""
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized():
        if device_type == "cuda":
            torch.cuda.set_device(local_rank)
        distributed.init_process_group("nccl" if device_type == "cuda" else "gloo")
    return local_rank if size() > 1 else 0


def average(tensors: list[Tensor]) -> None:
    """In place, in one message."""
    if size() > 1:
        distributed.all_reduce(joined := torch.cat([tensor.flatten() for tensor in tensors]))
        for tensor, part in zip(tensors, (joined / size()).split([tensor.numel() for tensor in tensors])):
            tensor.copy_(part.view_as(tensor))


def follow_the_first(parameters: Iterable[Tensor]) -> None:
    """After anything random."""
    for parameter in parameters if size() > 1 else ():
        distributed.broadcast(parameter.data, 0)
