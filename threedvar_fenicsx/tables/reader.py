"""From a path to rows of readings, with their times and known signals."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from .array_table import ArrayTable, is_array_file
from .grid import HEAD_ROWS, Caution, Grid, Notes, listed, quoted
from .headings import has_label_heading
from .layouts import (
    Layout,
    best_layout,
    is_long_header,
    is_numeric,
    is_word,
    no_sensor_named,
    sweeps,
)
from .live_file import STANDARD_INPUT, LiveFile
from .long_table import LongTable
from .numerals import is_reading
from .request import Request
from .rows import Entry, note_skipped_numbers
from .table_files import TableFile, errors_naming, grids_of
from .times import DATE_ORDERS, SECONDS, Clock, stamp_of
from .wide_table import WideTable

# After so many rows of mostly numbers, a live table is past any preamble.
_ROWS_OF_PATIENCE = 10


class TableReader:
    """An open table of any layout. The command uses it directly, and users as a ReadingsTable.

    Attributes:
        path: The file, for messages.
        notes: What was ignored, missing or assumed so far.
        is_live: Whether rows are still arriving. If so, they can be read only once.
    """

    def __init__(
        self,
        path: FilePath,
        request: Request,
        *,
        encoding: str | None = None,
        sheet: str | int | None = None,
        date_order: str | None = None,
        follow: bool = False,
    ) -> None:
        if date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"--date-order takes {listed(DATE_ORDERS)}, not {date_order!r}.")
        self.path = "standard input" if path == STANDARD_INPUT else path
        self._request, self._date_order, self._notes = request, date_order, Notes()
        self.notes = self._notes.lines
        self._kept: list[Entry] = []
        with errors_naming(self.path):
            self._table, self.is_live = _open(path, request, encoding, sheet, follow, self._notes)

    def entries(self) -> Iterator[Entry]:
        """The rows as they are read, each with its time as it is written and its known signals."""
        count, entry = self._request.sensor_count, None
        has_signals = count < len(self._request.sensors)
        with errors_naming(self.path):
            for entry in self._table:
                if has_signals and (values := entry.values) is not None:
                    entry = entry._replace(values=values[:count], signals=values[count:])
                yield entry
            if entry is None:
                header = self._table.header
                raise ValueError(
                    "There are no readings below the header. Add a row of them, with the "
                    f"separator and the cells of row {header.line}: {listed(header.cells)}."
                )

    def all_entries(self, afresh: bool = False) -> list[Entry]:
        """Every row, or the first bad one's error. They are kept, so that times match readings."""
        if not self._kept or (afresh and not self.is_live):
            self._kept = list(self.entries())
        if error := next((entry.error for entry in self._kept if entry.error), None):
            raise ValueError(f"{self.path}: {error}")
        return self._kept

    @property
    def time_heading(self) -> str | None:
        """The heading of the time's column; None if the table has no such column."""
        table = self._table
        return " ".join(map(table.header.cell, table.labels.time)) if table.labels.time else None

    @cached_property
    def time_unit(self) -> str | None:
        """The unit that the table states for times that are plain numbers, as in ``SECONDS``."""
        return None if isinstance(self._table, ArrayTable) else self._table.time_unit

    def in_model_time(self, time: float, stamp: str, unit: str | None) -> float:
        """A clock's ``time`` in the model's ``unit``, which is seconds if it is None."""
        own, target = "s" if stamp_of(stamp) else self.time_unit, unit or "s"
        if own is None:
            self._notes.add(
                "The times have no unit, and were taken to be in the model's. If they are not, "
                "head their column as in 'time [ms]'."
            )
            return time
        if own != target:
            text = f"Times were converted from {own} to {target}."
            doubt = Caution(f"{text} If the model has another unit of time, give --time-unit.")
            self._notes.add(text if unit else doubt)
        return time * SECONDS[own] / SECONDS[target]

    def clock(self) -> Clock:
        """What turns the ``stamp`` of one entry after another into a time."""
        if self.time_heading is None:
            headings = listed(filter(str.strip, self._table.header.cells))
            raise ValueError(
                f"{self.path}: No column holds times{f' among {headings}' if headings else ''}. "
                "Head one 'time', or name it with --time (time= in Python)."
            )
        return Clock(self._table.channels.numbers, self._date_order, self._notes)

    def times(self, clock: Clock) -> Array:
        """The time of every row, on a new clock."""
        entries = self.all_entries()
        clock.look_ahead(entry.stamp for entry in entries)
        with errors_naming(self.path):
            return np.array([clock.read(entry.stamp, entry.line) for entry in entries])

    def signals(self) -> dict[str, Array]:
        """Each known signal in every row."""
        entries = self.all_entries()
        with errors_naming(self.path):
            rows = [self.signals_of(entry) for entry in entries]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def signals_of(self, entry: Entry) -> dict[str, float]:
        """One entry's known signals, or a ValueError that names its row if one is missing."""
        names = self._request.sensors.names[self._request.sensor_count :]
        values = [] if entry.signals is None else entry.signals.tolist()
        for name, value in zip(names, values, strict=True):
            if np.isnan(value):
                raise ValueError(
                    f"Row {entry.line}: the signal {quoted(name)} has no value. A known signal "
                    "needs one in every row."
                )
        return dict(zip(names, values, strict=True))


