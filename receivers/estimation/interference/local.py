"""Follows the covariance of the interference over the subcarriers of a window.

Over a window an interferer fills several directions, but on a few subcarriers only one. So the
window's d directions are found first, and then a covariance within them for each tile.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..adaptive.choice import squared
from .constants import COST_OF_A_TILE, NEIGHBOURS, TILE
from .spikes import Covariance, Fitted, Scatter, covariance_of, fit_spikes

_LOWEST = 1e-3  # level of a tile, in units of the slot's noise


class LocalMatrix(NamedTuple):
    """Holds a matrix [M, M] for each tile: `inner` within the basis, and `outer` times I beside."""

    basis: Tensor  # [B, M, d], orthonormal columns
    inner: Tensor  # [B, tiles, d, d]
    outer: Tensor  # [B, tiles]

    def _beyond_outer(self) -> Tensor:
        """Return inner - outer I, so that the matrix is outer I + basis (that) basis'."""
        identity = torch.eye(self.inner.shape[-1], device=self.inner.device)
        return self.inner - self.outer[..., None, None] * identity

    def times(self, x: Tensor) -> Tensor:
        """Multiply x [B, any, M, T, F] by each subcarrier's matrix."""
        width = x.shape[-1]
        basis = self.basis.to(x.dtype)[:, None]
        inner = on_subcarriers(self._beyond_outer().to(x.dtype), width)
        outer = on_subcarriers(self.outer.to(x.real.dtype), width)
        within = (basis.mH @ x.flatten(3)).unflatten(3, (-1, width))
        within = torch.einsum("bfij,bkjtf->bkitf", inner, within)
        return (basis @ within.flatten(3)).reshape(x.shape).addcmul_(x, outer[:, None, None, None])

    def along(self, vectors: Tensor) -> Tensor:
        """Return u' A u [B, tiles, N] for each tile's matrix A and unit vectors u [B, M, N]."""
        within = (self.basis.mH @ vectors)[:, None]
        return self.outer[..., None] + (within.conj() * (self._beyond_outer() @ within)).sum(2).real

    def summed(self, weights: Tensor) -> Tensor:
        """Return the sum [B, M, M] of the subcarriers' matrices times their weights [B, F]."""
        weights = in_tiles(weights, self.outer.shape[1]).sum(-1)
        inner = (self._beyond_outer() * weights[..., None, None]).sum(1)
        total = self.basis @ inner @ self.basis.mH
        total.diagonal(0, 1, 2).add_((self.outer * weights).sum(1, keepdim=True))
        return total

    @property
    def mean_diagonal(self) -> Tensor:
        """Return each tile's trace over the number of antennas, as [B, tiles]."""
        trace = self._beyond_outer().diagonal(0, 2, 3).real.sum(-1)
        return self.outer + trace / self.basis.shape[1]


def on_subcarriers(x: Tensor, width: int) -> Tensor:
    """Turn [B, tiles, ...] into [B, F, ...]."""
    return x.repeat_interleave(TILE, 1)[:, :width]


def in_tiles(x: Tensor, tiles: int) -> Tensor:
    """Turn [..., F] into [..., tiles, TILE], filled up with zeros."""
    return pad(x, (0, tiles * TILE - x.shape[-1])).unflatten(-1, (tiles, TILE))


class LocalCovariance(NamedTuple):
    """Holds the covariance R(f) of noise and interference in each tile."""

    window: Tensor  # [B, M, M], the window's eigenvectors, of which the first d are the basis
    vectors: Tensor  # [B, tiles, d, d], a tile's eigenvectors within the basis
    variances: Tensor  # [B, tiles, d]
    level: Tensor  # [B, tiles], the variance beside the basis

    def _matrix(self, inner: Tensor, outer: Tensor) -> LocalMatrix:
        """Return the matrix with these eigenvalues in the place of `variances` and `level`."""
        inner = (self.vectors * inner[:, :, None]) @ self.vectors.mH
        return LocalMatrix(self.window[..., : inner.shape[-1]], inner, outer)

    def power(self, exponent: float) -> LocalMatrix:
        """Return R(f) to this power."""
        return self._matrix(self.variances**exponent, self.level**exponent)

    def interference(self) -> LocalMatrix:
        """Return what R(f) has above the slot's noise, whose variance is 1."""
        return self._matrix((self.variances - 1).clamp(min=0), (self.level - 1).clamp(min=0))

    def harmonic_mean(self) -> Covariance:
        """Return R0, the inverse of the mean of R(f)^-1.

        It is the noise of a channel that is fitted to all tiles, each with its own weight.
        """
        inverse = self.power(-1)
        values, vectors = torch.linalg.eigh(inverse.inner.mean(1))
        size = values.shape[1]
        beside = inverse.outer.mean(1, keepdim=True).expand(-1, self.window.shape[1] - size)
        return Covariance(
            vectors=torch.cat([inverse.basis @ vectors, self.window[..., size:]], -1),
            variances=1 / torch.cat([values, beside], -1),
        )

    def weights(self) -> LocalMatrix:
        """Return 2 R0 (R0 + R(f))^-1, which weights a residual for a fit whose noise is R0.

        R0 R(f)^-1 would give generalised least squares, but overshoots where R(f) is small.
        """
        covariance = self.power(1)
        inverse = self.power(-1)
        inner = covariance.inner @ inverse.inner.mean(1, keepdim=True)
        inner.diagonal(0, 2, 3).add_(1)
        outer = 1 + covariance.outer * inverse.outer.mean(1, keepdim=True)
        return LocalMatrix(covariance.basis, 2 * torch.linalg.inv_ex(inner).inverse, 2 / outer)


