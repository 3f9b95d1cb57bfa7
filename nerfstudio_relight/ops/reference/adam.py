"""Adam (Kingma and Ba, 2015) that skips the values without a gradient."""

from torch import Tensor


def sparse_adam_step(
    values: Tensor,
    gradients: Tensor,
    first: Tensor,
    second: Tensor,
    rate: float,
    betas: tuple[float, float],
    eps: float,
) -> None:
    """One step in place. Where the gradient is exactly 0, the value and both its moments stay as they are."""
    seen = gradients != 0
    first += seen * (1 - betas[0]) * (gradients - first)
    second += seen * (1 - betas[1]) * (gradients**2 - second)
    values -= seen * rate * first / (second.sqrt() + eps)
