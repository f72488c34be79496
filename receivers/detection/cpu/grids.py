"""Runs the kernel for the tensors of a resource grid, with no copy of any."""

import ctypes
import math
from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ...constants import SPAN, TOL
from ...interfaces import Detected, Observation, Remainder
from ...layout import Layout
from ...plan import Demapping, Plan
from ...simd.arrays import Form, address, batch_step, dense_steps, offsets_of, remembered
from ...simd.job import Field
from ...simd.threads import Machine
from ...support.arrays import Array, empty, library
from . import demap, reduced
from .job import Job, Offsets
from .launch import TABLE_BYTES, Batch, Launch

# Sharing a series pays from so many subcarriers, which fill a tile, and so many streams on.
_SHARING_WIDTH = 12
_SHARING_STREAMS = 4


class GridSetup(NamedTuple):
    """Says what is to be done on a grid, whatever the inputs."""

    layout: Layout
    plan: Plan
    demapping: Demapping | None  # if the kernel is to give LLRs


class _GridForms(NamedTuple):
    """Holds all that the launches depend on."""

    y: Form
    h: Form
    err_var: Form
    no: Form
    known: Form | None
    itemsize: int
    static: bool  # whether the symbols seem to share their channel
    span: int  # symbols in turn that may share a series; 0 for none
    layout: Layout
    plan: Plan
    machine: Machine


class _Steps(NamedTuple):
    """Holds a tensor's strides along the axes of h_hat; 0 where it does not vary."""

    slot: int
    rx: int
    antenna: int
    user: int
    layer: int
    symbol: int
    carrier: int

    @classmethod
    def without_streams(cls, steps: Sequence[int]) -> "_Steps":
        """Build them from the five strides of a tensor that is shaped as y."""
        slot, rx, antenna, symbol, carrier = steps
        return cls(slot, rx, antenna, 0, 0, symbol, carrier)


def _span(layout: Layout, plan: Plan) -> int:
    """See `_GridForms`. The results depend on it, so it ignores the batch and the machine."""
    symbols = len(layout.symbols)
    exact = plan.direct or plan.informed or not plan.series or plan.tol < TOL
    pays = symbols > 1 and layout.width >= _SHARING_WIDTH and layout.num_own >= _SHARING_STREAMS
    return math.ceil(symbols / math.ceil(symbols / SPAN)) if pays and not exact else 0


def _turns(order: _GridForms) -> np.ndarray:
    """Return the symbols that a lane takes in turn, as [sequences, repeats].

    Spare turns redo the last.
    """
    symbols = len(order.layout.symbols)
    unit = order.span or 1
    turns = np.minimum(np.arange(symbols + -symbols % unit), symbols - 1)
    return turns.reshape(1, -1) if order.static else turns.reshape(-1, unit)


