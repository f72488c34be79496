"""Turns the tensors of a resource grid into batches of MIMO systems, by tensor operations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...interfaces import Detected
from ...layout import Layout
from ...plan import Plan
from ..inputs import compact
from ..memory import is_transformed
from .base import Call, Result
from .chunks import Outputs


class Indices:
    """Holds index tables, which go to the device of each call and are kept there."""

    def __init__(self, layout: Layout, *names: str) -> None:
        tables = {name: getattr(layout, name) for name in names}
        self._host = {
            name: torch.as_tensor(table, device="cpu")
            for name, table in tables.items()
            if table is not None
        }
        self._kept: dict[tuple[str, torch.device], Tensor] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._host

    def __call__(self, name: str, device: torch.device) -> Tensor:
        if torch.compiler.is_compiling() or is_transformed():
            return self._host[name].to(device)
        if (name, device) not in self._kept:
            with torch.inference_mode(False):
                self._kept[name, device] = self._host[name].to(device, non_blocking=True)
        return self._kept[name, device]


class ByRe(NamedTuple):
    """Holds views that start with [batch, num_rx, symbols, subcarriers], or sizes of 1."""

    y: Tensor  # [..., M]
    h: Tensor  # [..., M, num_tx, num_streams_per_tx]
    err_var: Tensor  # likewise
    no: Tensor  # [..., M]
    columns: Tensor  # [..., 1, I + K]
    known: Tensor | None = None  # [..., 3, I + K], for the symbols that carry data only

    def tensors(self) -> Sequence[Tensor]:
        return [x for x in self if x is not None]


class Grid:
    def __init__(self, layout: Layout, plan: Plan) -> None:
        self.interferers = layout.num_interferers
        self.streams = layout.num_own
        self.num_res = len(layout.symbols) * layout.width
        self._plans = layout.plans(plan)
        self._guarded = layout.width != layout.fft_size
        self._index = Indices(layout, "symbols", "subcarriers", "columns")

    def _by_re(self, call: Call) -> ByRe:
        given = call.observation().with_all_axes()
        device = given.y.device
        y = given.y
        if self._guarded:
            y = y.index_select(-1, self._index("subcarriers", device))
        return ByRe(
            y=y.permute(0, 1, 3, 4, 2),
            h=compact(given.h_hat, (0, 5, 6)).permute(0, 1, 5, 6, 2, 3, 4),
            err_var=compact(given.err_var).permute(0, 1, 5, 6, 2, 3, 4),
            no=given.no[:, :, None, None],
            columns=self._index("columns", device)[None, :, None, None, None],
            known=call.known,
        )

    def solve(self, call: Call, solver: Callable[[Plan, ByRe], Outputs], review: bool) -> Result:
        """`solver` gives x_hat, no_eff and status, for all receivers that share a plan at once."""
        inputs = self._by_re(call)
        if len(self._plans) == 1:
            x_hat, no_eff, status = solver(self._plans[0], inputs)
        else:
            parts = [
                solver(plan, ByRe(*[x[:, rx % x.shape[1], None] for x in inputs.tensors()]))
                for rx, plan in enumerate(self._plans)
            ]
            x_hat, no_eff, status = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        return Result(Detected(x_hat.movedim(-1, 2), no_eff.movedim(-1, 2), status=status), review)

    def systems(self, inputs: ByRe) -> tuple[Tensor, Tensor, Tensor]:
        """Return y [..., M], h [..., M, I + K] and no [..., M or 1] of the symbols with data."""

        def pick(x: Tensor) -> Tensor:
            return x if x.shape[2] == 1 else x.index_select(2, self._index("symbols", x.device))

        h = pick(inputs.h).flatten(-2)
        if self.interferers:
            h = h.gather(-1, inputs.columns.expand(h.shape))

        # The errors of all columns' estimates add to the noise.
        copies = h.shape[-1] / (inputs.err_var.shape[-2] * inputs.err_var.shape[-1])
        return pick(inputs.y), h, inputs.no + copies * pick(inputs.err_var.sum((-2, -1)))
