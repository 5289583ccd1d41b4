"""Weighted points, and the tempering that leads them from the prior to the posterior."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices

#: Gives a row per point of the cube: its log density, then whatever is to be kept with it.
type Target = Callable[[Array], Array]

_LEAST_POWER = 1e-30  # flattens any density that double precision can resolve
_BISECTIONS = 12  # find the logarithm of a power to 2%


class Cloud(NamedTuple):
    """Weighted points for the target's density to some power.

    Attributes:
        records: What the target gave for each point.
        log_weights: Their exponentials sum to the integral of that density.
        effective: The number of independent points that would be as informative.
    """

    points: Array
    records: Array
    log_weights: Array
    power: float
    effective: float

    @property
    def log_integral(self) -> float:
        return float(log_sum(self.log_weights))


def log_sum(logs: Array, axis: int = -1) -> Array:
    """log Σ exp. SciPy's takes ten times as long on small arrays."""
    top = logs.max(axis=axis, keepdims=True)
    top[~np.isfinite(top)] = 0.0
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    """Kish's (Σw)² / Σw²."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = normalised(log_weights)
    return float(1 / weights.dot(weights))


def resample(weights: Array, count: int, offset: float = 0.5) -> Indices:
    """Systematic resampling: each index about ``count`` times its share of the weight, in order."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges, (np.arange(count) + offset) * (edges[-1] / count), side="right")


def next_power(size_at: Callable[[float], float], power: float, needed: float) -> float:
    """The highest power, from this one up to 1, that leaves the needed effective size.

    So must those on the way. A high power hides the gaps between points, which a lower one shows.
    """
    low, high = max(power, _LEAST_POWER), min(2 * power, 1.0) if power else 1.0
    while size_at(high) >= needed:
        if high == 1:
            return 1.0
        low, high = high, min(2 * high, 1.0)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if size_at(middle) >= needed else (low, middle)
    return low
