"""From rows of readings to results, a few at a time, so that memory stays flat."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched, chain
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import AccuracyWarning
from ..inference.regularisation import Lam
from ..inference.results import Norms
from ..online.batch import SolutionBatch
from ..online.model import ReducedModel
from ..online.solution import ReducedSolution
from ..online.transient.reduced_series import ReducedSeries
from ..tables.reader import TableReader
from ..tables.rows import Entry
from .noise_options import Noise
from .records import Keys, ResultRecord, coefficient_count, record_of, records_of

_CHUNK_SETS = 1024  # enough to hide the cost of a call
_CHUNK_NUMBERS = 500_000  # which limits a chunk where the correction is a large field


class Result(NamedTuple):
    """What became of a row. One that could not be used has an ``error`` in its record.

    Attributes:
        stamp: The row's time, as the table writes it.
        series: The whole solution of which the row is a part, if any.
    """

    record: ResultRecord
    stamp: str = ""
    measured: Array | None = None
    solution: Callable[[], ReducedSolution] | None = None
    series: ReducedSeries | None = None

    @property
    def is_used(self) -> bool:
        return "error" not in self.record


type Writer = Callable[[Result], object]


@dataclass(frozen=True)
class Assimilation:
    """What is to be done with each set of readings.

    Attributes:
        mu: The parameters that are known.
        search: The options of the estimate of the others.
    """

    rom: ReducedModel
    mu: dict[str, float]
    lam: Lam
    noise: Noise
    search: dict[str, Any]

    in_time = False

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.rom.parameters.names if name not in self.mu]

    @property
    def has_noise(self) -> bool:
        """Whether it is given, or found by the evidence."""
        return self.noise is not None or "evidence" in (self.lam, self.search.get("cost"))

    @property
    def chooses_lam(self) -> bool:
        return isinstance(self.lam, str)

    @property
    def quantities(self) -> dict[Keys, str]:
        """What is sought: its place in a record, or in a record's ``std``, and its name."""
        count = coefficient_count(self.rom)
        titles = ["correction"] if count == 1 else [f"correction {i + 1}" for i in range(count)]
        return {
            **{("mu", name): name for name in self.estimated},
            **{("correction", index): title for index, title in enumerate(titles)},
            **{("outputs", name): name for name in self.rom.output_names},
        }

    @property
    def paths(self) -> list[Keys]:
        """The places in a record that make the columns of a CSV file, before the readings."""
        rom = self.rom
        paths: list[Keys] = [("line",), ("label",), *(("mu", n) for n in rom.parameters.names)]
        paths += [
            ("lam",),
            *self.quantities,
            *(("output_bounds", name) for name in rom.output_names),
        ]
        if self.has_noise:
            paths += [
                (kind, *keys) for kind in ("std", "posterior_std") for keys in self.quantities
            ]
            paths += [
                ("misfit_test", n) for n in ("chi_squared", "p_value", "too_large", "suspect")
            ]
        paths += [(kind, part) for kind in ("norms", "bounds") for part in Norms._fields]
        paths += [("certified",), ("failed",), ("beta_T",)]
        if self.estimated:
            paths += [("converged",), ("on_edge",), ("undetermined",)]
        return paths

    def results(self, table: TableReader) -> Iterator[Result]:
        """A result for each row, in order."""
        rows = until_unreadable(table.entries())
        if table.is_live:
            return self._live(rows)
        if self.estimated or self.chooses_lam:
            return map(self._alone, rows)
        width = self.rom.system.contents.corrections.basis.shape[1] + len(self.rom.sensors)
        chunks = batched(rows, max(1, min(_CHUNK_SETS, _CHUNK_NUMBERS // width)))
        return chain.from_iterable(map(self._together, chunks))

    def _live(self, rows: Iterable[Entry]) -> Iterator[Result]:
        """Each row's result before the next row is asked for, since that may take hours."""
        for row in rows:
            yield self._alone(row)

    def _solve(self, values: Array) -> ReducedSolution:
        if not self.estimated:
            solution = self.rom.solve(values, mu=self.mu, lam=self.lam, noise=self.noise)
            assert isinstance(solution, ReducedSolution)
            return solution
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the record has `converged`
            return self.rom.estimate(
                values, lam=self.lam, noise=self.noise, fixed=self.mu, **self.search
            )

    def _alone(self, row: Entry) -> Result:
        if row.values is None:
            return failure(row, row.error)
        if np.isnan(row.values).all():
            return failure(row, f"Row {row.line}: no sensor has a reading.")
        try:
            with np.errstate(all="ignore"):
                solution = self._solve(row.values)
                return _success(row, record_of(solution), lambda: solution)
        except (ValueError, ArithmeticError) as error:
            return failure(row, f"Row {row.line}: {error}")

    def _together(self, rows: Sequence[Entry]) -> Iterator[Result]:
        usable = {index: row.values for index, row in enumerate(rows) if row.values is not None}
        groups: dict[bytes, dict[int, Array]] = defaultdict(dict)
        for (index, values), failed in zip(
            usable.items(), np.isnan([*usable.values()]), strict=True
        ):
            groups[failed.tobytes()][index] = values
        solved: dict[int, Result] = {}
        for group in groups.values():
            if len(group) == 1:
                continue
            try:
                with np.errstate(all="ignore"):
                    sets = np.array(list(group.values()))
                    batch = self.rom.solve(sets, mu=self.mu, lam=self.lam, noise=self.noise)
                    assert isinstance(batch, SolutionBatch)
                    records = list(records_of(batch, sets))
            except (ValueError, ArithmeticError):
                continue  # on its own, each row gets its result or its own message
            for (index, values), record in zip(group.items(), records, strict=True):
                solved[index] = _success(rows[index], record, partial(self._solve, values))
        return (solved.get(index) or self._alone(row) for index, row in enumerate(rows))


def _success(row: Entry, record: ResultRecord, solution: Callable[[], ReducedSolution]) -> Result:
    if not math.isfinite(record["norms"]["state"] + record["norms"]["misfit"]):
        return failure(row, f"Row {row.line}: the readings are too large to compute with.")
    record.update(line=row.line, label=row.label)
    return Result(record, row.stamp, row.values, solution)


def failure(row: Entry, error: str | None) -> Result:
    return Result({"line": row.line, "label": row.label, "error": error}, row.stamp)


def until_unreadable(table: Iterable[Entry]) -> Iterator[Entry]:
    """The rows. If the file turns unreadable on the way, those before are not lost."""
    row = None
    try:
        for row in table:
            yield row
    except ValueError as error:
        if row is None:
            raise
        yield Entry(row.line + 1, "", None, f"{error} The rest of the file was not read.")
