"""Holds what the blocks on Sionna 2's resource grids share."""

from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..detection.known import known_symbols
from ..interfaces import Detected, Observation, Remainder
from ..layout import Layout
from ..options import Options
from ..plan import Demapping
from ..support.installed import sionna_major, wrong_framework
from ..support.transfer import Pending
from .backends import Backends, Call, Setup, backends_for
from .backends.grid import Indices
from .block import Movable
from .inputs import COMPLEX, Variance, complex_input, constant, variance_input
from .memory import is_transformed, signature
from .ops import TorchOps
from .selftest import OUT_OF_MEMORY
from .tunable import Route, Tunable

if (sionna_major() or 0) < 2:
    raise wrong_framework("torch")

from sionna.phy import Block
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

_SIONNAS = ("_resource_grid.", "_stream_management.", "_removed_nulled_scs.", "_detector.")


class GridBlock(Movable, Tunable, Block):
    """Equalizes the data symbols of a resource grid, once or in rounds."""

    precision: str
    call: Callable[..., Tensor | tuple[Tensor, Tensor]]
    _tables = (*Tunable._tables, "_later_backends", "_index", "_place", "_real")
    _subtracts_pilots = True  # where they lie on other streams' data

    def _build(self, grid: ResourceGrid, streams: StreamManagement, options: Options) -> None:
        self._build_on(Layout.of(grid, streams, self._subtracts_pilots), options)

    def _build_on(self, layout: Layout, options: Options) -> None:
        self._layout = layout
        self._set_up(options, self.device)
        self._built = True

    def _demapping(self) -> Demapping | None:
        """Say how to demap, if a backend that can demap should do so."""
        return None

    def _options_in_force(self) -> Options:
        return self._options

    def _setup(self) -> Setup:
        layout = self._layout
        options = self._options_in_force()
        plan = options.plan([layout.num_tx, layout.num_streams_per_tx])
        return Setup(options, plan, layout, self._demapping())

    def _build_tables(self) -> None:
        super()._build_tables()
        self._later_backends: dict[bool, Backends] = {}  # by `Remainder.informed`
        self._index = Indices(self._layout, "order", "pilot_index", "known_index")
        self._place = torch.device(self.device), COMPLEX[self.precision]
        self._real = COMPLEX[self.precision].to_real()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place = torch.device(self.device), COMPLEX[self.precision]
        self._last.route = None
        return self

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: object) -> None:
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

    def forward(
        self, y: Tensor, h_hat: Tensor, err_var: Variance, no: Variance
    ) -> Tensor | tuple[Tensor, Tensor]:
        return self.call(y, h_hat, err_var, no)

    @property
    def layout(self) -> Layout:
        return self._layout

    def checked(self, given: Observation) -> Observation:
        """Return the inputs as tensors on this block's device and of its precision."""
        y = complex_input("y", given.y).to(*self._place)
        h_hat = complex_input("h_hat", given.h_hat).to(*self._place)
        err_var = variance_input("err_var", given.err_var, y)
        no = variance_input("no", given.no, y)
        self._layout.check(y.shape, h_hat.shape, err_var.shape, no.shape)
        return Observation(y, h_hat, err_var, no)

    def detect_first(self, given: Observation, keep: bool) -> Detected:
        """See `interfaces.Detector`. It leaves its read of a GPU to the rounds."""
        return self._equalize(given, keep=keep, may_read=False)

    def detect_later(self, remainder: Remainder) -> Detected:
        """See `interfaces.Detector`. It leaves `stats` as they are."""
        if remainder.informed not in self._later_backends:
            setup = self._backends.setup
            plan = setup.plan._replace(informed=remainder.informed)
            demapping = None if remainder.informed else setup.demapping  # the rounds have priors
            later = setup._replace(plan=plan, demapping=demapping)
            self._later_backends[remainder.informed] = backends_for(later)
        backends = self._later_backends[remainder.informed]

        known = self._known(torch.as_tensor(remainder.moments, device=remainder.given.y.device))
        call = self._call(remainder.given, known)
        with torch.no_grad():  # the decoder's decisions have cut any gradient
            choice = backends.choose(call)
        self._last.slow_reason = self._last.slow_reason or choice.slow_reason
        if choice.backend == "numba":
            found = backends.numba.solve_remaining(call, remainder)
        else:
            call = self._call(remainder.given.of_slots(remainder.slots), known)
            found = backends.named(choice).solve_grid(call).found
        return self._arranged(found)

    def _equalize(
        self,
        given: Observation,
        moments: Tensor | None = None,
        keep: bool = False,
        may_read: bool = True,
    ) -> Detected:
        """Equalize, given any moments [3, batch, streams * data symbols] of the data symbols."""
        if type(given.err_var) is not Tensor or type(given.no) is not Tensor:
            given = Observation(
                given.y, given.h_hat, self._as_tensor(given.err_var), self._as_tensor(given.no)
            )
        call = self._call(given, self._known(moments), keep)

        # A call like the last one skips the checks, which would be half of a mini-slot's time.
        form = signature(*call.tensors())
        route = None if form is None else self._last.route
        if route is None or route.signature != form:
            call = self._call(self.checked(given), call.known, keep)
            route = self._new_route(call)

        result = route.solve(call)
        if not may_read and result.review and result.counts is not None:
            pending = Pending(result.counts, partial(self._review, call, result.found.status))
            result = result._replace(found=result.found._replace(pending=pending), review=False)
        self._record(call, route.choice, result)
        return result.found if result.arranged else self._arranged(result.found)

    def _new_route(self, call: Call) -> Route:
        choice = self._backends.choose(call)
        backend = self._backends.named(choice)
        form = signature(*call.tensors())
        if form is None or choice.reason == OUT_OF_MEMORY:
            return Route(None, choice, backend.solve_grid)
        self._last.route = route = Route(form, choice, backend.solver_like(call))
        return route

    def _as_tensor(self, x: Variance) -> Variance:
        """Return a valid number as a tensor that is kept, so that its call can be remembered."""
        if not isinstance(x, int | float) or torch.compiler.is_compiling():
            return x
        return x if x < 0 or is_transformed() else constant(x, self._real, self._place[0])

    def _call(self, given: Observation, known: Tensor | None = None, keep: bool = False) -> Call:
        return Call(given.y, given.h_hat, given.no, self._factors(), given.err_var, known, keep)

    def _known(self, moments: Tensor | None) -> Tensor | None:
        """Return `Call.known`, from these and from the pilots that lie on other streams' data."""
        pilots = self._layout.pilots()
        if moments is None and pilots is None:
            return None
        device, dtype = self._place
        index = self._index("pilot_index" if moments is None else "known_index", device)
        pilots = None if pilots is None else pilots.to(device, dtype)
        return known_symbols(TorchOps(False), self._layout, index, moments, pilots)

    def _arranged(self, found: Detected) -> Detected:
        """Give the outputs Sionna's shape."""
        order = self._index("order", found.status.device) if "order" in self._index else None
        return found.mapped(lambda x: self._layout.arranged(x, order))
