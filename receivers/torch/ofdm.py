"""PJADMM on Sionna 2's resource grids, with no M x M matrix per resource element."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..constants import MAX_ITER, TOL
from ..generation import sionna_major, wrong_framework
from ..layout import Layout
from ..manual import documented
from ..options import Options, Schedule, detector_options, parse_options, tuning_in
from .backends import Call, Setup, choose
from .backends.grid import Indices
from .engine import Tunable
from .inputs import COMPLEX, complex_input, constant, variance_input
from .memory import is_transformed, signature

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

    def _build(
        self, grid: Any, streams: Any, options: Options, demapping: tuple[int, bool] | None = None
    ) -> None:
        layout = self._layout = Layout.of(grid, streams)
        self._set_up(
            Setup(options, options.plan(layout.output_shape[:2]), layout, demapping), self.device
        )
        self._place = torch.device(self.device), COMPLEX[self.precision]
        self._real = COMPLEX[self.precision].to_real()
        self._index = Indices(layout, "order", "pilot_index")
        self._built = True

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

    def _equalize(self, y: Tensor, h: Tensor, err_var: Any, no: Any) -> list[Tensor]:
        """x_hat and no_eff; or the LLRs alone, if the backend has demapped."""
        call = self._call(y, h, self._as_tensor(err_var), self._as_tensor(no))
        before, backend = (None, None) if call.signature is None else self._last.route
        # A call like the last one skips the checks, which would be half of a mini-slot's time.
        if backend is None or call.signature != before:
            call = self._checked(call)
            backend = choose(self._backends, call)
            if call.signature is not None:
                self._last.route = call.signature, backend
        result = backend.solve_grid(call)
        self._record(call, result)
        return [self._arranged(x, len(result.outputs) == 1) for x in result.outputs]

    def _as_tensor(self, x: Any) -> Any:
        if (
            type(x) not in (int, float)
            or torch.compiler.is_compiling()
            or x < 0
            or is_transformed()
        ):
            return x
        return constant(x, self._real, self._place[0])

    def _call(self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor) -> Call:
        factors, known = self._factors(), [self._known()] if "pilot_index" in self._index else []
        form = signature(y, h, err_var, no, *factors, *known)
        return Call(y, h, no, factors, err_var, known[0] if known else None, form)

    def _known(self) -> Tensor:
        """The pilots that lie on other streams' data; see `tensor.frontend.gram_system`."""
        index = self._index("pilot_index", self._place[0])[None]
        mean = self._layout.pilots().to(*self._place).flatten()[index] * (index >= 0)
        return torch.stack([mean.real, mean.imag, (index < 0).to(self._real)], -2)

    def _checked(self, call: Call) -> Call:
        y = complex_input("y", call.y).to(*self._place)
        h = complex_input("h_hat", call.h).to(*self._place)
        err_var, no = variance_input("err_var", call.err_var, y), variance_input("no", call.no, y)
        self._layout.check(y.shape, h.shape, err_var.shape, no.shape)
        return self._call(y, h, err_var, no)

    def _arranged(self, x: Tensor, demapped: bool) -> Tensor:
        """In Sionna's shape."""
        *streams, symbols = self._layout.output_shape
        each = self._options.num_bits_per_symbol if demapped else 1
        if "order" in self._index:
            x = x.flatten(1).unflatten(1, (-1, each))[:, self._index("order", x.device)]
        shape = x.shape[0], *streams, symbols * each
        return x if x.shape == shape else x.reshape(shape)


@documented
class PJADMMEqualizer(_GridBlock):
    """Equalizes a resource grid; a replacement for `sionna.phy.ofdm.LMMSEEqualizer`.

    {model}

    Args:
        resource_grid, stream_management: Sionna's.
        whiten_interference: accepted as by Sionna; interference is always whitened.
        precision, device: as for any of Sionna's blocks.
        {alphabet}
        {tuning}

    Inputs:
        {grid}

    Outputs:
        x_hat, no_eff: [batch_size, num_tx, num_streams_per_tx, num_data_symbols].

    Example:
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=0.0)
        >>> x_hat, no_eff = PJADMMEqualizer(rg, sm, num_bits_per_symbol=4)(y, slot.h, 0.0, no)
        >>> x_hat.shape
        torch.Size([1, 4, 1, 576])
    """

    def __init__(
        self,
        resource_grid: Any,
        stream_management: Any,
        whiten_interference: bool = True,
        precision: str | None = None,
        device: str | None = None,
        *,
        num_bits_per_symbol: int | Sequence[int] | None = None,
        constellation_type: str | Sequence[str] = "qam",
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        options = parse_options(
            num_bits_per_symbol, tuning_in(locals()) | others, constellation_type
        )
        Block.__init__(self, precision=precision, device=device)
        self._build(resource_grid, stream_management, options)

    @classmethod
    def from_options(cls, resource_grid: Any, stream_management: Any, options: Options) -> Self:
        """For the options that only a scenario's receivers have."""
        block = cls.__new__(cls)
        Block.__init__(block)
        block._build(resource_grid, stream_management, options)
        return block

    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> tuple[Tensor, Tensor]:
        x_hat, no_eff = self._equalize(y, h_hat, err_var, no)
        return x_hat, no_eff


@documented
class PJADMMDetector(_GridBlock):
    """Equalizes and demaps a resource grid; a replacement for `sionna.phy.ofdm.LinearDetector`.

    It takes that block's arguments after the first.

    {model}

    Args:
        {detector}
        precision, device: as for any of Sionna's blocks.
        {tuning}

    Inputs:
        {grid}

    Outputs:
        {decisions}

    Example:
        >>> from pjadmm.links import Uplink
        >>> link = Uplink({"channel": "rayleigh", "num_bs_antennas": 16, "num_users": 4})
        >>> rg, sm, slot = link.resource_grid, link.stream_management, link.draw(batch_size=1)
        >>> y, no = link.observe(slot, ebno_db=0.0)
        >>> PJADMMDetector("bit", "app", rg, sm, "qam", 4)(y, slot.h, 0.0, no).shape
        torch.Size([1, 4, 1, 2304])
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
        *,
        prior: str | None = None,
        start: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        rho: Schedule = None,
        tau: Schedule = None,
        fallback: bool | str = False,
        backend: str = "auto",
        learn: bool = False,
        **others: Any,
    ) -> None:
        tuning = tuning_in(locals()) | others
        options = detector_options(
            output, demapping_method, constellation_type, num_bits_per_symbol, constellation, tuning
        )
        Block.__init__(self, precision=precision, device=device)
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
        else:
            self._demapper = SymbolDemapper(constellation=points, hard_out=hard_out, **place)
        self._build(
            resource_grid, stream_management, options, getattr(self._demapper, "form", None)
        )

    def call(self, y: Tensor, h_hat: Tensor, err_var: Any, no: Any) -> Tensor:
        soft = self._equalize(y, h_hat, err_var, no)
        return self._demapper(*soft) if len(soft) == 2 else self._demapper.finish(*soft)
