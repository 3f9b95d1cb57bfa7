"""Differentiable operations, each of which picks its back end from its tensors. Only `rasterization` is public.

An operation checks its shapes, then runs a native kernel or its twin: the plain-torch version in ops/reference, which
states the formulas. As in gsplat, `v_x` is the gradient of the loss with respect to `x`.
"""

from nerfstudio_relight.ops.rasterizer import rasterization

__all__ = ["rasterization"]
