"""Finds the eigenvectors of every candidate covariance on every stream's pilots, once for a grid.

Along an axis, C is the shapes, anchored and then shifted, and n their modes. Streams with fewer
samples or modes than others are padded with zeros.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...support.arrays import placed_like
from .models import Shapes
from .pilots import Lattice, thinned

_LEAST = 1e-12  # eigenvalue; smaller ones are rounding


class Sampled(NamedTuple):
    """Holds one axis of the streams' samples, of which each has P."""

    places: Tensor  # [K, P]
    real: Tensor  # [K, P], 0 on the padding and else 1
    step: Tensor  # [K], the commonest distance of neighbours
    neighbours: Tensor  # [K, P - 1], 1 where the next sample is that far away
    values: Tensor  # [K, P, C], each shape's eigenvalues
    vectors: Tensor  # [K, C, P, P], and its eigenvectors as rows
    anchored: Tensor  # [K, P, P, shapes], those of the anchored shapes as columns, for products
    shifted: Tensor  # likewise
    barred: Tensor  # [K, C], true for a shape that these samples cannot resolve
    shapes: Shapes


class Modes(NamedTuple):
    """Holds one axis of the regression. Its support is the places that are observed."""

    places: Tensor  # [T or F]
    support: Tensor  # [K, T or F], true on it
    real: Tensor  # [K, n], 0 on the padding and else 1
    values: Tensor  # [K, C, n], each shape's eigenvalues on the support
    vectors: Tensor  # [K, C, n, T or F], its eigenvectors u there, and R u off it


class Sampler(NamedTuple):
    """Gives the streams' samples [K, J, P] of a window; see `Lattice`."""

    places: Tensor
    weights: Tensor
    in_time: Sampled
    in_band: Sampled

    def samples(self, y: Tensor) -> Tensor:
        """Take the samples [..., K, J, P, M] from y [..., M, T * F]."""
        return (y.detach().mT[..., self.places, :] * self.weights[..., None]).sum(-2)


class Support(NamedTuple):
    """Holds the REs that a regression reads."""

    places: Tensor | None  # in the flattened window; None for all
    in_time: Modes
    in_band: Modes

    def read(self, x: Tensor) -> Tensor:
        """Pick these REs out of [..., T * F]."""
        return x if self.places is None else columns(x, self.places)


def columns(x: Tensor, places: Tensor) -> Tensor:
    """Return `x[..., places]`, faster than indexing does on a CPU."""
    return x.gather(-1, places.expand(*x.shape[:-1], -1))


class _Eigen(NamedTuple):
    values: np.ndarray  # [C, n], falling
    vectors: np.ndarray  # [C, n, targets]


def _eigen(shapes: Shapes, support: np.ndarray, targets: np.ndarray) -> _Eigen:
    lags = targets[:, None] - support
    correlation = np.concatenate([shapes.anchored(lags), shapes.shifted(lags)]) + 0j
    observed = np.searchsorted(targets, support)
    values, vectors = np.linalg.eigh(correlation[:, observed])
    extended = correlation @ vectors
    extended[:, observed] = vectors
    return _Eigen(np.maximum(values[:, ::-1], _LEAST), extended.swapaxes(1, 2)[:, ::-1])


def _step(places: np.ndarray) -> np.ndarray:
    """Return the distance of neighbours that spans the most."""
    gaps, counts = np.unique(np.diff(places), return_counts=True)
    return np.array(gaps[(gaps * counts).argmax()] if len(gaps) else 1.0)


def _key(*arrays: np.ndarray) -> tuple[bytes, ...]:
    return tuple(x.tobytes() for x in arrays)


def _of_each(
    shapes: Shapes, supports: Sequence[np.ndarray], targets: np.ndarray | None
) -> list[_Eigen]:
    """Decompose the shapes for each stream, on the `targets` or else on its own support."""
    distinct = {support.tobytes(): support for support in supports}
    found = {
        key: _eigen(shapes, support, support if targets is None else targets)
        for key, support in distinct.items()
    }
    return [found[support.tobytes()] for support in supports]


