"""Strategies for small Sionna scripts: a block, its inputs, and what a researcher does to it."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import MethodType, SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import torch
from grids import GRIDS, make_grid
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from sionna.phy import Block, channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec import ldpc

SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)
SIONNAS = SimpleNamespace(
    Demapper=mapping.Demapper,
    LDPC5GEncoder=ldpc.LDPC5GEncoder,
    LDPC5GDecoder=ldpc.LDPC5GDecoder,
    TBDecoder=nr.TBDecoder,
    LSChannelEstimator=ofdm.LSChannelEstimator,
    PUSCHLSChannelEstimator=nr.PUSCHLSChannelEstimator,
)


class Case(NamedTuple):
    build: Callable  # from the classes to the block, or to a function
    inputs: Callable  # from the block to the arguments
    title: str
    run: Callable = lambda block, *inputs: block(*inputs)

    def __repr__(self):
        return self.title


def one_of(*values):
    return st.sampled_from(values)


def gaussian(*shape):
    return torch.randn(shape, dtype=config.cdtype)


def llrs(*shape):
    return 1.5 * torch.randn(shape, dtype=config.dtype) - 2


BATCHES = one_of((3,), (1,), (2, 3))
FLAGS = st.booleans()
METHODS = one_of("app", "maxlog")


def demapper(method, alphabet, hard, batch, each):
    def inputs(_):
        return gaussian(*batch, 20), 0.1 + torch.rand((*batch, 20) if each else ())

    return lambda blocks: blocks.Demapper(method, *alphabet, hard_out=hard), inputs


def encoder(code, batch, rv):
    def inputs(block):
        return (torch.randint(2, (*batch, code[0])).to(config.dtype),)

    return lambda blocks: blocks.LDPC5GEncoder(*code), inputs, lambda b, x: b(x, rv=rv)


def decoder(code, rule, schedule, hard, infobits, state, batch):
    def build(blocks):
        options = {"return_infobits": infobits, "return_state": state, "num_iter": 2}
        coder = ldpc.LDPC5GEncoder(*code)
        return blocks.LDPC5GDecoder(coder, rule, cn_schedule=schedule, hard_out=hard, **options)

    def run(block, llr):
        """Compare the bits' means, since Sionna's largest messages are mostly rounding."""
        result = block(llr)
        return tuple((x / 2).tanh() for x in (result if state else [result]))

    return build, lambda _: (llrs(*batch, code[1]),), run


def transport(users, size):
    def build(blocks):
        identities = {"n_rnti": list(range(1, users + 1)), "n_id": [7] * users}
        coder = nr.TBEncoder(size, 160, 0.25, 4, **identities)
        coder(torch.zeros(1, users, size))
        return blocks.TBDecoder(coder, 3)

    return build, lambda _: (llrs(2, users, 160),)


def grid_of(name):
    """The grid, the streams, and for a PUSCH the numbers of its DMRS."""
    if name != "pusch":
        return *make_grid(name, ofdm, mimo), None
    user = nr.PUSCHConfig(n_size_bwp=1)
    user.dmrs.num_cdm_groups_without_data = 1
    return nr.PUSCHTransmitter(user).resource_grid, mimo.StreamManagement([[1]], 1), (1, 0, 1)


def observed(name, antennas, no_rank):
    rg, sm, _ = grid_of(name)
    first = 2, sm.num_rx, antennas
    y = gaussian(*first, rg.num_ofdm_symbols, rg.fft_size)
    h = gaussian(*first, *rg.pilot_pattern.mask.shape)
    return y, h, 0.02 * h.abs(), 0.1 + torch.rand(first[:no_rank])


def estimator(name, kind, antennas, no_rank):
    def build(blocks):
        rg, _, dmrs = grid_of(name)
        if dmrs:
            return blocks.PUSCHLSChannelEstimator(rg, *dmrs, kind)
        return blocks.LSChannelEstimator(rg, kind)

    return build, lambda _: observed(name, antennas, no_rank)[::3]


def equalizer(name, whitens, antennas, no_rank):
    def build(_):
        return ofdm.LMMSEEqualizer(*grid_of(name)[:2], whitens)

    return build, lambda _: observed(name, antennas, no_rank)


def detector(name, output, method, hard, antennas):
    def build(_):
        grid = grid_of(name)[:2]
        return ofdm.LinearDetector("lmmse", output, method, *grid, "qam", 4, hard_out=hard)

    return build, lambda _: observed(name, antennas, 1)


def mmse_pic(name, method, passes, antennas):
    def inputs(block):
        y, h, err_var, no = observed(name, antennas, 0)
        rg = grid_of(name)[0]
        return y, h, llrs(2, *h.shape[3:5], 2 * int(rg.num_data_symbols)), err_var, no

    return lambda _: ofdm.MMSEPICDetector(
        "bit", method, *grid_of(name)[:2], passes, "qam", 2
    ), inputs


def systems(antennas, streams, noise, whitens, batches):
    def inputs(_):
        rank = max(antennas - streams, 1) if noise == "singular" and not whitens else 3 * antennas
        root = gaussian(*batches[2], antennas, rank)
        y, h = gaussian(*batches[0], antennas), gaussian(*batches[1], antennas, streams)
        h = h + 3 * torch.eye(antennas, streams)  # so that Sionna's own result is accurate
        if rank < antennas:
            root = 0.1 * root + torch.eye(antennas, rank).flip(0)
        s = root @ root.mH
        return y, h, s * torch.eye(antennas) if noise == "diagonal" else s, whitens

    return lambda _: mimo.lmmse_equalizer, inputs


def paths(name, polarisation, direction):
    def build(_):
        kind = "cross" if polarisation == "dual" else "V"
        user = tr38901.AntennaArray(1, 1, "single", "V", "omni", 3.5e9)
        station = tr38901.AntennaArray(1, 2, polarisation, kind, "38.901", 3.5e9)
        if name != "umi":
            return tr38901.CDL(name, 1e-7, 3.5e9, user, station, direction, max_speed=10)
        model = tr38901.UMi(3.5e9, "low", user, station, direction, False, False)
        model.set_topology(*channel.gen_single_sector_topology(1, 2, "umi", max_ut_velocity=10))
        return model

    return build, lambda _: (2, 1e3) if name == "umi" else (1, 2, 1e3)


def response(sizes, normalize):
    def inputs(_):
        *shape, subcarriers = sizes
        tau = torch.rand(*shape[:2], shape[3], shape[5], dtype=config.dtype)
        return torch.arange(subcarriers) / 8, gaussian(*shape), tau, normalize

    return lambda _: channel.cir_to_ofdm_channel, inputs


def application(sizes, subcarriers, no):
    def inputs(_):
        h = gaussian(*sizes[:6], subcarriers)
        return gaussian(sizes[0], *sizes[3:6], subcarriers), h, no

    return lambda _: channel.ApplyOFDMChannel(), inputs


def cases(kind, *arguments):
    def case(*drawn):
        build, inputs, *run = kind(*drawn)
        return Case(build, inputs, f"{kind.__name__}{drawn}", *run)

    return st.builds(case, *arguments)


CODES = one_of((40, 100), (50, 132, 4))
NAMES = one_of(*GRIDS, "pusch")
ANTENNAS = one_of(5, 1)
RANKS = one_of(0, 1, 2, 3)
SIZES = st.tuples(*[one_of(2, 1, 3)] * 8)
RULES = one_of("boxplus-phi", "minsum", "offset-minsum")
SCHEDULES = one_of("flooding", "layered")
CASES = {
    "demapper": cases(
        demapper, METHODS, one_of(("qam", 4), ("qam", 2), ("pam", 2)), FLAGS, BATCHES, FLAGS
    ),
    "encoder": cases(encoder, CODES, BATCHES, one_of(None, [0, 2])),
    "decoder": cases(
        decoder, CODES, RULES, SCHEDULES, FLAGS, FLAGS, one_of(False, False, True), BATCHES
    ),
    "transport": cases(transport, one_of(1, 2), one_of(40, 37)),
    "estimator": cases(estimator, NAMES, one_of("nn", "lin", "lin_time_avg"), ANTENNAS, RANKS),
    "equalizer": cases(equalizer, NAMES, FLAGS, ANTENNAS, RANKS),
    "detector": cases(detector, NAMES, one_of("bit", "symbol"), METHODS, FLAGS, ANTENNAS),
    "mmse_pic": cases(mmse_pic, NAMES, METHODS, one_of(1, 2), ANTENNAS),
    "systems": cases(
        systems,
        one_of(4, 1),
        one_of(2, 1),
        one_of("diagonal", "full", "singular"),
        FLAGS,
        st.tuples(*[one_of((256,), (), (4, 256))] * 3),
    ),
    "paths": cases(
        paths, one_of("A", "D", "umi"), one_of("dual", "single"), one_of("uplink", "downlink")
    ),
    "response": cases(response, SIZES, FLAGS),
    "application": cases(application, SIZES, one_of(4, 700), one_of(0.1, None)),
}


def _with_one(x, value):
    x = x.clone()
    x.view(-1)[-1] = value
    return x


def _reversed_axes(x):
    order = tuple(reversed(range(x.dim())))
    return x.permute(order).contiguous().permute(order)


# What may be unusual about one of the inputs. Our blocks that are swapped in by hand refuse or
# erase the bad values.
LAYOUTS = {
    "as drawn": lambda x: x,
    "other strides": _reversed_axes,
    "expanded": lambda x: x[:1].expand(x.shape) if x.dim() else x,
    "a conjugate view": lambda x: x.conj(),
    "a gradient": lambda x: x.clone().requires_grad_(),
}
ODDITIES = LAYOUTS | {
    "one for the batch": lambda x: x[:1] if x.dim() else x,
    "longer": lambda x: torch.cat([x, x], -2) if x.dim() > 1 else x,
    "a zero": partial(_with_one, value=0),
    "a little below zero": partial(_with_one, value=-1e-8),
    "a NaN": partial(_with_one, value=torch.nan),
    "an Inf": partial(_with_one, value=torch.inf),
    "zeros": torch.zeros_like,
    "empty": lambda x: x[:0] if x.dim() else x,
}


class Change(NamedTuple):
    """One thing that a researcher does to a block. The numbers pick a part, and a name in it."""

    kind: str
    part: int
    name: int


def _scaled(result):
    """Change a result, by a factor that is drawn as a researcher's own code may draw it."""
    if isinstance(result, tuple):
        return tuple(map(_scaled, result))
    is_number = isinstance(result, torch.Tensor) and (
        result.is_floating_point() or result.is_complex()
    )
    factor = 1.2 + 0.1 * float(torch.rand((), generator=config.torch_rng("cpu")))
    return factor * result if is_number else result


