"""Means, spreads and quantiles: of weighted values, and of weighted normal distributions."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ...core.arrays import EPS, TINY, Array
from .evidence import Normal

#: ``"mean"``, ``"std"``, or the probability of a quantile.
type Measure = str | float

# Passes over the components, and the intervals into which each cuts the bracket of a quantile.
_CHEAP_SEARCH, _DEAR_SEARCH = (14, 2), (2, 16)


def of_values(values: Array, weights: Array, measure: Measure) -> Array:
    """For each column. One that never changes keeps its value exactly."""
    offsets = values - values[0]
    if measure == "mean":
        return values[0] + weights @ offsets
    if measure == "std":
        return np.sqrt(weights @ (offsets - weights @ offsets) ** 2)
    quantiles = []
    for column in values.T:
        order = np.argsort(column)
        below = np.cumsum(weights[order]) - weights[order] / 2
        quantiles.append(np.interp(float(measure), below, column[order]))
    return np.array(quantiles)


def joined(blocks: Iterable[Normal]) -> Normal:
    """Blocks of draws as one."""
    return Normal(*map(np.concatenate, zip(*blocks, strict=True)))


class Marginals:
    """For each entry of a part, the mixture of its normal distributions over the draws.

    Args:
        weights: Of the draws.
        blocks: The components; or for a large part, a function that gives a few at a time.
    """

    def __init__(self, weights: Array, blocks: Normal | Callable[[], Iterator[Normal]]) -> None:
        self._weights = weights
        self._blocks: Normal | Callable[[], Iterator[Normal]] | None = blocks
        origin = shift = square = np.zeros(())
        for shares, (means, variances) in self._components():
            origin = origin if origin.ndim else means[0].copy()  # spares the squares' digits
            shift = shift + np.tensordot(shares, means - origin, 1)
            square = square + np.tensordot(shares, (means - origin) ** 2 + variances, 1)
        self.mean, self.std = origin + shift, np.sqrt(np.maximum(square - shift**2, 0))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) if isinstance(self._blocks, Normal) else vars(self) | {"_blocks": None}

    def of(self, measure: Measure) -> Array:
        if isinstance(measure, str):
            return (self.mean if measure == "mean" else self.std).copy()
        return self._quantile(measure)

    def _components(self) -> Iterator[tuple[Array, Normal]]:
        if self._blocks is None:
            raise ValueError("The quantiles of so large a part do not survive pickling.")
        start = 0
        for block in [self._blocks] if isinstance(self._blocks, Normal) else self._blocks():
            yield self._weights[start : (start := start + len(block.mean))], block

    def _below(self, nodes: Array) -> Array:
        """The distribution function, at rows of values."""
        chances = np.zeros(nodes.shape)
        for shares, (means, variances) in self._components():
            spreads = np.maximum(np.sqrt(variances), EPS * self.std + math.sqrt(TINY))
            for chance, node in zip(chances, nodes, strict=True):
                chance += np.tensordot(shares, ndtr((node - means) / spreads), 1)
        return chances

    def _quantile(self, q: float) -> Array:
        """Cantelli's bracket is narrowed, and then interpolated as for a normal distribution.

        The number of passes is fixed, since each may need all ranks.
        """
        passes, pieces = _CHEAP_SEARCH if isinstance(self._blocks, Normal) else _DEAR_SEARCH
        odds = math.sqrt(q / (1 - q))
        ends = np.array([self.mean - self.std / odds, self.mean + self.std * odds])
        for _ in range(passes):
            nodes = np.linspace(ends[0], ends[1], pieces + 1)
            chances = self._below(nodes)
            first = (chances[1:-1] < q).sum(axis=0)
            pair = np.array([first, first + 1])
            ends, chances = (np.take_along_axis(x, pair, 0) for x in (nodes, chances))
        low, high = ndtri(np.clip(chances, EPS, 1 - EPS))
        share = np.clip((ndtri(q) - low) / np.maximum(high - low, EPS), 0, 1)
        return ends[0] + share * (ends[1] - ends[0])
