"""Describes receivers by name, with their options. It imports no framework."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, NamedTuple, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from ..receivers.options import BACKENDS, FUSED, PRIORS, STARTS, Keywords, Options, parse_options
from .config import CSI, FIXED_POINT, SCHEDULES, LinkConfig
from .fields import Count, Number, Positive, Section, spelled
from .plugins import built_in_or_plugin, is_plugin

_TUNING = ("prior", "max_iter", "tol", "rho", "tau", "fallback", "backend", "start")
_ROUNDS = ("rounds", "feedback", "data_pilots")
_NOISE = ("knows_no", "reject_interference")
_COMMON = ("label", "csi", "decoder", "max_blocks", *_ROUNDS, *_NOISE)
IRC = "mmse-irc"
_SOFT = (*FUSED, IRC, "lmmse", "mf")  # those that can use the priors of failed blocks
_SCALES = ("rho_scale", "tau_scale")


class Kind(NamedTuple):
    builder: str  # the function of `detectors` that builds it
    takes: tuple[str, ...] = ()  # its keys, besides the common ones
    defaults: Mapping[str, object] = {}  # of our solver's options


def _baseline(prior: str, max_iter: int, *takes: str) -> Kind:
    return Kind("ours", ("max_iter", *takes), {"prior": prior, "max_iter": max_iter})


RECEIVERS = {
    "pjadmm": Kind("ours", (*_TUNING, *_SCALES, "literal")),
    "lmmse": Kind("linear"),
    "zf": Kind("linear"),
    "mf": Kind("linear"),
    "ep": Kind("ep", ("max_iter",)),
    "kbest": Kind("kbest", ("k",)),
    "mmse-pic": Kind("mmse_pic", ("max_iter",)),
    "lmmse-fast": Kind("ours", ("backend",), {"prior": "gaussian", "max_iter": 1}),
    IRC: Kind("ours", ("backend",), {"prior": "gaussian", "max_iter": 1}),
    "ep-fast": Kind("ours", ("backend",), {"prior": "constellation", "max_iter": 1}),
    "altmin": _baseline("box", 64, "literal"),
    "neumann": _baseline("gaussian", 64),
    "cg": _baseline("gaussian", 16),
    "gauss-seidel": _baseline("gaussian", 16),
    "ocd": _baseline("box", 16),
    "admin": _baseline("box", 16),
    "lama": _baseline("constellation", 32),
}
_PLUGIN = Kind("plugin", ("options",))
SIONNA = tuple(name for name, kind in RECEIVERS.items() if kind.builder != "ours")


class ReceiverConfig(Section):
    """Holds an entry of `receivers`: a name, or a table with a name, a label and options."""

    name: Annotated[str, built_in_or_plugin(RECEIVERS, {"mmse": "lmmse"})]
    label: str | None = None
    prior: Annotated[str, spelled(PRIORS)] | None = None
    max_iter: Annotated[Count, Field(le=100_000)] | None = None
    tol: Number | None = None
    rho: Number | tuple[Number, ...] | None = None
    tau: Number | tuple[Number, ...] | None = None
    rho_scale: tuple[Positive, ...] | None = None
    tau_scale: tuple[Positive, ...] | None = None
    fallback: bool | None = None
    backend: Annotated[str, spelled(BACKENDS)] | None = None
    start: Annotated[str, spelled(STARTS)] | None = None
    literal: bool | None = None
    k: Count | None = None
    csi: Annotated[str, spelled(CSI)] | None = None
    decoder: Annotated[str, spelled(SCHEDULES)] | None = None
    max_blocks: Count | None = None
    rounds: Annotated[Count, Field(le=64)] | None = None
    feedback: Annotated[str, spelled(["soft", "hard"])] | None = None
    data_pilots: bool | None = None
    knows_no: bool | None = None
    reject_interference: bool | None = None
    plugin_options: dict[str, JsonValue] | None = None  # written `options`, which is also a method

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: object) -> object:
        if isinstance(data, str) or callable(data):
            return {"name": data}
        if isinstance(data, Mapping):
            return {
                "plugin_options" if str(k).lower() == "options" else k: v for k, v in data.items()
            }
        return data

    @property
    def kind(self) -> Kind:
        return _PLUGIN if is_plugin(self.name) else RECEIVERS[self.name]

    @property
    def method(self) -> str:
        """Return the name of its detector. MMSE-IRC is LMMSE on a whitened grid."""
        return "lmmse-fast" if self.name == IRC else self.name

    @field_validator("label", mode="before")
    @classmethod
    def _text(cls, value: object) -> object:
        if isinstance(value, str | int | float):
            value = str(value).strip()
            if not value or any(ord(c) < 32 or ord(c) == 127 for c in value):
                raise ValueError(f"must be one line of text, got {value!r}")
        return value

    @property
    def given(self) -> Keywords:
        given = self.model_dump(exclude={"name", *_COMMON}, exclude_none=True)
        return {key.removeprefix("plugin_"): value for key, value in given.items()}

    @property
    def title(self) -> str:
        """Return the label, or else the name with the options given."""
        common = self.model_dump(include={"csi", "decoder", *_ROUNDS, *_NOISE}, exclude_none=True)
        given = (self.plugin_options or self.given) | common
        shown = (f"{k}={str(v).lower()}" for k, v in given.items())
        return self.label or " ".join([self.name, *shown])

    @model_validator(mode="after")
    def _check(self) -> Self:
        takes = self.kind.takes
        for key in self.given:
            if key not in takes:
                raise ValueError(
                    f"{self.name} has no option {key!r}; it takes {', '.join((*takes, *_COMMON))}"
                )
        for key in _ROUNDS[1:]:
            if getattr(self, key) is not None and not self.iterates:
                raise ValueError(f"{key} has an effect only with rounds above 1")
        if self.kind.builder == "ours":
            self.options(2)
        return self

    def options(self, num_bits_per_symbol: int | tuple[int, ...]) -> Options:
        """Return the solver's options, for a receiver of this package."""
        tuning = {key: value for key, value in self.given.items() if key in _TUNING}
        tuning = {**self.kind.defaults, **tuning}
        options = replace(parse_options(num_bits_per_symbol, tuning), method=self.method)
        for key in _SCALES:
            if (scale := getattr(self, key)) is not None and len(scale) != options.max_iter:
                raise ValueError(
                    f"{key} must have max_iter = {options.max_iter} values, got {len(scale)}"
                )
        options = replace(options, rho_scale=self.rho_scale, tau_scale=self.tau_scale)
        return replace(options, ridge=0.0, raw=True) if self.literal else options

    @property
    def iterates(self) -> bool:
        return (self.rounds or 1) > 1

    def is_soft(self, link: LinkConfig) -> bool:
        """Return whether later rounds may use the priors of failed blocks."""
        looped = self.name == "mmse-pic" and link.waveform == "ofdm" and link.num_cells == 1
        return self.iterates and self.feedback != "hard" and (looped or self.name in _SOFT)

    def is_sionnas_loop(self, link: LinkConfig) -> bool:
        return self.name == "mmse-pic" and self.is_soft(link)

    def csi_on(self, link: LinkConfig) -> str:
        return self.csi or ("ls" if self.name == IRC else link.csi)

    def rejects_on(self, link: LinkConfig) -> bool:
        """Return whether it rejects interference as `PJADMMReceiver` does."""
        return self.csi_on(link) == "adaptive" and self.reject_interference is not False

    def measures_on(self, link: LinkConfig) -> bool:
        """Return whether it measures its noise, and so cannot share another receiver's estimate."""
        return self.name == IRC or self.knows_no is False or self.rejects_on(link)

    def decoder_on(self, link: LinkConfig) -> str:
        return self.decoder or link.decoder

    def takes_tensor_path(self, device: str) -> bool:
        """Return whether it is ours, but not served by the CPU kernel."""
        fused = self.method in FUSED and self.backend != "tensor" and device == "cpu"
        return self.kind.builder == "ours" and not fused

    def is_stock(self, link: LinkConfig) -> bool:
        """Return whether every block of its chain is Sionna's own."""
        return self.name in SIONNA and self.decoder_on(link) == "sionna"

    def _check_noise(self, link: LinkConfig) -> None:
        csi = self.csi_on(link)
        if self.name == IRC and csi not in ("ls", "perfect"):
            raise ValueError(
                f'{IRC} smooths an LS estimate itself, so its csi is "ls" or "perfect"; to reject '
                'interference with the adaptive estimator, take lmmse-fast with csi = "adaptive"'
            )
        if self.name == IRC and self.knows_no:
            raise ValueError(f"{IRC} always measures its noise, so knows_no cannot be true")
        if self.reject_interference is not None and csi != "adaptive":
            raise ValueError('reject_interference has an effect only with csi = "adaptive"')
        if not self.measures_on(link):
            return
        try:
            link.check_pilots("ls")
        except ValueError as error:
            raise ValueError(f"{self.name} measures its noise on the pilots: {error}") from None

    def check_against(self, link: LinkConfig) -> None:
        csi = self.csi_on(link)
        link.check_pilots(csi)
        self._check_noise(link)
        if self.decoder and not link.coded:
            raise ValueError(f"decoder = {self.decoder} has an effect only with a coderate below 1")
        if self.iterates and not link.coded:
            raise ValueError(f"rounds = {self.rounds} needs a coderate below 1")
        if self.feedback == "soft" and not self.is_soft(link):
            raise ValueError(
                f'feedback = "soft" needs {", ".join(_SOFT)}, or mmse-pic on one cell of plain '
                f"OFDM; {self.name} can only cancel here"
            )
        if self.data_pilots is not None and (csi == "perfect" or self.is_sionnas_loop(link)):
            raise ValueError(
                "data_pilots has an effect only with an estimated channel, and not in Sionna's "
                "MMSE-PIC loop"
            )
        if self.is_sionnas_loop(link) and self.decoder_on(link) == FIXED_POINT:
            raise ValueError(
                f"Sionna's MMSE-PIC loop needs the decoder's state, which decoder = {FIXED_POINT} "
                'does not give; set decoder = "layered" for this receiver'
            )
        if link.mixed and self.name in ("ep", "kbest", "mmse-pic"):
            raise ValueError(f"Sionna's {self.name} takes one modulation for all users, not a list")
        streams = link.num_users * link.streams_per_user
        if self.name in ("zf", "kbest") and streams > link.num_bs_antennas:
            raise ValueError(
                f"{self.name} needs as many antennas as streams; got {link.num_bs_antennas} "
                f"antennas for {streams} streams"
            )
        if self.literal and (link.coded or csi != "perfect" or link.num_cells > 1):
            raise ValueError(
                "literal = true gives no soft output and ignores the noise, so it needs "
                'coderate = 1, csi = "perfect" and one cell'
            )
