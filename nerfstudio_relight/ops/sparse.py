"""Large tables of which a step touches few rows: their gradients, and an optimizer that visits those rows alone."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.ops.dispatch import kernels_for

_DECAY = 0.95


class RowGradient:
    """A gradient that is kept between steps, with a mark on each row that is not zero."""

    def __init__(self, table: Tensor) -> None:
        self.values = table.new_zeros(table.shape)
        self.touched = table.new_zeros(table.shape[:-1], dtype=torch.uint8)

    @classmethod
    def for_backward(cls, table: Tensor) -> tuple["RowGradient", Tensor | None]:
        """Where a kernel adds the table's gradient, and what autograd is given: None if `RowRmsProp` steps it."""
        kept: Any = getattr(table, "row_gradient", False)
        if kept is False:
            return (fresh := cls(table)), fresh.values
        if kept is None or kept.values.shape != table.shape:
            kept = table.row_gradient = cls(table)  # type: ignore[attr-defined]
        return kept, None


class RowRmsProp(torch.optim.Optimizer):
    """RMSProp in which a row with no gradient stays as it is. The last column's rate is `last_column` times the
    rest's."""

    def __init__(self, params: Iterable[Tensor], lr: float, last_column: float = 1.0) -> None:
        super().__init__(params, {"lr": lr, "last_column": last_column})
        for table in self.param_groups[0]["params"]:
            table.row_gradient = None

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for table in group["params"]:
            rows = table.row_gradient
            if table.grad is None and (rows is None or rows.values.shape != table.shape):
                continue
            if "squares" not in (state := self.state[table]) or state["squares"].shape != table.shape:
                state["squares"] = table.new_zeros(table.shape)
            squares, rates = state["squares"], table.new_full(table.shape[-1:], group["lr"])
            rates[-1] *= group["last_column"]
            if table.grad is None and (kernels := kernels_for(table)) is not None:
                kernels.step_rows(
                    rows.touched.numel(), len(rates), rates, _DECAY, table, rows.values, squares, rows.touched
                )
                continue
            new = table.grad.square()
            squares.copy_(
                squares.lerp(new, 1 - _DECAY).where(squares > 0, new).where(table.grad.any(-1, keepdim=True), squares)
            )
            table -= rates * table.grad / (squares.sqrt() + 1e-10)
