"""Holds what the detector layers share: a constellation of Sionna's, and saving it."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import tensorflow as tf

from ..detection.tensor.ops import Tensor
from ..options import Keywords
from ..support.installed import sionna_major
from .base import COMPLEX
from .grid import GridLayer

if TYPE_CHECKING:
    from sionna.phy.mapping import Constellation


class Wanted(NamedTuple):
    """Holds those of a detector's arguments that shape its output."""

    output: str
    demapping_method: str
    hard_out: bool


def mapping() -> ModuleType:
    """Return the module `mapping` of this generation of Sionna."""
    return import_module("sionna.phy.mapping" if sionna_major() else "sionna.mapping")


def place(precision: str | None) -> Keywords:
    """Return how the blocks of `mapping` are told the precision."""
    return {"precision": precision} if sionna_major() else {"dtype": COMPLEX[str(precision)]}


class DetectorLayer(GridLayer):
    def _set_up(
        self, constellation: "Constellation | None", kind: str | None, wanted: Wanted
    ) -> None:
        if constellation is None:
            bits = self._record.options.num_bits_per_symbol
            constellation = mapping().Constellation(kind, bits, **place(self.precision))
        self._constellation = constellation
        self._wanted = wanted

    def _points(self) -> Tensor:
        return self._constellation() if sionna_major() else self._constellation.points

    def get_config(self) -> Keywords:
        config = super().get_config() | {
            "output": self._wanted.output,
            "demapping_method": self._wanted.demapping_method,
            "hard_out": self._wanted.hard_out,
        }
        if config["prior"] != "gaussian":
            return config
        points = np.asarray(self._points())
        del config["constellation_type"]
        return {**config, "points": [points.real.tolist(), points.imag.tolist()]}

    @classmethod
    def from_config(cls, config: Keywords) -> Self:
        config = dict(config)
        if "points" in config:
            real, imag = np.asarray(config.pop("points"))
            points = tf.constant(real + 1j * imag, COMPLEX[config["precision"]])
            keywords = place(config["precision"])
            keywords["points" if sionna_major() else "initial_value"] = points
            config["constellation"] = mapping().Constellation(
                "custom", config["num_bits_per_symbol"], normalize=False, **keywords
            )
        return super().from_config(config)
