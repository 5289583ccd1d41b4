"""The solution for a time series."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, row_norms
from ...core.text import describe, numbers
from .chain import Dynamics, Part
from .error_bars import Parts, SeriesDeviations, values
from .record import Course
from .smoother import Smoother


class RowNorms(NamedTuple):
    """For each time, the size of an error: in U, in Y, and in the norm of the misfit."""

    correction: Array
    state: Array
    misfit: Array

    def __str__(self) -> str:
        return "at most " + numbers({name: x.max() for name, x in self._asdict().items()}, 3)


class StepError(Parts):
    """An estimate of the error that the time step causes: twice the change when it is halved."""

    def __init__(self, system: Dynamics, coarse: Smoother, fine: Smoother) -> None:
        self.system, self._smoothers = system, (coarse, fine)

    def of(self, part: Part) -> Array:
        coarse, fine = (values(s.chain, s.path, part) for s in self._smoothers)
        return 2 * (coarse - fine)

    def __repr__(self) -> str:
        return (
            "<The time step's error, a row per time: .correction, .readings, .outputs and .state>"
        )


class SeriesSolution(Parts):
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
        columns = np.atleast_2d(self.course.schedule.mu).T
        return {
            name: column.copy() if np.ptp(column) else float(column[0])
            for name, column in zip(self.system.box.names, columns, strict=True)
        }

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
        smoother, record = self.smoother, self.course.record
        constant = record.count * math.log(2 * math.pi) + record.log_det
        return -(smoother.cost + smoother.log_det + constant) / 2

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
        course = self.course
        finer = replace(course.schedule, substeps=2 * course.schedule.substeps)
        chain = course._replace(schedule=finer).chain(self.system)
        fine = Smoother(chain, course.record, self.lam, self.memory)
        return StepError(self.system, self.smoother, fine)

    @property
    def has_noise(self) -> bool:
        return self.course.record.has_noise

    def _require_noise(self, what: str) -> None:
        if not self.has_noise:
            raise ValueError(f"{what} needs the noise level: pass noise= to solve or estimate.")

    def summary(self) -> dict[str, str]:
        course, count = self.course, self.course.record.count
        mu = self.mu
        signals = [f"{name} per row" for name, value in mu.items() if np.ndim(value)]
        constants = numbers({name: x for name, x in mu.items() if isinstance(x, float)})
        lines = {
            "times": f"{len(self)}, from {self.times[0]} to {self.times[-1]}",
            "parameters": ", ".join(filter(None, [constants, *signals])),
            "lam": f"{self.lam:g}" + (" (chosen)" if course.search.chose_lam else ""),
            "memory": f"{self.memory:g}" + (" (chosen)" if course.chose_memory else ""),
            "last outputs": numbers({name: x[-1] for name, x in self.outputs.items()}),
            "misfit": f"{row_norms(self.misfits) / max(count, 1) ** 0.5:.3g} for each of {count} "
            "readings (root mean square)",
        }
        return lines

    def __repr__(self) -> str:
        return describe(type(self).__name__, self.summary())
