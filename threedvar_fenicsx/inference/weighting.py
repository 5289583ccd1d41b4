"""From readings and their noise, as users give them, to data in the norm of the misfit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import ASYMMETRY, Array, Mask, first_dependent
from ..core.recent import Recent
from .metric import CompressedMetric, DenseMetric, DiagonalMetric, Metric, NormBound, SensorNorms

#: Up to this many sensors their Gram matrix is kept. It costs a solve for each, and L² numbers.
MOST_FOR_GRAM = 1000
_COMPRESSION_PAYS = 2  # from this many readings per compressed coordinate
_SINGULAR = 1e-7  # a sensor's least independent share of its own standard deviation


class Data(NamedTuple):
    """One set of readings, or several in which the same sensors have failed.

    Attributes:
        readings: With zero in place of a failed sensor's.
        whitened: The same in the metric's coordinates.
    """

    readings: Array
    whitened: Array
    metric: Metric

    @classmethod
    def of(cls, readings: Array, metric: Metric) -> "Data":
        return cls(readings, metric.whiten(readings), metric)

    @property
    def whole(self) -> "Data":
        """The data in coordinates that tell the sensors apart."""
        return (
            self if self.metric.whole is self.metric else Data.of(self.readings, self.metric.whole)
        )


class Weighting:
    """Makes the metric for the sensors that work and for their noise.

    Args:
        names: Of the sensors.
        norms: Their Gram matrix, or a bound on it.
        span: As for :class:`Metric`.
    """

    def __init__(self, names: Sequence[str], norms: SensorNorms, span: Array | None = None) -> None:
        self._names, self._norms, self._span = names, norms, span
        self._all = np.ones(len(names), dtype=bool)
        self._recent, self._plain = Recent[Metric](), Recent[Metric]()

    @property
    def plain(self) -> Metric:
        """The paper's metric with all sensors working; for very many, a weaker one."""
        return self._plain.get(None, self._make_plain)

    def data(self, readings: Array, noise: Array | None) -> Data:
        """The readings, in which NaN marks a failed sensor, with their metric."""
        if math.isfinite(np.vdot(readings, readings)):
            return Data.of(readings, self.metric(self._all, noise))
        if len(infinite := np.argwhere(np.isinf(readings))):
            raise ValueError(
                f"The reading of sensor {self._names[infinite[0, -1]]} is infinite. "
                "Mark a failed sensor with NaN."
            )
        working = ~np.isnan(readings if readings.ndim == 1 else readings[0])
        if not working.any():
            raise ValueError("Every reading of a set is NaN: at least one sensor must work.")
        return Data.of(np.where(working, readings, 0.0), self.metric(working, noise))

    def metric(self, working: Mask, noise: Array | None) -> Metric:
        """For one standard deviation, one per sensor, a covariance matrix, or None."""
        if noise is None and isinstance(self._norms, NormBound):
            raise ValueError(
                f"The paper's norm of the misfit is not kept for {len(working)} sensors, as it "
                "takes a matrix of that order. Give noise: any one number weighs all alike."
            )
        if noise is None and working is self._all:
            return self.plain
        key = working.tobytes(), None if noise is None else (noise.shape, noise.tobytes())
        return self._recent.get(key, lambda: self._make(working, noise))

    def _make_plain(self) -> Metric:
        if isinstance(self._norms, NormBound):
            return DiagonalMetric(self._norms, self._all, self._norms.scales, self._span)
        return self._make(self._all, None)

    def _make(self, working: Mask, noise: Array | None) -> Metric:
        if noise is None:
            return DenseMetric(self._norms, working, None, self._span)
        noise = checked_noise(noise, self._names, working)
        kind = DenseMetric if noise.ndim == 2 else DiagonalMetric
        metric = kind(self._norms, working, noise, self._span)
        if self._span is not None and metric.count > _COMPRESSION_PAYS * (len(self._span) + 1):
            return CompressedMetric(metric)
        return metric


def checked_noise(values: Array, names: Sequence[str], working: Mask) -> Array:
    """A standard deviation per sensor, or a covariance matrix."""
    count = len(names)
    if values.shape in ((), (count,)):
        deviations = np.broadcast_to(values, count)
        if len(bad := np.flatnonzero(working & ~(np.isfinite(deviations) & (deviations > 0)))):
            raise ValueError(
                f"The noise of sensor {names[bad[0]]} is {deviations[bad[0]]:g}; a standard "
                "deviation must be positive and finite."
            )
        return deviations
    if values.shape != (count, count):
        raise ValueError(
            f"noise has shape {values.shape}. Give one standard deviation, {count} of them, or a "
            f"{count} × {count} covariance matrix."
        )
    used = values[working][:, working]
    scale = np.sqrt(np.abs(np.outer(used.diagonal(), used.diagonal())))
    symmetric = np.isfinite(used).all() and (np.abs(used - used.T) <= ASYMMETRY * scale).all()
    if not symmetric or first_dependent(used, _SINGULAR) is not None:
        raise ValueError("The noise covariance must be finite, symmetric and positive definite.")
    return values
