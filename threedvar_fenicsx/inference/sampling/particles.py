"""Sequential Monte Carlo, for densities that no mixture of a few dozen Gaussians can imitate.

Particles are reweighted to a higher power, resampled, and spread out again by Metropolis steps.
It takes a hundred times the evaluations of importance sampling, but needs only a local fit.
"""

import math

import numpy as np

from ...core.arrays import TINY, Array, Indices
from .mixture import Mixture, is_inside
from .weights import Cloud, Target, effective_size, log_sum, next_power, normalised, resample

_KEPT = 0.5  # the share of the effective size that a rise of the power leaves
_ACCEPTANCE = 0.3  # that the length of the steps is tuned to
_SWEEPS, _LAST_SWEEPS = 12, 120  # over all particles: at each power, and at most at the last
_POINTS_PER_COMPONENT = 6  # for each of a component's dimension + 1
_MOST_COMPONENTS = 40
_MOST_POWERS = 100


class _Population:
    """Equally weighted particles, each with the point of the first cloud that it stems from."""

    def __init__(self, target: Target, cloud: Cloud, count: int, rng: np.random.Generator) -> None:
        self._target, self._rng, self._step = target, rng, 0.5
        self.points, self.records = cloud.points, cloud.records
        self._families: Indices = np.arange(len(cloud.points))
        self.select(cloud.log_weights, count)

    def select(self, log_weights: Array, count: int) -> None:
        chosen = resample(normalised(log_weights), count, self._rng.random())
        self.points, self.records = self.points[chosen], self.records[chosen]
        self._families = self._families[chosen]

    def spread(self, power: float) -> None:
        """Each half moves by a mixture fitted to the other, so that none has shaped its own."""
        count, dimension = self.points.shape
        components = count // 2 // (_POINTS_PER_COMPONENT * (dimension + 1))
        components = min(max(components, 1), _MOST_COMPONENTS)
        first, second = np.array_split(np.arange(count), 2)
        for moving, resting in ((first, second), (second, first)):
            others = self.points[resting]
            mixture = Mixture.fit(others, np.ones(len(others)), components, self._rng, False)
            mixture = mixture.with_tails()
            for _ in range(_SWEEPS):
                accepted = self._sweep(moving, mixture, power)
                self._step = min(self._step * math.exp(accepted - _ACCEPTANCE), 1.0)

    def _sweep(self, moving: Indices, mixture: Mixture, power: float) -> float:
        """One Metropolis step each, and the share that was accepted.

        A particle picks a component by its share of the density there, and takes a Crank–Nicolson
        step that would keep this Gaussian. The ratio is then that of target over mixture.
        """
        rng, points = self._rng, self.points[moving]
        parts = mixture.log_parts(points)
        components = np.argmax(parts + rng.gumbel(size=parts.shape), axis=0)
        steps = np.minimum(self._step * rng.lognormal(size=(len(points), 1)), 1.0)
        means = mixture.means[components]
        trials = means + np.sqrt(1 - steps**2) * (points - means)
        trials += steps * mixture.scatter(components, rng)
        if not (inside := is_inside(trials)).any():
            return 0.0
        trials, tried = trials[inside], moving[inside]
        records = self._target(trials)
        ratios = power * (records[:, 0] - self.records[tried, 0])
        ratios += log_sum(parts, axis=0)[inside] - mixture.log_density(trials)
        accepted = -rng.exponential(size=len(trials)) < ratios
        self.points[tried[accepted]] = trials[accepted]
        self.records[tried[accepted]] = records[accepted]
        return float(accepted.sum() / len(points))

    def effective(self) -> float:
        """For the worst coordinate, by the scatter between families (Chan and Lai, 2013)."""
        offsets = self.points - self.points.mean(axis=0)
        families = np.unique(self._families, return_inverse=True)[1]
        sizes = np.bincount(families)
        if len(sizes) == 1:
            return 1.0
        between = np.array([np.sum(np.bincount(families, x) ** 2) for x in offsets.T])
        between /= 1 - sizes.dot(sizes) / len(offsets) ** 2  # the mean was taken from these
        ratios = (offsets**2).sum(axis=0) / np.maximum(between, TINY)
        return float(len(offsets) * min(ratios.min(), 1.0))


def move_particles(target: Target, cloud: Cloud, count: int, rng: np.random.Generator) -> Cloud:
    """Take a cloud on to power 1, with so many particles."""
    population = _Population(target, cloud, count, rng)
    power, log_integral = cloud.power, cloud.log_integral
    population.spread(power)
    for _ in range(_MOST_POWERS):
        if power == 1:
            break
        higher = _higher_power(population.records[:, 0], power)
        log_weights = (higher - power) * population.records[:, 0]
        power, log_integral = higher, log_integral + float(log_sum(log_weights)) - math.log(count)
        population.select(log_weights, count)
        population.spread(power)
    for _ in range(_LAST_SWEEPS // _SWEEPS):
        if population.effective() >= count / 4:
            break
        population.spread(power)
    log_weights = np.full(count, log_integral - math.log(count))
    effective = population.effective() if power == 1 else 0.0
    return Cloud(population.points, population.records, log_weights, power, effective)


def _higher_power(logs: Array, power: float) -> float:
    return next_power(lambda new: effective_size((new - power) * logs), power, _KEPT * len(logs))