def _open(
    path: FilePath,
    request: Request,
    encoding: str | None,
    sheet: str | int | None,
    follow: bool,
    notes: Notes,
) -> tuple[WideTable | LongTable | ArrayTable, bool]:
    """The table, and whether it is live. For a live one, this waits for the first readings."""
    if path != STANDARD_INPUT and is_array_file(path):
        if follow:
            raise ValueError("An array cannot be followed. Leave out --follow.")
        return ArrayTable(path, request, notes), False
    live = LiveFile(path, notes) if follow or path == STANDARD_INPUT else None
    if live:
        live.gather()
        while not live.has_ended and not _shows_its_layout(live, request, encoding, sheet):
            live.gather()
    is_live = live is not None and not live.has_ended
    grids = grids_of((live or TableFile(path)).open, encoding, sheet, notes)
    if not (layout := best_layout(grids, request.sensors, notes)):
        raise ValueError(no_sensor_named(grids, request.sensors, request.shape[1:]))
    note_skipped_numbers(layout.grid, layout.header, notes)
    table = _table(layout, request, notes, is_live)
    if live:
        live.go_live()
    return table, is_live


def _shows_its_layout(
    live: LiveFile, request: Request, encoding: str | None, sheet: str | int | None
) -> bool:
    """Whether what has arrived is enough to read the table, or to refuse it."""
    with live.open() as stream:
        if not stream.read().strip(b"\0\t\n\r ,;|\xef\xbb\xbf\xfe\xff"):
            return False
    grids = grids_of(live.open, encoding, sheet, Notes())
    layout = best_layout(grids, request.sensors, Notes())
    if any(map(_is_past_preamble, grids)):
        return True
    if not (layout and _is_sure(layout)):
        return False
    return _table(layout, request, Notes(), is_live=True).is_settled


def _table(layout: Layout, request: Request, notes: Notes, is_live: bool) -> WideTable | LongTable:
    if layout.sensor_column is None:
        return WideTable(layout, request, notes)
    return LongTable(layout, request, notes, is_live)


def _is_sure(layout: Layout) -> bool:
    """Whether the header cannot be a line of a preamble that happens to name a sensor."""
    if layout.first is None:
        return False
    has_most = 2 * layout.score > len(layout.sensors)
    if layout.sensor_column is not None:
        # Below a list of channels, a header that names one is no second round.
        rounds = sum(any(map(is_reading, rows[0].cells)) for rows in sweeps(layout) if rows)
        return is_long_header(layout.header) or rounds > (1 if has_most else _ROWS_OF_PATIENCE)
    if numbered := layout.sensors.numbered:
        return max(numbered.values()) < len(layout.first.cells)
    # With few of the sensors, the next line may bring the others.
    has_next = layout.grid.head[-1].line > layout.first.line
    return has_most or has_next or has_label_heading(layout.headings().cells)


def _is_past_preamble(grid: Grid) -> bool:
    numeric = [row for row in grid.head if is_numeric(row) and not any(map(is_word, row.cells))]
    return len(grid.head) >= HEAD_ROWS or len(numeric) >= _ROWS_OF_PATIENCE