def _prepare(order: _GridForms) -> list[Launch]:
    """Prepare one launch for each receiver."""
    layout = order.layout
    slots = np.arange(order.y.shape[0])
    rows = np.arange(len(layout.symbols))  # the symbols with data, numbered among themselves
    carriers = np.arange(layout.width)
    turns = _turns(order)

    h = _Steps(*order.h.steps(7))
    err_var = _Steps(*order.err_var.steps(7))
    y = _Steps.without_streams(order.y.steps(5))
    no = _Steps.without_streams(order.no.steps(5, pad_right=True))
    slot, rx, symbol, carrier, plane, column = order.known.steps(6) if order.known else [0] * 6
    known = _Steps(slot, rx, 0, 0, column, symbol, carrier)
    # The outputs have their streams where y has its antennas.
    status, out = (
        _Steps.without_streams(dense_steps((len(slots), layout.num_rx, k, len(rows), layout.width)))
        for k in (1, layout.num_own)
    )

    def table(rx: int, steps: _Steps, times: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Return the offsets as [channels, repeats]."""
        starts = offsets_of([slots, bins], [steps.slot, steps.carrier])
        each = starts.reshape(len(slots), 1, -1, 1) + times[turns][:, None] * steps.symbol
        return rx * steps.rx + each.reshape(-1, turns.shape[1])

    def offsets(rx: int) -> Offsets:
        return Offsets(
            h=table(rx, h, layout.symbols, carriers),
            y=table(rx, y, layout.symbols, layout.subcarriers),
            no=table(rx, no, rows, carriers),
            err_var=table(rx, err_var, layout.symbols, carriers),
            known=table(rx, known, rows, carriers),
            status=table(rx, status, rows, carriers),
            no_eff=table(rx, out, rows, carriers),
            x_hat=2 * table(rx, out, rows, carriers),
        )

    users = np.arange(layout.num_tx)
    layers = np.arange(layout.num_streams_per_tx)
    columns = offsets_of([users, layers], [h.user, h.layer])
    distinct = [users if err_var.user else users[:1], layers if err_var.layer else layers[:1]]
    err_columns = offsets_of(distinct, [err_var.user, err_var.layer])
    pool = len(rows) * layout.width
    return [
        Launch(
            Batch(offsets(rx), columns[own], err_columns, pool, order.itemsize, order.span),
            plan,
            order.machine,
            antennas=order.y.shape[2],
            interferers=layout.num_interferers,
            y_step=y.antenna,
            h_step=h.antenna,
            no_step=no.antenna,
            err_step=err_var.antenna,
            known_plane=plane,
            known_step=column,
            out_step=out.antenna,
            err_times=len(columns) / len(err_columns),
            compare=order.static or not h.carrier,
        )
        for rx, (own, plan) in enumerate(zip(layout.columns, cycle(layout.plans(order.plan))))
    ]


class _Probe(NamedTuple):
    """Guesses from one entry of h whether symbols share a channel. That only orders the work."""

    first: int  # bytes to that entry in the first symbol
    second: int

    @classmethod
    def of(cls, layout: Layout, h: Form, itemsize: int) -> "_Probe | None":
        if len(layout.symbols) < 2 or not h.shape[0]:
            return None
        return cls(*(layout.symbols[:2] * _Steps(*h.steps(7)).symbol * itemsize).tolist())

    def looks_static(self, start: int) -> bool:
        word = ctypes.c_int64.from_address
        return word(start + self.first).value == word(start + self.second).value


class _Shapes(NamedTuple):
    """Holds the outputs' shapes: Sionna's, or else the shape that `layout.order` indexes."""

    status: tuple[int, ...]
    symbols: tuple[int, ...]
    llr: tuple[int, ...] | None  # if the kernel demaps

    @classmethod
    def of(cls, task: GridSetup, slots: int) -> "_Shapes":
        layout = task.layout
        res = layout.num_rx, len(layout.symbols), layout.width
        streams: tuple[int, ...] = ()
        symbols = layout.num_own * math.prod(res)
        if layout.order is None:
            streams = layout.num_tx, layout.num_streams_per_tx
            symbols = layout.num_data_symbols
        llr = (slots, *streams, symbols * task.demapping.bits) if task.demapping else None
        return cls((slots, *res), (slots, *streams, symbols), llr)

    def new_outputs(self, given: Observation) -> Detected:
        status = empty(given.no, self.status, "int32")
        if self.llr:
            return Detected(None, None, empty(given.no, self.llr), status)
        return Detected(empty(given.y, self.symbols), empty(given.no, self.symbols), None, status)


def _tensors(given: Observation, known: Array | None, found: Detected) -> dict[str, Field]:
    """Return the tensors by their names in the `Job`."""
    return {
        "y": given.y,
        "h": given.h_hat,
        "err_var": given.err_var,
        "no": given.no,
        "known": known,
        "x_hat": found.x_hat,
        "no_eff": found.no_eff,
        "llr": found.llr,
        "status": found.status,
    }


class GridKernel:
    """Holds the launches for inputs of one form, which are NumPy's arrays or Torch's tensors.

    Args:
        known: [batch or 1, num_rx, symbols, subcarriers, 3, columns]; see `known_symbols`.
        may_repeat: False if no two REs can share their Gram system.
    """

    def __init__(
        self,
        task: GridSetup,
        machine: Machine,
        given: Observation,
        known: Array | None,
        may_repeat: bool = True,
    ) -> None:
        layout = task.layout
        y, h, err_var, no = map(Form.of, given)
        itemsize = given.no.itemsize
        self._probe = probe = _Probe.of(layout, h, itemsize) if may_repeat else None
        static = probe is not None and probe.looks_static(address(given.h_hat))
        symbols = None if known is None else Form.of(known)
        flat = not _Steps(*h.steps(7)).carrier  # then neighbouring tiles share all of A
        span = _span(layout, task.plan) if may_repeat and not flat else 0
        forms = y, h, err_var, no, symbols
        order = _GridForms(*forms, itemsize, static, span, layout, task.plan, machine)

        self.num_res = len(given.y) * layout.num_rx * len(layout.symbols) * layout.width
        self.launches: list[Launch] = []
        if self.num_res:
            self.launches = remembered(order, lambda: _prepare(order), self.num_res * TABLE_BYTES)
        self._task = task
        self._static = static
        self._shapes = _Shapes.of(task, len(given.y))
        self._demapping = demap.fields(task.demapping) if task.demapping else {}
        self._jobs = [launch.new_job().pack(**self._demapping) for launch in self.launches]
        self._address = (
            address if isinstance(given.y, np.ndarray) else library(given.y).Tensor.data_ptr
        )

    def suits(self, h_hat: Array) -> bool:
        """Return whether its order of work is also the best for this channel, of the same form."""
        return not self._probe or self._static == self._probe.looks_static(self._address(h_hat))

    def settings(self, schedule: Array) -> dict[str, Field]:
        """Return the `Job`'s fields besides the tensors, given the contiguous float64 schedule."""
        return {"schedule": schedule, "max_iter": len(schedule), **self._demapping}

    def _new_systems(self, given: Observation) -> Array | None:
        """Make room for the Gram systems, or return None.

        Keeping a single receiver's systems pays if they take at most half the memory of h.
        """
        layout = self._task.layout
        size = reduced.size_of(self.num_res, layout.num_streams, given.no.itemsize)
        pays = layout.num_rx == 1 and 0 < size <= math.prod(given.h_hat.shape)
        return empty(given.no, [size]) if pays else None

    def __call__(
        self,
        given: Observation,
        known: Array | None,
        schedule: Array,
        keep: bool = False,
        stages: int = 0,
    ) -> tuple[Detected, bool]:
        """Return the outputs in the solved order, and whether there is anything to report.

        Args:
            keep: whether later rounds may follow, which can use `Detected.systems`.
            stages: as in `Job`.
        """
        found = self._shapes.new_outputs(given)
        if keep:
            found = found._replace(systems=self._new_systems(given))

        # Without `Job.pack`, which would take a quarter of a mini-slot's time
        at = self._address
        report = 0
        for launch, planned in zip(self.launches, self._jobs, strict=True):
            job = Job.from_buffer_copy(planned)
            job.y, job.h, job.err_var, job.no = map(at, given)
            job.known = 0 if known is None else at(known)
            job.schedule = at(schedule)
            job.max_iter = schedule.shape[0]
            job.stages = stages
            job.status = at(found.status)
            job.reduced = 0 if found.systems is None else at(found.systems)
            if found.llr is None:
                job.x_hat = at(found.x_hat)
                job.no_eff = at(found.no_eff)
            else:
                job.llr = at(found.llr)
            report |= launch.run(job)
        return found, report != 0


def solve_remaining(
    task: GridSetup, machine: Machine, remainder: Remainder, known: Array, schedule: Array
) -> Detected:
    """Solve only the streams that are left, slot by slot. The others' outputs are zero."""
    layout = task.layout
    given = remainder.given
    found = _Shapes.of(task, len(remainder.slots)).new_outputs(given)
    for output in found.outputs:
        output[...] = 0

    # Every slot has the forms of the first. A prior makes each symbol's system its own.
    first = Observation(*(x[:1] for x in given))
    kernel = GridKernel(task, machine, first, known[:1], may_repeat=False)
    tensors = {name: x for name, x in _tensors(given, known, found).items() if x is not None}
    starts = {name: address(x) for name, x in tensors.items()}
    steps = {name: batch_step(x) for name, x in tensors.items()}
    fields = kernel.settings(schedule)

    wanted = remainder.streams[:, layout.columns[:, layout.num_interferers :]].tolist()
    origins = remainder.origins.tolist()
    for row, slot in enumerate(remainder.slots.tolist()):
        for name in tensors:
            index = slot if name in ("y", "h", "err_var", "no") else row
            fields[name] = starts[name] + index * steps[name]
        restores = remainder.systems is not None and origins[row] >= 0
        fields["restores"] = restores
        fields["reduced"] = remainder.systems if restores else None
        fields["first_re"] = origins[row] * kernel.num_res
        for launch, streams in zip(kernel.launches, wanted[row], strict=True):
            if any(streams):
                launch(streams, **fields)
    return found
