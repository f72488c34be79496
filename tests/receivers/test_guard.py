"""Our blocks notice what a researcher changes. `test_same_results.py` compares their results."""

import copy
import pickle

import pytest
import torch
from grids import grid_inputs, make_grid
from sionna.phy import mapping, mimo, nr, ofdm
from sionna.phy.fec import ldpc

from pjadmm.receivers import (
    Demapper,
    LDPC5GDecoder,
    LSChannelEstimator,
    PJADMMDetector,
    PJADMMDetectorWithPrior,
    PJADMMWarning,
    TBDecoder,
)

TURN = complex(0.8, 0.6)


class Rotated(mapping.Constellation):
    def call(self):
        return TURN * super().call()


def on_grid(name="plain"):
    grid = make_grid(name, ofdm, mimo)
    return grid, [torch.as_tensor(x) for x in grid_inputs(*grid)]


def test_a_change_is_named_and_outlasts_saving_and_copying():
    ours, theirs = Demapper("app", "qam", 4), mapping.Demapper("app", "qam", 4)
    inputs = torch.tensor([0.3 - 0.1j, 1j]), 0.5
    ours(*inputs)
    assert ours.slow_reason is None
    for block in (ours, theirs):
        block._logits2llrs._c0, block._logits2llrs._c1 = (
            block._logits2llrs._c1,
            block._logits2llrs._c0,
        )
    for block in (ours, copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert torch.equal(block(*inputs), theirs(*inputs))
        assert block.slow_reason == "_logits2llrs._c0 has changed since the block was built"


def test_what_leaves_the_values_as_they_are_keeps_the_kernel():
    encoder = nr.TBEncoder(40, 160, 0.25, 4)
    decoder = TBDecoder(encoder)
    bits = torch.ones(2, 40)
    encoder.register_forward_hook(lambda *_: None)  # the decoder never calls it
    llr = 8 * encoder(bits) - 4
    decoder(llr.clone().requires_grad_())  # Sionna's code fills its caches
    decoder.load_state_dict(copy.deepcopy(decoder.state_dict()))
    decoder._decoder.num_iter = 5
    assert torch.equal(decoder.to("cpu")(llr)[0], bits) and decoder.slow_reason is None


@pytest.mark.parametrize("options", [{"fixed_point": True}, {"backend": "numba"}])
def test_a_kernel_that_must_run_refuses_a_changed_block(options):
    class Damped(LDPC5GDecoder):
        def _bp_iter(self, *state):
            return tuple(0.9 * x for x in super()._bp_iter(*state))

    with pytest.raises(ValueError, match="_bp_iter is overridden"):
        Damped(ldpc.LDPC5GEncoder(40, 100), **options)(torch.ones(1, 100))


def test_an_estimator_follows_another_pilot_pattern():
    (rg, _), (y, *_, no) = on_grid()
    blocks = LSChannelEstimator(rg), ofdm.LSChannelEstimator(rg)
    pilots = rg.pilot_pattern.pilots.clone()
    for block in blocks:
        block(y, no)
        block._pilot_pattern = ofdm.PilotPattern(rg.pilot_pattern.mask, 1j * pilots)
    torch.testing.assert_close(blocks[0](y, no), blocks[1](y, no))
    assert "_pilot_pattern has changed" in blocks[0].slow_reason


@pytest.mark.filterwarnings("ignore::pjadmm.receivers.PJADMMWarning")
@pytest.mark.parametrize("with_prior", [False, True])
@pytest.mark.parametrize("how", ["subclass", "in place before", "in place after", "hook"])
def test_a_detector_follows_a_rotated_constellation(how, with_prior):
    grid, inputs = on_grid()
    if with_prior:
        inputs.insert(2, torch.randn(2, 3, 1, 4 * 48, generator=torch.manual_seed(0)))
    kind = PJADMMDetectorWithPrior if with_prior else PJADMMDetector
    custom = mapping.Constellation("custom", 4, TURN * mapping.qam(4))
    wanted = kind("bit", "app", *grid, constellation=custom)(*inputs)

    points = (Rotated if how == "subclass" else mapping.Constellation)("qam", 4)
    if how == "in place before":
        points.points.mul_(TURN)
    detector = kind("bit", "app", *grid, constellation=points)
    plain = detector(*inputs)
    if how == "in place after":
        points.points.data.mul_(TURN)
    if how == "hook":
        hook = points.register_forward_hook(lambda _, __, x: TURN * x)
    torch.testing.assert_close(detector(*inputs), wanted, rtol=1e-4, atol=1e-4)
    if how == "hook":
        hook.remove()
        assert torch.equal(detector(*inputs), plain)


def test_a_detector_says_when_it_loses_its_prior():
    grid, inputs = on_grid()
    points = mapping.Constellation("qam", 4)
    detector = PJADMMDetector("bit", "app", *grid, constellation=points)
    points.points.mul_(TURN)
    with pytest.warns(PJADMMWarning, match="gives LMMSE's result, since .*_points has changed"):
        detector(*inputs)


def test_a_compiled_block_is_not_taken_for_another():
    inputs = torch.tensor([0.3 - 0.1j, 1j]), torch.tensor(0.5)
    torch.compiler.reset()
    model = torch.compile(lambda block: block(*inputs), backend="eager", fullgraph=True)
    for kind in (mapping.Constellation, Rotated):
        wanted = mapping.Demapper("app", constellation=kind("qam", 4))(*inputs)
        torch.testing.assert_close(model(Demapper("app", constellation=kind("qam", 4))), wanted)


def test_an_attribute_that_cannot_be_read_is_left_to_sionna():
    block, inputs = Demapper("app", "qam", 4), (torch.tensor([0.3 - 0.1j]), 0.5)
    wanted, labels = block(*inputs), block._logits2llrs._a
    block._logits2llrs._a = labels.bfloat16()
    torch.testing.assert_close(block(*inputs), wanted)
    assert "cannot be read" in block.slow_reason
    block._logits2llrs._a = labels
    block(*inputs)
    assert block.slow_reason is None
