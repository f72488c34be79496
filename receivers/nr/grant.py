"""Describes one user's transmission in a slot: where it lies, its DMRS and its code."""

from functools import lru_cache
from numbers import Integral
from typing import NamedTuple

import numpy as np
from sionna.phy import nr
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

from ..ldpc.low_rates import base_graph_of
from ..support.arrays import host
from .gold import gold
from .transport import TransportCode

RESOURCE_BLOCK = 12  # subcarriers
_DEFAULT_CELL_ID = 1  # Sionna's
_MOST_COUNTED = 156  # REs of a resource block, for the size of a transport block


class Carrier(NamedTuple):
    """Holds what a slot needs of Sionna's `CarrierConfig`."""

    resource_blocks: range  # counted from common resource block 0
    symbols: int
    n_cell_id: int
    slot_number: int

    @classmethod
    def of(cls, config: nr.CarrierConfig, slot_number: int | None) -> "Carrier":
        if not isinstance(config, nr.CarrierConfig):
            kind = type(config).__name__
            raise TypeError(f"carrier_config must be Sionna's CarrierConfig, got {kind}")
        number = config.slot_number if slot_number is None else slot_number
        return cls(
            resource_blocks=range(config.n_start_grid, config.n_start_grid + config.n_size_grid),
            symbols=int(config.num_symbols_per_slot),
            n_cell_id=int(config.n_cell_id),
            slot_number=_whole("slot_number", number) % int(config.num_slots_per_frame),
        )

    def subcarriers(self, resource_blocks: range) -> slice:
        """Return where these resource blocks lie in the carrier's grid."""
        first = resource_blocks.start - self.resource_blocks.start
        return slice(RESOURCE_BLOCK * first, RESOURCE_BLOCK * (first + len(resource_blocks)))


