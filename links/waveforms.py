"""Takes bits to a grid and back, for plain OFDM with 5G LDPC and for 5G NR PUSCH."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from sionna.phy import mapping, nr, ofdm
from sionna.phy.fec import ldpc
from sionna.phy.utils import hard_decisions

from ..receivers.ldpc.framings import repeats, set_schedule
from ..receivers.ldpc.low_rates import AnyRateTransmitter
from ..receivers.support.installed import part_name, sionna_major
from .config import FIXED_POINT, MODULATIONS, SCHEDULES, Dmrs, LinkConfig
from .framework import Block, Tensor, framework, reshape

Demapper = Callable[[Tensor, Tensor], Tensor]  # x_hat and no_eff to LLRs
Estimator = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # y and no to h_hat and err_var
Decoder = Callable[[Tensor], Tensor]  # LLRs [batch, num_tx, streams, n] to bits [batch, blocks, k]


def _chosen(block: type, stock: bool) -> type:
    return block if stock else framework().fastest(block)


def stock_decoder(block: type, encoder: ldpc.LDPC5GEncoder) -> Callable[..., Block]:
    """Return Sionna's decoder. For repeated bits, ours adds their LLRs and then runs Sionna's."""
    return partial(framework().fastest(block), backend="sionna") if repeats(encoder) else block


def _decoder_class(block: type, encoder: ldpc.LDPC5GEncoder, name: str) -> Callable[..., Block]:
    return stock_decoder(block, encoder) if name == "sionna" else framework().fastest(block)


def _decoder_options(name: str) -> dict[str, object]:
    """Return the options for a value of the key `decoder`.

    Sionna's own blocks have no `fixed_point`.
    """
    return {"cn_schedule": SCHEDULES[name]} | ({"fixed_point": True} if name == FIXED_POINT else {})


def _is_too_low(error: Exception) -> bool:
    """Return whether Sionna has refused a code because its rate would need repetition."""
    return "1/5" in str(error) or "1/3" in str(error)


def _refusal(what: str, error: Exception) -> ValueError:
    advice = "Try a lower mcs_index, or more num_subcarriers or num_ofdm_symbols."
    if _is_too_low(error):
        advice = "Rates this low need Sionna 2; here, raise the mcs_index or the coderate."
    return ValueError(f"Sionna cannot build this {what}: {error} {advice}")


def _comb_pilots(link: LinkConfig, users: Sequence[int]) -> ofdm.PilotPattern | str:
    """Make Sionna's Kronecker pattern for any number of subcarriers: stream i has every K-th."""
    streams = link.num_streams
    width = link.num_subcarriers
    symbols = list(link.pilots)
    if not symbols:
        return "empty"
    mask = np.zeros((link.num_tx, link.streams_per_user, link.num_ofdm_symbols, width), bool)
    mask[:, :, symbols] = True
    comb = np.arange(width) % streams == np.arange(streams)[:, None]
    size = np.sqrt(width / np.maximum(comb.sum(1, keepdims=True), 1)) * comb
    quarter = np.random.default_rng(0).integers(4, size=(streams, len(symbols), width))
    pilots = size[:, None] * np.exp(0.5j * np.pi * (quarter + 0.5))
    return ofdm.PilotPattern(mask[list(users)], pilots.reshape(*mask.shape[:2], -1)[list(users)])


class Waveform(ABC):
    """Carries the bits of the transmitters `users`, by default all.

    They share one constellation.
    """

    num_bits_per_symbol: int
    coderate: float
    bits_per_block: float
    coder: ldpc.LDPC5GEncoder | nr.PUSCHTransmitter
    grid: ofdm.ResourceGrid
    decode: Decoder  # the link's own
    dmrs: tuple[int, ...] = ()  # what the estimators of PUSCH take

    @abstractmethod
    def transmit(self, batch: int) -> tuple[Tensor, Tensor]:
        """Draw the grid [batch, num_tx, streams, symbols, subcarriers] and its bits.

        Those are [batch, blocks, k].
        """

    @abstractmethod
    def estimator(self, stock: bool = False) -> Estimator:
        """Build an LS estimator: Sionna's if `stock`, and else ours."""

    @abstractmethod
    def decoder(self, name: str) -> Decoder:
        """Build the decoder for a value of the key `decoder`."""

    def demapper(self, method: str, stock: bool) -> Demapper:
        if stock:
            return mapping.Demapper(method, "qam", self.num_bits_per_symbol)
        return framework().demapper(method, self.num_bits_per_symbol)


