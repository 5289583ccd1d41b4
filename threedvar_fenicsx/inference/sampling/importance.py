"""Adaptive importance sampling, which wastes no evaluation.

Each round fits a Gaussian mixture to the density at the highest power that the points so far can
resolve, and draws from it. Every point is weighted against all the mixtures together, as in
Cornuet, Marin, Mira and Robert (2012), so the early, wide ones guard tails and lesser modes.
"""

import math

import numpy as np

from ...core.arrays import Array
from ...core.parameters import unit_sobol
from .mixture import Mixture, is_inside
from .weights import Cloud, Target, effective_size, next_power, normalised, resample

_POINTS_PER_COMPONENT = 8  # effective ones, for each of a component's dimension + 1
_FIRST_COMPONENTS, _MOST_COMPONENTS = 4, 48
_GOOD, _HOPELESS = 0.3, 0.03  # effective points per evaluation: to refine below, to give up below
_PATIENCE = 3  # hopeless rounds in a row
_MOST_ROUNDS = 80
_FAIR_COST = 2.5  # evaluations per effective point up to which adapting biases the integral by < 2%
_RECENT, _RECENT_SHARE = 2, 0.9  # the last mixtures, and their share in a fresh start
_MOST_DRAWS = 50  # batches that may be drawn to fill one with points inside the cube


class _Pool:
    """All points so far, with the density of all that proposed them."""

    def __init__(self, target: Target, first: Array) -> None:
        self._target, self._log_first = target, math.log(len(first))
        self._proposals: list[tuple[Mixture, float]] = []
        self.points, self.records = first, target(first)
        self._log_proposed = np.full(len(first), self._log_first)

    def log_weights(self, power: float) -> Array:
        return power * self.records[:, 0] - self._log_proposed

    def size_at(self, power: float) -> float:
        return effective_size(self.log_weights(power))

    def cloud(self, power: float) -> Cloud:
        return Cloud(self.points, self.records, self.log_weights(power), power, self.size_at(power))

    def blend(self) -> Mixture:
        """All the mixtures as one, with most weight on the last."""
        mixtures = [mixture for mixture, _ in self._proposals]
        shares = np.full(len(mixtures), (1 - _RECENT_SHARE) / len(mixtures))
        shares[-_RECENT:] += _RECENT_SHARE / _RECENT
        return Mixture(
            np.concatenate([x * each.shares for x, each in zip(shares, mixtures, strict=True)]),
            np.vstack([each.means for each in mixtures]),
            np.vstack([each.factors for each in mixtures]),
        )

    def extend(self, mixture: Mixture, count: int, rng: np.random.Generator) -> None:
        """Evaluate about so many draws. Those outside the cube count as draws, but cost nothing."""
        batches: list[Array] = []
        while sum(map(len, batches)) < 0.75 * count and len(batches) < _MOST_DRAWS:
            drawn = mixture.draw(count, rng)
            batches.append(drawn[is_inside(drawn)])
        if not len(new := np.vstack(batches)):
            return
        log_count = math.log(count * len(batches))
        self._proposals.append((mixture, log_count))
        of_old = np.logaddexp(self._log_proposed, log_count + mixture.log_density(self.points))
        of_new = np.full(len(new), self._log_first)
        for proposal, log_draws in self._proposals:
            of_new = np.logaddexp(of_new, log_draws + proposal.log_density(new))
        self._log_proposed = np.concatenate([of_old, of_new])
        self.points = np.vstack([self.points, new])
        self.records = np.vstack([self.records, self._target(new)])


def importance_sample(target: Target, dimension: int, aim: int, rng: np.random.Generator) -> Cloud:
    """A cloud of ``aim`` effective points at power 1, or as far as mixtures could follow."""
    per_component = _POINTS_PER_COMPONENT * (dimension + 1)
    pool = _Pool(target, unit_sobol(dimension, 128 * max(dimension, 2), int(rng.integers(2**31))))
    components, power, efficiency, hopeless = _FIRST_COMPONENTS, 0.0, 1.0, 0
    if not np.isfinite(pool.records[:, 0]).any():
        raise ValueError("The prior is zero nearly everywhere in the parameters' ranges.")
    for _ in range(_MOST_ROUNDS):
        needed = components * per_component
        power = next_power(pool.size_at, power, needed * 2 / 3)
        size = pool.size_at(power)
        if (power == 1 and size >= aim) or hopeless == _PATIENCE:
            break
        count = min(max(round(size / per_component), 1), 2 * components, _MOST_COMPONENTS)
        wanted = 1.5 * needed if power < 1 else min(1.1 * (aim - size) + 50, 3 * size)
        batch, before = round(wanted / max(efficiency, 4 * _HOPELESS)), len(pool.points)
        pool.extend(_imitation(pool.cloud(power), count, rng), batch, rng)
        if added := len(pool.points) - before:
            efficiency = effective_size(pool.log_weights(power)[before:]) / added
        hopeless = hopeless + 1 if efficiency < _HOPELESS or not added else 0
        if efficiency < _GOOD:
            components = min(components * 3 // 2, _MOST_COMPONENTS)
    cloud = pool.cloud(power)
    if power < 1 or cloud.effective < aim or len(cloud.points) <= _FAIR_COST * cloud.effective:
        return cloud
    return _afresh(target, pool.blend(), aim, rng)


def _afresh(target: Target, mixture: Mixture, aim: int, rng: np.random.Generator) -> Cloud:
    """New points from a fixed mixture, since those that shaped it weigh too little against it."""
    pool = _Pool(target, rng.random((16, mixture.means.shape[1])))
    pool.extend(mixture, 2 * aim, rng)
    while (size := pool.size_at(1.0)) < aim and (count := len(pool.points)) < aim / _HOPELESS:
        pool.extend(mixture, round(count * min(1.1 * aim / size - 1, 1.0)) + 16, rng)
        if len(pool.points) == count:
            break
    return pool.cloud(1.0)


def _imitation(cloud: Cloud, components: int, rng: np.random.Generator) -> Mixture:
    """A proposal for the cloud's density. No few points may dictate it, so weights are capped."""
    log_weights, dimension = cloud.log_weights, cloud.points.shape[1]
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    weights = normalised(np.minimum(log_weights, finite[-min(2 * dimension + 4, len(finite))]))
    chosen, counts = np.unique(
        resample(weights, 3 * round(cloud.effective) + 64), return_counts=True
    )
    points, shares = cloud.points[chosen], counts.astype(float)
    return Mixture.fit(points, shares, components, rng, censored=True).with_tails()
