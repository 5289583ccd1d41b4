"""The series as it comes in: a square-root Kalman filter, whose work per row stays the same.

Its state is a table of rows (u, ξ). Row 0 is the mean. The Gram matrix of the next rows is the
posterior covariance, and that of the last rows the scatter that the noise causes.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Function, Times, row_norms
from ...core.parameters import Values
from ...core.recent import Recent
from ...core.sensor_layout import OneSet
from ...core.text import describe, numbers
from ...inference.arguments import measured
from ...inference.series.chain import Part, Start
from ...inference.series.record import Record
from ...inference.series.requests import FilterSettings
from ...inference.series.smoother import compressed, eliminate
from ...inference.series.timeline import (
    Schedule,
    as_times,
    in_seconds,
    out_of_order,
    persistence,
)
from .reduced_chain import left_out
from .reduced_dynamics import ReducedDynamics
from .steps import Steps


class Belief(NamedTuple):
    """All that a filter knows after some rows."""

    rows: int
    time: Times
    mu: Array
    mean: Array
    spread: Array
    scatter: Array
    log_evidence: float = 0.0
    misfit: float = 0.0


class AtOneTime:
    """Correction, readings, outputs and state at one time: a mean, or standard deviations."""

    def __init__(self, system: ReducedDynamics, mu: Array, rows: Array) -> None:
        self.system, self._mu, self._rows = system, mu, rows

    def of(self, part: Part) -> Array:
        """The plain numbers of one part."""
        data, evolution, model = self.system.projection, self.system.evolution, self.system.model
        u, x, g = np.split(self._rows, np.cumsum([evolution.modes, evolution.size]), axis=-1)
        if part == "correction":
            values = u @ model.corrections.basis
        elif part == "readings":
            values = x @ data.sensors.T + g @ data.sensor_offsets
        elif part == "outputs":
            values = (x @ data.outputs.T + g @ data.output_offsets) @ data.output_map(self._mu)
        else:
            values = x @ model.state_field().basis + g @ model.state_field().offsets
        return values if values.ndim == 1 else row_norms(values.T)

    @cached_property
    def correction(self) -> Array | Function:
        """The coefficients of the correction's expressions, or a Function."""
        return self.system.as_correction(self.of("correction"))

    @cached_property
    def readings(self) -> Array:
        """What the sensors read on the state, failed ones included."""
        return self.of("readings")

    @cached_property
    def outputs(self) -> dict[str, float]:
        """The named outputs."""
        return dict(zip(self.system.output_names, self.of("outputs").tolist(), strict=True))

    @cached_property
    def state(self) -> Array | Function:
        """A Function, or nodal values for a model without its space."""
        return self.system.as_state(self.of("state"))


class _PosteriorAtOneTime(AtOneTime):
    def of(self, part: Part) -> Array:
        return super().of(part) + left_out(self.system.model, part)


class LatestSolution(AtOneTime):
    """The solution at a filter's latest time: the last row of the series up to there.

    Attributes:
        time: As it was given.
        mu: The parameters at that time.
        misfit: The norm of this row's misfit: in Y or, with ``noise``, in standard deviations.
    """

    def __init__(self, system: ReducedDynamics, belief: Belief, has_noise: bool) -> None:
        super().__init__(system, belief.mu, belief.mean)
        self.time, self.mu, self.misfit = belief.time[0], system.box.named(belief.mu), belief.misfit
        self.has_noise, self._belief = has_noise, belief

    @property
    def correction_norm(self) -> float:
        """In U."""
        return float(row_norms(self._belief.mean[: self.system.evolution.modes]))

    @property
    def log_evidence(self) -> float:
        """The logarithm of the density of all readings so far. Needs ``noise``."""
        self._require_noise("log_evidence")
        return self._belief.log_evidence

    @cached_property
    def std(self) -> AtOneTime:
        """The scatter that the noise causes, over repeated measurements. Needs ``noise``."""
        self._require_noise("std")
        return AtOneTime(self.system, self._mu, self._belief.scatter)

    @cached_property
    def posterior_std(self) -> AtOneTime:
        """The posterior's spread: the band that should cover the truth. Needs ``noise``."""
        self._require_noise("posterior_std")
        return _PosteriorAtOneTime(self.system, self._mu, self._belief.spread)

    def _require_noise(self, what: str) -> None:
        if not self.has_noise:
            raise ValueError(f"{what} needs the noise level: pass noise= to filter.")

    def __repr__(self) -> str:
        lines = {"time": str(self.time), "parameters": numbers(self.mu)}
        if not self.system.has_field_correction:
            lines["correction"] = np.array2string(self.of("correction"), precision=4)
        lines |= {"outputs": numbers(self.outputs), "misfit": f"{self.misfit:.3g}"}
        return describe("LatestSolution", lines)


