"""`accelerate` under `torch.compile`, where Sionna draws from another generator."""

from contextlib import nullcontext

import pytest
import torch
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.fec import ldpc

from pjadmm.links import accelerate
from pjadmm.links.fast import graphs


class Link(torch.nn.Module):
    """It draws before, within and after the blocks that become fast."""

    def __init__(self):
        super().__init__()
        grid = ofdm.ResourceGrid(
            2, 8, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0]
        )
        self.source = mapping.QAMSource(2)
        self.to_grid = ofdm.ResourceGridMapper(grid)
        self.fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 4, 1, 1), grid, True, True)
        self.estimator = ofdm.LSChannelEstimator(grid)
        streams = mimo.StreamManagement([[1]], 1)
        self.detector = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", 2)

    def forward(self, batch_size, no):
        y, h = self.fading(self.to_grid(self.source([batch_size, 1, 1, 8])), no)
        llr = self.detector(y, *self.estimator(y, no), no)
        return y, h, llr, torch.randn_like(h.real), torch.rand(llr.shape)


def simulate(context, sizes=(3, 3), **options):
    torch.compiler.reset()
    with context as fast:
        config.seed = 1
        link = Link()
        link(1, torch.tensor(0.5))
        model = torch.compile(link, **options)
        config.seed = 2
        results = [model(size, torch.tensor(0.5)) for size in sizes]
    return [results, torch.get_rng_state(), config.torch_rng("cpu").get_state()], fast


@pytest.mark.filterwarnings("ignore:Torchinductor does not support")
@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
def test_a_compiled_link_keeps_its_draws_and_its_blocks_are_fast(backend):
    theirs, _ = simulate(nullcontext(), backend=backend)
    ours, fast = simulate(accelerate(), backend=backend)
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
    for name in ("cir_to_ofdm_channel", "LSChannelEstimator", "LinearDetector"):
        assert fast.report[name].fast == 3, str(fast.report)


def test_that_test_notices_a_break_in_the_graph(monkeypatch):
    theirs, _ = simulate(nullcontext(), backend="eager")

    def outside_the_graph(number, is_method, may_leave_graph, args, kwargs):
        return graphs._patches[number].function(*args, **kwargs)

    monkeypatch.setattr(graphs, "as_operator", torch.compiler.disable(outside_the_graph))
    with pytest.raises(AssertionError, match="not close"):
        torch.testing.assert_close(
            simulate(accelerate(), backend="eager")[0], theirs, rtol=0.1, atol=0.1
        )


@pytest.mark.parametrize("order", [(nullcontext, accelerate), (accelerate, nullcontext)])
def test_a_function_stays_in_the_graph_on_either_side(order):
    inputs = torch.ones(3), torch.ones([1] * 7) + 0j, torch.zeros([1] * 4)
    for context in order:
        torch.compiler.reset()
        with context():
            model = torch.compile(
                lambda: mimo.lmmse_equalizer(*[torch.eye(2) + 0j] * 3),
                backend="eager",
                fullgraph=True,
            )
            assert model()[0].shape == (2, 2)
            convert = torch.compile(
                lambda: channel.cir_to_ofdm_channel(*inputs), backend="eager", fullgraph=True
            )
            assert convert().shape[-1] == 3


def test_dynamic_sizes_are_traced():
    theirs, _ = simulate(nullcontext(), (3, 4, 5), backend="eager")
    ours, fast = simulate(accelerate(), (3, 4, 5), backend="eager")
    torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
    assert "sizes are dynamic" in str(fast.report)


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_model_keeps_working(fullgraph):
    torch.compiler.reset()
    block = mapping.Demapper("maxlog", "qam", 4)
    inputs = torch.tensor([0.3 - 0.1j, 1j]), torch.tensor(0.5)
    wanted = block(*inputs)
    with accelerate() as fast:
        model = torch.compile(lambda *x: block(*x) + 1, backend="eager", fullgraph=fullgraph)
        for _ in range(2):
            torch.testing.assert_close(model(*inputs), wanted + 1)
    assert fast.report["Demapper"].fast == (0 if fullgraph else 2)
    assert ("fullgraph" in str(fast.report)) == fullgraph
    torch.testing.assert_close(model(*inputs), wanted + 1)


def test_a_graph_follows_changes_that_are_made_within_it_and_after_it():
    decoder = ldpc.LDPC5GDecoder(ldpc.LDPC5GEncoder(40, 100), "minsum", hard_out=False, num_iter=2)
    llr = torch.randn(2, 100, generator=torch.manual_seed(0))

    def once(llr):
        decoder._num_iter = 1
        return decoder(llr)

    wanted = decoder(llr), decoder(llr, num_iter=1)
    torch.compiler.reset()
    with accelerate() as fast:
        model = torch.compile(decoder, backend="eager")
        torch.testing.assert_close(model(llr), wanted[0])
        assert fast.report["LDPC5GDecoder"].fast == 1
        torch.testing.assert_close(torch.compile(once, backend="eager")(llr), wanted[1])
        torch.testing.assert_close(model(llr), wanted[1])
    assert "the graph changes the block" in str(fast.report)


def test_a_gradient_passes_through_a_graph():
    block = mapping.Demapper("app", "qam", 4)
    y = torch.tensor([0.3 - 0.1j, 1j], requires_grad=True)
    wanted = torch.autograd.grad(block(y, 0.5).sum(), y)
    torch.compiler.reset()
    with accelerate():
        llr = torch.compile(block, backend="aot_eager")(y, torch.tensor(0.5))
    torch.testing.assert_close(torch.autograd.grad(llr.sum(), y), wanted)