class Ofdm(Waveform):
    """Each stream carries its own codewords; a block is one codeword."""

    def __init__(self, link: LinkConfig, users: Sequence[int] | None = None) -> None:
        self._link = link
        users = users or range(link.num_tx)
        self._streams = len(users), link.streams_per_user
        self.num_bits_per_symbol = MODULATIONS[link.modulation]
        self.grid = ofdm.ResourceGrid(
            link.num_ofdm_symbols,
            link.num_subcarriers,
            link.subcarrier_spacing,
            *self._streams,
            link.prefix,
            pilot_pattern=_comb_pilots(link, users),
        )
        self._k, self._n, self._count = link.code
        self._blocks = len(users) * link.streams_per_user * self._count
        self.bits_per_block = self._k
        self._capacity = int(self.grid.num_data_symbols) * self.num_bits_per_symbol
        self.coderate = self._k * self._count / self._capacity
        self._source = mapping.BinarySource()
        self._mapper = mapping.Mapper("qam", self.num_bits_per_symbol)
        self._to_grid = ofdm.ResourceGridMapper(self.grid)
        if link.coded:
            try:
                kind = _chosen(ldpc.LDPC5GEncoder, stock=False)
                self.coder = kind(self._k, self._n, self.num_bits_per_symbol)
            except ValueError as error:
                raise _refusal("code", error) from error
        self.decode = self.decoder(link.decoder)

    def transmit(self, batch: int) -> tuple[Tensor, Tensor]:
        link = self._link
        bits = self._source([batch, self._blocks, self._k])
        streams = batch, *self._streams
        coded = reshape(self.coder(bits) if link.coded else bits, *streams, -1)
        if spare := self._capacity - self._n * self._count:
            coded = framework().concat([coded, self._source([*streams, spare])], -1)
        return self._to_grid(self._mapper(coded)), bits

    def estimator(self, stock: bool = False) -> Estimator:
        return _chosen(ofdm.LSChannelEstimator, stock)(self.grid, self._link.interpolation)

    def decoder(self, name: str) -> Decoder:
        link = self._link
        block = hard_decisions
        if link.coded:
            block = _decoder_class(ldpc.LDPC5GDecoder, self.coder, name)(
                self.coder, num_iter=link.decoder_iterations, **_decoder_options(name)
            )
        return partial(_decode_streams, block, self._n, self._count, self._blocks)


def _decode_streams(block: Block, n: int, count: int, blocks: int, llr: Tensor) -> Tensor:
    used = llr if llr.shape[-1] == n * count else llr[..., : n * count]
    return block(reshape(used, -1, blocks, n))


def _decode_layers(block: Block, merge: nr.LayerDemapper, llr: Tensor) -> Tensor:
    bits, _ = block(llr[..., 0, :] if llr.shape[-2] == 1 else merge(llr))
    return bits


def pusch_config(link: LinkConfig, index: int, dmrs: Dmrs) -> nr.PUSCHConfig:
    """Configure the transmitter `index` of a link."""
    user = nr.PUSCHConfig()
    kind, length, ports = dmrs
    layers = link.streams_per_user
    user.carrier.subcarrier_spacing = int(link.subcarrier_spacing / 1e3)
    user.carrier.n_size_grid = link.num_subcarriers // 12
    user.mapping_type = "A" if link.num_ofdm_symbols == 14 else "B"
    user.symbol_allocation = [0, link.num_ofdm_symbols]
    user.num_layers = user.num_antenna_ports = layers
    user.n_rnti = index + 1
    user.tb.mcs_table = link.mcs_table
    user.tb.mcs_index = link.mcs_index
    user.dmrs.config_type = kind
    user.dmrs.length = length
    user.dmrs.num_cdm_groups_without_data = kind + 1
    user.dmrs.additional_position = link.dmrs_additional_position
    user.dmrs.dmrs_port_set = [(index * layers + i) % ports for i in range(layers)]
    return user


def transmitter_of(configs: list[nr.PUSCHConfig]) -> nr.PUSCHTransmitter:
    """Build Sionna's, or on Sionna 2 ours for a rate that is too low for that."""
    try:
        return nr.PUSCHTransmitter(configs)
    except ValueError as error:
        if sionna_major() != 2 or not _is_too_low(error):
            raise
    return AnyRateTransmitter(configs)


class Pusch(Waveform):
    """Each user carries one transport block, which is a block."""

    def __init__(self, link: LinkConfig, users: Sequence[int] | None = None) -> None:
        self._link = link
        try:
            configs = [
                pusch_config(link, index, link.dmrs) for index in users or range(link.num_tx)
            ]
            self.coder = transmitter_of(configs)
        except (ValueError, AssertionError) as error:
            raise _refusal("PUSCH", error) from error
        self._first = configs[0]
        self.bits_per_block = int(self._first.tb_size)
        # A short slot has fewer DMRS positions than were asked for.
        dmrs = self._first.dmrs
        symbols = len(self._first.dmrs_symbol_indices)
        self.dmrs = dmrs.length, symbols // dmrs.length - 1, dmrs.num_cdm_groups_without_data
        self.grid = self.coder.resource_grid
        self.num_bits_per_symbol = int(self._first.tb.num_bits_per_symbol)
        self.coderate = int(self._first.tb_size) / int(self._first.num_coded_bits)
        self._merge = nr.LayerDemapper(self._part(nr.LayerMapper), self.num_bits_per_symbol)
        self.decode = self.decoder(link.decoder)

    def _part(self, kind: type) -> Block:
        return getattr(self.coder, part_name(self.coder, kind))

    def transmit(self, batch: int) -> tuple[Tensor, Tensor]:
        grid, bits = self.coder(batch)
        return grid, bits

    def estimator(self, stock: bool = False) -> Estimator:
        block = _chosen(nr.PUSCHLSChannelEstimator, stock)
        return block(self.grid, *self.dmrs, self._link.interpolation)

    def decoder(self, name: str) -> Decoder:
        encoder = self._part(nr.TBEncoder)
        iterations = self._link.decoder_iterations
        kind = _decoder_class(nr.TBDecoder, encoder.ldpc_encoder, name)
        if kind is not nr.TBDecoder:
            return partial(
                _decode_layers, kind(encoder, iterations, **_decoder_options(name)), self._merge
            )
        block = kind(encoder, iterations)
        set_schedule(block, encoder, SCHEDULES[name], iterations)
        return partial(_decode_layers, block, self._merge)
