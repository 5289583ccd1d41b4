"""Parameter estimation: which cost is minimised, from where, and with which λ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices, Mask, row_norms
from ..core.parameters import ParameterBox
from .costs import EvidenceCost, PaperCost, Sought, Survey, in_cost_units
from .regularisation import Tuning, choose_lam_jointly, largest_lam, setting_at
from .response import Response
from .search.descent import Minimum, Optimiser, Squares, descend, moved
from .search.minima import Effort, minima, on_edge, rivals, undetermined
from .system import Cost, Search, Setting, System
from .weighting import Data

type AnyCost = PaperCost | EvidenceCost

UNNOTICED = 1e-7  # of the signal, where no noise says what would be noticed
_QUICK_DESCENTS = 1  # from screened points, for each λ that "auto" tries
_SAME = 1e-3  # in unit coordinates


class Method(NamedTuple):
    """The options of ``estimate``. With ``starts`` 1 the search is local."""

    cost: Cost
    starts: int | None
    optimiser: Optimiser


class Found[C: Squares](NamedTuple):
    """A cost's minima, the best first, and its value for a bad fit."""

    cost: C
    minima: list[Minimum]
    typical: float

    @property
    def x(self) -> Array:
        return self.minima[0].x


def estimate(
    system: System, data: Data, start: Array, free: Indices, tuning: Tuning, method: Method
) -> Setting:
    """The parameters with the least cost, and what ``tuning`` leaves open."""
    if not len(free):
        return setting_at(system, data, start, tuning)
    estimator = _Estimator(Sought(system, data, start, free), method)
    if tuning.by_evidence:
        return estimator.by_evidence(tuning)
    if tuning.lam:
        return estimator.at(tuning.lam)
    return estimator.with_auto_lam()


def distance_to_mode(system: System, setting: Setting) -> float:
    """From an estimate to the nearest mode of the posterior, in its standard deviations."""
    data, mu, lam, search = setting
    if not search.free or search.cost == "evidence":
        return 0.0
    sought = Sought(system, data, mu, np.array(search.free))
    x = sought.x(mu)
    cost = EvidenceCost(sought, lam if lam < math.inf else largest_lam(sought.fit(x, 1.0)), 1.0)
    return math.sqrt(max(cost.cost(x) - descend(cost, x, "gauss-newton").cost, 0.0))


def search_of[C: Squares](
    found: Found[C],
    name: Cost,
    box: ParameterBox,
    free: Indices,
    is_open: Mask,
    count: int | None,
    mu_at: Callable[[Array], Array],
) -> Search:
    """The record of a search. ``count`` is the number of readings, if their noise is not known."""
    best, names = found.minima[0], np.array(box.names)[free]
    # Without noise, the misfit that remains says how much it may vary.
    variance = 1.0 if count is None else best.cost / max(count - len(free), 1)
    others = rivals(found.cost, found.minima, ~is_open, variance, found.typical)
    return Search(
        cost=name,
        free=tuple(free.tolist()),
        converged=best.converged,
        on_edge=tuple(names[on_edge(best.x)].tolist()),
        undetermined=tuple(names[is_open].tolist()),
        rough=tuple(free[list(best.rough)].tolist()),
        rivals=tuple(tuple(mu_at(other.x).tolist()) for other in others),
    )