class Filter:
    """Takes the rows of a series one by one, as :meth:`ReducedModel.filter` makes it.

    It can be pickled at any time, and the copy goes on from there. A row that is refused leaves
    it as it was.
    """

    def __init__(self, system: ReducedDynamics, start: Start, settings: FilterSettings) -> None:
        self._system, self._start, self._settings = system, start, settings
        self._belief: Belief | None = None
        self._steps = Recent[Steps]()

    @property
    def rows(self) -> int:
        """How many it has taken."""
        return self._belief.rows if self._belief else 0

    @property
    def latest(self) -> LatestSolution | None:
        """What the last :meth:`update` gave."""
        has_noise = self._settings.noise is not None
        return self._belief and LatestSolution(self._system, self._belief, has_noise)

    def update(self, time: ArrayLike, readings: OneSet, mu: Values | None = None) -> LatestSolution:
        """Step to a later time, and take in its readings.

        Args:
            time: A number in the model's unit of time, or a date or duration, in seconds.
            readings: One value per sensor, with NaN for one that failed. All NaN is a forecast.
            mu: Known signals at this time. Other parameters keep the values they last had.
        """
        system, settings, before = self._system, self._settings, self._belief
        try:
            known = system.box.named(before.mu) if before else settings.mu
            point, now = system.box.vector({**known, **(mu or {})}), as_times([time])  # type: ignore[arg-type]
            given = readings if isinstance(readings, Mapping) else np.atleast_1d(readings)
            values, noise, _ = measured(system.sensors, given, settings.noise, settings.lam)[:3]
            if values.ndim != 1:
                raise ValueError("A filter takes one set of readings at a time.")
        except ValueError as error:
            raise ValueError(f"Row {self.rows}: {error}") from None
        record = Record.of(system, values[None], noise, first_row=self.rows)
        belief = self._conditioned(self._predicted(now, point), record)
        if not all(np.isfinite(x).all() for x in (belief.mean, belief.spread, belief.log_evidence)):
            raise FloatingPointError(f"Row {self.rows}: the series overflows. Check the readings.")
        self._belief = belief
        return LatestSolution(system, belief, noise is not None)

    def _predicted(self, now: Times, mu: Array) -> Belief:
        """The belief at a new time, before its readings."""
        evolution, start, before = self._system.evolution, self._start, self._belief
        modes, width = evolution.modes, evolution.modes + evolution.size + evolution.offsets
        interval, (kept, fresh) = self._interval(now), (0.0, 1.0)
        if before:
            (kept,), (fresh,) = persistence(np.array([interval]), self._settings.memory)
            schedule = Schedule(
                np.array([0, interval]), np.array([before.mu, mu]), self._settings.substeps
            )
        else:
            schedule = Schedule(np.zeros(1), mu, 1)
            before = Belief(0, now, mu, np.zeros(width), np.zeros((0, width)), np.zeros((0, width)))
        added = math.sqrt(self._settings.lam) * fresh * np.eye(modes if fresh else 0, width)
        table = np.vstack([before.mean, before.spread, added, before.scatter])
        ends = np.cumsum([1, len(before.spread), len(added)])
        table[: ends[1], :modes] *= kept
        table[ends[2] :, :modes] *= kept

        is_steady = start.is_steady and not before.rows
        key = interval, schedule.mu.tobytes()
        steps = self._steps.get(key, lambda: self._system.steps(schedule, is_steady))
        for step in schedule.steps_of(len(schedule) - 1) if before.rows or is_steady else ():
            u, states = table[:, :modes], table[:, modes:]
            states[:] = steps.advance(step, states, u, np.eye(1, len(table))[0])
        (mean,), spread, scatter = np.split(table, [1, ends[2]])
        if not before.rows:
            padding = width - evolution.offsets
            mean[padding:] += start.mean
            spread = np.vstack([spread, np.pad(start.shapes, [(0, 0), (padding, 0)])])
        return Belief(
            before.rows + 1,
            now,
            mu,
            mean,
            compressed(spread),
            compressed(scatter),
            before.log_evidence,
        )

    def _interval(self, now: Times) -> float:
        """The time since the last row, or zero for the first."""
        last = self._belief.time if self._belief else now
        if last.dtype.kind != now.dtype.kind:
            raise ValueError(
                f"Row {self.rows}: the time {now[0]} is of another kind than {last[0]}."
            )
        with np.errstate(invalid="ignore"):
            interval = float(in_seconds(np.subtract(now, last))[0])
        if not math.isfinite(interval):
            raise ValueError(
                f"Row {self.rows}: the time is {now[0]}. Give it one, or drop the row."
            )
        if self._belief and interval <= 0:
            raise out_of_order(self.rows, now[0], last[0])
        return interval

    def _conditioned(self, belief: Belief, record: Record) -> Belief:
        if not (metric := record.metrics[0]):
            return belief
        evolution = self._system.evolution
        seen = metric.on_span[: evolution.size + evolution.offsets]
        effects, scattered = (
            x[:, evolution.modes :] @ seen for x in (belief.spread, belief.scatter)
        )
        innovation = record.whitened - belief.mean[evolution.modes :] @ seen
        policy, left, pivots = eliminate(effects, -np.vstack([innovation, np.eye(len(innovation))]))
        change, gain = np.split(policy.gain @ belief.spread, [1])
        mean = belief.mean + change[0]
        log_det = 2 * np.log(np.abs(pivots)).sum() + (record.log_det if record.has_noise else 0.0)
        constant = record.count * math.log(2 * math.pi)
        return belief._replace(
            mean=mean,
            spread=policy.spread @ belief.spread,
            scatter=np.vstack([belief.scatter - scattered @ gain, gain]),
            log_evidence=belief.log_evidence - float(left[0] @ left[0] + log_det + constant) / 2,
            misfit=row_norms(record.whitened - mean[evolution.modes :] @ seen),
        )

    def __repr__(self) -> str:
        settings, belief = self._settings, self._belief
        lines = {
            "rows": f"{self.rows}, the last at {belief.time[0]}" if belief else "none yet",
            "lam": f"{settings.lam:g}",
            "memory": f"{settings.memory:g}",
        }
        return describe("Filter", lines)
