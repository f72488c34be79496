"""Whatever a script does, it computes the same with `accelerate` as without."""

import warnings
from contextlib import ExitStack, nullcontext
from typing import NamedTuple

import pytest
import scripts
import torch
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scripts import CASES, KINDS, LAYOUTS, ODDITIES, OVERRIDES, SEEDED, SIONNAS, Case, Change
from sionna.phy import config, mimo

from pjadmm import receivers
from pjadmm.links import accelerate
from pjadmm.links.fast import channels, lmmse, response, serving
from pjadmm.receivers import PJADMM
from pjadmm.receivers.torch.guard import Guard
from pjadmm.receivers.torch.inspection import ORIGINALS, Inspection
from pjadmm.receivers.torch.state import State

EXAMPLES = 60  # for each kind of block


class Script(NamedTuple):
    """It builds a block, and calls it twice. A change may come before either call."""

    case: Case
    changes: tuple[Change | None, Change | None]
    oddity: str
    odd_input: int
    precision: str


def scripts_for(kind, *what):
    """`what` names kinds of changes, and oddities of an input. A script has one of them."""
    place = scripts.one_of(*range(5)), scripts.one_of("single", "double")

    def having(name):
        if name in ODDITIES:
            return st.builds(Script, CASES[kind], st.just((None, None)), st.just(name), *place)
        change = scripts.changes(name)
        when = st.one_of(st.tuples(st.none(), change), st.tuples(change, st.none()))
        return st.builds(Script, CASES[kind], when, st.just("as drawn"), *place)

    return scripts.one_of(*what).flatmap(having)


class Trace(NamedTuple):
    outputs: list[torch.Tensor]
    gradients: list[torch.Tensor]
    generators: list[object]


def run(script, context=None, blocks=SIONNAS):
    outputs, trained = [], []
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.callback(setattr, config, "precision", config.precision)
        config.precision = script.precision
        config.seed = 1
        stack.enter_context(context() if context else nullcontext())
        block = script.case.build(blocks)
        for change in script.changes:
            trained.append(scripts.apply(change, block, stack))
            inputs = list(script.case.inputs(block))
            odd = script.odd_input % len(inputs)
            if isinstance(inputs[odd], torch.Tensor):
                inputs[odd] = ODDITIES[script.oddity](inputs[odd])
                trained.append(inputs[odd])
            result = script.case.run(block, *inputs)
            outputs += result if isinstance(result, tuple) else [result]

    gradients = []
    trained = [x for x in trained if x is not None and x.requires_grad]
    if losses := [x.abs().sum() for x in outputs if x.requires_grad]:
        gradients = torch.autograd.grad(sum(losses), trained, materialize_grads=True)
    generators = torch.get_rng_state().tolist(), config.torch_rng("cpu").get_state().tolist()
    return Trace(outputs, list(gradients), [*generators, config.np_rng.bit_generator.state])


def assert_close(ours, theirs):
    """An inverse or a decoder's iterations lose a few digits. A fault loses all of them."""
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert ours.requires_grad == theirs.requires_grad
    ours, theirs = 1.0 * ours.detach(), 1.0 * theirs.detach()
    is_hard = not theirs.is_complex() and not theirs.frac().any()
    if is_hard and (ours != theirs).sum() <= ours.numel() // 400:  # rounding tips a tie
        return
    finite = theirs[theirs.isfinite()].abs()
    scale = float(finite.median() + finite.mean()) if len(finite) else 0.0
    torch.testing.assert_close(ours, theirs, rtol=1e-2, atol=1e-3 * scale + 1e-5, equal_nan=True)


def stock(script):
    try:
        return run(script)
    except Exception:  # Sionna itself does not serve this script
        assume(False)


def assert_same(ours, theirs):
    for pair in zip(ours.outputs + ours.gradients, theirs.outputs + theirs.gradients, strict=True):
        assert_close(*pair)
    assert ours.generators == theirs.generators


def check_accelerated(script):
    theirs = stock(script)
    ours = run(script, accelerate)
    assert_same(ours, theirs)
    for x, wanted in zip(ours.outputs, theirs.outputs, strict=True):
        assert x.is_contiguous() or not wanted.is_contiguous()
        if script.case.title.startswith("response"):  # `randn_like` draws in the order of memory
            assert torch.equal(
                *(torch.empty_like(h).normal_(generator=torch.manual_seed(0)) for h in (x, wanted))
            )


@pytest.mark.parametrize("kind", CASES)
def test_accelerate_keeps_outputs_gradients_and_draws(kind):
    changes = () if kind in ("systems", "response") else 2 * KINDS  # a function has no parts
    strategy = scripts_for(kind, *changes, *ODDITIES)
    settings(SEEDED, max_examples=EXAMPLES)(given(strategy)(check_accelerated))()


@pytest.mark.parametrize("kind", ["demapper", "encoder", "decoder", "transport", "estimator"])
def test_so_do_our_blocks_that_are_swapped_in_by_hand(kind):
    @settings(SEEDED, max_examples=EXAMPLES)
    @given(scripts_for(kind, *KINDS, *LAYOUTS))
    def check(script):
        theirs = stock(script)
        assert_same(run(script, blocks=receivers), theirs)

    check()


def _in_another_order(*inputs):
    h = response.to_subcarriers(*inputs)
    return (
        h if h.shape[3] == 4 else h.transpose(0, 3).contiguous().transpose(0, 3)
    )  # not in its trial


def _always_whitening(self, y, h, s):
    """Only x_hat is ours, so that no other difference shows."""
    _, no_eff = ORIGINALS[mimo.lmmse_equalizer](y, h, s, False)
    return PJADMM(**lmmse.LMMSE)(y, h, s)[0], no_eff


# Each fix, a way to take it out, and the scripts among which that shows
FIXES = {
    "overridden code": (Inspection, "_refuse", lambda *_: None, ("demapper", *OVERRIDES)),
    "hooks": (Inspection, "_check_hooks", lambda *_: None, ("demapper", "hook")),
    "later changes": (State, "is_current", lambda *_: True, ("paths", "edit")),
    "changes through .data": (State, "_watch_values", lambda *_: None, ("demapper", "edit data")),
    "a part's gradient": (Guard, "why_not", lambda self, _: self._foreign, ("demapper", "train")),
    "the trial": (serving, "_disagreement", lambda *_: None, ("equalizer", "edit")),
    "errors fall back": (serving, "Exception", MemoryError, ("estimator", "longer")),
    "erasures": (lmmse._WithoutErasures, "_review", lambda *_: None, ("equalizer", "a NaN")),
    "a singular covariance": (
        lmmse.SystemsLMMSE,
        "equalize",
        _always_whitening,
        ("systems", "as drawn"),
    ),
    "the channel's strides": (
        channels,
        "to_subcarriers",
        _in_another_order,
        ("response", "as drawn"),
    ),
}


@pytest.mark.parametrize("fix", FIXES)
def test_the_test_finds_the_fault_when_its_fix_is_taken_out(fix, monkeypatch):
    owner, name, fault, where = FIXES[fix]
    monkeypatch.setattr(owner, name, fault, raising=name != "Exception")
    first_fault = settings(
        SEEDED, max_examples=500, phases=[Phase.generate], report_multiple_bugs=False
    )
    with pytest.raises(ValueError if name == "Exception" else AssertionError):
        first_fault(given(scripts_for(*where))(check_accelerated))()