class ModelTables:
    """Makes them beside the complex `like`. Windows with the same places share theirs."""

    def __init__(self, in_time: Shapes, in_band: Shapes, like: Tensor) -> None:
        self._in_time = in_time
        self._in_band = in_band
        self._like = like.new_empty(0)
        self._sampled_axes: dict[Hashable, Sampled] = {}
        self._supports: dict[Hashable, Support] = {}

    def tensor(self, values: ArrayLike) -> Tensor:
        return placed_like(np.asarray(values), self._like)

    def _stacked(self, arrays: Sequence[np.ndarray]) -> Tensor:
        """Stack them, padded to one shape. If they are all one array, it is held once."""
        count = len(arrays)
        if all(x is arrays[0] for x in arrays):
            arrays = arrays[:1]
        shape = np.max([x.shape for x in arrays], 0).astype(int)
        padded = np.zeros((len(arrays), *shape), np.result_type(*arrays))
        for stream, x in enumerate(arrays):
            padded[stream : stream + 1][(slice(None), *map(slice, x.shape))] = x
        return self.tensor(padded).expand(count, *shape)

    def _sampled(self, shapes: Shapes, places: Sequence[np.ndarray]) -> Sampled:
        places = [x - x[0] for x in places]
        key = shapes, _key(*places)
        if key not in self._sampled_axes:
            eigen = _of_each(shapes, places, None)
            vectors = self._stacked([x.vectors for x in eigen])
            in_columns = vectors.permute(0, 3, 2, 1)
            anchored = len(shapes.anchored(np.zeros(1)))
            self._sampled_axes[key] = Sampled(
                places=self._stacked(places),
                real=self._stacked([np.ones(len(x)) for x in places]),
                step=self._stacked([_step(x) for x in places]),
                neighbours=self._stacked([1.0 * (np.diff(x) == _step(x)) for x in places]),
                values=self._stacked([x.values.T for x in eigen]),
                vectors=vectors,
                anchored=in_columns[..., :anchored].contiguous(),
                shifted=in_columns[..., anchored:].contiguous(),
                barred=self.tensor([_step(x) * np.array(shapes.aliasing) > 1 for x in places]),
                shapes=shapes,
            )
        return self._sampled_axes[key]

    def sampler(self, lattices: Sequence[Lattice]) -> Sampler:
        return Sampler(
            places=self._stacked([x.places for x in lattices]),
            weights=self._stacked([x.weights for x in lattices]),
            in_time=self._sampled(self._in_time, [x.symbols for x in lattices]),
            in_band=self._sampled(self._in_band, [x.subcarriers for x in lattices]),
        )

    def _modes(self, shapes: Shapes, places: np.ndarray, used: np.ndarray) -> Modes:
        """Find the modes along one axis. `used` [K, places] is true where a stream is observed."""
        supports = [thinned(places[own]) for own in used]
        eigen = _of_each(shapes, supports, places)
        return Modes(
            places=self.tensor(1.0 * places),
            support=self.tensor([np.isin(places, support) for support in supports]),
            real=self._stacked([np.ones(len(support)) for support in supports]),
            values=self._stacked([x.values for x in eigen]),
            vectors=self._stacked([x.vectors for x in eigen]),
        )

    def support(self, used: np.ndarray, bins: np.ndarray) -> Support:
        """Describe the REs that a regression reads.

        `used` [K, T, F] is true where a stream is observed. `bins` [F] are the subcarriers.
        """
        key = _key(used, bins)
        if key not in self._supports:
            anyone = used.any(0)
            self._supports[key] = Support(
                places=None if anyone.all() else self.tensor(np.flatnonzero(anyone)),
                in_time=self._modes(
                    self._in_time, np.arange(used.shape[1]), np.asarray(used.any(2))
                ),
                in_band=self._modes(self._in_band, bins, np.asarray(used.any(1))),
            )
        return self._supports[key]
