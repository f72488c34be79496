"""What the detector layers share: a constellation of Sionna's, and saving it."""

from importlib import import_module
from typing import Any

import numpy as np
import tensorflow as tf

from ..detection.tensor.ops import Tensor
from ..generation import sionna_major
from .base import COMPLEX
from .grid import GridLayer


class DetectorLayer(GridLayer):
    def _set_up(
        self, constellation: Any, kind: str | None, *arguments: Any
    ) -> tuple[Any, dict[str, Any]]:
        """Given `output`, `demapping_method` and `hard_out`; it returns as `_mapping` does."""
        mapping, place = _mapping(str(self.precision))
        if constellation is None:
            constellation = mapping.Constellation(
                kind, self._record.options.num_bits_per_symbol, **place
            )
        self._constellation, self._arguments = constellation, arguments
        return mapping, place

    def _points(self) -> Tensor:
        return self._constellation() if sionna_major() else self._constellation.points

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        config |= zip(("output", "demapping_method", "hard_out"), self._arguments, strict=True)
        if config["prior"] != "gaussian":
            return config
        points = np.asarray(self._points())
        del config["constellation_type"]
        return {**config, "points": [points.real.tolist(), points.imag.tolist()]}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = dict(config)
        if "points" in config:
            real, imag = np.asarray(config.pop("points"))
            mapping, place = _mapping(config["precision"])
            place["points" if sionna_major() else "initial_value"] = tf.constant(
                real + 1j * imag, COMPLEX[config["precision"]]
            )
            config["constellation"] = mapping.Constellation(
                "custom", config["num_bits_per_symbol"], normalize=False, **place
            )
        return super().from_config(config)


def _mapping(precision: str) -> tuple[Any, dict[str, Any]]:
    """This generation's mapping module, and how its blocks are told the precision."""
    if sionna_major():
        return import_module("sionna.phy.mapping"), {"precision": precision}
    return import_module("sionna.mapping"), {"dtype": COMPLEX[precision]}
