"""Large tables of which a step touches few rows: their gradients, and an optimizer that visits those rows alone."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from nerfstudio_relight.ops.dispatch import kernels_for

_DECAY = 0.95  # of RMSProp's running mean of squared gradients
_EPSILON = 1e-10


class RowGradient:
    """A table's gradient, in a buffer that is reused between steps, with a flag on each row that is not zero."""

    def __init__(self, table: Tensor) -> None:
        self.values = table.new_zeros(table.shape)
        self.touched = table.new_zeros(table.shape[:-1], dtype=torch.uint8)

    @classmethod
    def for_backward(cls, table: Tensor) -> tuple["RowGradient", Tensor | None]:
        """The buffer to which a kernel adds the table's gradient, and the gradient to give autograd.

        `RowRmsProp` marks its tables with a `row_gradient` attribute. Their buffer stays there, and autograd gets None.
        """
        if not hasattr(table, "row_gradient"):
            gradient = cls(table)
            return gradient, gradient.values
        if table.row_gradient is None or table.row_gradient.values.shape != table.shape:
            table.row_gradient = cls(table)
        return table.row_gradient, None


class RowKernel(torch.autograd.Function):
    """Runs a kernel that reads a table, and whose backward kernel adds the table's gradient to a `RowGradient`.

    Args:
        table: What is differentiated. It is also among the `inputs`.
        kernel: Takes the inputs and then the output.
        backward_kernel: Takes the inputs, the output, its gradient, and the two buffers of a `RowGradient`.
        inputs: Checked and contiguous.
        shape: Of the output.
    """

    @staticmethod
    def forward(
        ctx: Any,
        table: Tensor,
        kernel: Callable[..., Any],
        backward_kernel: Callable[..., Any],
        inputs: tuple[Any, ...],
        shape: tuple[int, ...],
    ) -> Tensor:
        output = table.new_empty(shape)
        kernel(*inputs, output)
        ctx.table = table
        ctx.backward_kernel = backward_kernel
        ctx.inputs = inputs
        ctx.save_for_backward(output)
        return output

    @staticmethod
    def backward(ctx: Any, v_output: Tensor) -> tuple[Tensor | None, ...]:
        (output,) = ctx.saved_tensors
        rows, v_table = RowGradient.for_backward(ctx.table)
        ctx.backward_kernel(*ctx.inputs, output, v_output.contiguous(), rows.values, rows.touched)
        return v_table, None, None, None, None


class RowRmsProp(torch.optim.Optimizer):
    """RMSProp in which a row with no gradient stays as it is, and so does its running mean.

    Args:
        params: The tables. A row runs along the last axis.
        lr: The learning rate.
        last_column: A factor on the learning rate of the last column, which holds density.
        column_rates: Factors on the learning rates of the first columns. The rest have a factor of 1.
    """

    def __init__(
        self, params: Iterable[Tensor], lr: float, last_column: float = 1.0, column_rates: Sequence[float] = ()
    ) -> None:
        super().__init__(params, {"lr": lr, "last_column": last_column, "column_rates": column_rates})
        for table in self.param_groups[0]["params"]:
            table.row_gradient = None

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Updates each table from its `grad` if a twin left one, and otherwise from its `row_gradient`."""
        (group,) = self.param_groups
        for table in group["params"]:
            rows = table.row_gradient
            has_row_gradient = rows is not None and rows.values.shape == table.shape
            if table.grad is None and not has_row_gradient:
                continue
            squares = self._mean_squares(table)
            rates = table.new_full(table.shape[-1:], group["lr"])
            rates[-1] *= group["last_column"]
            column_rates = group.get("column_rates", ())  # an older checkpoint's group has none
            rates[: len(column_rates)] *= rates.new_tensor(column_rates)
            kernels = kernels_for(table) if table.grad is None else None
            if kernels is None:
                _step_densely(table, table.grad, squares, rates)
            else:
                row_count = rows.touched.numel()
                kernels.step_rows(row_count, len(rates), rates, _DECAY, table, rows.values, squares, rows.touched)

    def _mean_squares(self, table: Tensor) -> Tensor:
        """The running mean of the table's squared gradients. It starts again if the table has been resized."""
        state = self.state[table]
        if "squares" not in state or state["squares"].shape != table.shape:
            state["squares"] = table.new_zeros(table.shape)
        return state["squares"]


def _step_densely(table: Tensor, gradient: Tensor, squares: Tensor, rates: Tensor) -> None:
    """The twin of `nr_step_rows`. A running mean starts from the first squared gradient, rather than from zero."""
    latest = gradient.square()
    averaged = squares.lerp(latest, 1 - _DECAY).where(squares > 0, latest)
    touched = gradient.any(-1, keepdim=True)
    squares.copy_(averaged.where(touched, squares))
    table -= rates * gradient / (squares.sqrt() + _EPSILON)
