"""Launches the Triton kernel, or compiles it ahead of time."""

from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget

from ..alphabet import parts
from ..constants import LIMITS, MIN_TOL
from ..plan import NO_LIMIT, Plan
from .kernel import solve

INTERPRETED = not isinstance(solve, triton.JITFunction)


def _settings(streams: int, plan: Plan) -> tuple[dict[str, Any], dict[str, Any]]:
    """The kernel's compile-time arguments, and the compiler's options."""
    padded = max(triton.next_power_of_2(streams), 16)  # the least that `tl.dot` takes
    fixed = {
        "R": 1,
        "K": padded,
        "SIDE": int(max((parts(code)[0].side for code in plan.codes), default=0)),
        "BOXED": plan.boxed,
        "DISCRETE": plan.discrete,
        "SERIES": plan.series,
        "LINEAR": plan.linear,
    }
    return fixed, {"num_warps": {16: 1, 32: 4}.get(padded, 8), "enable_fp_fusion": True}


@lru_cache(maxsize=64)
def _numbers(plan: Plan, streams: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The ridge, two tolerances and the horizon, then [2, 3, streams] with the alphabet's fields.

    As a tensor, since Triton would round Python floats to float32.
    """
    horizon = LIMITS[dtype.itemsize].terms if plan.series else plan.horizon
    alphabet = np.resize([parts(code) for code in plan.codes], (streams, 2, 3))
    if not plan.boxed:
        alphabet[..., 2] = NO_LIMIT
    values = [plan.ridge, plan.tol, max(plan.tol, MIN_TOL), horizon]
    values += alphabet.transpose(1, 2, 0).ravel().tolist()
    return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=True)


def run(gram: Tensor, z: Tensor, schedule: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """From gram [..., 2 K, K] and z [..., 2, K] to soft [..., 9, K] and facts [..., 3, 1]."""
    batch, streams = z.shape[:-2], z.shape[-1]
    soft, facts = z.new_empty((*batch, 9, streams)), z.new_empty((*batch, 3, 1))
    if not (num_res := batch.numel()):
        return soft, facts
    channels = gram.shape[:-2]
    index = torch.arange(channels.numel(), device=z.device).reshape(channels).expand(batch)
    fixed, options = _settings(streams, plan)
    if INTERPRETED:  # its cost is per program
        fixed["R"] = min(triton.next_power_of_2(num_res), 2**18 // fixed["K"] ** 2)
    inputs = gram, index, z, schedule, _numbers(plan, streams, z.dtype, z.device)
    with torch.cuda.device(z.device) if z.is_cuda else nullcontext(), np.errstate(all="ignore"):
        solve[(triton.cdiv(num_res, fixed["R"]),)](
            *(x.contiguous() for x in inputs),
            soft,
            facts,
            num_res,
            streams,
            len(schedule),
            **fixed,
            **options,
        )
    return soft, facts


def compile_for(capability: int, streams: int, plan: Plan, itemsize: int = 4) -> Any:
    """Compile for an NVIDIA architecture such as 80 or 90. It needs no GPU."""
    fixed, options = _settings(streams, plan)
    special = {"gram_index": "*i64", "num_res": "i32", "streams": "i32", "max_iter": "i32"}
    special |= dict.fromkeys(fixed, "constexpr")
    signature = {name: special.get(name, f"*fp{8 * itemsize}") for name in solve.arg_names}
    source = triton.compiler.ASTSource(solve, signature, fixed)
    return triton.compile(source, GPUTarget("cuda", capability, 32), options)
