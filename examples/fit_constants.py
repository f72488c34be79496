"""Shows what each fitted constant of receivers/constants.py does, by halving and doubling it.

For each value it prints, over a spread of channels and noise levels, the demapper's loss relative
to LMMSE's and the range of error^2 / no_eff. A constant is good where the loss is flat and that
range is near 1. It takes some minutes with Sionna 2; name constants to see only those.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import torch
from sionna.phy import config, mapping

from pjadmm.links import Uplink
from pjadmm.receivers import PJADMM, constants

ZERO = {"start": "zero", "max_iter": 32}
ALPHABET = {"prior": "constellation"}
FITTED: dict[str, dict[str, Any]] = {  # with options under which each matters
    **{name: {} for name in ("THETA", "DECAYED", "OVERSHOOT", "MISFIT", "SIGMAS")},
    **{name: ZERO for name in ("SETTLED", "HIDDEN", "UNRESOLVED", "MARGIN")},
    **{name: ZERO for name in ("OWN_LEFT", "OTHERS_LEFT")},
    **{name: ALPHABET for name in ("DAMPING", "MIN_WEIGHT", "SURE_DAMPING", "LOST")},
    **{
        name: {"fallback": True}
        for name in ("EP_DAMPING", "EP_FLOOR", "EP_LEAK", "SURE", "CROWDED")
    },
    "MAX_EXCESS": {**ZERO, "fallback": True},
    "INPUT_ROUNDING": {"prior": "gaussian"},
}
CHANNELS = (  # with noise variances from the waterfall upwards
    ("umi", 64, 16, (3.0, 0.3)),
    ("umi", 64, 32, (0.3, 0.01)),
    ("cdl-d", 64, 16, (0.3, 0.003)),
    ("rayleigh", 4, 4, (0.1, 0.003)),
)
Problem = tuple[torch.Tensor, torch.Tensor, torch.Tensor, float]  # y, h, x, no


def problems(streams: int, huge: bool) -> Iterator[Problem]:
    """About so many 16-QAM streams each. If `huge`, the first stream is 130 dB stronger."""
    for channel, antennas, users, levels in CHANNELS:
        width = 1 if channel == "rayleigh" else 16
        grid = {"num_subcarriers": width, "subcarrier_spacing": 960e3, "num_ofdm_symbols": 1}
        sizes = {"channel": channel, "num_bs_antennas": antennas, "num_users": users}
        draw = Uplink({**sizes, **grid, "coderate": 1}).draw(max(streams // users // width, 1), 1)
        h = draw.h[:, 0, :, :, 0, 0].permute(0, 3, 1, 2).flatten(0, 1).clone()
        h[..., 0] *= 3e6 if huge else 1
        for no in levels:
            x = mapping.QAMSource(4)([len(h), users])
            noise = torch.randn(h.shape[:2], dtype=h.dtype, generator=config.torch_rng())
            yield (h @ x[..., None])[..., 0] + no**0.5 * noise, h, x, no


def score(problem: Problem, options: dict[str, Any]) -> tuple[float, float]:
    """The mean of -log P(sent symbol), capped as a decoder caps LLRs, and of error^2 / no_eff."""
    y, h, x, no = problem
    x_hat, no_eff = PJADMM(num_bits_per_symbol=4, backend="tensor", **options)(y, h, no=no)
    points = torch.as_tensor(mapping.qam(4))
    error = (x_hat - x).abs() ** 2 / no_eff
    total = torch.logsumexp(-((x_hat[..., None] - points).abs() ** 2) / no_eff[..., None], -1)
    return float((error + total).clamp(max=20).mean()), float(error.mean())


def sweep(name: str, streams: int = 2048) -> list[tuple[float, float, float, float]]:
    """For half, one and two times the constant: its value, the relative loss, and two ratios."""
    cases = list(problems(streams, name == "INPUT_ROUNDING"))
    rows = []
    linear = sum(score(case, {"prior": "gaussian", "fallback": "always"})[0] for case in cases)
    users = [m for key, m in sys.modules.items() if key.startswith("pjadmm.") and name in vars(m)]
    for value in [factor * getattr(constants, name) for factor in (0.5, 1, 2)]:
        with ExitStack() as stack:
            for module in users:
                stack.enter_context(patch.object(module, name, value))
            losses, ratios = zip(*(score(case, FITTED[name]) for case in cases), strict=True)
        rows.append((value, sum(losses) / linear, min(ratios), max(ratios)))
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for constant in sys.argv[1:] or FITTED:
        for row in sweep(constant):
            print("{:<15}{:<8.3g} loss {:.3f}  ratio {:.2f} to {:.2f}".format(constant, *row))