class _Estimator:
    def __init__(self, sought: Sought, method: Method) -> None:
        self._sought, self._method, self._start = sought, method, sought.x(sought.start)
        self._effort = Effort.usual(len(sought.free), is_cheap=sought.system.is_local)

    def at(self, lam: float) -> Setting:
        return self._setting(self._search(self._cost(lam)), lam)

    def by_evidence(self, tuning: Tuning) -> Setting:
        """λ and the noise are those of the joint maximum, whatever cost then gives μ."""
        sought, factor = self._sought, None if tuning.finds_noise else 1.0
        found = self._search(EvidenceCost(sought, tuning.lam, factor, not tuning.finds_noise))
        scales = setting_at(sought.system, sought.data, sought.mu(found.x), tuning)
        if self._method.cost == "evidence":
            setting = self._setting(found, scales.lam)
        else:
            weighed = Sought(
                sought.system, scales.data, sought.start, sought.free, sought.evaluations
            )
            setting = _Estimator(weighed, self._method).at(scales.lam)
        converged = setting.search.converged and found.minima[0].converged
        rule, noise = scales.search.lam_rule, scales.search.noise
        search = replace(setting.search, converged=converged, lam_rule=rule, noise=noise)
        return Setting(scales.data, setting.mu, scales.lam, search)

    def with_auto_lam(self) -> Setting:
        """Each λ that is tried gets a quick search, and the chosen one a full search."""
        known = [self._start]
        for _ in range(2):  # again, if the full search finds what the quick ones missed
            lam, settled, quick = self._choose_lam(known)
            found = self._search(self._cost(lam), [quick, *known])
            if is_confirmed := np.abs(found.x - quick).max() < _SAME:
                break
            known.append(found.x)
        setting = self._setting(found, lam)
        converged = setting.search.converged and settled and bool(is_confirmed)
        return setting._replace(
            search=replace(setting.search, converged=converged, lam_rule="auto")
        )

    def _choose_lam(self, known: list[Array]) -> tuple[float, bool, Array]:
        sought, estimates = self._sought, dict[float, Array]()

        def response_for(lam: float) -> Response:
            if lam not in estimates:
                estimates[lam] = self._search(self._cost(lam), known, _QUICK_DESCENTS).x
            return sought.fit(estimates[lam], lam).response

        lam, settled = choose_lam_jointly(
            response_for, sought.fit(self._start, 1.0).response, sought.data
        )
        return lam, settled, estimates[lam]

    def _cost(self, lam: float) -> AnyCost:
        if self._method.cost == "evidence":
            return EvidenceCost(self._sought, lam, 1.0)
        return PaperCost(self._sought, self._method.cost, lam)

    @cached_property
    def _survey(self) -> Survey:
        effort = self._effort._replace(points=max(self._effort.points, self._method.starts or 0))
        return self._sought.survey(effort.grid(len(self._start)))

    def _search(self, cost: AnyCost, known: Sequence[Array] = (), most: int = 0) -> Found[AnyCost]:
        starts, typical = list(known) or [self._start], 0.0
        if self._method.starts != 1:
            screen, asked = cost.screen(self._survey), (self._method.starts or 1) - 1
            starts += list(screen.hollows(most or self._effort.descents, asked))
            typical = screen.typical
        return Found(cost, minima(cost, starts, self._method.optimiser, typical), typical)

    def _setting(self, found: Found[AnyCost], lam: float) -> Setting:
        sought, metric = self._sought, self._sought.data.metric
        is_open = self._undetermined(found.cost, found.minima[0], lam)
        box, count = sought.system.box, None if metric.has_noise else metric.count
        search = search_of(found, self._method.cost, box, sought.free, is_open, count, sought.mu)
        search = replace(search, evaluations=sought.evaluations)
        return Setting(sought.data, sought.mu(found.x), lam, search)

    def _undetermined(self, cost: AnyCost, best: Minimum, lam: float) -> Mask:
        """Which parameters can cross their whole range without the fit noticing."""
        data, unnoticed = self._sought.data, 1.0  # one standard deviation
        if not data.metric.has_noise:
            fit, name = self._sought.fit(best.x, lam), self._method.cost
            signal = (fit.uncorrected, fit.innovation(data))
            unnoticed = UNNOTICED * max(row_norms(in_cost_units(s, fit, name)) for s in signal)
        is_open = undetermined(cost, best, unnoticed)
        if cost.near(best.x) is not cost:  # λ or the noise may make up for a parameter
            ends = [[moved(best.x, i, way) for way in (1, -1)] for i in range(len(best.x))]
            is_open |= [max(map(cost.cost, pair)) < best.cost + 1 for pair in ends]
        return is_open
