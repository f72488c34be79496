"""Defines how a block is saved whole, by `torch.save`, `pickle` or `copy.deepcopy`.

It keeps what it was given. Its tables depend on the CPU and on the release, so it leaves them out,
and builds them again when it is loaded.
"""

from .legacy import State, upgrade_format_1

FORMAT = 2  # format 1 had no number, and held its tables
_NUMBER = "_saved_format"


class Rebuilt:
    """Leaves its tables out when it is saved. List it before the block."""

    _tables: tuple[str, ...]  # the attributes that `_build_tables` sets

    def _build_tables(self) -> None:
        raise NotImplementedError

    def __getstate__(self) -> State:
        state: State = super().__getstate__()  # type: ignore[assignment]
        return self._without_tables(state) | {_NUMBER: FORMAT}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        number = state.pop(_NUMBER, 1)
        if number > FORMAT:
            raise ValueError(f"this block was saved in format {number}; upgrade pjadmm to load it")
        if number == 1:
            upgrade_format_1(type(self), state)
        restore = getattr(super(), "__setstate__", vars(self).update)
        restore(self._without_tables(state))
        self._build_tables()

    def _without_tables(self, state: State) -> State:
        return {name: value for name, value in state.items() if name not in self._tables}
