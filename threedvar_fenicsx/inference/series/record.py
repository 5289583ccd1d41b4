"""A series of readings in the norm of its misfit, and what determines a solution for it."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ..metric import DiagonalMetric, Metric, SensorMetric
from ..system import Search
from .chain import Chain, Dynamics, Start
from .timeline import Schedule, Times


@dataclass(frozen=True, eq=False)
class Record:
    """Rows of readings. Those in which the same sensors work share a metric.

    Attributes:
        metrics: For each row; None where no sensor works.
        whitened: The rows in their metrics' coordinates, one after the other.
        ends: Where each row ends in ``whitened``.
    """

    metrics: list[Metric | None]
    whitened: Array
    ends: Indices
    has_noise: bool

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
        return cls(metrics, np.concatenate(whitened), ends, noise is not None)

    def place(self, row: int) -> slice:
        """Where a row stands in :attr:`whitened`, or in a misfit."""
        return slice(self.ends[row - 1] if row else 0, self.ends[row])

    def by_row(self, values: Array) -> Array:
        """The norm of each row's part of a vector like :attr:`whitened`."""
        rows = np.repeat(np.arange(len(self.ends)), np.diff(self.ends, prepend=0))
        return np.sqrt(np.bincount(rows, values**2, len(self.ends)))

    def moved(self, change: Array) -> "Record":
        """The record for other readings."""
        return replace(self, whitened=self.whitened + change)

    @cached_property
    def log_det(self) -> float:
        """log det Σ, for the noise of all rows."""
        counts = Counter(metric for metric in self.metrics if metric)
        return sum(rows * _log_det(metric.whole) for metric, rows in counts.items())

    @cached_property
    def count(self) -> int:
        """The number of independent readings."""
        return sum(metric.count for metric in self.metrics if metric)


def _log_det(metric: SensorMetric) -> float:
    if isinstance(metric, DiagonalMetric):
        return 2 * float(np.log(metric.deviations[metric.working]).sum())
    return 2 * float(np.log(metric.colour(np.eye(metric.count)).diagonal()).sum())


class Course(NamedTuple):
    """What determines the solution for a series, as a :class:`Setting` does for one row."""

    record: Record
    times: Times
    schedule: Schedule
    start: Start
    lam: float
    memory: float
    search: Search = Search()
    chose_memory: bool = False

    def chain(self, system: Dynamics) -> Chain:
        return system.chain(self.schedule, self.start, self.memory == np.inf)

    def at(self, free: Indices, values: Array) -> "Course":
        """The course with other values for some parameters, the same in every row."""
        mu = self.schedule.mu.copy()
        mu[..., free] = values
        return self._replace(schedule=replace(self.schedule, mu=mu))
