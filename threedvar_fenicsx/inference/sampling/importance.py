"""Adaptive importance sampling, which wastes no evaluation.

Each round fits a Gaussian mixture to the density at the highest power that the points so far can
resolve, and draws from it. Every point is weighted against all the mixtures together, as in
Cornuet, Marin, Mira and Robert (2012), so the early, wide ones guard tails and lesser modes.
When the rounds stall, and before they end, local searches look for modes that they have lost.
"""

import math

import numpy as np

from ...core.arrays import Array
from ...core.parameters import unit_sobol
from .mixture import Mixture, is_inside
from .peaks import Climbers, missed_peaks
from .weights import Cloud, Target, effective_size, next_power, normalised, resample

_FIRST_POINTS = 128  # at least, per dimension; they set how small a basin is still noticed
_POINTS_PER_COMPONENT = 8  # effective ones, for each of a component's dimension + 1
_FIRST_COMPONENTS, _MOST_COMPONENTS = 4, 48
_GOOD, _HOPELESS = 0.3, 0.03  # effective points per evaluation: to refine below, to give up below
_PATIENCE = 3  # hopeless rounds in a row
_RISE = 1.2  # of the power in a round, below which the rounds have stalled
_MOST_ROUNDS = 80
_MOST_SEARCHES = 3  # for modes; all but the first start only from the heaviest points
_HEAVY, _KNOWN = 4, 200  # such points; and the samples that stand for the modes found so far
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
    first = max(dimension, 2) * max(_FIRST_POINTS, aim // 4)
    pool = _Pool(target, unit_sobol(dimension, first, int(rng.integers(2**31))))
    if not np.isfinite(pool.records[:, 0]).any():
        raise ValueError("The prior is zero nearly everywhere in the parameters' ranges.")
    summits, power = [Climbers.at_summits(pool.points, pool.records[:, 0])], 0.0
    for _ in range(_MOST_SEARCHES):
        cloud = _adapt(pool, power, aim, rng, may_stall=True)
        if not _search(pool, target, cloud, summits, aim, rng):
            break
        summits, power = [], cloud.power
    cloud = _adapt(pool, cloud.power, aim, rng, may_stall=False)
    if cloud.power < 1 or not aim <= cloud.effective < len(cloud.points) / _FAIR_COST:
        return cloud
    return _afresh(target, pool.blend(), aim, rng)


def _search(
    pool: _Pool,
    target: Target,
    cloud: Cloud,
    starts: list[Climbers],
    aim: int,
    rng: np.random.Generator,
) -> bool:
    """Extend the pool by the modes that the cloud lacks, and say whether there were any."""
    whole, known = pool.cloud(1.0), pool.points[:0]
    if cloud.power == 1 and cloud.effective >= aim:
        known = pool.points[np.unique(resample(normalised(whole.log_weights), _KNOWN))]
    else:  # what stalls the rounds is often a spike, which a few points have hit
        starts = [*starts, Climbers.at(pool.points, np.argsort(-whole.log_weights)[:_HEAVY])]
    if not starts:
        return False
    climbers = Climbers(*map(np.vstack, zip(*starts, strict=True)))
    if peaks := missed_peaks(target, climbers, known, whole.log_integral, rng):
        each = 2 * _POINTS_PER_COMPONENT * (known.shape[1] + 1)
        pool.extend(peaks, each * len(peaks.shares), rng)
    return peaks is not None


def _adapt(pool: _Pool, power: float, aim: int, rng: np.random.Generator, may_stall: bool) -> Cloud:
    """Extend the pool round by round, from this power on. ``may_stall`` gives up sooner."""
    per_component = _POINTS_PER_COMPONENT * (pool.points.shape[1] + 1)
    components, efficiency, hopeless = _FIRST_COMPONENTS, 1.0, 0
    for rounds in range(_MOST_ROUNDS):
        needed = components * per_component
        power, last = next_power(pool.size_at, power, needed * 2 / 3), power
        if may_stall and rounds and power < min(_RISE * last, 1):
            break
        size = pool.size_at(power)
        if (power == 1 and size >= aim) or hopeless == (1 if may_stall else _PATIENCE):
            break
        capped = _capped(pool.cloud(power), needed * 2 / 3)
        count = min(
            max(round(capped.effective / per_component), 1), 2 * components, _MOST_COMPONENTS
        )
        wanted = 1.5 * needed if power < 1 else min(1.1 * (aim - size) + 50, 3 * capped.effective)
        batch, before = round(wanted / max(efficiency, 4 * _HOPELESS)), len(pool.points)
        pool.extend(_imitation(capped, count, rng), batch, rng)
        if added := len(pool.points) - before:
            efficiency = effective_size(pool.log_weights(power)[before:]) / added
        gain = min(efficiency * added, pool.size_at(power) - size)
        is_poor = gain <= _HOPELESS * added
        hopeless = (
            hopeless + 1 if is_poor and (may_stall or count == _MOST_COMPONENTS or not added) else 0
        )
        if efficiency < _GOOD or is_poor:
            components = min(components * 3 // 2, _MOST_COMPONENTS)
    return pool.cloud(power)


def _afresh(target: Target, mixture: Mixture, aim: int, rng: np.random.Generator) -> Cloud:
    """New points from a fixed mixture, since those that shaped it weigh too little against it."""
    pool = _Pool(target, rng.random((16, mixture.means.shape[1])))
    pool.extend(mixture, 2 * aim, rng)
    while (size := pool.size_at(1.0)) < aim and (count := len(pool.points)) < aim / _HOPELESS:
        pool.extend(mixture, round(count * min(1.1 * aim / size - 1, 1.0)) + 16, rng)
        if len(pool.points) == count:
            break
    return pool.cloud(1.0)


def _capped(cloud: Cloud, needed: float) -> Cloud:
    """With the largest weights cut down, so that no few points dictate the next proposal."""
    finite, cut = (
        np.sort(cloud.log_weights[np.isfinite(cloud.log_weights)]),
        cloud.points.shape[1] + 2,
    )
    while True:
        log_weights = np.minimum(cloud.log_weights, finite[-min(cut := 2 * cut, len(finite))])
        if (size := effective_size(log_weights)) >= needed or cut >= len(finite):
            return cloud._replace(log_weights=log_weights, effective=size)


def _imitation(cloud: Cloud, components: int, rng: np.random.Generator) -> Mixture:
    """A proposal for the cloud's density."""
    weights = normalised(cloud.log_weights)
    chosen, counts = np.unique(
        resample(weights, 3 * round(cloud.effective) + 64), return_counts=True
    )
    points, shares = cloud.points[chosen], counts.astype(float)
    return Mixture.fit(points, shares, components, rng, censored=True).with_tails()
