"""Estimating parameters over a whole series, along with what else is left to the evidence."""

import math
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Indices, row_norms
from ...core.errors import ConvergenceError
from ..estimation import UNNOTICED, Found, Method, search_of
from ..search.minima import Effort, Screen, minima, undetermined
from ..system import Cost, Search
from .chain import Dynamics
from .likelihood import Likelihood
from .most_likely import NOTHING, Tuner
from .record import Course, Open
from .series_cost import SeriesCost

_USUAL = Method("evidence", None, "gauss-newton")
_FEW_ROWS = 100  # up to which a reduced series is cheap enough for a thorough search
_MOST_ROUNDS = 5  # of choosing the scales and the parameters in turn
_SETTLED = 0.05  # a gain in −2 log L that is worth no further round


def estimate_series(
    system: Dynamics, course: Course, wanted: Open, free: Indices = NOTHING, method: Method = _USUAL
) -> Course:
    """The course with the best values for the ``free`` parameters and for what is ``wanted``."""
    if not len(free) and not any(wanted):
        return course
    likelihood, search = Likelihood(system, course), Search()
    if len(free):
        course, search = _Estimator(likelihood, free, method).estimate(course, wanted)
    else:
        tuner = Tuner(likelihood, course, wanted)
        course = tuner.polished(tuner.roughly(course))
        search = Search(converged=tuner.converged)
    search = replace(
        search,
        evaluations=likelihood.evaluations,
        lam_rule="evidence" if wanted.lam else None,
        noise=course.level if wanted.noise else None,
    )
    return course._replace(search=search, chose_memory=wanted.memory)


class _Estimator:
    def __init__(self, likelihood: Likelihood, free: Indices, method: Method) -> None:
        self._likelihood, self._free, self._method = likelihood, free, method

    def estimate(self, course: Course, wanted: Open) -> tuple[Course, Search]:
        """λ, memory and noise are those of the joint maximum, whatever cost then gives μ."""
        if not any(wanted):
            found, is_settled = self._search(course, self._method.cost), True
        else:
            found, is_settled = self._most_likely(course, wanted)
            if self._method.cost != "evidence":
                found = self._search(found.cost.course_at(found.x), self._method.cost)
        course = found.cost.course_at(found.x)
        record = course.record
        unnoticed = 1.0  # one standard deviation
        if not record.has_noise:
            signal = record.readings if self._method.cost == "readings" else record.whitened
            unnoticed = UNNOTICED * row_norms(np.nan_to_num(signal).ravel())
        is_open = undetermined(found.cost, found.minima[0], unnoticed)
        search = search_of(
            found,
            self._method.cost,
            self._likelihood.system.box,
            self._free,
            is_open,
            None if record.has_noise else record.count,
            lambda x: found.cost.course_at(x).schedule.mu_at(0),
        )
        return course, replace(search, converged=search.converged and is_settled)

    def _most_likely(self, course: Course, wanted: Open) -> tuple[Found[SeriesCost], bool]:
        """In turn: the parameters with the scales held, and all of them to the nearest maximum."""
        tuner = Tuner(self._likelihood, course, wanted)
        found = self._search(tuner.roughly(course), "evidence")
        for turn in range(_MOST_ROUNDS):
            course, slopes = found.cost.course_at(found.x), found.cost.jacobian(found.x)
            spreads = 1 / np.maximum(row_norms(slopes.T), 1.0)
            rough = tuner.polished(tuner.roughly(course))
            course = tuner.polished(min(course, rough, key=tuner.deviance), self._free, spreads)
            # The first search had poor scales, so it is made once more all over the box.
            others = [minimum.x for minimum in found.minima[1:]]
            found = self._search(course, "evidence", others if turn else None)
            if found.cost.cost(found.cost.start) - found.minima[0].cost < _SETTLED:
                return found, tuner.converged
        return found, False

    def _search(
        self, course: Course, name: Cost, known: list[Array] | None = None
    ) -> Found[SeriesCost]:
        """From the course's own parameters, and from ``known`` points or else from a screen."""
        cost, asked = SeriesCost(self._likelihood, course, self._free, name), self._method.starts
        starts, typical = [cost.start, *(known or [])], 0.0
        if asked != 1 and known is None:
            effort = Effort.usual(len(self._free), is_cheap=False)
            if self._likelihood.system.is_local and len(course.schedule) <= _FEW_ROWS:
                effort = Effort(2 * effort.points, 2 * effort.descents)
            points = effort._replace(points=max(effort.points, asked or 0)).grid(len(self._free))
            screen = Screen(points, np.array([_cost_if_any(cost, x) for x in points]))
            starts += list(screen.hollows(effort.descents, (asked or 1) - 1))
            typical = screen.typical
        return Found(cost, minima(cost, starts, self._method.optimiser, typical), typical)


def _cost_if_any(cost: SeriesCost, x: Array) -> float:
    """A search that never goes where the model cannot be solved has no need to fail."""
    try:
        return cost.cost(x)
    except (ValueError, FloatingPointError, ConvergenceError):
        return math.inf
