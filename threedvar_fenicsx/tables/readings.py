"""Tables of readings and of sensor positions, from CSV, TSV and xlsx files as people save them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from ..core.sensor_layout import SensorLayout
from .headings import spreadsheet_text
from .positions import read_positions
from .reader import TableReader
from .request import Codes, Column, Columns, Request
from .rows import Row
from .times import Dates, stamp_of

__all__ = ["ReadingsTable", "Row", "read_positions", "read_readings", "spreadsheet_text"]


class ReadingsTable:
    """The sets of readings in a file. Each iteration streams them from it as :class:`Row`.

    A table that is still being written can be read only once.

    Attributes:
        path: The file.
        notes: What was ignored, missing or assumed. Complete once an iteration has ended.
    """

    def __init__(self, reader: TableReader) -> None:
        self.path, self.notes, self._reader = reader.path, reader.notes, reader

    def __repr__(self) -> str:
        return f"<Readings in {self.path}: iterate over them, or call to_array()>"

    def __iter__(self) -> Iterator[Row]:
        return (Row(*entry[:4]) for entry in self._reader.entries())

    def to_array(self) -> Array:
        """A set of readings per row. A bad row raises a ValueError, and notes become warnings."""
        sets = np.array([entry.values for entry in self._reader.all_entries(afresh=True)])
        for note in self.notes:
            warnings.warn(f"{self.path}: {note}", stacklevel=2)
        return sets

    @property
    def times(self) -> Array:
        """The time of each row: seconds since the first for dates and clock times, else as it is.

        A time that is missing, repeats or runs backwards raises a ValueError that names its row.
        Numbers that the table states to be in another unit than seconds give a warning.
        """
        reader = self._reader
        times = reader.times(reader.clock())
        if reader.time_unit not in (None, "s") and not stamp_of(reader.all_entries()[0].stamp):
            text = f"{self.path}: The times are in {reader.time_unit}, and were not converted."
            warnings.warn(text, stacklevel=2)
        return times

    @property
    def dates(self) -> Dates | None:
        """The rows' dates, for plots. Clock times start on 1970-01-01; plain numbers give None."""
        clock = self._reader.clock()
        return clock.dates(self._reader.times(clock))

    @property
    def signals(self) -> dict[str, Array]:
        """The known signals that were asked for, each with a value per row."""
        return self._reader.signals()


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
        TableReader(
            path, request, encoding=encoding, sheet=sheet, date_order=date_order, follow=follow
        )
    )
