"""Turns the tensors of a resource grid into batches of MIMO systems, by tensor operations."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...layout import Layout
from ...plan import Plan
from ..inputs import compact
from ..memory import is_transformed
from .base import Call, Result
from .chunks import Outputs


class Indices:
    """Index tables, which go to the device of each call and are kept there."""

    def __init__(self, layout: Layout, *names: str) -> None:
        tables = {name: getattr(layout, name) for name in names}
        self._host = {
            n: torch.as_tensor(t, device="cpu") for n, t in tables.items() if t is not None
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


class Grid:
    def __init__(self, layout: Layout, plan: Plan) -> None:
        self.interferers, self.streams = layout.num_interferers, layout.num_own
        self.num_res = len(layout.symbols) * layout.width
        self._plans, self._guarded = layout.plans(plan), layout.width != layout.fft_size
        self._index = Indices(layout, "symbols", "subcarriers", "columns")

    def solve(
        self, call: Call, receivers: Callable[[Plan, Sequence[Tensor]], Outputs], review: bool
    ) -> Result:
        """Give `receivers` the inputs of `systems`, for all receivers that share a plan at once.

        They start with [batch, num_rx, symbols, subcarriers], or sizes of 1.
        """
        y, device = call.y, call.y.device
        if self._guarded:
            y = y.index_select(-1, self._index("subcarriers", device))
        err_var = compact(call.err_var)[(None,) * (7 - call.err_var.dim())]
        inputs = [
            y.permute(0, 1, 3, 4, 2),
            compact(call.h, (0, 5, 6)).permute(0, 1, 5, 6, 2, 3, 4),
            err_var.permute(0, 1, 5, 6, 2, 3, 4),
            call.no[(..., *[None] * (5 - call.no.dim()))].permute(0, 1, 3, 4, 2),
            self._index("columns", device)[None, :, None, None, None],
            *([] if call.known is None else [call.known]),
        ]
        if len(self._plans) == 1:
            x_hat, no_eff, status = receivers(self._plans[0], inputs)
        else:
            parts = [
                receivers(plan, [x[:, rx % x.shape[1], None] for x in inputs])
                for rx, plan in enumerate(self._plans)
            ]
            x_hat, no_eff, status = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        return Result([x_hat.movedim(-1, 2), no_eff.movedim(-1, 2)], status, review)

    def systems(
        self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, columns: Tensor, *known: Tensor
    ) -> Outputs:
        """y [..., M], h [..., M, I + K], no and any `known`, for the symbols that carry data."""

        def pick(x: Tensor) -> Tensor:
            return x if x.shape[2] == 1 else x.index_select(2, self._index("symbols", x.device))

        h = pick(h).flatten(-2)
        if self.interferers:
            h = h.gather(-1, columns.expand(h.shape))
        copies = h.shape[-1] / (err_var.shape[-2] * err_var.shape[-1])
        return pick(y), h, no + copies * pick(err_var.sum((-2, -1))), *known
