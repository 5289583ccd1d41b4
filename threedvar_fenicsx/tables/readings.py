"""Tables of readings and of sensor positions, from CSV, TSV and xlsx files as people save them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from ..core.sensor_layout import SensorLayout
from .grid import Notes, listed, quoted
from .headings import spreadsheet_text
from .live_file import STANDARD_INPUT
from .opening import open_table
from .positions import read_positions
from .request import Codes, Column, Columns, Request
from .rows import Entry, Row
from .table_files import errors_naming
from .times import DATE_ORDERS, Clock, Dates

__all__ = ["ReadingsTable", "Row", "read_positions", "read_readings", "spreadsheet_text"]


class ReadingsTable:
    """The sets of readings in a file. Each iteration streams them from it as :class:`Row`.

    Attributes:
        path: The file.
        notes: What was ignored, missing or assumed. Complete once an iteration has ended.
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
            self._table, self.is_live = open_table(
                path, request, encoding, sheet, follow, self._notes
            )

    def __repr__(self) -> str:
        return f"<Readings in {self.path}: iterate over them, or call to_array()>"

    def __iter__(self) -> Iterator[Row]:
        return (Row(*entry[:4]) for entry in self.entries())

    def entries(self) -> Iterator[Entry]:
        """The rows, each with its time as it is written and with its known signals."""
        count, entry = self._request.sensor_count, None
        has_signals = count < len(self._request.sensors)
        with errors_naming(self.path):
            for entry in self._table:
                if has_signals and (values := entry.values) is not None:
                    entry = entry._replace(values=values[:count], signals=values[count:])
                yield entry
            if entry is None:
                raise ValueError("There are no readings below the header. Add a row of them.")

    def to_array(self) -> Array:
        """A set of readings per row. A bad row raises a ValueError, and notes become warnings."""
        if not self.is_live:
            self._kept = []
        sets = np.array([entry.values for entry in self._all()])
        for note in self.notes:
            warnings.warn(f"{self.path}: {note}", stacklevel=2)
        return sets

    @property
    def times(self) -> Array:
        """The time of each row: seconds since the first for dates and clock times, else as it is.

        A time that is missing, repeats or runs backwards raises a ValueError that names its row.
        """
        return self._read_times(self.clock())

    @property
    def dates(self) -> Dates | None:
        """The rows' dates, for plots. Clock times start on 1970-01-01; plain numbers give None."""
        clock = self.clock()
        return clock.dates(self._read_times(clock))

    @property
    def signals(self) -> dict[str, Array]:
        """The known signals that were asked for, each with a value per row."""
        entries = self._all()
        with errors_naming(self.path):
            rows = [self.signals_of(entry) for entry in entries]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    @property
    def lines(self) -> list[int]:
        """The number that each row has in the file, for messages."""
        return [entry.line for entry in self._all()]

    @property
    def time_heading(self) -> str | None:
        """The heading of the time's column; None if the table has no such column."""
        table = self._table
        return " ".join(map(table.header.cell, table.labels.time)) if table.labels.time else None

    def clock(self) -> Clock:
        """What turns the ``stamp`` of one entry after another into ``times``."""
        if self.time_heading is None:
            headings = listed(filter(str.strip, self._table.header.cells))
            raise ValueError(
                f"{self.path}: No column holds times{f' among {headings}' if headings else ''}. "
                "Head one 'time', or name it with --time (time= in Python)."
            )
        return Clock(self._table.channels.numbers, self._date_order, self._notes)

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

    def _read_times(self, clock: Clock) -> Array:
        entries = self._all()
        clock.look_ahead(entry.stamp for entry in entries)
        with errors_naming(self.path):
            return np.array([clock.read(entry.stamp, entry.line) for entry in entries])

    def _all(self) -> list[Entry]:
        """Every row, kept so that the times and the signals belong to the same readings."""
        self._kept = self._kept or list(self.entries())
        if error := next((entry.error for entry in self._kept if entry.error), None):
            raise ValueError(f"{self.path}: {error}")
        return self._kept


def read_readings(
    path: FilePath,
    names: Sequence[str] | SensorLayout,
    *,
    columns: Columns | None = None,
    missing: Codes | None = None,
    ignore: str | Iterable[str] = (),
    file_unit: str | None = None,
    time: Column | None = None,
    date_order: str | None = None,
    signals: str | Iterable[str] = (),
    follow: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> ReadingsTable:
    """Open a table with a column per sensor, or with ``[time,]sensor,value`` rows.

    Args:
        path: A CSV, TSV, xlsx or npy file, or ``"-"`` for standard input.
        names: The sensors or their names, in the order that the readings are to have. Readings
            are converted to the sensors' ``unit``, if they have one.
        columns: A heading or a column's number from 1, by sensor or for all sensors in order.
        missing: The numbers or texts that mean a failed sensor, such as ``-9999``.
        ignore: Sensors that count as failed in every row.
        file_unit: The unit of the table's readings, whatever the table says.
        time: The heading or the number of the time's column. By default it is sought.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates leave it open.
        signals: The names of other columns to read, for the table's ``signals``.
        follow: Whether to wait at the end of the file for more rows, for ever.
        decimal: ``"."`` or ``","``. By default the table's numbers decide.
        encoding: Of a text file with no byte-order mark. By default UTF-8, else Windows-1252.
        sheet: A sheet's name, or its number from 1. By default the only one that names sensors.
    """
    request = Request(
        names,
        columns=columns,
        missing=missing,
        ignore=ignore,
        file_unit=file_unit,
        time=time,
        signals=signals,
        decimal=decimal,
    )
    return ReadingsTable(
        path, request, encoding=encoding, sheet=sheet, date_order=date_order, follow=follow
    )
