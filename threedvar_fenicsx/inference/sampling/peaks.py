"""The search for modes that tempering loses.

At a low power a mode counts by its width and hardly by its height, so a narrow one may be left
without points however much mass it has. It still shows as a local maximum among the first points.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import EPS, Array, Indices, Mask
from .mixture import Mixture
from .weights import Target

_MOST_CLIMBS = 32  # from the highest local maxima
_MOST_STEPS = 40  # of which each about halves the width
_DRAWS, _KEPT = 8, 4  # per step, for each of the dimension + 1; and one in so many is kept
_LEVEL = 0.2  # per dimension, from the median draw to the best: less than a mode's own width gives
_ON_THE_WAY = np.array([0.0, 0.01, 0.1, 0.25, 0.5, 0.75])  # closer near the climber's own hill
_MEMORY = 0.2  # the last covariance's share in the next, which keeps it from collapsing
_NEGLIGIBLE = 10.0  # below the known mass, in the logarithm; generous, as a peak's is a rough guess
_FEW = 2  # known points for each of the dimension + 1, which a Gaussian may hold by luck


class Climbers(NamedTuple):
    """Gaussians on their way up, by their means and the Cholesky factors of their covariances."""

    means: Array
    factors: Array

    @classmethod
    def at(cls, points: Array, starts: Indices) -> "Climbers":
        """At some of the points, each as wide as the gap to its neighbours."""
        dimension, distances = points.shape[1], _neighbours(points, points[starts])[0]
        widths = np.maximum(distances[:, -1, None, None], EPS) / (2 * math.sqrt(dimension))
        return cls(points[starts], widths * np.eye(dimension))

    @classmethod
    def at_summits(cls, points: Array, logs: Array) -> "Climbers":
        """At the points that are higher than all their neighbours."""
        summits = np.flatnonzero(logs > logs[_neighbours(points, points)[1][:, 1:]].max(axis=1))
        return cls.at(points, summits[np.argsort(-logs[summits])[:_MOST_CLIMBS]])

    def take(self, rows: Mask) -> "Climbers":
        return Climbers(self.means[rows], self.factors[rows])

    def hold(self, points: Array) -> Mask:
        """For each Gaussian, which of the points lie in its bulk."""
        whitened = np.linalg.solve(self.factors, points.T - self.means[:, :, None])
        return np.asarray(np.sum(whitened**2, axis=1) < points.shape[1] + 2)


def missed_peaks(
    target: Target, climbers: Climbers, known: Array, mass: float, rng: np.random.Generator
) -> Mixture | None:
    """The Gaussians on the way up to each new mode that matters. They serve its flanks too.

    Args:
        target: The density.
        climbers: Where to start.
        known: Samples of the modes that need not be found again, if any.
        mass: The logarithm of the integral, as far as it is known.
        rng: For the draws.
    """
    dimension, active = known.shape[1], np.arange(len(climbers.means))
    masses, ways = np.full(len(active), -np.inf), list[tuple[int, Array, Array]]()
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        means, factors = climbers
        ways += zip(active, means, factors, strict=True)
        steps = rng.standard_normal((len(means), _DRAWS * (dimension + 1), dimension)) @ factors.mT
        points = _reflected(means[:, None] + steps)
        logs = _at_rows(target, points)
        top, middle = logs.max(axis=1), np.sort(logs, axis=1)[:, logs.shape[1] // 2]
        has_arrived = top <= middle + _LEVEL * dimension
        volumes = np.log(factors.diagonal(axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
        climbers = _climbed(means, factors, points, logs)
        is_new, holds = ~_lead_to(target, climbers, known), climbers.hold(climbers.means)
        masses[active[has_arrived & is_new]] = (top + volumes)[has_arrived & is_new]
        has_met_a_better = (holds & holds.T & (top > top[:, None])).any(axis=1)
        goes_on = is_new & ~has_arrived & ~has_met_a_better
        active, climbers = active[goes_on], climbers.take(goes_on)
    least = masses.max(initial=mass) - _NEGLIGIBLE
    if not (kept := [(mean, factor) for index, mean, factor in ways if masses[index] > least]):
        return None
    return Mixture(np.ones(len(kept)), *map(np.array, zip(*kept, strict=True)))


def _lead_to(target: Target, climbers: Climbers, known: Array) -> Mask:
    """Which climbers are among the known points, or have a steady rise to the nearest of them."""
    means = climbers.means
    if not len(known):
        return np.zeros(len(means), dtype=bool)
    nearest = known[np.linalg.norm(known - means[:, None], axis=2).argmin(axis=1)]
    logs = _at_rows(target, means[:, None] + _ON_THE_WAY[:, None] * (nearest - means)[:, None])
    are_among = climbers.hold(known).sum(axis=1) > _FEW * (known.shape[1] + 1)
    return are_among | (logs[:, 1:] >= logs[:, :-1]).all(axis=1)


def _at_rows(target: Target, points: Array) -> Array:
    """The log density, for a row of points per climber."""
    return target(points.reshape(-1, points.shape[-1]))[:, 0].reshape(points.shape[:-1])


def _neighbours(points: Array, places: Array) -> tuple[Array, Indices]:
    """The distances and indices of enough points to surround each of the places."""
    from scipy.spatial import KDTree  # slow to import, and an online solve never needs it

    return KDTree(points).query(places, 2 * points.shape[1] + 3)


def _reflected(points: Array) -> Array:
    """Folded into the cube at its faces."""
    return np.clip(1 - np.abs(1 - points % 2), EPS, 1 - EPS)


def _climbed(means: Array, factors: Array, points: Array, logs: Array) -> Climbers:
    """Each Gaussian, moved to its best draws.

    Their spread is taken about the old mean, so that it grows along a slope and shrinks on a peak.
    """
    order = np.argsort(-logs, axis=1)[:, : logs.shape[1] // _KEPT]
    steps = np.take_along_axis(points, order[..., None], axis=1) - means[:, None]
    whitened = np.linalg.solve(factors, steps.mT)
    change = (1 - _MEMORY) * whitened @ whitened.mT / order.shape[1]
    change += _MEMORY * np.eye(means.shape[1])
    return Climbers(means + steps.mean(axis=1), factors @ np.linalg.cholesky(change))
