"""The λ, the memory and the noise level under which a series is most likely."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ...core.arrays import Array, Indices
from ...core.parameters import ParameterBox, Range
from ..bayes.priors import NOISE_LIMITS, lam_prior, noise_prior
from .likelihood import Likelihood
from .record import Course, Open

#: The λ / s² that are tried first, in multiples of that at which the correction shows as much as
#: the noise does.
_RATIOS = 100.0 ** np.arange(-2, 7)
#: The memory's limits, in multiples of the shortest interval and of the duration. Beyond them, it
#: acts like 0 and like inf.
_SHORTEST, _LONGEST = 0.1, 1e6
_NEGLIGIBLE = 0.1  # a rise of −2 log L for which a memory of inf or 0 is preferred
# In rough standard deviations: the step of a difference, and the slope at which a search ends.
_STEP, _LEVEL = 1e-4, 3e-3
_MOST_ITERATIONS = 100
NOTHING = np.empty(0, dtype=int)
_GAIN = 1e-8  # relative; the least for which the search goes on
_ENDLESS = 1e3  # durations; a memory in which the correction hardly changes over the series


class Tuner:
    """Maximises the evidence over what is open. No SVD serves all λ here: each trial is a sweep.

    Attributes:
        converged: Whether the last search has.
    """

    def __init__(self, likelihood: Likelihood, course: Course, wanted: Open) -> None:
        self._likelihood, self._wanted, self.converged = likelihood, wanted, True
        self._units = units = likelihood.units([course], course.record)
        self._noise, elapsed = course.record.noise, course.schedule.elapsed
        intervals, duration = (np.diff(elapsed), elapsed[-1]) if len(elapsed) > 1 else ([1.0], 1.0)
        usual = float(np.median(intervals))
        self._memories = [usual, math.sqrt(usual * duration), 3 * duration, _ENDLESS * duration]
        ranges = [
            lam_prior(units.lam).range,
            Range("memory", _SHORTEST * min(intervals), _LONGEST * duration, True),
            noise_prior("noise", units.noise).range,
        ]
        self._ranges = [x for x, is_open in zip(ranges, wanted, strict=True) if is_open]

    def roughly(self, course: Course) -> Course:
        """The best of a coarse grid. A descent alone would stall where the evidence is flat."""
        return min(self._grid(course), key=lambda trial: trial[0])[1]

    def polished(
        self, course: Course, free: Indices = NOTHING, spreads: Array | None = None
    ) -> Course:
        """The nearest maximum, also over the ``free`` parameters.

        ``spreads`` are roughly their standard deviations, in unit coordinates.
        """
        from scipy.optimize import minimize  # slow to import, and most solves never need it

        model, scales = self._likelihood.system.box, len(self._ranges)
        box = ParameterBox([*self._ranges, *(model.ranges[index] for index in free)])
        start = np.append(self._values(course), course.schedule.mu_at(0)[free])
        with np.errstate(divide="ignore"):
            origin = np.clip(box.to_unit(start), 0, 1)
        widths = np.append(self._spreads(course), [] if spreads is None else spreads)

        def at(steps: Array) -> Course:
            values = box.from_unit(origin + widths * steps)
            return self._with(course, values[:scales]).at(free, values[scales:])

        first = self.deviance(at(0 * origin))
        result = minimize(
            lambda steps: self.deviance(at(steps)) - first,
            0 * origin,
            method="L-BFGS-B",
            bounds=list(zip(-origin / widths, (1 - origin) / widths, strict=True)),
            options={"eps": _STEP, "gtol": _LEVEL, "ftol": _GAIN, "maxiter": _MOST_ITERATIONS},
        )
        self.converged, best = result.nit < _MOST_ITERATIONS, at(result.x)
        for memory in (math.inf, 0.0) if self._wanted.memory else ():
            plain = best._replace(memory=memory)
            if self.deviance(plain) < first + result.fun + _NEGLIGIBLE:
                return plain
        return best

    def deviance(self, course: Course) -> float:
        """−2 log L."""
        return -2 * self._likelihood.smoother(course).log_evidence

    def _grid(self, course: Course) -> Iterator[tuple[float, Course]]:
        wanted, units, count = self._wanted, self._units, course.record.count
        ratios = _RATIOS * units.lam / units.noise**2 if wanted.lam or wanted.noise else [math.nan]
        for memory, ratio in product(self._memories if wanted.memory else [course.memory], ratios):
            level = course.level if wanted.lam else math.sqrt(course.lam / ratio)
            values = np.array([ratio * level**2, memory, level])
            trial = self._with(course, values[list(wanted)])
            smoother = self._likelihood.smoother(trial)
            deviance = -2 * smoother.log_evidence
            if wanted.lam and wanted.noise:  # the best common factor on both has a closed form
                factor = max(smoother.cost / count, (NOISE_LIMITS[0] * units.noise / level) ** 2)
                deviance += smoother.cost * (1 / factor - 1) + count * math.log(factor)
                trial = self._with(course, (values * [factor, 1, factor**0.5])[list(wanted)])
            yield deviance, trial

    def _values(self, course: Course) -> Array:
        return np.array([course.lam, course.memory, course.level])[list(self._wanted)]

    def _spreads(self, course: Course) -> Array:
        """All readings fix the noise, and anything from one to all of them λ and the memory."""
        of_noise = (2 * course.record.count) ** -0.5
        logs = np.array([of_noise**0.5, of_noise**0.5, of_noise])[list(self._wanted)]
        return logs / [math.log(x.high / x.low) for x in self._ranges]

    def _with(self, course: Course, values: Array) -> Course:
        named = dict(zip((x.name for x in self._ranges), values.tolist(), strict=True))
        course = course._replace(
            lam=named.get("lam", course.lam), memory=named.get("memory", course.memory)
        )
        if (level := named.get("noise", course.level)) == course.level:
            return course
        assert self._noise is not None
        return course.with_noise(self._likelihood.system, self._noise, level)._replace(level=level)
