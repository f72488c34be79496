"""What the blocks on Sionna 2's resource grids share."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..arrays import of_slots
from ..generation import sionna_major, wrong_framework
from ..layout import Layout
from ..options import FUSED, Options
from .backends import Backend, Call, Setup, backends_for, choose
from .backends.cpu import CpuBackend
from .backends.grid import Indices
from .engine import Tunable
from .inputs import COMPLEX, complex_input, constant, variance_input
from .memory import is_transformed, signature
from .movable import Movable

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import Block

_SIONNAS = ("_resource_grid.", "_stream_management.", "_removed_nulled_scs.", "_detector.")


class GridBlock(Movable, Tunable, Block):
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
        self._place: tuple[torch.device, torch.dtype] = (
            torch.device(self.device),
            COMPLEX[self.precision],
        )
        self._real = COMPLEX[self.precision].to_real()
        self._index = Indices(layout, "order", "pilot_index", "data_index")
        self._built = True

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        super()._apply(*args, **kwargs)
        self._place, self._last.route = (torch.device(self.device), self._place[1]), (None, None)
        return self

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

    def _equalize(
        self, y: Tensor, h: Tensor, err_var: Any, no: Any, moments: Tensor | None = None
    ) -> list[Tensor]:
        """x_hat and no_eff; or the LLRs alone, if the backend has demapped.

        `moments` [3, batch, streams * data symbols] are as `known` in `tensor.frontend`.
        """
        return self._solved(y, h, err_var, no, moments, False)[0]

    def _first(self, y: Tensor, h: Tensor, err_var: Any, no: Any) -> tuple[list[Tensor], Any]:
        """`_equalize` for the first of several rounds, and `feedback.loop.Remainder.reduced`."""
        outputs, reduced = self._solved(y, h, err_var, no, None, True)
        return outputs, None if reduced is None else reduced.numpy()

    def _solved(
        self, y: Tensor, h: Tensor, err_var: Any, no: Any, moments: Tensor | None, keep: bool
    ) -> tuple[list[Tensor], Tensor | None]:
        call = self._call(y, h, self._as_tensor(err_var), self._as_tensor(no), self._known(moments))
        before, backend = (None, None) if call.signature is None else self._last.route
        # A call like the last one skips the checks, which would be half of a mini-slot's time.
        if backend is None or call.signature != before:
            call = self._call(*self._converted(y, h, call.err_var, call.no), call.known)
            backend = choose(self._backends, call)
            if call.signature is not None:
                self._last.route = call.signature, backend
        result = backend.solve_grid(call._replace(keep=True) if keep else call)
        self._record(call, backend, result)
        return [self._arranged(x, len(result.outputs) == 1) for x in result.outputs], result.reduced

    def _later(self, soft: bool) -> Callable[[Any], list[Tensor]]:
        """`_equalize` for a `feedback.loop.Remainder`. It leaves `stats` as they are."""
        setup = self._backends["tensor"].setup
        return partial(
            self._remaining, backends_for(setup._replace(plan=setup.plan._replace(informed=soft)))
        )

    def _remaining(self, backends: dict[str, Backend], remainder: Any) -> list[Tensor]:
        y, h, err_var, no = remainder.inputs
        call, options = Call(y, h, no, self._factors(), err_var), self._options
        if y.is_cpu and options.backend in ("auto", "numba") and options.method in FUSED:
            kernel = cast(CpuBackend, backends["numba"])
            return kernel.solve_remaining(call._replace(known=self._known(None)), remainder)
        y, h, err_var, no = (of_slots(x, remainder.slots) for x in remainder.inputs)
        known = self._known(torch.as_tensor(remainder.moments, device=y.device))
        call = Call(y, h, no, call.factors, err_var, known)
        found = choose(backends, call).solve_grid(call).outputs
        return [self._arranged(x, len(found) == 1) for x in found]

    def _as_tensor(self, x: Any) -> Any:
        if (
            type(x) not in (int, float)
            or torch.compiler.is_compiling()
            or x < 0
            or is_transformed()
        ):
            return x
        return constant(x, self._real, self._place[0])

    def _call(
        self, y: Tensor, h: Tensor, err_var: Tensor, no: Tensor, known: Tensor | None = None
    ) -> Call:
        factors = self._factors()
        form = signature(y, h, err_var, no, *factors, *([] if known is None else [known]))
        return Call(y, h, no, factors, err_var, known, form)

    def _known(self, moments: Tensor | None) -> Tensor | None:
        """`Call.known`, from these and from the pilots that lie on other streams' data."""
        known, device = None, self._place[0]
        if moments is not None:
            unit = (torch.arange(3, device=device) == 2)[:, None, None].expand(
                -1, len(moments[0]), 1
            )
            index = self._index("data_index", device)
            known = torch.cat([moments, unit], -1).index_select(-1, index.flatten())
            known = known.unflatten(-1, index.shape).permute(1, 2, 4, 5, 0, 3)
        if "pilot_index" not in self._index:
            return known
        index = self._index("pilot_index", device)[None]
        mean = self._layout.pilots().to(*self._place).flatten()[index] * (index >= 0)
        pilots = torch.stack([mean.real, mean.imag, (index < 0).to(self._real)], -2)
        return pilots if known is None else torch.where(index[..., None, :] < 0, known, pilots)

    def _converted(
        self, y: Any, h: Any, err_var: Any, no: Any
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        y = complex_input("y", y).to(*self._place)
        h = complex_input("h_hat", h).to(*self._place)
        err_var, no = variance_input("err_var", err_var, y), variance_input("no", no, y)
        self._layout.check(y.shape, h.shape, err_var.shape, no.shape)
        return y, h, err_var, no

    def _arranged(self, x: Tensor, demapped: bool) -> Tensor:
        """In Sionna's shape."""
        *streams, symbols = self._layout.output_shape
        each = self._options.num_bits_per_symbol if demapped else 1
        if "order" in self._index:
            x = x.flatten(1).unflatten(1, (-1, each))[:, self._index("order", x.device)]
        shape = x.shape[0], *streams, symbols * each
        return x if x.shape == shape else x.reshape(shape)
