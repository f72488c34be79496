"""Defines what describes a link, and the sizes that follow from it. It imports no framework."""

import math
import re
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from .fields import Count, Number, Positive, Section, Whole, each_user, measured, spelled
from .plugins import built_in_or_plugin, is_plugin


class StreamCode(NamedTuple):
    k: int
    n: int
    codewords: int  # of a stream in one slot


class Panel(NamedTuple):
    rows: int
    columns: int
    dual: bool  # whether each element has two polarisations


class Dmrs(NamedTuple):
    config_type: int
    length: int
    ports: int


class Model(NamedTuple):
    builder: str | None  # the function of `fading` that builds it; a file needs none
    takes: str  # its keys, besides the common ones


CHANNELS = {
    **dict.fromkeys(("umi", "uma", "rma"), Model("system_level", "speed array_rows polarization")),
    **{f"cdl-{x}": Model("cdl", "speed delay_spread array_rows polarization") for x in "abcde"},
    **{f"tdl-{x}": Model("tdl", "speed delay_spread correlation") for x in "abcde"},
    "rayleigh": Model("rayleigh", "correlation"),
    "file": Model(None, "channel_file channel_variable channel_axes"),
}
_PLUGIN = Model("plugin", "channel_options speed delay_spread correlation array_rows polarization")
SYSTEM_LEVEL, CDL, TDL = (
    tuple(name for name, model in CHANNELS.items() if model.builder == builder)
    for builder in ("system_level", "cdl", "tdl")
)
THREE_GPP = (*SYSTEM_LEVEL, *CDL, *TDL)
MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8, "1024qam": 10, "4096qam": 12}
_QAM = {"4qam": "qpsk", "qam4": "qpsk"} | {
    f"qam{name[:-3]}": name for name in list(MODULATIONS)[1:]
}
_DMRS_PORTS = {(1, 1): 4, (2, 1): 6, (1, 2): 8, (2, 2): 12}  # by type and length
CSI = ("perfect", "ls", "lmmse", "adaptive")
FIXED_POINT = "fixed-point"
SCHEDULES = {  # by decoder
    "flooding": "flooding",
    "layered": "layered",
    FIXED_POINT: "layered",
    "sionna": "flooding",
}
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "mph": 0.44704}
_DELAYS = {"s": 1.0, "ns": 1e-9, "us": 1e-6, "ms": 1e-3}
AXES = ("draw", "antenna", "user", "stream", "symbol", "subcarrier", "part")  # of a channel file
_PLURALS = {f"{name}s": name for name in AXES}
# Of the time-domain channel, as in Sionna
_FIRST_LAG = -6
_LONGEST_DELAY = 3e-6


