"""Data-parallel training under `torchrun`: each process takes different images, and all apply the same update."""

import os
from collections.abc import Iterable

import torch
import torch.distributed as dist
from torch import Tensor


def world_size() -> int:
    """The number of training processes, which is 1 outside `torchrun`."""
    return dist.get_world_size() if dist.is_initialized() else 1


def rank() -> int:
    """The index of this process among all of them, which is 0 outside `torchrun`."""
    return dist.get_rank() if dist.is_initialized() else 0


def initialize(device_type: str) -> int:
    """Joins `torchrun`'s process group, if there is one, and gives the index of this process on its machine."""
    local_rank = int(os.environ.get("LOCAL_RANK", 0))
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        if device_type == "cuda":
            torch.cuda.set_device(local_rank)
        # gloo is there too, for when the preflight sends training to the CPU.
        dist.init_process_group("cpu:gloo,cuda:nccl" if device_type == "cuda" else "gloo")
    return local_rank if world_size() > 1 else 0


def gather(message: str | None) -> list[str | None]:
    """The message of every process, in the order of their ranks."""
    messages = [message] * world_size()
    if world_size() > 1:
        dist.all_gather_object(messages, message)
    return messages


def all_reduce_mean(tensors: list[Tensor]) -> None:
    """Replaces each tensor, in place, by its mean over the processes. They all travel in one message."""
    if world_size() == 1:
        return
    total = torch.cat([tensor.flatten() for tensor in tensors])
    dist.all_reduce(total)
    means = (total / world_size()).split([tensor.numel() for tensor in tensors])
    for tensor, mean in zip(tensors, means):
        tensor.copy_(mean.view_as(tensor))


def broadcast_parameters(parameters: Iterable[Tensor]) -> None:
    """Copies the values of rank 0 to every process. Call it after anything random has changed them."""
    if world_size() == 1:
        return
    for parameter in parameters:
        dist.broadcast(parameter.data, src=0)
