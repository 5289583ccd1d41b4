"""The checks on what users pass along with a timeline."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.parameters import ManyValues, ParameterBox, Values
from ...core.sensor_layout import PerSensor
from ..arguments import measured, unknowns
from ..regularisation import Lam
from ..system import Cost
from .chain import Dynamics, Start
from .record import Course, Open, Record
from .timeline import Memory, Schedule, Timeline, as_times

NO_MASS = "A timeline needs a model with a mass. Give Model(mass=...), as in rho * c * y * v * dx."
FINITE_LAM = "A time series needs a finite lam. A large one comes as close as you like."


class _Timing(NamedTuple):
    times: Array
    parameters: Array
    substeps: int
    memory: Memory


def checked_timeline(timeline: Timeline) -> Timeline:
    if not isinstance(timeline, Timeline):
        raise ValueError(f"timeline must be a Timeline(times), not {type(timeline).__name__}.")
    return timeline


def signals(box: ParameterBox, mu: ManyValues | None, rows: int) -> Array:
    """One vector of parameters, or a row for each time if some of them change."""
    for name, given in mu.items() if isinstance(mu, Mapping) else ():
        if np.ndim(given) and np.shape(given) != (rows,):
            raise ValueError(
                f"Parameter {name} has values of shape {np.shape(given)}. Give one number, or one "
                f"for each of the {rows} times."
            )
        if np.ndim(given) and (column := np.asarray(given)).dtype.kind in "fiuO":
            is_blank = (column != column) | np.equal(column, np.array(None))
            for row in np.flatnonzero(is_blank | np.ma.getmask(given))[:1]:
                raise ValueError(
                    f"Row {row}: the value of {name} is missing. A known signal needs one in "
                    "every row, in a forecast too. Fill the gap, or drop the row."
                )
    points = box.vectors(mu)
    return points[0] if points.ndim == 2 and (points == points[0]).all() else points


def schedule_of(system: Dynamics, timeline: Timeline, mu: ManyValues | None) -> Schedule:
    def check() -> _Timing:
        points = signals(system.box, mu, len(timeline))
        return _Timing(timeline.elapsed, points, timeline.substeps, timeline.memory)

    return Schedule(*system.agreed(check)[:3])


def course_of(
    system: Dynamics,
    start: Start,
    timeline: Timeline,
    readings: PerSensor,
    mu: ManyValues | None,
    noise: PerSensor | None,
    lam: Lam,
    cost: Cost = "misfit",
) -> tuple[Course, Open]:
    """The course, and what is still to be chosen. λ and the memory are then NaN.

    The evidence needs a noise, so where it is used without one, it chooses that too.
    """
    schedule = schedule_of(system, timeline, mu)

    def rows() -> PerSensor:
        """With one sensor, a flat list can only be a series."""
        is_flat = not isinstance(readings, Mapping) and np.ndim(readings) == 1  # type: ignore[arg-type]
        if len(system.sensors) == 1 and is_flat and np.asarray(readings).dtype.kind != "O":
            return np.asarray(readings)[:, None]
        if isinstance(readings, Mapping):  # of a series for each sensor
            return system.sensors.in_order(readings, "readings").T
        return readings

    given = system.agreed(lambda: measured(system.sensors, rows(), noise, lam))
    table = np.atleast_2d(given.readings)
    if len(table) != len(timeline):
        raise ValueError(
            f"The timeline has {len(timeline)} times, but there are {len(table)} rows of readings. "
            "Give a row for each time; a row of NaN is a gap or a forecast."
        )
    if given.lam == math.inf:
        raise ValueError(FINITE_LAM)
    memory = math.nan if isinstance(timeline.memory, str) else timeline.memory
    by_evidence = given.lam is None or math.isnan(memory) or cost == "evidence"
    wanted = Open(given.lam is None, math.isnan(memory), by_evidence and given.noise is None)
    record = Record.of(system, table, np.array(1.0) if wanted.noise else given.noise)
    times = as_times(timeline.times)
    return Course(record, times, schedule, start, given.lam or math.nan, memory), wanted


def per_row(given: object, rows: int, modes: int | None) -> list[object]:
    """The corrections of a series one by one, or nothing if there is one for all rows."""
    if not isinstance(given, list | tuple | np.ndarray):
        return []
    if modes is not None and np.shape(given) in ((), (modes,)):
        return []
    if len(given) != rows:
        raise ValueError(f"Give one correction, or one for each of the {rows} times.")
    return list(given)


class FilterSettings(NamedTuple):
    """What a filter is told once. ``mu`` may lack the parameters that come with each row."""

    mu: Values
    lam: float
    noise: Array | None
    memory: float
    substeps: int


def filter_settings(
    system: Dynamics, timeline: Timeline, mu: Values | None, lam: Lam, noise: PerSensor | None
) -> FilterSettings:
    """As far as they can be checked before the first row."""
    if isinstance(lam, str) or isinstance(timeline.memory, str):
        raise ValueError(
            "A filter cannot choose lam or memory, since it never sees the whole series. Take "
            "those that solve chooses on a first stretch."
        )
    unknowns(system.box, mu)
    given = measured(system.sensors, np.zeros(len(system.sensors)), noise, lam)
    if given.lam is None or given.lam == math.inf:
        raise ValueError(FINITE_LAM)
    return FilterSettings(
        dict(mu or {}), given.lam, given.noise, timeline.memory, timeline.substeps
    )
