"""What the tests of the decoders share, in NumPy alone."""

import ctypes
import mmap

import numpy as np

LIFTINGS = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)


def code_of_lifting(z):
    """k, n, the bits of a symbol and the base graph, of a random code with this lifting size."""
    rng = np.random.default_rng(z)
    bg = "bg2" if z % 4 == 0 and (z <= 32 or z > 72) else "bg1"
    most = z * (22 if bg == "bg1" else 6 if z <= 32 else 10)
    k, bits = most - int(rng.integers(z // 4 + 1)), int(rng.choice([1, 2, 4, 6]))
    return k, bits * int(k / rng.uniform(0.36 if bg == "bg1" else 0.22, 0.8) / bits), bits, bg


def fenced(array):
    """A copy with no access to the page after its end, nor to the one before its first."""
    page = mmap.PAGESIZE
    size = -(-array.nbytes // page) * page
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), np.uint8)
    for start in (0, page + size):
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    inside = memory[page + size - array.nbytes : page + size].view(array.dtype)
    inside[:] = array.ravel()
    return inside.reshape(array.shape)


def plain_fixed_point(encoder, llr, iterations):
    """The method of docs/guides/chain.md in wide integers, on the whole parity-check matrix.

    It gives the posterior LLRs of all bits of one codeword.
    """

    def parabolic(x, y, reach, divisor):
        near, far = (np.maximum(reach - u, 0) ** 2 for u in (abs(x - y), x + y))
        return np.minimum(x, y) - (near - far) // divisor

    def box_plus(x, y):
        if encoder.k < 0.45 * encoder.n:
            return parabolic(x, y, 212, 1024)
        return np.clip((x + y + 1) // 2 - 48, 1, None).clip(None, np.minimum(x, y))

    z, pcm = encoder.z, encoder.pcm.tocsr().sorted_indices()
    sent = np.r_[2 * z : encoder.k, encoder.k_ldpc : encoder.n_ldpc][: encoder.n]
    if encoder.num_bits_per_symbol:
        sent = sent[np.asarray(encoder.out_int)]
    total = np.zeros(encoder.n_ldpc, int)
    total[encoder.k : encoder.k_ldpc] = 30 * 64
    llr = np.nan_to_num(llr)
    total[sent] = -np.sign(llr) * np.rint(64 * np.clip(abs(llr), 1 / 64, 20))
    rows = [pcm[i : i + z].indices.reshape(z, -1) for i in range(0, pcm.shape[0], z)]
    messages = [np.zeros(row.shape, int) for row in rows]
    for _ in range(iterations):
        for row, old in zip(rows, messages, strict=True):
            told = total[row] - old
            size, sign = abs(told), np.where(told < 0, -1, 1)
            weakest, others = size[:, :2].min(1), np.minimum(size[:, :2].max(1), 16 * 64)
            for edge in size.T[2:]:
                weakest, others = (
                    np.minimum(weakest, edge),
                    box_plus(others, np.maximum(weakest, edge)),
                )
            everything = parabolic(others, weakest, 240, 2048)
            old[:] = np.where(size == weakest[:, None], others[:, None], everything[:, None])
            old *= sign * sign.prod(1, keepdims=True)
            total[row] = told + old
    return np.clip(total / -64, -20, 20)
