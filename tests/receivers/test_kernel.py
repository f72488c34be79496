"""What is particular to the CPU kernel: tiles, threads, sharing, memory and its own functions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch
from numba import njit
from problems import rayleigh
from running import module, solve

from pjadmm.receivers.simd import elementary
from pjadmm.receivers.simd.memory import lane, vectors
from pjadmm.receivers.simd.target import vector_bytes
from pjadmm.receivers.simd.vector import full
from pjadmm.receivers.torch import memory


@pytest.mark.parametrize("m, k", [(1, 1), (1, 3), (2, 2), (33, 6), (65, 9), (70, 35)])
@pytest.mark.parametrize("count", [1, 15, 17, 50])
def test_any_size_matches_the_tensor_path(m, k, count):
    p, options = rayleigh(count, m, k, 0.5), {"max_iter": 9, "tol": 0}
    np.testing.assert_allclose(
        solve("numba", p, **options)[:2], solve("tensor", p, **options)[:2], rtol=1e-8
    )


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(monkeypatch, openmp):
    p, before = rayleigh(500, 8, 4, 0.1, dtype=np.complex64), torch.get_num_threads()
    if not openmp:
        monkeypatch.setattr(memory, "team", lambda: 0)
    try:
        results = [(torch.set_num_threads(n), solve("numba", p)[:2])[1] for n in (1, 3)]
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(*results)


def test_callers_on_several_threads_do_not_mix():
    problems = [rayleigh(300, 8, 4, 0.1, seed=seed) for seed in range(8)]
    block = module("numba", tol=0, max_iter=20)

    def call(p):
        return block(torch.tensor(p.y), torch.tensor(p.h), no=p.no)

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(
            list(pool.map(call, problems)), list(map(call, problems)), rtol=0, atol=0
        )


def test_memory_stays_flat_over_thousands_of_calls_and_shapes():
    p, block = rayleigh(200, 8, 2, 0.1, dtype=np.complex64), module("numba")
    y, h, sizes = torch.tensor(p.y), torch.tensor(p.h), []
    for _ in range(2):
        for i in range(2000):
            block(y[: 1 + i % 200], h[: 1 + i % 200], no=0.1)
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[1] - sizes[0] < 2**21  # a leak of each call's results would be 5 MB


def test_the_float_mode_is_restored():
    solve("numba", rayleigh(3, 4, 2, 0.1))
    assert np.float32(1e-30) * np.float32(1e-10) > 0


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_elementary_functions(real):
    @njit
    def evaluate(x):
        v = full(vectors(0, real), x)
        return (
            lane(elementary.exp(-v), 0),
            lane(elementary.expm1(-v), 0),
            lane(elementary.log(v), 0),
        )

    x = np.geomspace(1e-12, 79, 400).astype(real)
    wide = x.astype(np.longdouble)
    wanted = np.transpose([np.exp(-wide), np.expm1(-wide), np.log(wide)]).astype(float)
    np.testing.assert_allclose([evaluate(v) for v in x], wanted, rtol=8 * np.finfo(real).eps)


@pytest.mark.parametrize(
    "features, width",
    [
        ("", 16),
        ("+neon", 16),
        ("+avx,+avx2,-avx512f,+fma", 32),
        ("+avx,+avx2,+avx512f,-avx512fp16,-fma4", 64),
        ("+avx512f,-avx2", 32),
        ("-avx,-avx2,-avx512f,+avxvnni", 16),
    ],
)
def test_the_width_of_a_vector_follows_the_features(features, width):
    assert vector_bytes(features) == width
