"""What the tests of Torch's decoders share."""

import numpy as np
import torch


def noisy(encoder, shape, snr_db, seed=0, dtype=torch.float32):
    """Bits, and the LLRs of their codewords after BPSK on AWGN."""
    rng = np.random.default_rng(seed)
    bits = torch.tensor(rng.integers(2, size=(*shape, encoder.k)), dtype=dtype)
    sent, no = 2 * encoder(bits).to(dtype) - 1, 10 ** (-snr_db / 10)
    return bits, 2 / no * (sent + no**0.5 * torch.tensor(rng.normal(size=sent.shape), dtype=dtype))


def failed(decoder, bits, llr):
    return (decoder(llr) != bits).any(-1)


def plain_sum_product(encoder, llr, iterations, layered):
    """Posterior LLRs of the sent bits of one codeword, on the whole parity-check matrix."""
    z, pcm = encoder.z, encoder.pcm.tocsr()
    sent = np.r_[2 * z : encoder.k, encoder.k_ldpc : encoder.n_ldpc][: encoder.n]
    if encoder.num_bits_per_symbol:
        sent = sent[encoder.out_int.numpy()]
    total = np.zeros(encoder.n_ldpc)
    total[encoder.k : encoder.k_ldpc], total[sent] = 20, -np.clip(llr, -20, 20)
    rows = [pcm[i : i + z].indices.reshape(z, -1) for i in range(0, pcm.shape[0], z)]
    messages = [np.zeros(row.shape) for row in rows]
    for _ in range(iterations):
        seen = total if layered else total.copy()
        for row, old in zip(rows, messages, strict=True):
            t = np.tanh(np.clip(seen[row] - old, -20, 20) / 2)
            others = np.where(np.eye(row.shape[1], dtype=bool), 1, t[:, None]).prod(-1)
            new = 2 * np.arctanh(others)
            total[row] += new - old
            old[:] = new
    return -np.clip(total[sent], -20, 20)