def _methods(part):
    """List the names and the owners of the methods that Sionna's classes add to a `Block`."""
    kinds = [kind for kind in type(part).__mro__ if kind.__module__.startswith("sionna")]
    found = {
        name: kind
        for kind in reversed(kinds)
        for name, x in vars(kind).items()
        if inspect.isfunction(x) and kind not in Block.__mro__
    }
    return sorted(x for x in found.items() if x[0] not in ("__init__", "build", "show"))


def _attributes(part, kinds):
    found = vars(part) | part._buffers
    hidden = ("training", "_built", "_is_full_backward_hook", "_decides", "_fixed_point", "_users")
    return sorted(name for name, x in found.items() if type(x) in kinds and name not in hidden)


def _override(change, part, stack):
    if not (methods := _methods(part)):
        return
    name, owner = methods[change.name % len(methods)]
    inherited = getattr(owner if change.kind == "monkeypatch" else type(part), name)

    def method(self, *args, **kwargs):
        return _scaled(inherited(self, *args, **kwargs))

    if change.kind == "subclass":
        part.__class__ = type("Own", (type(part),), {name: method})
    elif change.kind == "replace a method":
        vars(part)[name] = MethodType(method, part)
    else:
        stack.enter_context(patch.object(owner, name, method))


def _edit(change, part):
    """Change a tensor, and return it if it now has a gradient."""
    if not (names := _attributes(part, [torch.Tensor])):
        return None
    name = names[change.name % len(names)]
    x = getattr(part, name)
    is_index = not (x.is_floating_point() or x.is_complex())
    if change.kind == "train" and not is_index:
        return x.requires_grad_()
    edited = x.roll(1, -1 if x.dim() else ()) if is_index else 1.25 * x.detach()
    if change.kind == "assign":
        setattr(part, name, edited)
    else:
        (x.data if change.kind == "edit data" else x.detach()).copy_(edited)
    return None


def apply(change, block, stack: ExitStack):
    """Make the change, and return a tensor that it trains. The stack takes a monkeypatch back."""
    if change is None or not isinstance(block, torch.nn.Module):
        return None
    # Of a channel model, only the part that makes the coefficients is ever replaced.
    block = getattr(block, "_cir_gen", None) or getattr(block, "_cir_sampler", block)
    parts = list(block.modules())
    part = parts[change.part % len(parts)]
    if change.kind == "hook":
        part.register_forward_hook(lambda _, __, result: _scaled(result))
    elif change.kind in OVERRIDES:
        _override(change, part, stack)
    elif change.kind == "set a number":
        if names := _attributes(part, [bool, int, float]):
            x = getattr(part, name := names[change.name % len(names)])
            setattr(part, name, {bool: not x, int: x + 1, float: 0.2 * x + 0.3}[type(x)])
    else:
        return _edit(change, part)
    return None


OVERRIDES = "subclass", "replace a method", "monkeypatch"
KINDS = *OVERRIDES, "hook", "set a number", "edit", "edit data", "assign", "train"


def changes(*kinds):
    return st.builds(Change, one_of(*kinds), one_of(*range(12)), one_of(*range(24)))
