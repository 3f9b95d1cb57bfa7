"""Data-parallel training under `torchrun`: each process takes other images, and all take the same step."""

import os
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def initialize(device_type: str) -> int:
    """Does nothing outside `torchrun`. Gives the number of this process on its machine."""
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        if device_type == "cuda":
            torch.cuda.set_device(local_rank)
        dist.init_process_group("nccl" if device_type == "cuda" else "gloo")
    return local_rank if world_size() > 1 else 0


def all_reduce_mean(tensors: list[Tensor]) -> None:
    """In place, in one message."""
    if world_size() > 1:
        dist.all_reduce(joined := torch.cat([tensor.flatten() for tensor in tensors]))
        for tensor, part in zip(tensors, (joined / world_size()).split([tensor.numel() for tensor in tensors])):
            tensor.copy_(part.view_as(tensor))


def broadcast_parameters(parameters: Iterable[Tensor]) -> None:
    """After anything random."""
    for parameter in parameters if world_size() > 1 else ():
        dist.broadcast(parameter.data, 0)
