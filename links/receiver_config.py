"""Receivers by name, with their options. It imports no framework."""

from dataclasses import replace
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ..receivers.options import BACKENDS, PRIORS, STARTS, Options, parse_options
from .config import SCHEDULES, LinkConfig
from .fields import Count, Number, Positive, Section, spelled

# Our solvers besides PJADMM: prior and default iterations
BASELINES = {
    "lmmse-fast": ("gaussian", 1),
    "ep-fast": ("constellation", 1),
    "altmin": ("box", 64),
    "neumann": ("gaussian", 64),
    "cg": ("gaussian", 16),
    "gauss-seidel": ("gaussian", 16),
    "ocd": ("box", 16),
    "admin": ("box", 16),
    "lama": ("constellation", 32),
}
SIONNA = ("lmmse", "zf", "mf", "ep", "kbest", "mmse-pic")
_TUNING = ("prior", "max_iter", "tol", "rho", "tau", "fallback", "backend", "start")
_COMMON = ("label", "decoder", "max_blocks")
_SCALES = ("rho_scale", "tau_scale")
_TAKES = {
    **dict.fromkeys([*BASELINES, "ep", "mmse-pic"], ("max_iter",)),
    "pjadmm": (*_TUNING, *_SCALES, "literal"),
    "lmmse-fast": ("backend",),
    "ep-fast": ("backend",),
    "altmin": ("max_iter", "literal"),
    "kbest": ("k",),
}


class ReceiverConfig(Section):
    """An entry of `receivers`: a name, or a table with a name, a label and options."""

    name: Annotated[str, spelled(["pjadmm", *SIONNA, *BASELINES], {"mmse": "lmmse"})]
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
    decoder: Annotated[str, spelled(SCHEDULES)] | None = None
    max_blocks: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @field_validator("label", mode="before")
    @classmethod
    def _text(cls, value: Any) -> Any:
        if isinstance(value, str | int | float):
            value = str(value).strip()
            if not value or any(ord(c) < 32 or ord(c) == 127 for c in value):
                raise ValueError(f"must be one line of text, got {value!r}")
        return value

    @property
    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude={"name", *_COMMON}, exclude_none=True)

    @property
    def title(self) -> str:
        """The label, or else the name with the options given."""
        given = self.given | ({"decoder": self.decoder} if self.decoder else {})
        shown = (f"{k}={str(v).lower()}" for k, v in given.items())
        return self.label or " ".join([self.name, *shown])

    @model_validator(mode="after")
    def _check(self) -> Self:
        takes = _TAKES.get(self.name, ())
        for key in self.given:
            if key not in takes:
                raise ValueError(
                    f"{self.name} has no option {key!r}; it takes {', '.join((*takes, *_COMMON))}"
                )
        if self.name not in SIONNA:
            self.options(2)
        return self

    def options(self, num_bits_per_symbol: Any) -> Options:
        """The solver's options, for a receiver of this package."""
        tuning = {key: value for key, value in self.given.items() if key in _TUNING}
        if self.name in BASELINES:
            prior, iterations = BASELINES[self.name]
            tuning = {"prior": prior, "max_iter": iterations, **tuning}
        options = replace(parse_options(num_bits_per_symbol, tuning), method=self.name)
        for key in _SCALES:
            if (scale := getattr(self, key)) is not None and len(scale) != options.max_iter:
                raise ValueError(
                    f"{key} must have max_iter = {options.max_iter} values, got {len(scale)}"
                )
        options = replace(options, rho_scale=self.rho_scale, tau_scale=self.tau_scale)
        return replace(options, ridge=0.0, raw=True) if self.literal else options

    def decoder_on(self, link: LinkConfig) -> str:
        return self.decoder or link.decoder

    def is_stock(self, link: LinkConfig) -> bool:
        """Whether every block of its chain is Sionna's own."""
        return self.name in SIONNA and self.decoder_on(link) == "sionna"

    def check_against(self, link: LinkConfig) -> None:
        if self.decoder and not link.coded:
            raise ValueError(f"decoder = {self.decoder} has an effect only with a coderate below 1")
        if link.mixed and self.name in ("ep", "kbest", "mmse-pic"):
            raise ValueError(f"Sionna's {self.name} takes one modulation for all users, not a list")
        streams = link.num_users * link.streams_per_user
        if self.name in ("zf", "kbest") and streams > link.num_bs_antennas:
            raise ValueError(
                f"{self.name} needs as many antennas as streams; got {link.num_bs_antennas} "
                f"antennas for {streams} streams"
            )
        if self.literal and (link.coded or link.csi != "perfect" or link.num_cells > 1):
            raise ValueError(
                "literal = true gives no soft output and ignores the noise, so it needs "
                'coderate = 1, csi = "perfect" and one cell'
            )
