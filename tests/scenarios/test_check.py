"""`pjadmm check` passes, and notices each stage that is broken on purpose."""

import re

import pytest
from tiny import SMALL_CHECK
from typer.testing import CliRunner

from pjadmm.receivers import PJADMMReceiver
from pjadmm.receivers.detection.cpu import demap
from pjadmm.receivers.estimation import planes
from pjadmm.receivers.estimation.adaptive import estimator
from pjadmm.receivers.feedback import demap as demap_again
from pjadmm.receivers.ldpc.cpu import launch
from pjadmm.receivers.options import Options
from pjadmm.receivers.torch.estimator import FastLS
from pjadmm.receivers.torch.grid import GridBlock
from pjadmm.scenarios import cli
from pjadmm.scenarios.studies import check, check_chain


def test_it_passes_and_compares_the_times(monkeypatch):
    monkeypatch.setattr(check, "_TIMED", 4)
    monkeypatch.setattr(check_chain, "LINK", check_chain.LINK | SMALL_CHECK)
    monkeypatch.setattr(check_chain, "EBNO_DB", -3.0)
    done = CliRunner().invoke(cli.app, ["check"])
    assert done.exit_code == 0 and done.output.count("agrees") == 22 and "numba 0." in done.output
    assert 'backend="auto" takes numba' in done.output and "times as long" in done.output
    assert "From y to bits, Sionna's chain takes" in " ".join(done.output.split()[-12:])


def halved_llrs(_, x_hat, no_eff, llr, *rest):
    llr *= 0.5


def nothing_is_valid(found, *_):
    return found[0], found[1] & False


def one_valid_block_is_wrong(found, *_):
    bits, valid = found
    slot, user, stream = valid.nonzero()[0]
    bits[slot, user, stream, 0] = 1 - bits[slot, user, stream, 0]
    return found


def turned(found, *_):
    """It would multiply LLRs or symbols by -1."""
    return found.mapped(lambda x: -x)


def first_bits_flipped(found, *_):
    found.values[..., 0] = 1 - found.values[..., 0]
    return found


SENT = ["the sent bits, from y and h_hat", "the sent bits, from y"]
# By a stage: where its function is, how its result is spoilt, and the rows that must notice
FAULTS = {
    "iteration": (Options, "schedule", lambda x, *_: 1.1 * x, ["the paper's iterates"]),
    "grid": (GridBlock, "_equalize", turned, ["Sionna's LMMSE on a grid", SENT[0]]),
    "demapper": (demap, "demap_all", halved_llrs, ["Sionna's demapper"]),
    "priors": (
        demap_again,
        "demap_with_prior",
        lambda x, *_: 1.1 * x,
        ["Sionna's demapper with priors"],
    ),
    "decoder": (
        launch.Launch,
        "__call__",
        first_bits_flipped,
        ["Sionna's LLRs, flooding", "Sionna's LLRs, layered", "Sionna's transport blocks"],
    ),
    "ls": (FastLS, "_estimate", lambda x, *_: 1.01 * x, ["Sionna's LS estimate"]),
    "adaptive": (
        estimator.AdaptiveEstimator,
        "__call__",
        lambda x, *_: (x[0].roll(1, 3), x[1]),
        ["the channel, adaptive over LS", SENT[1]],
    ),
    "err_var": (
        estimator.AdaptiveEstimator,
        "__call__",
        lambda x, *_: (x[0], x[1] / 4),
        ["its err_var, in dB"],
    ),
    "planes": (
        planes.PlaneEstimator,
        "estimate_again",
        lambda _, own, given, *rest: given,
        ["the channel, LS refined by data"],
    ),
    "data as pilots": (
        estimator.DataAided,
        "estimate_again",
        lambda _, own, given, *rest: given,
        ["the channel, adaptive with data"],
    ),
    "later rounds": (GridBlock, "detect_later", turned, SENT[:1]),
    "nothing decodes": (PJADMMReceiver, "call", nothing_is_valid, SENT),
    "a wrong valid block": (PJADMMReceiver, "call", one_valid_block_is_wrong, SENT),
}


@pytest.mark.parametrize("stage", FAULTS)
def test_it_notices_a_broken_stage(monkeypatch, stage):
    owner, name, spoil, rows = FAULTS[stage]
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keys: spoil(right(*args, **keys), *args))
    monkeypatch.setattr(check, "_TIMED", 4)
    done = CliRunner().invoke(cli.app, ["check"], env={"COLUMNS": "200"})
    noticed = re.findall(r"^ numba +(.+?)  .*(?:DISAGREES|FAILED)", done.output, re.M)
    assert done.exit_code == 1 and set(rows) <= set(noticed), done.output
