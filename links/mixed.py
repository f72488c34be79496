"""Builds a waveform whose users differ in modulation or MCS, from one for each group of equals."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .config import LinkConfig
from .framework import Tensor, framework
from .waveforms import Decoder, Demapper, Ofdm, Pusch


def _pick(x: Tensor, users: Sequence[int]) -> Tensor:
    return framework().concat([x[:, i : i + 1] for i in users], 1)


def joined(blocks: Sequence[Tensor]) -> Tensor:
    """Put the groups' blocks [batch, blocks, k] one after another, short ones filled with zeros."""
    fw = framework()
    longest = max(bits.shape[-1] for bits in blocks)
    fills = (fw.tile(0 * bits[..., :1], (1, 1, longest - bits.shape[-1])) for bits in blocks)
    return fw.concat([fw.concat(list(pair), -1) for pair in zip(blocks, fills, strict=True)], 1)


def _demap(
    groups: Sequence[tuple[Demapper, list[int]]], x_hat: Tensor, no_eff: Tensor
) -> list[Tensor]:
    return [demap(_pick(x_hat, users), _pick(no_eff, users)) for demap, users in groups]


def _decode(decoders: Sequence[Decoder], llrs: Sequence[Tensor]) -> Tensor:
    return joined([decode(llr) for decode, llr in zip(decoders, llrs, strict=True)])


class Mixed:
    """It has the interface of `kind`, but its LLRs are a list with one tensor for each group."""

    def __init__(self, kind: type[Ofdm | Pusch], link: LinkConfig) -> None:
        groups = link.groups
        self._users = [users for users, _ in groups]
        self.parts = [kind(own, users) for users, own in groups]
        self._places = np.argsort(np.concatenate(self._users)).tolist()
        _, first = groups[0]
        whole = kind(first)  # the pilots do not depend on the modulation
        self.grid = whole.grid
        self.estimator = whole.estimator
        self.dmrs = whole.dmrs

        each = [part for part, users in zip(self.parts, self._users, strict=True) for _ in users]
        self.num_bits_per_symbol = tuple(each[i].num_bits_per_symbol for i in self._places)
        information = sum(part.num_bits_per_symbol * part.coderate for part in each)
        self.coderate = information / sum(self.num_bits_per_symbol)
        symbols = int(self.grid.num_data_symbols) * link.streams_per_user
        self.bits_per_block = round(information * symbols) / link.blocks_per_slot
        self.decode = partial(_decode, [part.decode for part in self.parts])

    def transmit(self, batch: int) -> tuple[Tensor, Tensor]:
        grids, bits = zip(*(part.transmit(batch) for part in self.parts), strict=True)
        return _pick(framework().concat(list(grids), 1), self._places), joined(bits)

    def demapper(self, method: str, stock: bool) -> Callable[[Tensor, Tensor], list[Tensor]]:
        demappers = [part.demapper(method, stock) for part in self.parts]
        return partial(_demap, list(zip(demappers, self._users, strict=True)))

    def decoder(self, name: str) -> Callable[[Sequence[Tensor]], Tensor]:
        return partial(_decode, [part.decoder(name) for part in self.parts])
