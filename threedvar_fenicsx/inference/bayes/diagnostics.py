"""Checks of the model against the readings: each sensor left out, and the residuals' pattern."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from ...core.arrays import TINY, Array, Indices
from ...core.sensor_layout import first_few
from ...core.text import describe
from ..sampling.weights import log_sum
from .drawing import Weighted, draw_posterior
from .evidence import Evidence, Normal
from .marginals import joined
from .plan import Plan

_FALSE_ALARM = 0.01  # the chance that a check speaks up although the model is right
_INTERVAL = 1.959964  # standard deviations that hold 95%
_LEAST_EFFICIENCY = 0.1  # of the reweighted draws; below, a sensor's prediction is sampled anew
_MOST_RESAMPLED, _RESAMPLED_AIM = 4, 200  # such sensors, and the effective samples for each
_RESIDUAL_DRAWS = 32
_NEIGHBOURS = 2  # of each sensor: along a line, one on either side


class LeaveOneOut(NamedTuple):
    """Each sensor, as the other sensors predict it. A failed one is predicted from all.

    Attributes:
        mean: The predictions.
        std: Their standard deviations, noise included.
        errors: The readings less the predictions; NaN for a failed sensor.
        scores: How far out each reading lies, as the normal variable with the same tail.
        outliers: The sensors that stand out, the worst first. If the model is right, there is one
            in about 1% of all cases.
    """

    mean: Array
    std: Array
    errors: Array
    scores: Array
    outliers: list[str]

    @property
    def rmse(self) -> float:
        """The root mean square of the errors."""
        return float(np.sqrt(np.nanmean(self.errors**2)))

    @property
    def inside(self) -> int:
        """How many readings lie inside their 95% intervals."""
        return int(np.count_nonzero(np.abs(self.scores) <= _INTERVAL))

    def summary(self) -> dict[str, str]:
        count = np.count_nonzero(~np.isnan(self.errors))
        return {
            "left out": f"rms error {self.rmse:.3g}; {self.inside} of {count} readings inside "
            "their 95% intervals",
            "STANDS OUT": first_few(self.outliers),
        }

    def __repr__(self) -> str:
        return describe("LeaveOneOut", self.summary())


def leave_one_out(evidence: Evidence, plan: Plan, weights: Array, given: Normal) -> LeaveOneOut:
    """From each reading's distribution, given the others, at draws from the whole posterior.

    Dividing by that density takes the reading out of the posterior of μ, λ and the noise too. Where
    it has moved them too far for that, they are sampled anew.
    """
    readings = evidence.readings.ravel()
    given = Normal(*(table.reshape(len(weights), -1) for table in given))
    shares, efficiency = _reweighted(weights, given, readings)
    mean, std, scores = _predicted(shares, given, readings)
    for index in np.argsort(efficiency)[:_MOST_RESAMPLED]:
        if efficiency[index] < _LEAST_EFFICIENCY and (others := evidence.without(int(index))):
            cloud = draw_posterior(others, plan._replace(aim=_RESAMPLED_AIM)).cloud
            draws, anew = cloud.thinned(min(2 * _RESAMPLED_AIM, evidence.most_draws("left_out")))
            blocks = (block for (block,) in evidence.conditionals(draws, ["left_out"]))
            own = joined(Normal(*(x.reshape(len(x), -1)[:, [index]] for x in b)) for b in blocks)
            found = _predicted(anew[:, None], own, readings[[index]])
            mean[index], std[index], scores[index] = np.ravel(found)
    sizes, names = np.nan_to_num(np.abs(scores)), evidence.system.sensors.names
    limit = -ndtri(_FALSE_ALARM / 2 / np.count_nonzero(~np.isnan(readings)))
    worst = np.argsort(-sizes)[: np.count_nonzero(sizes > limit)]
    outliers = list(dict.fromkeys(names[index % len(names)] for index in worst))
    arrays = (x.reshape(evidence.readings.shape) for x in (mean, std, readings - mean, scores))
    return LeaveOneOut(*arrays, outliers)  # type: ignore[call-arg, arg-type]


def _reweighted(weights: Array, given: Normal, readings: Array) -> tuple[Array, Array]:
    """For each reading, the draws' weights without it, and the share that is still effective."""
    logs = np.nan_to_num((readings - given.mean) ** 2 / given.variance + np.log(given.variance)) / 2
    logs += np.log(weights)[:, None]
    shares = np.exp(logs - log_sum(logs, axis=0))
    return shares, 1 / ((1 / weights) @ shares**2)