class LinkConfig(Section):
    """Holds the `[link]` table of a scenario; see docs/reference/scenario-files.md."""

    channel: Annotated[str, built_in_or_plugin(CHANNELS, {"iid": "rayleigh"})] = "umi"
    channel_options: dict[str, JsonValue] | None = None
    channel_file: str | None = None
    channel_variable: str | None = None
    channel_axes: tuple[Annotated[str, spelled([*AXES, "1"], _PLURALS)], ...] | None = None
    carrier_frequency: Annotated[float, measured(_HERTZ, 0.5e9, 100e9)] = 3.5e9
    speed: Annotated[float, measured(_SPEEDS, 0, 1000)] = 0.0
    delay_spread: Annotated[float, Field(gt=0), measured(_DELAYS, 0, 1e-4)] = 100e-9
    correlation: Annotated[Number, Field(ge=0, le=0.999)] = 0.0
    power_control: bool | None = None

    num_bs_antennas: Annotated[Count, Field(le=1024)] = 64
    array_rows: Count | None = None
    polarization: Annotated[str, spelled(["single", "dual"])] | None = None
    num_users: Count = 16
    streams_per_user: Annotated[Count, Field(le=4)] = 1
    num_cells: Count = 1
    interference_db: Annotated[float, measured({"dB": 1.0}, -100, 100)] = -10.0
    interferers: Annotated[Whole, Field(le=256)] = 0
    inr_db: Annotated[float, measured({"dB": 1.0}, -100, 100)] = 10.0

    waveform: Annotated[str, spelled(["ofdm", "pusch"])] = "ofdm"
    domain: Annotated[str, spelled(["freq", "time"], {"frequency": "freq"})] = "freq"
    num_subcarriers: Annotated[Count, Field(le=4096)] = 48
    num_ofdm_symbols: Annotated[Count, Field(le=1024)] = 14
    subcarrier_spacing: Annotated[float, measured(_HERTZ, 1e3, 1e7)] = 30e3
    cyclic_prefix_length: Whole | None = None
    pilot_symbols: tuple[Whole, ...] | None = None
    modulation: Annotated[Any, each_user(Annotated[str, spelled(MODULATIONS, _QAM)])] = "16qam"
    coderate: Annotated[Positive, Field(le=1)] = 0.5

    mcs_index: Annotated[Any, each_user(Annotated[Whole, Field(le=28)])] = 14
    mcs_table: Annotated[Count, Field(le=3)] = 1
    dmrs_type: Annotated[Count, Field(le=2)] | None = None
    dmrs_length: Annotated[Count, Field(le=2)] | None = None
    dmrs_additional_position: Annotated[Whole, Field(le=3)] = 1

    csi: Annotated[str, spelled(CSI)] = "perfect"
    interpolation: Annotated[str, spelled(["nn", "lin"], {"linear": "lin"})] = "nn"
    demapping: Annotated[str, spelled(["app", "maxlog"])] = "app"
    decoder: Annotated[str, spelled(SCHEDULES)] = "flooding"
    decoder_iterations: Count = 20
    precision: Annotated[str, spelled(["single", "double"])] = "single"

    @field_validator("channel_axes", mode="before")
    @classmethod
    def _words(cls, value: object) -> object:
        return re.findall(r"\w+", value) if isinstance(value, str) else value

    @property
    def model(self) -> Model:
        return _PLUGIN if is_plugin(self.channel) else CHANNELS[self.channel]

    @property
    def num_tx(self) -> int:
        return self.num_cells * self.num_users

    @property
    def num_streams(self) -> int:
        """Count those of all cells."""
        return self.num_tx * self.streams_per_user

    @property
    def _order_key(self) -> str:
        return "mcs_index" if self.waveform == "pusch" else "modulation"

    @property
    def mixed(self) -> bool:
        return isinstance(getattr(self, self._order_key), tuple)

    @property
    def groups(self) -> list[tuple[list[int], Self]]:
        """Group the transmitters by modulation or MCS, each group with a link of its own."""
        key = self._order_key
        if not self.mixed:
            return [(list(range(self.num_tx)), self)]
        each = getattr(self, key) * self.num_cells
        return [
            ([i for i in range(self.num_tx) if each[i] == one], self.model_copy(update={key: one}))
            for one in dict.fromkeys(each)
        ]

    @property
    def real_type(self) -> str:
        return "float32" if self.precision == "single" else "float64"

    @property
    def coded(self) -> bool:
        return self.coderate < 1

    @property
    def stands_still(self) -> bool:
        """Return whether all symbols of a slot are known to have the same channel."""
        return not self.speed and self.channel != "file" and self.domain == "freq"

    @property
    def normalized(self) -> bool:
        return self.channel in THREE_GPP if self.power_control is None else self.power_control

    @property
    def array(self) -> Panel:
        even = self.num_bs_antennas % 2 == 0
        dual = even if self.polarization is None else self.polarization == "dual"
        elements = self.num_bs_antennas // (1 + dual)
        rows = self.array_rows or max(
            r for r in range(1, math.isqrt(max(elements // 2, 1)) + 1) if elements % r == 0
        )
        return Panel(rows, elements // rows, dual)

    @property
    def pilots(self) -> tuple[int, ...]:
        if self.pilot_symbols is not None:
            return tuple(sorted(set(self.pilot_symbols)))
        symbols = self.num_ofdm_symbols
        return (2, symbols - 3) if symbols >= 8 else (0,) if symbols > 1 else ()

    @property
    def lags(self) -> tuple[int, int]:
        """Return the first and the last tap of the time-domain channel."""
        longest = max(_LONGEST_DELAY, 21 * self.delay_spread * (self.channel in CDL + TDL))
        bandwidth = self.num_subcarriers * self.subcarrier_spacing
        return _FIRST_LAG, math.ceil(longest * bandwidth) - _FIRST_LAG

    @property
    def prefix(self) -> int:
        """Return the samples of the cyclic prefix, for plain OFDM."""
        if self.cyclic_prefix_length is not None:
            return self.cyclic_prefix_length
        return self.lags[1] - self.lags[0] if self.domain == "time" else 0

    @property
    def code(self) -> StreamCode:
        """Return the code of plain OFDM with one modulation."""
        bits = MODULATIONS[self.modulation]
        symbols = self.num_subcarriers * (self.num_ofdm_symbols - len(self.pilots))
        if not self.coded:
            return StreamCode(symbols * bits, symbols * bits, 1)
        longest = 8448 if self.coderate >= 0.34 else 3824  # low rates need base graph 2
        count = math.ceil(symbols / math.floor(longest / self.coderate / bits))
        n = symbols // count * bits
        k = math.floor(n * self.coderate + 1e-9)
        if self.coderate >= 0.2:  # rounding does not take it below 1/5
            k = max(k, math.ceil(n / 5))
        return StreamCode(k, n, count)

    @property
    def blocks_per_slot(self) -> int:
        if self.waveform == "pusch":
            return self.num_tx
        return self.streams_per_user * sum(
            len(users) * link.code.codewords for users, link in self.groups
        )

    @property
    def dmrs(self) -> Dmrs:
        """Return the smallest allowed DMRS that serves all streams."""
        choices = [
            Dmrs(kind, length, ports)
            for (kind, length), ports in _DMRS_PORTS.items()
            if self.dmrs_type in (None, kind)
            and (length == self.dmrs_length if self.dmrs_length else length == 1 or self._long)
        ]
        return next((c for c in choices if c.ports >= self.num_streams), choices[-1])

    @property
    def _long(self) -> bool:
        return self.num_ofdm_symbols >= 5 and self.dmrs_additional_position < 2

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_relevance()
        self._check_channel()
        if self.mixed:
            wanted = f"one {self._order_key}, or one for each of a cell's {self.num_users} users"
            given = len(getattr(self, self._order_key))
            _require(given == self.num_users, wanted, given)
        for _, link in self.groups:
            (link._check_pusch if self.waveform == "pusch" else link._check_ofdm)()
        self.check_pilots(self.csi)
        return self

    def check_pilots(self, csi: str) -> None:
        """Refuse a link whose pilots cannot serve this kind of estimate."""
        if csi == "perfect":
            return
        if self.waveform == "pusch":
            wanted = (
                f"at most {self.dmrs.ports} streams to estimate, one per DMRS port (NR has up to "
                '12, with type 2, length 2 and 5 symbols or more); csi = "perfect" takes any number'
            )
            _require(self.num_streams <= self.dmrs.ports, wanted, self.num_streams)
        else:
            _require(bool(self.pilots), f'pilot_symbols for csi = "{csi}"', "none")
            wanted = f"num_subcarriers of at least the {self.num_streams} streams to estimate"
            _require(self.num_subcarriers >= self.num_streams, wanted, self.num_subcarriers)

    def _check_relevance(self) -> None:
        """Refuse a key that would be ignored."""
        takes = self.model.takes.split()
        pusch = self.waveform == "pusch"
        of_channels = {
            "channel_file channel_variable channel_axes": 'channel = "file"',
            "channel_options": "a channel of your own",
            "speed": "a 3GPP channel",
            "delay_spread": "a CDL or TDL channel",
            "correlation": "a Rayleigh or TDL channel",
            "array_rows polarization": "UMi, UMa, RMa or CDL",
        }
        for keys, applies, needs in (
            *((keys, keys.split()[0] in takes, needs) for keys, needs in of_channels.items()),
            ("interference_db", self.num_cells > 1, "num_cells above 1"),
            ("inr_db", self.interferers > 0, "interferers above 0"),
            ("interpolation", self.csi == "ls", 'csi = "ls"'),
            ("decoder", self.coded, "a coderate below 1"),
            ("modulation coderate", not pusch, 'waveform = "ofdm"; PUSCH takes mcs_index'),
            ("pilot_symbols cyclic_prefix_length", not pusch, 'waveform = "ofdm"'),
            ("mcs_index mcs_table", pusch, 'waveform = "pusch"'),
            ("dmrs_type dmrs_length dmrs_additional_position", pusch, 'waveform = "pusch"'),
        ):
            for key in keys.split():
                if not applies and getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(
                        f"{key} = {getattr(self, key)} has an effect only with {needs}"
                    )

    def _check_channel(self) -> None:
        rows, columns, dual = self.array
        _require(self.num_streams <= 256, "at most 256 streams in all cells", self.num_streams)
        _require(
            rows * columns * (1 + dual) == self.num_bs_antennas,
            f"num_bs_antennas to be a multiple of {rows * (1 + dual)} (array_rows, polarization)",
            self.num_bs_antennas,
        )
        if self.channel == "file":
            named = [name for name in self.channel_axes or () if name != "1"]
            _require(len(set(named)) == len(named), "each of channel_axes once", named)
            _require(bool(self.channel_file), 'channel_file with channel = "file"', "none")
            _require(self.domain == "freq", 'domain = "freq" for a channel file', self.domain)
            _require(self.num_cells == 1, "num_cells = 1 for a channel file", self.num_cells)
            _require(not self.interferers, "interferers = 0 for a channel file", self.interferers)
        if self.domain == "time":
            taps = self.lags[1] - self.lags[0] + 1
            wanted = f"num_subcarriers of at least the channel's {taps} taps in the time domain"
            _require(taps <= self.num_subcarriers, wanted, self.num_subcarriers)

    def _check_ofdm(self) -> None:
        symbols = self.num_ofdm_symbols
        pilots = list(self.pilots)
        wanted = f"pilot_symbols from 0 to {symbols - 1} that leave a symbol for data"
        _require(len(pilots) < symbols and all(p < symbols for p in pilots), wanted, pilots)
        wanted = "cyclic_prefix_length of at most num_subcarriers"
        _require(self.prefix <= self.num_subcarriers, wanted, self.prefix)
        if self.coded:
            wanted = "a coderate from 0.02 to 0.94, or 1 for no code"
            _require(0.02 <= self.coderate <= 0.94, wanted, self.coderate)
            wanted = "at least 12 bits in a codeword; raise num_subcarriers or num_ofdm_symbols"
            _require(self.code.k >= 12, wanted, self.code.k)

    def _check_pusch(self) -> None:
        width = self.num_subcarriers
        symbols = self.num_ofdm_symbols
        wanted = "num_subcarriers to be a multiple of 12, up to 3300, for PUSCH"
        _require(width % 12 == 0 and width <= 3300, wanted, width)
        _require(2 <= symbols <= 14, "num_ofdm_symbols from 2 to 14 for PUSCH", symbols)
        spacing = self.subcarrier_spacing
        wanted = "a subcarrier_spacing of 15e3, 30e3, 60e3, 120e3 or 240e3 for PUSCH"
        _require(spacing in (15e3, 30e3, 60e3, 120e3, 240e3), wanted, spacing)
        _require(self.streams_per_user != 3, "1, 2 or 4 streams_per_user for PUSCH", 3)
        _require((self.mcs_table, self.mcs_index) != (2, 28), "mcs_index up to 27 in table 2", 28)
        wanted = "5 symbols or more, and dmrs_additional_position below 2, for dmrs_length = 2"
        _require(self._long or self.dmrs_length != 2, wanted, f"{symbols} symbols")


def _require(holds: bool, wanted: str, got: object) -> None:
    if not holds:
        raise ValueError(f"needs {wanted}; got {got}")
