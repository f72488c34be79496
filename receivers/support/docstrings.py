"""Holds the parts of their docstrings that the Torch and the Keras blocks share."""

from textwrap import indent
from typing import TypeVar

Block = TypeVar("Block", bound=type)

_PARTS = {
    "model": """\
The model is y = H x + n, with K streams of unit energy in x, M antennas, and Gaussian noise n.
Proximal Jacobian ADMM finds the x that fits y best while each real coordinate stays between the
outermost levels of its constellation, "the box". All streams are updated in parallel, and no
matrix is inverted. The result is an unbiased estimate x_hat of each symbol and its error variance
no_eff, as a demapper needs them. Where the data contradict the box, the result is LMMSE's.""",
    "alphabet": """\
num_bits_per_symbol: of the constellation, or a list with one for each stream or transmitter.
    Give it: without it the block gives the LMMSE result, and no gain over LMMSE.
constellation_type: "qam" or "pam", or a list likewise. One bit is BPSK.""",
    "choices": """\
prior: "box", the default for QAM and PAM; "constellation", which uses the alphabet and takes
    longer; or "gaussian", which is LMMSE and suits any constellation.
start: "series" starts from the LMMSE estimate, and "zero" as the paper does. "auto" is the
    series, unless rho, tau, learn or a max_iter below 100 is given.
fallback: True solves hard REs by expectation propagation on a Cholesky factor, and "always"
    solves every RE so.""",
    "iteration": """\
max_iter: most iterations for one resource element (RE).
tol: an RE stops this many noise variances from its optimum; 0 runs every iteration.
rho, tau: the penalty and the proximal weight, as one number or max_iter of them. By default
    they are set for each RE.
backend: "auto"; "numba" for the CPU kernel; "tensor" for the differentiable tensor path; or, in
    Torch, "triton" for the GPU kernel.
learn: add the trainable factors log_rho and log_tau, each [max_iter].""",
    "informed": """\
Each symbol's prior is a Gaussian with the mean and the variance that the decoder's LLRs give it.
The estimate of a symbol leaves its own prior out, and so does the LLR of a bit: the output is
extrinsic. A prior may be infinite. The streams of other cells count as Gaussian interference.""",
    "with prior": """\
num_iter: passes, each with the last one's a-posteriori LLRs as its prior.
prior: "box", the default for QAM and PAM, or "gaussian", which gives MMSE-PIC's result.""",
    "prior input": """\
prior: LLRs, shaped as the output; for symbols, logits [..., num_data_symbols, num_points].""",
    "systems": """\
y: [..., M], received vectors.
h: [..., M, K], channel matrices. Batch dimensions broadcast.
s: [..., M, M], noise covariances. Give this or no.
no: noise variance, by keyword: a scalar, [M], or the first dimensions of [..., M].""",
    "grid": """\
y: [batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], the received grid.
h_hat: [batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
    num_effective_subcarriers], the channel estimate.
err_var: its error variance; a number, or broadcastable to h_hat.
no: noise variance; a number, or [batch_size, num_rx, num_rx_ant] or its first dimensions.""",
    "detector": """\
output: "bit" or "symbol".
demapping_method: "app" or "maxlog".
resource_grid, stream_management: Sionna's.
constellation_type, num_bits_per_symbol: "qam" or "pam", and its size.
constellation: one of Sionna's, in place of those two. A custom one gets the Gaussian prior.
hard_out: whether to return decisions.""",
    "decisions": """\
For bits, LLRs log(P(1) / P(0)) or decisions [batch_size, num_tx, num_streams_per_tx,
num_data_symbols * num_bits_per_symbol]. For symbols, logits [..., num_data_symbols, num_points]
or indices [..., num_data_symbols].""",
}
_PARTS["tuning"] = f"{_PARTS['choices']}\n{_PARTS['iteration']}"


def documented(block: Block) -> Block:
    """Replace each line "{part}" of a docstring, so that `help` shows all in one place."""
    lines = []
    for line in (block.__doc__ or "").splitlines():
        name = line.strip(" {}")
        margin = line[: len(line) - len(line.lstrip())]
        lines.append(indent(_PARTS[name], margin) if line.strip() == f"{{{name}}}" else line)
    block.__doc__ = "\n".join(lines)
    return block
