"""When the rows of readings were taken, and the time steps that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Function, Times
from ...core.errors import require_count
from ...core.text import describe

#: A number for every unknown, a Function, or the name of a state that ``reduce`` was given.
type Shape = float | Function | str
type Memory = float | Literal["evidence"]

STEADY = "steady"
#: Intervals this close, relatively, differ by the rounding of their ends, and count as one.
_SAME_INTERVAL = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Timeline:
    """The times of a series of readings, and what is known of its start and its correction.

    >>> Timeline([0, 10, 30], memory=60).elapsed
    array([ 0., 10., 30.])

    Attributes:
        times: One for each row of readings, increasing, in the model's unit of time. Dates and
            durations count in seconds.
        memory: The time over which the correction forgets its value: rows a time t apart have the
            correlation exp(−t / memory). With ``inf`` it is constant, with 0 each row is on its
            own, and ``"evidence"`` lets the readings choose.
        initial: The state at the first time: a number, a Function, the name of one that
            :func:`reduce` was given, or ``"steady"`` for the steady state of the first row.
        substeps: Into how many steps of implicit Euler each interval is cut.
        uncertain: Shapes in which the initial state may be wrong, in the forms that ``initial``
            takes. Each is one standard deviation, and they are independent.
    """

    times: ArrayLike
    memory: Memory = math.inf
    initial: Shape = STEADY
    substeps: int = 1
    _: KW_ONLY
    uncertain: Sequence[Shape] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", as_times(self.times))
        object.__setattr__(self, "memory", checked_memory(self.memory))
        object.__setattr__(self, "uncertain", checked_shapes(self.initial, self.uncertain))
        require_count("substeps", self.substeps)
        _require_increasing(np.asarray(self.times), self.elapsed)

    def __len__(self) -> int:
        return len(self.elapsed)

    @cached_property
    def elapsed(self) -> Array:
        """The time since the first row."""
        times = np.asarray(self.times)
        with np.errstate(invalid="ignore"):
            return in_seconds(times - times[0])

    def __repr__(self) -> str:
        times = np.asarray(self.times)
        lines = {
            "times": f"{len(times)}, from {times[0]} to {times[-1]}",
            "memory": str(self.memory),
            "initial": str(self.initial),
            "uncertain": ", ".join(map(str, self.uncertain)),
            "substeps": str(self.substeps),
        }
        return describe("Timeline", lines)


def as_times(values: ArrayLike) -> Times:
    """A private copy, as floats, dates or durations."""
    times = np.array(values)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must be a list of times, not an array of shape {times.shape}.")
    if times.dtype.kind in "Mm":
        return times
    if times.dtype.kind == "O" and all(hasattr(time, "utcoffset") for time in times):
        universal = [(t - t.utcoffset()).replace(tzinfo=None) if t.tzinfo else t for t in times]
        return np.array(universal, dtype="datetime64[us]")
    kinds = {"U": ["float64", "datetime64"], "O": ["float64", "timedelta64", "datetime64"]}
    for kind in kinds.get(times.dtype.kind, ["float64"]):
        try:
            return times.astype(kind)
        except (TypeError, ValueError):
            continue
    raise ValueError(f"times must be numbers, dates or durations, not {times[0]!r} and so on.")


def in_seconds(differences: Times) -> Array:
    """Differences of times as numbers. Those of numbers stay as they are."""
    if differences.dtype.kind == "m":
        return np.divide(differences, np.timedelta64(1, "s"))
    return np.asarray(differences, dtype=float)


def _require_increasing(times: Times, elapsed: Array) -> None:
    for row in np.flatnonzero(~np.isfinite(elapsed))[:1]:
        raise ValueError(f"Row {row}: the time is {times[row]}. Give it one, or drop the row.")
    for row in np.flatnonzero(np.diff(elapsed) <= 0)[:1] + 1:
        raise out_of_order(row, times[row], times[row - 1])


def out_of_order(row: int, time: object, previous: object) -> ValueError:
    """The refusal of a time that is not after the one before."""
    fault = "repeats that of the row before" if time == previous else f"is before {previous}"
    return ValueError(
        f"Row {row}: the time {time} {fault}. Times must increase: sort the rows, and merge or "
        "drop those of one time."
    )


def checked_memory(memory: Memory) -> Memory:
    """A float, or ``"evidence"``."""
    if isinstance(memory, str) and memory == "evidence":
        return memory
    if isinstance(memory, np.timedelta64) or hasattr(memory, "total_seconds"):
        memory = float(in_seconds(as_times([memory]))[0])
    if not isinstance(memory, Real) or not float(memory) >= 0:
        raise ValueError(f"memory must be a time from 0 to inf, or 'evidence', not {memory!r}.")
    return float(memory)


def checked_shapes(initial: Shape, uncertain: Sequence[Shape]) -> tuple[Shape, ...]:
    """The uncertain shapes, of which a single one need not be in a list."""
    shapes = tuple(uncertain) if isinstance(uncertain, list | tuple | np.ndarray) else (uncertain,)
    for name, shape in [("initial", initial), *(("An uncertain shape", s) for s in shapes)]:
        is_number = isinstance(shape, Real) and math.isfinite(shape)
        if not (is_number or isinstance(shape, str) or hasattr(shape, "function_space")):
            raise ValueError(f"{name} must be a finite number or a Function, not {shape!r}.")
    return shapes


def is_steady(initial: Shape) -> bool:
    """Whether a series starts from the steady state."""
    return isinstance(initial, str) and initial == STEADY


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of implicit Euler. Step 0 is the first row, and each later row has ``substeps``.

    Attributes:
        elapsed: The time of each row, since the first.
        mu: The parameters: one vector, or a row for each time.
    """

    elapsed: Array
    mu: Array
    substeps: int

    def __len__(self) -> int:
        return len(self.elapsed)

    def steps_of(self, row: int) -> range:
        """The steps that lead to a row. The last ends at its time."""
        return range(max((row - 1) * self.substeps + 1, 0), row * self.substeps + 1)

    def mu_at(self, row: int) -> Array:
        return self.mu if self.mu.ndim == 1 else self.mu[row]

    @cached_property
    def rates(self) -> Array:
        """One over the length of each step. Step 0 has the rate 0, which is a steady state."""
        intervals, which = np.unique(np.diff(self.elapsed), return_inverse=True)
        # Equal steps share a factorisation, so round-off must not tell them apart.
        bins = np.round(np.log(intervals / intervals[:1]) / _SAME_INTERVAL)
        _, first, group = np.unique(bins, return_index=True, return_inverse=True)
        return np.append(
            0.0, np.repeat(self.substeps / intervals[first][group][which], self.substeps)
        )

    @cached_property
    def points(self) -> Array:
        """The parameters at the end of each step, interpolated linearly between the rows."""
        if self.mu.ndim == 1:
            return np.broadcast_to(self.mu, (len(self.rates), len(self.mu)))
        to_go = np.arange(self.substeps)[::-1, None] / self.substeps
        within = self.mu[1:, None] - to_go * np.diff(self.mu, axis=0)[:, None]
        return np.vstack([self.mu[:1], within.reshape(-1, self.mu.shape[1])])


def persistence(intervals: Array, memory: float) -> tuple[Array, Array]:
    """φ and √(1 − φ²) in u_k = φ u_{k−1} + √(1 − φ²) w_k, with w_k of the same variance as u_k."""
    decay = intervals / memory if memory else np.full(np.shape(intervals), math.inf)
    return np.exp(-decay), np.sqrt(-np.expm1(-2 * decay))
