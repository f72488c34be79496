"""Defines which symbols of a slot belong to which coded block."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..interfaces import VARIANCE, Decoder, Decoding
from ..layout import Layout
from ..support.arrays import Array, DeviceTable, placed_like, zeros
from .demap import demap_with_prior
from .similarity import Similarity


class Group(NamedTuple):
    """Holds the blocks of the transmitters that share a code and a square QAM."""

    decoder: Decoder
    users: np.ndarray
    places: np.ndarray  # [users, ..., symbols of a block], into [users * streams * data symbols]
    scramblings: np.ndarray | None = None  # [users], equal numbers for equal ones; None for none
    demap: Callable[[Array, Array, Array], Array] = demap_with_prior  # or a kernel that does so
    first: int = 0  # its users' symbols before its own, which its LLRs leave out


def _all_places(users: int, layout: Layout) -> np.ndarray:
    shape = users, layout.num_streams_per_tx, layout.num_data_symbols
    return np.arange(math.prod(shape)).reshape(shape)


def transport_places(users: int, layout: Layout) -> np.ndarray:
    """Return `Group.places` for PUSCH, whose symbols take a user's layers in turn."""
    return _all_places(users, layout).swapaxes(1, 2).reshape(users, -1)


def codeword_places(users: int, layout: Layout, length: int) -> np.ndarray:
    """Return `Group.places` for codewords of so many symbols.

    They fill each stream from its start, or a user's streams in turn if they are longer than one.
    """
    places = _all_places(users, layout)
    if length > layout.num_data_symbols:
        places = places.reshape(users, -1)
    count = places.shape[-1] // length
    several = [count] if count > 1 else []
    return places[..., : count * length].reshape(*places.shape[:-1], *several, length)


class GroupLayout:
    """Says where a group's blocks lie in a slot.

    Attributes:
        own, places: [blocks, symbols of a block], among the group's symbols and among all.
        receivers: [blocks], the receiver of each block's first symbol.
        cells: [blocks, symbols of a block], their places in the flattened mask of the grid.
        streams: [blocks], the stream of that symbol.
        mistakable: [blocks, blocks], true for two that have the same scrambling and the same REs.
        similarity: None unless there are such blocks.
        blocks: its blocks among those of all groups.
        in_order: whether its blocks, end to end, are all symbols of the slot.
    """

    def __init__(self, group: Group, layout: Layout, first_block: int) -> None:
        self.decoder = group.decoder
        self.demap = group.demap
        self.own = group.places.reshape(-1, group.places.shape[-1])
        self.count = len(self.own)
        everyone = _all_places(layout.num_tx, layout)
        self.places = everyone[group.users].ravel()[group.first + self.own]
        self.streams = self.places[:, 0] // layout.num_data_symbols
        self.receivers = layout.association.reshape(layout.num_rx, -1).argmax(0)[self.streams]
        self.blocks = slice(first_block, first_block + self.count)
        self.in_order = np.array_equal(self.places.ravel(), everyone.ravel())

        self.cells = layout.cells[self.places]
        spans = self.cells[:, [0, -1]] % (layout.num_symbols * layout.width)
        mistakable = (spans[:, None] == spans).all(2) & ~np.eye(self.count, dtype=bool)
        if group.scramblings is not None:
            scramblings = group.scramblings.repeat(self.count // len(group.users))
            mistakable &= scramblings[:, None] == scramblings
        self.mistakable = mistakable
        self.similarity = None
        if mistakable.any():
            self.similarity = Similarity(self.cells, self.receivers, mistakable, layout)
        self._own = DeviceTable(self.own.ravel())
        self._places = DeviceTable(self.places.ravel())

    def by_block(self, llr: Array) -> Array:
        """Turn the group's LLRs [slots, users, streams, bits] into [slots * blocks, n]."""
        if not self.in_order:
            by_symbol = llr.reshape(len(llr), -1, self.decoder.bits_per_symbol)
            llr = by_symbol[:, self._own.on_device_of(llr)]
        return llr.reshape(-1, self.decoder.n)

    def symbols(self, x: Array) -> Array:
        """Turn a number for each of all symbols [slots, ...] into [slots * blocks, symbols]."""
        x = x.reshape(len(x), -1)
        if not self.in_order:
            x = x[:, self._places.on_device_of(x)]
        return x.reshape(-1, self.own.shape[1])

    def put(self, moments: Array, joined: Array) -> None:
        """Put its own moments [3, slots, symbols] among those of all symbols."""
        joined[:, :, self._places.on_device_of(joined)] = moments


class Blocks:
    """Holds all blocks of a slot, group after group."""

    def __init__(self, groups: Sequence[Group], layout: Layout) -> None:
        self.layout = layout
        self.groups: list[GroupLayout] = []
        self.count = 0
        for each in groups:
            self.groups.append(GroupLayout(each, layout, self.count))
            self.count += self.groups[-1].count
        self._symbols = layout.num_streams * layout.num_data_symbols

        # The block of each data symbol [streams, data symbols]; -1 for a spare one
        owners = np.full(self._symbols, -1)
        for group in self.groups:
            owners[group.places] = np.arange(self.count)[group.blocks, None]
        owners = owners.reshape(layout.num_streams, -1)

        # Spare symbols are never known. Where no block shares their RE, they leave with a stream.
        res = layout.cells.reshape(owners.shape) % (layout.num_symbols * layout.width)
        disturbing = np.isin(res, res[owners >= 0])
        owners = np.where(disturbing, owners, owners.max(1, keepdims=True))

        carries = np.zeros((self.count + 1, layout.num_streams), bool)
        carries[owners, np.arange(layout.num_streams)[:, None]] = True
        self._carries = carries[:-1]  # [blocks, streams]
        self._never_known = carries[-1]  # [streams]

    def streams_left(self, valid: np.ndarray) -> np.ndarray:
        """Return which [slots, streams] have an unknown symbol, given valid [slots, blocks]."""
        return ~valid @ self._carries | self._never_known

    def moments(self, decodings: Sequence[Decoding], slots: np.ndarray, batch: int) -> Array:
        """Join each group's moments of the whole batch into [3, slots, streams * data symbols]."""
        each = [decoding.moments.reshape(3, batch, -1) for decoding in decodings]
        if len(slots) < batch:
            each = [moments[:, placed_like(slots, moments)] for moments in each]
        if self.groups[0].in_order:
            return each[0]
        joined = zeros(each[0], 3, len(slots), self._symbols)
        joined[VARIANCE] = 1
        for group, moments in zip(self.groups, each, strict=True):
            group.put(moments, joined)
        return joined
