"""The likelihood of a series, for searches and samplers that ask for it again and again."""

import math
from collections.abc import Iterable

import numpy as np

from ...core.arrays import row_norms
from ...core.recent import Recent
from ..bayes.scales import Units
from ..spectra import Patterns, Spectra
from .chain import Chain, Dynamics
from .record import Course, Record
from .smoother import Smoother


class Likelihood:
    """Makes the smoothers of courses that differ in μ, λ, the memory or the noise.

    Only a new μ takes a new chain, which for the truth is nearly all of the work.

    Attributes:
        evaluations: The number of chains so far.
    """

    def __init__(self, system: Dynamics, course: Course) -> None:
        self.system, self.evaluations = system, 0
        self._is_constant, self._chain = course.memory == math.inf, Recent[Chain]()

    def chain(self, course: Course) -> Chain:
        def make() -> Chain:
            self.evaluations += 1
            return self.system.chain(course.schedule, course.start, self._is_constant)

        return self._chain.get(course.schedule.mu.tobytes(), make)

    def smoother(self, course: Course) -> Smoother:
        return Smoother(self.chain(course), course.record, course.lam, course.memory)

    def spectra(self, courses: Iterable[Course], record: Record) -> Spectra:
        """For a correction that stays the same, which makes all rows one set of readings."""
        parts = (
            (slice(index, index + 1), _patterns(self.chain(course), record))
            for index, course in enumerate(courses)
        )
        return Spectra.of(parts, record.count)

    def units(self, courses: Iterable[Course], record: Record) -> Units:
        """Those of λ and of the noise, from some typical courses."""
        if not record.count:
            raise ValueError("Every reading is NaN, so nothing can be learnt from the series.")
        return Units.of(self.spectra(courses, record), row_norms(record.whitened))


def _patterns(chain: Chain, record: Record) -> Patterns:
    """Row 0 follows the model without a correction, and each other row one correction."""
    states = np.zeros((1 + len(chain.corrections), len(chain.start.shapes)))
    seen = np.empty((len(states), len(record.whitened)))
    for row, metric in enumerate(record.metrics):
        step = chain.step(row)
        states = step.carried(states)
        states[0] += step.shift
        states[1:] += step.drive
        if metric:
            table, place = chain.seen(row, metric), record.place(row)
            seen[:, place] = states.dot(table[1:])
            seen[0, place] += table[0]
    return Patterns.of(seen, record.whitened)
