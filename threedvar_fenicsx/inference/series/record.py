"""A series of readings in the norm of its misfit, and what determines a solution for it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Times
from ...core.parameters import ParameterBox
from ..metric import Metric
from ..system import Search
from .chain import Chain, Dynamics, Start
from .timeline import Schedule


@dataclass(frozen=True, eq=False)
class Record:
    """Rows of readings. Those in which the same sensors work share a metric.

    Attributes:
        readings: As they were given.
        metrics: For each row; None where no sensor works.
        whitened: The rows in their metrics' coordinates, one after the other.
        ends: Where each row ends in ``whitened``.
    """

    readings: Array
    noise: Array | None
    metrics: list[Metric | None]
    whitened: Array
    ends: Indices

    @classmethod
    def of(
        cls, system: Dynamics, readings: Array, noise: Array | None, first_row: int = 0
    ) -> "Record":
        """For readings with NaN for a sensor that failed."""
        for row, sensor in np.argwhere(np.isinf(readings))[:1]:
            raise ValueError(
                f"Row {first_row + row}: the reading of sensor {system.sensors.names[sensor]} is "
                "infinite. Mark a failed sensor with NaN."
            )
        groups: dict[bytes, list[int]] = {}
        for row, failed in enumerate(np.packbits(np.isnan(readings), axis=1)):
            groups.setdefault(failed.tobytes(), []).append(row)
        metrics: list[Metric | None] = [None] * len(readings)
        whitened = [np.empty(0)] * len(readings)
        for rows in groups.values():
            if not np.isnan(readings[rows[0]]).all():
                data = system.weigh(readings[rows], noise)
                for row, values in zip(rows, data.whitened, strict=True):
                    metrics[row], whitened[row] = data.metric, values
        ends = np.cumsum([len(values) for values in whitened])
        return cls(readings, noise, metrics, np.concatenate(whitened), ends)

    @property
    def has_noise(self) -> bool:
        return self.noise is not None

    @property
    def variances(self) -> Array:
        """Those of the noise: one, or one for each sensor."""
        assert self.noise is not None
        return self.noise.diagonal() if self.noise.ndim == 2 else self.noise**2

    def place(self, row: int) -> slice:
        """Where a row stands in :attr:`whitened`, or in a misfit."""
        return slice(self.ends[row - 1] if row else 0, self.ends[row])

    def by_row(self, values: Array) -> Array:
        """The norm of each row's part of a vector like :attr:`whitened`."""
        rows = np.repeat(np.arange(len(self.ends)), np.diff(self.ends, prepend=0))
        return np.sqrt(np.bincount(rows, values**2, len(self.ends)))

    def moved(self, change: Array) -> "Record":
        """The record for other whitened readings."""
        return replace(self, whitened=self.whitened + change)

    @cached_property
    def log_det(self) -> float:
        """log det Σ, for the noise of all rows."""
        counts = Counter(metric for metric in self.metrics if metric)
        return sum(rows * metric.whole.log_determinant for metric, rows in counts.items())

    @cached_property
    def count(self) -> int:
        """The number of independent readings."""
        return sum(metric.count for metric in self.metrics if metric)


class Open(NamedTuple):
    """What the evidence is to choose."""

    lam: bool
    memory: bool
    noise: bool


class Course(NamedTuple):
    """What determines the solution for a series, as a :class:`Setting` does for one row.

    Attributes:
        level: The factor on the noise that the record holds, where that is being sought.
    """

    record: Record
    times: Times
    schedule: Schedule
    start: Start
    lam: float
    memory: float
    search: Search = Search()
    chose_memory: bool = False
    level: float = 1.0

    def chain(self, system: Dynamics) -> Chain:
        return system.chain(self.schedule, self.start, self.memory == np.inf)

    def at(self, free: Indices, values: Array) -> "Course":
        """The course with other values for some parameters, the same in every row."""
        if not len(free):
            return self
        mu = self.schedule.mu.copy()
        mu[..., free] = values
        return self._replace(schedule=replace(self.schedule, mu=mu))

    def with_noise(self, system: Dynamics, relative: Array, factors: Array | float) -> "Course":
        """For a noise in any of its forms, times one factor or one for each sensor."""
        noise = np.asarray(relative * (np.max(factors) ** 2 if relative.ndim == 2 else factors))
        return self._replace(record=Record.of(system, self.record.readings, noise))

    def signals(self, box: ParameterBox) -> dict[str, Array]:
        """The parameters that change with time."""
        columns = zip(box.names, np.atleast_2d(self.schedule.mu).T, strict=True)
        return {name: column.copy() for name, column in columns if np.ptp(column)}