class _Sums(NamedTuple):
    """Holds sums over the REs of each tile."""

    scatter: Tensor  # [B, tiles, d, d]
    energy: Tensor  # [B, tiles], on all antennas
    num_samples: Tensor  # [B, tiles]


def _in_pairs(x: Tensor) -> Tensor:
    """Add the tiles [B, tiles, ...] in pairs. An odd one at the end stays alone."""
    if x.shape[1] % 2:
        x = torch.cat([x, torch.zeros_like(x[:, :1])], 1)
    return x[:, 0::2] + x[:, 1::2]


class _Partition(NamedTuple):
    """Holds the best tiles up to some width."""

    cost: Tensor  # [B, tiles of that width]
    vectors: Tensor  # these three are those of `LocalCovariance`, for the narrowest tiles
    variances: Tensor
    level: Tensor


def _as_one_tile(sums: _Sums, directions: Tensor, antennas: int) -> _Partition:
    """Fit a covariance to each tile."""
    values, vectors = torch.linalg.eigh(sums.scatter)
    spikes = fit_spikes(
        Scatter(values.flip(-1), sums.energy, sums.num_samples, directions, antennas)
    )

    # A tile with hardly a sample is no choice of its own.
    cost = (spikes.cost + COST_OF_A_TILE).masked_fill(sums.num_samples < 1, torch.inf)
    level = spikes.level.where(sums.num_samples >= 1, 1.0).clamp(min=_LOWEST)
    variances = spikes.variances.where(sums.num_samples[..., None] >= 1, 1.0).clamp(min=_LOWEST)
    return _Partition(cost, vectors.flip(-1), variances, level)


def _better(split: _Partition, joined: _Partition, span: int) -> _Partition:
    """Join each two tiles, to `span` of the narrowest, unless they cost less apart."""
    apart = _in_pairs(split.cost)
    joins = joined.cost <= apart
    owner = torch.arange(split.level.shape[1], device=apart.device) // span
    chosen = joins[:, owner]
    return _Partition(
        cost=joined.cost.minimum(apart),
        vectors=joined.vectors[:, owner].where(chosen[..., None, None], split.vectors),
        variances=joined.variances[:, owner].where(chosen[..., None], split.variances),
        level=joined.level[:, owner].where(chosen, split.level),
    )


def _with_neighbours(found: LocalCovariance, share: Tensor) -> LocalCovariance:
    """Mix a `share` [B] of its two neighbours' covariances into each tile's.

    An interferer's direction turns from one subcarrier to the next, which few samples do not show.
    """

    def mixed(x: Tensor) -> Tensor:
        padded = torch.cat([x[:, :1], x, x[:, -1:]], 1)
        neighbours = (padded[:, :-2] + padded[:, 2:]) / 2
        return x + share.reshape(-1, *[1] * (x.ndim - 1)) * (neighbours - x)

    matrix = found.power(1)
    variances, vectors = torch.linalg.eigh(mixed(matrix.inner))
    return LocalCovariance(found.window, vectors, variances.clamp(min=_LOWEST), mixed(matrix.outer))


def local_covariance(
    residual: Tensor, counts: Tensor, everyone: Fitted | None = None
) -> LocalCovariance:
    """Fit R(f) to a residual [B, M, T, F]. Each RE is worth `counts` [B, T, F] of a sample.

    For `everyone`, see `covariance_of`.
    """
    antennas, _, width = residual.shape[1:]
    residual = residual.to(torch.complex128)
    counts = counts.double()
    window, spikes = covariance_of(residual.flatten(2), counts.sum((1, 2)), everyone)

    # The window's spikes and one direction more. Those that only other windows need stay empty.
    directions = (spikes.rank[:, None] + 1).clamp(max=antennas)
    size = int(directions.max())
    used = torch.arange(size, device=residual.device) < directions
    within = (window.vectors[..., :size] * used[:, None]).mH @ residual.flatten(2)

    # The sums over the narrowest tiles
    tiles = -(-width // TILE)
    within = in_tiles(within.unflatten(2, (-1, width)), tiles).movedim(3, 1).flatten(3)
    sums = _Sums(
        scatter=within @ within.mH,
        energy=in_tiles(squared(residual).sum((1, 2)), tiles).sum(-1),
        num_samples=in_tiles(counts.sum(1), tiles).sum(-1),
    )

    # The partition with the least cost, by dynamic programming on a binary tree
    best = _as_one_tile(sums, directions, antennas)
    span = 1
    while span < tiles:
        span *= 2
        sums = _Sums(*map(_in_pairs, sums))
        best = _better(best, _as_one_tile(sums, directions, antennas), span)
    found = LocalCovariance(window.vectors, best.vectors, best.variances, best.level)
    return _with_neighbours(found, NEIGHBOURS / (NEIGHBOURS + counts.sum((1, 2)) / tiles))
