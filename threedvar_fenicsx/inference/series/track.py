"""The solution for a time series."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, row_norms
from ...core.parameters import ParameterBox
from ...core.text import describe, numbers
from ..misfit import MisfitTest, chance_of, exceeds_noise, is_too_large
from ..outcome import Outcome
from ..search.descent import descend
from ..system import Search
from .chain import Dynamics, Part, values
from .error_bars import Parts, SeriesDeviations, left_out
from .likelihood import Likelihood
from .record import Course
from .series_cost import SeriesCost
from .smoother import Smoother

_CHOSEN = " (the most likely)"
_SHARPER = 1e-5  # the relative change of the noise's precision in a forward difference


class RowNorms(NamedTuple):
    """For each time, the size of an error: in U, in Y, and in the norm of the misfit."""

    correction: Array
    state: Array
    misfit: Array

    def __str__(self) -> str:
        return "at most " + numbers({name: x.max() for name, x in self._asdict().items()}, 3)


class StepError(Parts):
    """An estimate of the error that the time step causes: twice the change when it is halved.

    Attributes:
        mu: That of the estimated parameters, which the other parts take into account.
    """

    def __init__(self, system: Dynamics, course: Course, coarse: Smoother) -> None:
        finer = replace(course.schedule, substeps=2 * course.schedule.substeps)
        fine, likelihood = course._replace(schedule=finer), Likelihood(system, course)
        if len(free := np.array(course.search.free, dtype=int)):
            cost = SeriesCost(likelihood, fine, free, course.search.cost)
            fine = cost.course_at(descend(cost, cost.start, "gauss-newton").x)
        changes = 2 * (course.schedule.mu_at(0) - fine.schedule.mu_at(0))
        self.system, self._smoothers = system, (coarse, likelihood.smoother(fine))
        self.mu = {system.box.names[index]: float(changes[index]) for index in free}

    def of(self, part: Part) -> Array:
        coarse, fine = (values(s.chain, s.path, part) for s in self._smoothers)
        return 2 * (coarse - fine)

    def __repr__(self) -> str:
        largest = {name: np.abs(x).max() for name, x in self.outputs.items()}
        lines = {
            "parameters": numbers(self.mu, 2),
            "readings": f"at most {np.abs(self.readings).max():.2g}",
            "outputs": f"at most {numbers(largest, 2)}" if largest else "",
            "a row per time": ".correction, .readings, .outputs and .state",
        }
        return describe("The time step's error, roughly", lines)


class SeriesSolution(Parts, Outcome):
    """The solution for a series: at each time, the best estimate from the readings of all times.

    For the truth, the first use of ``state`` or of an error bar is collective.

    Attributes:
        times: As the timeline has them.
        lam: λ, as given or as chosen.
        memory: The correction's memory, as given or as chosen.
    """

    def __init__(self, system: Dynamics, course: Course) -> None:
        self.system, self.course = system, course
        self.times, self.lam, self.memory = course.times, course.lam, course.memory
        self.smoother = Smoother(course.chain(system), course.record, course.lam, course.memory)
        self.path = self.smoother.path

    def __reduce__(self) -> tuple[type, tuple[Dynamics, Course]]:
        return type(self), (self.system, self.course)

    def __len__(self) -> int:
        return len(self.times)

    def of(self, part: Part) -> Array:
        return values(self.smoother.chain, self.path, part)

    @property
    def mu(self) -> dict[str, float | Array]:
        """The parameters, as given or as estimated; an array for one that changes with time."""
        box = self.system.box
        return {**box.named(self.course.schedule.mu_at(0)), **self.course.signals(box)}

    @property
    def shape_coefficients(self) -> Array:
        """How many times each uncertain shape is added to the initial state."""
        return self.path.c

    @cached_property
    def misfits(self) -> Array:
        """The norm of each row's misfit: in Y or, with ``noise``, in standard deviations."""
        return self.course.record.by_row(self.smoother.misfit)

    @property
    def log_evidence(self) -> float:
        """The logarithm of the density of all readings, with u integrated out. Needs ``noise``."""
        self._require_noise("log_evidence")
        return self.smoother.log_evidence

    @cached_property
    def misfit_test(self) -> MisfitTest:
        """Whether the misfit is too large for the noise, and where most of all. Needs ``noise``."""
        self._require_noise("misfit_test")
        record, smoother = self.course.record, self.smoother
        # The degrees of freedom that the fit takes are the slope of log det in the precision.
        sharper = Smoother(smoother.chain, record, self.lam, self.memory, (1 + _SHARPER) ** 0.5)
        taken = (sharper.log_det - smoother.log_det) / _SHARPER + len(self.course.search.free)
        chi_squared, expected = row_norms(smoother.misfit) ** 2, max(record.count - taken, 0.0)
        too_large, suspect = is_too_large(chi_squared, expected, record.count), None
        if too_large:
            predicted, variances = left_out(smoother)
            errors = np.nan_to_num((record.readings - predicted) ** 2 / variances)
            suspect = self.system.sensors.names[int(errors.sum(axis=0).argmax())]
        chance = float(chance_of(chi_squared, expected))
        return MisfitTest(chi_squared, expected, chance, too_large, suspect)

    @cached_property
    def std(self) -> SeriesDeviations:
        """The scatter that the noise causes, over repeated measurements. Needs ``noise``."""
        self._require_noise("std")
        return SeriesDeviations(self.system, self.course, self.smoother, posterior=False)

    @cached_property
    def posterior_std(self) -> SeriesDeviations:
        """The posterior's spread: the band that should cover the truth. Needs ``noise``."""
        self._require_noise("posterior_std")
        return SeriesDeviations(self.system, self.course, self.smoother, posterior=True)

    @cached_property
    def step_error(self) -> StepError:
        """Roughly this solution less that for infinitely many substeps. No bound covers it."""
        return StepError(self.system, self.course, self.smoother)

    @property
    def has_noise(self) -> bool:
        return self.course.record.has_noise

    @property
    def _search(self) -> Search:
        return self.course.search

    @property
    def _box(self) -> ParameterBox:
        return self.system.box

    def summary(self) -> dict[str, str]:
        course, mu, count = self.course, self.mu, self.course.record.count
        signals = [f"{name} per row" for name, value in mu.items() if np.ndim(value)]
        constants = numbers({name: x for name, x in mu.items() if isinstance(x, float)})
        squared, noise = row_norms(self.misfits) ** 2, self.estimated_noise
        lines = {
            "times": f"{len(self)}, from {self.times[0]} to {self.times[-1]}",
            "parameters": ", ".join(filter(None, [constants, *signals])),
            "lam": f"{self.lam:g}" + (_CHOSEN if course.search.chose_lam else ""),
            "memory": f"{self.memory:g}" + (_CHOSEN if course.chose_memory else ""),
            "noise": f"{noise:.3g}{_CHOSEN}" if noise else "",
            "last outputs": numbers({name: x[-1] for name, x in self.outputs.items()}),
            "misfit": f"{math.sqrt(squared / max(count, 1)):.3g} for each of {count} readings "
            "(root mean square)",
        }
        if self.has_noise and exceeds_noise(squared, count) and self.misfit_test.too_large:
            lines["misfit"] = str(self.misfit_test)
        return lines | self._search_lines()

    def __repr__(self) -> str:
        return describe(type(self).__name__, self.summary())