def _predicted(shares: Array, given: Normal, readings: Array) -> tuple[Array, Array, Array]:
    mean = np.sum(shares * given.mean, axis=0)
    std = np.sqrt(np.sum(shares * (given.variance + (given.mean - mean) ** 2), axis=0))
    sign = np.where(readings < mean, -1.0, 1.0)
    tail = np.sum(shares * ndtr(sign * (given.mean - readings) / np.sqrt(given.variance)), axis=0)
    return mean, std, np.where(tail < TINY, (readings - mean) / std, -sign * ndtri(tail))


class ResidualTest(NamedTuple):
    """Whether what the model leaves of the readings looks like the noise that was assumed.

    The residuals of a draw from the posterior are exactly such noise, if the model is right. The
    figures are means over some draws, so the tests err on the side of silence.

    Attributes:
        size: The residuals' root mean square, in standard deviations of the noise.
        correlation: Between neighbours in space and, in a series, in time; NaN if there are none.
        too_large: Whether the size has a chance below 1%.
        correlated: Whether the correlation has.
    """

    size: float
    correlation: float
    too_large: bool
    correlated: bool

    def summary(self) -> dict[str, str]:
        large = f"the residuals are {self.size:.3g} times the noise. Leave noise unknown"
        alike = (
            f"neighbours' residuals are alike ({self.correlation:.2f}): the model lacks something, "
            "and the intervals are too narrow"
        )
        return {
            "NOISE TOO LOW": large if self.too_large else "",
            "CORRELATED": alike if self.correlated else "",
        }


def residual_test(evidence: Evidence, cloud: Weighted, rng: np.random.Generator) -> ResidualTest:
    """Test the residuals of a few draws."""
    positions = evidence.system.sensors.positions
    (residuals,) = evidence.samples(cloud.equal(_RESIDUAL_DRAWS, rng), ["residuals"], rng)
    residuals = residuals.reshape(_RESIDUAL_DRAWS, -1, len(positions))
    known = ~np.isnan(residuals[0])
    square = max(float(np.nanmean(residuals**2)), TINY)
    too_large = bool(chdtrc(known.sum(), square * known.sum()) < _FALSE_ALARM)
    first, second = _neighbours(positions, np.flatnonzero(known.any(axis=0)))
    products = [(residuals[..., first] * residuals[..., second]).reshape(_RESIDUAL_DRAWS, -1)]
    if len(known) > 1:  # in a series, a sensor's next reading is a neighbour too
        own = (residuals[:, rows, sensor] for sensor, rows in enumerate(known.T))
        products += [x[:, 1:] * x[:, :-1] for x in own]
    means = np.hstack(products).mean(axis=0)
    if not (pairs := np.count_nonzero(~np.isnan(means))):
        return ResidualTest(math.sqrt(square), math.nan, too_large, False)
    correlation = float(np.nanmean(means)) / square
    correlated = bool(correlation * math.sqrt(pairs) > -ndtri(_FALSE_ALARM))
    return ResidualTest(math.sqrt(square), correlation, too_large, correlated)


def _neighbours(positions: Array, working: Indices) -> Indices:
    """Two rows: each pair of which one is among the nearest to the other, once."""
    from scipy.spatial import KDTree  # slow to import, and an online solve never needs it

    placed = working[np.isfinite(positions[working]).all(axis=1)]
    if len(placed) <= _NEIGHBOURS:
        return np.empty((2, 0), dtype=int)
    nearest = KDTree(positions[placed]).query(positions[placed], _NEIGHBOURS + 1)[1]
    pairs = np.sort([np.repeat(placed, _NEIGHBOURS + 1), placed[nearest].ravel()], axis=0)
    return np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)
