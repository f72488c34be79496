"""Runs Triton's interpreter with a GPU's tiles and the programs shuffled, and looks for races.

There is none if no program touches what another writes, and if between two barriers a program
neither reads what it writes nor writes a place twice.
"""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from triton.runtime.interpreter import InterpreterBuilder as Builder

from pjadmm.receivers.simt import launching


def _joined(parts):
    return np.concatenate([np.zeros(0, np.uint64), *parts])


class Accesses:
    """The addresses that one launch reads and writes."""

    def __init__(self, name):
        self.name = name
        self.reads, self.writes = [], []  # since the last barrier
        self.touched, self.written = [], []  # by the present program
        self.everyones_touched, self.everyones_written = [], []

    def barrier(self):
        reads, writes = _joined(self.reads), _joined(self.writes)
        assert len(np.unique(writes)) == len(writes), f"race: {self.name} writes a place twice"
        assert not np.isin(writes, reads).any(), f"race: {self.name} needs a barrier"
        self.touched += [reads, writes]
        self.written.append(writes)
        self.reads, self.writes = [], []

    def end_program(self):
        self.barrier()
        self.everyones_touched.append(np.unique(_joined(self.touched)))
        self.everyones_written.append(_joined(self.written))
        self.touched, self.written = [], []

    def end(self):
        self.end_program()
        places, programs = np.unique(_joined(self.everyones_touched), return_counts=True)
        shared = np.isin(places[programs > 1], _joined(self.everyones_written))
        assert not shared.any(), f"race: programs of {self.name} share what they write"


@contextmanager
def as_on_a_gpu(seed=0):
    """It gives the names of the kernels that have run."""
    rng, names, now = np.random.default_rng(seed), [], {}
    run, load, store = launching.run, Builder.create_masked_load, Builder.create_masked_store
    set_index = Builder.set_grid_idx

    def running(function, programs, *args, **fixed):
        names.append(function.fn.__name__)
        now.update(accesses=Accesses(names[-1]), order=rng.permutation(programs))
        run(function, programs, *args, **fixed)
        now.pop("accesses").end()

    def note(kind, pointers, mask):
        if "accesses" in now:
            live = np.broadcast_to(mask.data, pointers.data.shape).astype(bool)
            getattr(now["accesses"], kind).append(pointers.data[live])

    def loading(builder, pointers, mask, *rest):
        note("reads", pointers, mask)
        return load(builder, pointers, mask, *rest)

    def storing(builder, pointers, value, mask, *rest):
        note("writes", pointers, mask)
        return store(builder, pointers, value, mask, *rest)

    def shuffled(builder, x, y, z):
        if "accesses" in now:
            now["accesses"].end_program()
            x = int(now["order"][x])
        set_index(builder, x, y, z)

    with (
        patch.multiple(launching, WIDEST=0, run=running),
        patch.multiple(
            Builder,
            create_masked_load=loading,
            create_masked_store=storing,
            set_grid_idx=shuffled,
            create_barrier=lambda _: now["accesses"].barrier(),
        ),
    ):
        yield names
