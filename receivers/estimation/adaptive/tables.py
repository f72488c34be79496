"""Finds the eigenvectors of every candidate covariance on every stream's pilots, once for a grid.

Along an axis, C is the shapes, anchored and then shifted, and n their modes. Streams with fewer
samples or modes than others are padded with zeros.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ...support.arrays import placed_like
from ...support.recent import Recent
from .models import Shapes
from .pilots import Lattice, step_of, thinned

LEAST = 1e-12  # eigenvalue; smaller ones are rounding
_KEPT = 96  # tables of each kind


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
    prior: Tensor  # [K, C], see `Shapes.prior`
    shapes: Shapes


class Modes(NamedTuple):
    """Holds one axis of the regression. Its support is the places that are observed."""

    places: Tensor  # [T or F]
    support: Tensor  # [K, T or F], true on it
    real: Tensor  # [K, n], 0 on the padding and else 1
    values: Tensor  # [K, C, n], each shape's eigenvalues on the support
    vectors: Tensor  # [K, C, n, T or F], its eigenvectors u there, and R u off it


class Axes(NamedTuple):
    """Holds both axes of the streams' samples [K, J, P] in a window; see `Lattice`."""

    in_time: Sampled
    in_band: Sampled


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
    correlation = shapes.correlations(lags)
    observed = np.searchsorted(targets, support)
    values, vectors = np.linalg.eigh(correlation[:, observed])
    extended = correlation @ vectors
    extended[:, observed] = vectors
    return _Eigen(np.maximum(values[:, ::-1], LEAST), extended.swapaxes(1, 2)[:, ::-1])


def _key(*arrays: np.ndarray) -> tuple[bytes, ...]:
    return tuple(x.tobytes() for x in arrays)


class ModelTables:
    """Makes them beside the complex `like`. Windows with the same places share theirs."""

    def __init__(self, in_time: Shapes, in_band: Shapes, like: Tensor) -> None:
        self.in_time = in_time
        self.in_band = in_band
        self._like = like.new_empty(0)
        self._decomposed: Recent[_Eigen] = Recent(_KEPT)
        self._sampled_axes: Recent[Sampled] = Recent(_KEPT)
        self._modes_of_axes: Recent[Modes] = Recent(_KEPT)

    def _of_each(
        self, shapes: Shapes, supports: Sequence[np.ndarray], targets: np.ndarray | None
    ) -> list[_Eigen]:
        """Decompose the shapes for each stream, on the `targets` or else on its own support."""

        def of_one(support: np.ndarray) -> _Eigen:
            places = support if targets is None else targets
            key = id(shapes), _key(1.0 * support, 1.0 * places)
            return self._decomposed.get(key, partial(_eigen, shapes, support, places))

        return list(map(of_one, supports))

    def tensor(self, values: ArrayLike) -> Tensor:
        return placed_like(np.asarray(values), self._like)

    def stacked(self, arrays: Sequence[np.ndarray]) -> Tensor:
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
        key = id(shapes), _key(*places)
        return self._sampled_axes.get(key, partial(self._new_sampled, shapes, places))

    def _new_sampled(self, shapes: Shapes, places: Sequence[np.ndarray]) -> Sampled:
        eigen = self._of_each(shapes, places, None)
        vectors = self.stacked([x.vectors for x in eigen])
        in_columns = vectors.permute(0, 3, 2, 1)
        anchored = len(shapes.anchored)
        return Sampled(
            places=self.stacked(places),
            real=self.stacked([np.ones(len(x)) for x in places]),
            step=self.tensor([step_of(x) for x in places]),
            neighbours=self.stacked([1.0 * (np.diff(x) == step_of(x)) for x in places]),
            values=self.stacked([x.values.T for x in eigen]),
            vectors=vectors,
            anchored=in_columns[..., :anchored].contiguous(),
            shifted=in_columns[..., anchored:].contiguous(),
            prior=self.tensor([shapes.prior(len(x), step_of(x)) for x in places]),
            shapes=shapes,
        )

    def axes(self, lattices: Sequence[Lattice]) -> Axes:
        return Axes(
            in_time=self._sampled(self.in_time, [x.symbols for x in lattices]),
            in_band=self._sampled(self.in_band, [x.subcarriers for x in lattices]),
        )

    def _modes(self, shapes: Shapes, places: np.ndarray, used: np.ndarray) -> Modes:
        """Find the modes along one axis. `used` [K, places] is true where a stream is observed."""
        key = id(shapes), _key(places, used)
        return self._modes_of_axes.get(key, partial(self._new_modes, shapes, places, used))

    def _new_modes(self, shapes: Shapes, places: np.ndarray, used: np.ndarray) -> Modes:
        supports = [thinned(places[own]) for own in used]
        eigen = self._of_each(shapes, supports, places)
        return Modes(
            places=self.tensor(1.0 * places),
            support=self.tensor([np.isin(places, support) for support in supports]),
            real=self.stacked([np.ones(len(support)) for support in supports]),
            values=self.stacked([x.values for x in eigen]),
            vectors=self.stacked([x.vectors for x in eigen]),
        )

    def support(self, used: np.ndarray, bins: np.ndarray) -> Support:
        """Describe the REs that a regression reads.

        `used` [K, T, F] is true where a stream is observed. `bins` [F] are the subcarriers.
        """
        anyone = used.any(0)
        return Support(
            places=None if anyone.all() else self.tensor(np.flatnonzero(anyone)),
            in_time=self._modes(self.in_time, np.arange(used.shape[1]), np.asarray(used.any(2))),
            in_band=self._modes(self.in_band, bins, np.asarray(used.any(1))),
        )