def _whole(name: str, value: object, limit: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if not 0 <= int(value) < limit:
        wanted = "0 or more" if limit == np.inf else f"from 0 to {limit - 1}"
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return int(value)


@lru_cache(maxsize=128)
def _mcs(index: int, table: int) -> tuple[int, float]:
    """Return the bits per symbol and the target rate."""
    bits, coderate = decode_mcs_index(index, table, is_pusch=True)
    return int(bits), float(coderate)


@lru_cache(maxsize=4096)
def _tb_size(symbols: int, bits: int, coderate: float) -> int:
    """Quantise the information bits of so many symbols; see TS 38.214, 6.1.4.2."""
    sizes = {"target_tb_size": int(coderate * symbols * bits), "num_coded_bits": symbols * bits}
    return int(calculate_tb_size(bits, coderate, **sizes, return_cw_length=False, device="cpu")[0])


class Dmrs(NamedTuple):
    """Describes a grant's demodulation reference signal; see TS 38.211, 6.4.1.1."""

    config_type: int
    length: int
    symbols: tuple[int, ...]  # in the slot
    ports: tuple[int, ...]
    n_id: int | None  # None for the cell's
    n_scid: int
    weights: np.ndarray  # [layers, symbols, 12], beta w_f w_t in a resource block
    is_free: np.ndarray  # [12], the subcarriers of a resource block that have no data there

    @classmethod
    def of(cls, config: nr.PUSCHConfig) -> "Dmrs":
        dmrs = config.dmrs
        ports = tuple(dmrs.dmrs_port_set or range(config.num_layers))
        symbols = tuple(config.dmrs_symbol_indices)

        # A CDM group has every second subcarrier in type 1, and every third pair in type 2.
        subcarrier = np.arange(RESOURCE_BLOCK)
        groups = dmrs.config_type + 1
        group = subcarrier % 2 if dmrs.config_type == 1 else subcarrier // 2 % 3
        k_prime = subcarrier // 2 % 2 if dmrs.config_type == 1 else subcarrier % 2
        l_prime = np.arange(len(symbols))[:, None] % dmrs.length

        # A port's number counts w_f first, then the groups, and then w_t.
        port = np.array(ports)[:, None, None]
        is_own = group == port // 2 % groups
        is_free = group < dmrs.num_cdm_groups_without_data
        if (is_own & ~is_free).any():
            raise ValueError(
                f"its DMRS ports {list(ports)} need more than num_cdm_groups_without_data = "
                f"{dmrs.num_cdm_groups_without_data}"
            )
        signs = (-1.0) ** (port % 2 * k_prime + port // (2 * groups) * l_prime)
        return cls(
            config_type=dmrs.config_type,
            length=dmrs.length,
            symbols=symbols,
            ports=ports,
            n_id=None if dmrs.n_id is None else int(dmrs.n_id[dmrs.n_scid]),
            n_scid=int(dmrs.n_scid),
            weights=dmrs.beta * signs * is_own,
            is_free=is_free,
        )

    def values(self, resource_blocks: range, carrier: Carrier, n_id: int) -> np.ndarray:
        """Return it as [layers, symbols, subcarriers]. Its sequence starts at resource block 0."""
        subcarrier = np.arange(RESOURCE_BLOCK * len(resource_blocks))
        subcarrier += RESOURCE_BLOCK * resource_blocks.start
        m = subcarrier // 2 if self.config_type == 1 else subcarrier // 6 * 2 + subcarrier % 2
        sequences = []
        for symbol in self.symbols:
            count = carrier.symbols * carrier.slot_number + symbol + 1
            c_init = (2**17 * count * (2 * n_id + 1) + 2 * n_id + self.n_scid) % 2**31
            signs = 1.0 - 2 * gold(c_init, 2 * m[-1] + 2)
            sequences.append((signs[2 * m] + 1j * signs[2 * m + 1]) / np.sqrt(2))
        return np.tile(self.weights, len(resource_blocks)) * sequences


class Grant:
    """Tells one user what to send in a slot, and the base station what to expect.

    It copies what it needs, so the config may be changed and used again.

    Args:
        pusch_config: Sionna's `PUSCHConfig`. Its `n_start_bwp` and `n_size_bwp` are the resource
            blocks, counted from common resource block 0, and its `n_rnti` names the user. Or else
            a `PUSCHTransmitter`, whose pilots and base graph the grant then has.
        rv: the redundancy version, from 0 to 3.
        harq_process: from 0 to 31.
        new_data: whether it is a block's first transmission, which clears the soft buffer.
        user: which of a `PUSCHTransmitter`'s users it is, if that has several.

    Attributes:
        tb_size, num_coded_bits: the bits of the transport block, and those that are sent.
        resource_blocks, symbols: the allocation, as ranges.

    Example:
        >>> from sionna.phy.nr import PUSCHConfig
        >>> config = PUSCHConfig(n_start_bwp=10, n_size_bwp=4, n_rnti=17)
        >>> grant = Grant(config, rv=2, new_data=False)
        >>> grant.resource_blocks, grant.tb_size == config.tb_size
        (range(10, 14), True)
    """

    def __init__(
        self,
        pusch_config: nr.PUSCHConfig | nr.PUSCHTransmitter,
        rv: int = 0,
        harq_process: int = 0,
        new_data: bool = True,
        *,
        user: int | None = None,
    ) -> None:
        self.rv = _whole("rv", rv, 4)
        self.harq_process = _whole("harq_process", harq_process, 32)
        if new_data not in (True, False):
            raise TypeError(f"new_data must be True or False, got {new_data!r}")
        self.new_data = bool(new_data)
        self._pilots: np.ndarray | None = None

        config = pusch_config
        if isinstance(pusch_config, nr.PUSCHTransmitter):
            configs = pusch_config._pusch_configs
            if user is None and len(configs) > 1:
                raise ValueError(f"the PUSCHTransmitter has {len(configs)} users; say which `user`")
            user = _whole("user", user or 0, len(configs))
            config = configs[user]
        elif not isinstance(config, nr.PUSCHConfig):
            kind = type(config).__name__
            raise TypeError(f"a grant needs Sionna's PUSCHConfig or PUSCHTransmitter, got {kind}")
        elif user is not None:
            raise ValueError("user has an effect only with a PUSCHTransmitter")

        self.n_rnti = config.n_rnti
        try:
            self._read(config)
        except (ValueError, NotImplementedError) as error:
            raise type(error)(f"the grant of n_rnti {self.n_rnti}: {error}") from None
        if user is not None:
            self._take_from(pusch_config, user)

    def _read(self, config: nr.PUSCHConfig) -> None:
        if config.transform_precoding:  # whether or not Sionna's own setter refuses it
            raise NotImplementedError("transform precoding is not served")
        if config.n_rnti is None:
            raise ValueError("it needs an n_rnti, for its scrambling and its HARQ buffers")
        config.check_config()
        first, count = config.symbol_allocation
        self.symbols = range(first, first + count)
        start = config.n_start_bwp
        self.resource_blocks = range(start, start + config.num_resource_blocks)
        self.num_layers = int(config.num_layers)
        self.precoder = config.precoding_matrix  # [ports, layers], or None
        self.dmrs = Dmrs.of(config)
        self._n_id = config.tb.n_id
        self._n_cell_id = config.carrier.n_cell_id

        self.num_bits_per_symbol, coderate = _mcs(config.tb.mcs_index, config.tb.mcs_table)
        in_a_block = RESOURCE_BLOCK * count - int(self.dmrs.is_free.sum()) * len(self.dmrs.symbols)
        if not in_a_block:
            raise ValueError("its DMRS leaves no RE for data")
        self.num_data_symbols = in_a_block * len(self.resource_blocks)  # of each layer
        self.num_coded_bits = self.num_data_symbols * self.num_layers * self.num_bits_per_symbol
        counted = min(in_a_block, _MOST_COUNTED) * len(self.resource_blocks) * self.num_layers
        self.tb_size = _tb_size(counted, self.num_bits_per_symbol, coderate)
        self.code = TransportCode.of(self.tb_size, base_graph_of(self.tb_size, coderate))

    def _take_from(self, transmitter: nr.PUSCHTransmitter, user: int) -> None:
        """Sionna counts the DMRS from the allocation, and may choose the other base graph."""
        pattern = transmitter.pilot_pattern
        mask = host(pattern.mask[user]) != 0
        self._pilots = np.zeros(mask.shape, complex)
        self._pilots[mask] = host(pattern.pilots[user]).ravel()
        self.code = TransportCode.of(self.tb_size, transmitter._tb_encoder.ldpc_encoder._bg)

    def __repr__(self) -> str:
        return (
            f"Grant(n_rnti={self.n_rnti}, resource_blocks={self.resource_blocks}, "
            f"symbols={self.symbols}, rv={self.rv}, harq_process={self.harq_process}, "
            f"new_data={self.new_data})"
        )

    def _cell_id(self, carrier: Carrier) -> int:
        """A config that was made without the cell's carrier has Sionna's default identity."""
        return carrier.n_cell_id if self._n_cell_id == _DEFAULT_CELL_ID else int(self._n_cell_id)

    def dmrs_id(self, carrier: Carrier) -> int:
        """Return the identity that scrambles its DMRS."""
        return self._cell_id(carrier) if self.dmrs.n_id is None else self.dmrs.n_id

    def is_data(self) -> np.ndarray:
        """Return which REs [symbols, subcarriers] of its allocation carry data."""
        is_data = np.ones((len(self.symbols), RESOURCE_BLOCK), bool)
        is_data[np.subtract(self.dmrs.symbols, self.symbols.start)] = ~self.dmrs.is_free
        return np.tile(is_data, len(self.resource_blocks))

    def pilots(self, carrier: Carrier) -> np.ndarray:
        """Return its DMRS [layers, symbols, subcarriers] before precoding, with 0 elsewhere."""
        if self._pilots is not None:
            return self._pilots
        values = self.dmrs.values(self.resource_blocks, carrier, self.dmrs_id(carrier))
        pilots = np.zeros((self.num_layers, len(self.symbols), values.shape[-1]), complex)
        pilots[:, np.subtract(self.dmrs.symbols, self.symbols.start)] = values
        return pilots

    def scrambling(self, carrier: Carrier) -> np.ndarray:
        """Return the bits [num_coded_bits] that are added to its own; see TS 38.211, 6.3.1.1."""
        n_id = self._cell_id(carrier) if self._n_id is None else int(self._n_id)
        return gold(self.n_rnti * 2**15 + n_id, self.num_coded_bits)

    def rate_matching(self) -> list[np.ndarray]:
        """See `TransportCode.rate_matching`."""
        sizes = self.num_data_symbols, self.num_layers, self.num_bits_per_symbol
        return self.code.rate_matching(*sizes, self.rv)
