"""Differentiable operations, each of which picks its back end from its tensors. Only `rasterization` is public."""

from nerfstudio_relight.ops.rasterizer import rasterization

__all__ = ["rasterization"]
