"""PJADMM on Sionna 2's resource grids, with no M x M matrix per resource element."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from ..generation import sionna_major, wrong_framework
from ..layout import Layout
from ..options import Options, Tuning, detector_options, parse_options
from ..plan import Plan
from ..tensor import fit
from .chunks import Outputs, in_chunks, largest_chunk
from .engine import Tunable, is_transformed
from .inputs import COMPLEX, check_variances, compact, complex_input, resolved, variance_input
from .ops import TorchOps

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import Block
from sionna.phy.mapping import Constellation, SymbolDemapper

from .demapper import Demapper

_SIONNAS = ("_resource_grid.", "_stream_management.", "_removed_nulled_scs.", "_detector.")


class _GridBlock(Tunable, Block):
    """Equalizes the data symbols of a resource grid."""

    device: str
    precision: str
    call: Callable[..., Any]
    _symbols: Tensor
    _subcarriers: Tensor
    _columns: Tensor
    _order: Tensor
    _pilot_index: Tensor
    _demapping: tuple[int, bool] | None = None  # `Demapper.form`, if the kernel is to demap

    def __init__(
        self, grid: Any, streams: Any, options: Options, precision: str | None, device: str | None
    ) -> None:
        Block.__init__(self, precision=precision, device=device)
        layout = self._layout = Layout.of(grid, streams)
        self._streams = layout.output_shape[:2]
        self._configure(options, self.device)
        self._place = torch.device(self.device), COMPLEX[self.precision]
        for name in ("symbols", "subcarriers", "columns", "order", "pilot_index"):
            table = getattr(layout, name)
            index = None if table is None else torch.as_tensor(table, device=self.device)
            self.register_buffer(f"_{name}", index, persistent=False)
        self._in_order, self._has_known = layout.order is None, layout.pilot_index is not None
        self._built = True

    def _configure(self, options: Options, device: str | None = None) -> None:
        super()._configure(options, device)
        self._plans = self._layout.plans(self._engine.plan)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Also take the state of the block of Sionna's that this one has replaced."""
        theirs = [key for key in state if key.startswith(tuple(prefix + name for name in _SIONNAS))]
        for key in theirs:
            value = state.pop(key)
            if key.startswith(f"{prefix}_detector._demapper."):  # a trained constellation
                state[key.replace(f"{prefix}_detector.", prefix, 1)] = value
        for name, parameter in self.named_parameters(recurse=False) if theirs else ():
            state.setdefault(prefix + name, parameter.detach())
        super()._load_from_state_dict(state, prefix, *rest)

    # `_equalize` converts the inputs, after checking them; `Block` would do it before.
    __call__ = torch.nn.Module.__call__

    def forward(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> Any:
        return self.call(y, h_hat, err_var, no)

    def _signal(self, name: str, x: Tensor) -> Tensor:
        x = complex_input(name, x)
        return x if (x.device, x.dtype) == self._place else x.to(*self._place)

    def _known(self) -> Tensor:
        """[1, num_rx, symbols, subcarriers, 3, columns]; see `tensor.frontend.gram_system`."""
        index = self._pilot_index[None]
        mean = self._layout.pilots().to(*self._place).flatten()[index] * (index >= 0)
        return torch.stack([mean.real, mean.imag, (index < 0).to(mean.real.dtype)], -2)

    def _equalize(self, y: Tensor, h: Tensor, err_var: Any, no: Any) -> list[Tensor]:
        """x_hat and no_eff; or the LLRs alone, if the kernel has demapped."""
        layout, engine = self._layout, self._engine
        # A call like the last one skips the checks, which would be half of a mini-slot's time.
        kernel = None if torch.compiler.is_compiling() else engine.repeatable
        known = self._known() if self._has_known else None
        if (
            kernel is None
            or known is not None
            or is_transformed()
            or not kernel.fits(y, h, err_var, no)
        ):
            y, h = self._signal("y", y), self._signal("h_hat", h)
            err_var, no = variance_input("err_var", err_var, y), variance_input("no", no, y)
            layout.check(y.shape, h.shape, err_var.shape, no.shape)
            others = self._factors() if known is None else (known, *self._factors())
            backend = engine.backend(layout.num_own, y, h, err_var, no, *others)
            if backend != "numba" or torch.compiler.is_compiling():
                if may_wait := engine.may_wait(y):
                    check_variances(no=no, err_var=err_var)
                x_hat, no_eff, status = self._by_tensors(backend, y, h, err_var, no, known)
                engine.record(status, may_wait)
                return [self._arranged(x_hat), self._arranged(no_eff)]
            y, h, err_var, no = map(resolved, (y, h, err_var, no))
            if kernel is None or not kernel.fits(y, h, err_var, no):
                kernel = engine.grid_call(layout, y, h, err_var, no, demapping=self._demapping)
        schedule = engine.kernel_schedule(self._factors())
        outputs, status, report = kernel(y, h, err_var, no, schedule, known=known)
        engine.record_kernel(status, report, no=no, err_var=err_var)
        each = self._demapping[0] if self._demapping else 1
        return outputs if self._in_order else [self._arranged(x, each) for x in outputs]

    def _arranged(self, x: Tensor, each: int = 1) -> Tensor:
        """In Sionna's shape, for `each` values per symbol."""
        if not self._in_order:
            x = x.flatten(1).unflatten(1, (-1, each))[:, self._order]
        *streams, symbols = self._layout.output_shape
        return x.reshape(x.shape[0], *streams, symbols * each)

    def _by_tensors(
        self, backend: str, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, known: Tensor | None
    ) -> Outputs:
        """Results [batch, num_rx, (K,) symbols, subcarriers]."""
        layout = self._layout
        if layout.width != layout.fft_size:
            y = y.index_select(-1, self._subcarriers)
        err_var = compact(err_var)[(None,) * (7 - err_var.dim())]
        inputs = [
            y.permute(0, 1, 3, 4, 2),
            compact(h, (0, 5, 6)).permute(0, 1, 5, 6, 2, 3, 4),
            err_var.permute(0, 1, 5, 6, 2, 3, 4),
            no[(..., *[None] * (5 - no.dim()))].permute(0, 1, 3, 4, 2),
            self._columns[None, :, None, None, None],
            *([] if known is None else [known]),
        ]
        if len(self._plans) == 1:
            x_hat, no_eff, status = self._solve(backend, self._plans[0], inputs)
        else:
            parts = [
                self._solve(backend, plan, [x[:, rx % x.shape[1], None] for x in inputs])
                for rx, plan in enumerate(self._plans)
            ]
            x_hat, no_eff, status = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        return x_hat.movedim(-1, 2), no_eff.movedim(-1, 2), status

    def _solve(self, backend: str, plan: Plan, inputs: list[Tensor]) -> Outputs:
        """For inputs that start with [batch, num_rx, symbols, subcarriers], or sizes of 1."""
        layout, engine, (y, h, _, no, *_) = self._layout, self._engine, inputs
        sizes = layout.num_interferers, len(layout.symbols) * layout.width

        def pick(x: Tensor) -> Tensor:
            return x if x.shape[2] == 1 else x.index_select(2, self._symbols)

        def run(plan: Plan) -> Outputs:
            solve = engine.solver(backend, plan, no, self._factors(), *sizes)

            def chunk(
                y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, columns: Tensor, *known: Tensor
            ) -> Outputs:
                h = pick(h).flatten(-2)
                if layout.num_interferers:
                    h = h.gather(-1, columns.expand(h.shape))
                copies = h.shape[-1] / (err_var.shape[-2] * err_var.shape[-1])
                return solve(pick(y), h, no + copies * pick(err_var.sum((-2, -1))), *known)

            limit = largest_chunk(h, h.shape[4], h.shape[5] * h.shape[6])
            axes = () if backend == "numba" else (0, 1, 3)
            return in_chunks(chunk, inputs, y.shape[:4], axes, limit)

        if backend == "numba":
            return run(plan)
        ops = TorchOps(engine.may_wait(y))
        return fit.pooled(ops, plan, layout.num_own, lambda plan: fit.Outputs(*run(plan)))[:3]


class PJADMMEqualizer(_GridBlock):
    """A replacement for `sionna.phy.ofdm.LMMSEEqualizer`, with its arguments and shapes.

    Args:
        whiten_interference: accepted as by Sionna; interference is always whitened.
        num_bits_per_symbol, tuning: as for `PJADMM`.
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        whiten_interference: bool = True,
        precision: str | None = None,
        device: str | None = None,
        *,
        num_bits_per_symbol: Any = None,
        constellation_type: Any = "qam",
        **tuning: Unpack[Tuning],
    ) -> None:
        options = parse_options(num_bits_per_symbol, tuning, constellation_type)
        super().__init__(resource_grid, stream_management, options, precision, device)

    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
        """Equalize a grid.

        Args:
            y: [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            h_hat: [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
                num_effective_subcarriers].
            err_var: broadcastable to h_hat.
            no: [batch_size, num_rx, num_rx_ant], or only its first dimensions.

        Returns:
            x_hat, no_eff: [batch_size, num_tx, num_streams_per_tx, num_data_symbols].
        """
        x_hat, no_eff = self._equalize(y, h_hat, err_var, no)
        return x_hat, no_eff


class PJADMMDetector(_GridBlock):
    """A replacement for `sionna.phy.ofdm.LinearDetector`, with its arguments after the first.

    Args:
        tuning: as for `PJADMM`.
    """

    def __init__(
        self,
        output: str,
        demapping_method: str,
        resource_grid: Any,
        stream_management: Any,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Any = None,
        hard_out: bool = False,
        precision: str | None = None,
        device: str | None = None,
        **tuning: Unpack[Tuning],
    ) -> None:
        options = detector_options(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
        )
        super().__init__(resource_grid, stream_management, options, precision, device)
        place = {"precision": self.precision, "device": self.device}
        points = Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=options.num_bits_per_symbol,
            constellation=constellation,
            **place,
        )
        if output == "bit":
            self._demapper = Demapper(
                demapping_method, constellation=points, hard_out=hard_out, **place
            )
            self._demapping = self._demapper.form
        else:
            self._demapper = SymbolDemapper(constellation=points, hard_out=hard_out, **place)

    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> Tensor:
        """Detect a grid; the inputs are those of `PJADMMEqualizer`.

        Returns:
            [batch_size, num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol] LLRs
            log(P(1) / P(0)) or bits; for symbols, [..., num_data_symbols, num_points] logits or
            [..., num_data_symbols] indices.
        """
        soft = self._equalize(y, h_hat, err_var, no)
        return self._demapper(*soft) if len(soft) == 2 else self._demapper.finish(*soft)
