"""How far the fit is from the readings, in their own unit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Mask, Numbers
from ..core.sensor_layout import SensorLayout
from .metric import Metric

_FEWEST = 3  # readings whose spread says something
_ROUND_OFF = 1e-6  # of the readings' size; so near, equal readings are fitted well enough
_WITHIN_NOISE = 2.0  # standard deviations, in the root mean square

WORSE_THAN_MEAN = (
    "the fit is worse than the readings' own mean. Give the noise and a larger lam, or "
    "lam='evidence'; if that does not help, check the model and the sensors' order and units"
)


class Residual[T: Numbers, Flag](NamedTuple):
    """Measured less fitted readings, over the working sensors that share a unit.

    Attributes:
        rms: Its root mean square.
        spread: The standard deviation of those readings about their own mean.
        is_worse_than_mean: Whether it exceeds that spread, and any noise that was given.
    """

    rms: T
    spread: T
    unit: str
    is_worse_than_mean: Flag

    def __str__(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        return f"{self.rms:.3g}{unit} rms (the readings spread by {self.spread:.3g}{unit})"


def residuals(
    sensors: SensorLayout, metric: Metric, measured: Array, fitted: Array
) -> Iterator[Residual[Array, Mask]]:
    """One for each unit, with an entry for each row of readings."""
    units = np.array(sensors.units)
    for unit in dict.fromkeys(sensors.units):
        if (used := metric.working & (units == unit)).any():
            noise = metric.whole.deviations[used] if metric.has_noise else None
            yield _residual(measured[:, used], fitted[:, used], noise, unit)


def _residual(
    measured: Array, fitted: Array, noise: Array | None, unit: str
) -> Residual[Array, Mask]:
    errors, count = measured - fitted, measured.shape[1]

    def spread(weights: Array) -> Array:
        mean = np.average(measured, axis=1, weights=weights**2, keepdims=True)
        return _rms(weights * (measured - mean)) * (count / max(count - 1, 1)) ** 0.5

    # A noisy sensor that the fit rightly ignores must not count against it.
    weights = np.ones(count) if noise is None else 1 / noise
    least = _ROUND_OFF * _rms(measured) if noise is None else _WITHIN_NOISE
    is_worse = _rms(weights * errors) > np.maximum(spread(weights), least)
    return Residual(_rms(errors), spread(np.ones(count)), unit, is_worse & (count >= _FEWEST))


def _rms(rows: Array) -> Array:
    return np.linalg.norm(rows, axis=1) / rows.shape[1] ** 0.5
