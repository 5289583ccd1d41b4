"""Rows of readings as one history: all at once by the smoother, or as they come by the filter."""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import AccuracyWarning
from ..core.parameters import ManyValues
from ..inference.series.timeline import Timeline
from ..inference.series.track import RowNorms
from ..online.transient.live import Filter
from ..online.transient.reduced_series import ReducedSeries
from ..tables.reader import TableReader
from ..tables.rows import Entry
from ..tables.times import Clock
from .assimilation import Assimilation, Result, failure, until_unreadable
from .records import Keys, ResultRecord
from .series_records import record_of_latest, records_of_series

_OWN_ROW = re.compile(r"^Row \d+: ")  # as the filter counts, which knows nothing of the file


class _Moment(NamedTuple):
    """A row's time in the model's unit, and its known signals."""

    time: float
    signals: dict[str, float]


@dataclass(frozen=True)
class Tracking(Assimilation):
    """What is to be done with a time series.

    Attributes:
        timeline: Its options; the times come from the table.
        signals: The parameters that have a column.
        time_unit: The model's, if the user gave it.
        is_filtered: Whether each row's result knows only the rows up to it.
    """

    timeline: Timeline
    signals: list[str]
    time_unit: str | None
    is_filtered: bool

    in_time = True

    @property
    def estimated(self) -> list[str]:
        return [name for name in super().estimated if name not in self.signals]

    @property
    def has_noise(self) -> bool:
        return super().has_noise or self.chooses_lam or self.timeline.memory == "evidence"

    @property
    def paths(self) -> list[Keys]:
        rom = self.rom
        paths: list[Keys] = [("line",), ("label",), ("time",)]
        paths += [*(("mu", name) for name in rom.parameters.names), ("lam",), ("memory",)]
        paths += self.quantities
        if self.has_noise:
            paths += [(kind, *x) for kind in ("std", "posterior_std") for x in self.quantities]
        paths += [("norms", "correction"), ("norms", "misfit")]
        if not self.is_filtered:
            paths += [("output_bounds", name) for name in rom.output_names]
            paths += [*(("bounds", part) for part in RowNorms._fields), ("certified",)]
        return [*paths, ("failed",)]

    def results(self, table: TableReader) -> Iterator[Result]:
        rows = until_unreadable(table.entries())
        if self.is_filtered:
            return self._filtered(table, _clock(table), rows)
        return self._smoothed(table, list(rows))

    def history(self, table: TableReader, rows: list[Entry]) -> tuple[Array, ManyValues, Timeline]:
        """The readings, known parameters and timeline of some rows that could be read.

        A wrong time or signal is refused, since it would spoil all the other rows.
        """
        clock = _clock(table)
        clock.look_ahead(row.stamp for row in rows)
        try:
            moments = [self._moment(table, clock, row) for row in rows]
        except ValueError as error:
            raise ValueError(f"{table.path}: {error}") from None
        timeline = replace(self.timeline, times=[moment.time for moment in moments])
        signals = {name: [moment.signals[name] for moment in moments] for name in self.signals}
        return np.array([row.values for row in rows]), {**self.mu, **signals}, timeline

    def _smoothed(self, table: TableReader, rows: list[Entry]) -> Iterator[Result]:
        """A row that cannot be read is a gap."""
        if not (usable := [row for row in rows if row.values is not None]):
            return (failure(row, row.error) for row in rows)
        readings, fixed, timeline = self.history(table, usable)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the records have `converged`
            series = self.rom.estimate(
                readings,
                lam=self.lam,
                noise=self.noise,
                fixed=fixed,
                timeline=timeline,
                **self.search,
            )
        records = records_of_series(series, self.rom)
        return (
            failure(row, row.error) if row.values is None else _success(row, next(records), series)
            for row in rows
        )

    def _filtered(
        self, table: TableReader, clock: Clock, rows: Iterable[Entry]
    ) -> Iterator[Result]:
        """A bad row is reported and passed over, since the next may be hours away."""
        live = self.filter()
        for row in rows:
            try:
                if row.values is None:
                    raise ValueError(row.error)
                moment = self._moment(table, clock, row)
            except ValueError as error:
                yield failure(row, str(error))
                continue
            try:
                with np.errstate(all="ignore"):
                    latest = live.update(moment.time, row.values, moment.signals)  # type: ignore[arg-type]
            except (ValueError, ArithmeticError) as error:
                yield failure(row, f"Row {row.line}: {_OWN_ROW.sub('', str(error))}")
                continue
            settings = {"lam": self.lam, "memory": self.timeline.memory}
            yield _success(row, record_of_latest(latest, row.values, self.rom) | settings, None)

    def filter(self) -> Filter:
        options = self.timeline
        return self.rom.filter(
            mu=self.mu,
            lam=float(self.lam),
            noise=self.noise,
            memory=float(options.memory),
            initial=options.initial,
            substeps=options.substeps,
            uncertain=options.uncertain,
        )

    def _moment(self, table: TableReader, clock: Clock, row: Entry) -> _Moment:
        signals, box = table.signals_of(row), self.rom.parameters
        try:
            box.vector(box.named(box.centre) | signals)
        except ValueError as error:
            raise ValueError(f"Row {row.line}: {error}") from None
        time = clock.read(row.stamp, row.line)
        return _Moment(table.in_model_time(time, row.stamp, self.time_unit), signals)


def _clock(table: TableReader) -> Clock:
    try:
        return table.clock()
    except ValueError as error:
        raise ValueError(f"{error} With --steady, each row is a steady state.") from None


def _success(row: Entry, record: ResultRecord, series: ReducedSeries | None) -> Result:
    whole = {"line": row.line, "label": row.label} | record
    return Result(whole, row.stamp, row.values, series=series)
