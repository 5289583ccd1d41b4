"""Tables of readings and of sensor positions, from CSV, TSV and xlsx files as people save them."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from ..core.sensor_layout import SensorLayout
from .grid import HEAD_ROWS, Grid, Notes, listed
from .headings import SensorNames, spreadsheet_text
from .layouts import find_layout
from .long_table import LongTable
from .numbers import checked_decimal
from .positions import read_positions
from .rows import Row, note_skipped_numbers
from .table_files import TableFile, best_grid, errors_naming
from .wide_table import WideTable

__all__ = ["ReadingsTable", "Row", "read_positions", "read_readings", "spreadsheet_text"]


class ReadingsTable:
    """The sets of readings in a file. Each iteration streams them from it as :class:`Row`.

    Attributes:
        path: The file.
        notes: What was ignored, missing or assumed. Complete once an iteration has ended.
    """

    def __init__(self, path: FilePath, rows: Iterable[Row], notes: list[str]) -> None:
        self.path = path
        self.notes = notes
        self._rows = rows

    def __iter__(self) -> Iterator[Row]:
        with errors_naming(self.path):
            row = None
            for row in self._rows:
                yield row
            if row is None:
                raise ValueError("There are no readings below the header. Add a row of them.")

    def __repr__(self) -> str:
        return f"<Readings in {self.path}: iterate over them, or call to_array()>"

    def to_array(self) -> Array:
        """A set of readings per row. A bad row raises a ValueError, and notes become warnings."""
        sets = []
        for row in self:
            if row.values is None:
                raise ValueError(f"{self.path}: {row.error}")
            sets.append(row.values)
        for note in self.notes:
            warnings.warn(f"{self.path}: {note}", stacklevel=2)
        return np.array(sets)


def read_readings(
    path: FilePath,
    names: Sequence[str] | SensorLayout,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> ReadingsTable:
    """Open a table with a column per sensor, or with ``[time,]sensor,value`` rows.

    Args:
        path: A CSV, TSV or xlsx file.
        names: The sensors or their names, in the order that the readings are to have.
        decimal: ``"."`` or ``","``. By default the table's numbers decide.
        encoding: Of a text file with no byte-order mark. By default UTF-8, else Windows-1252.
        sheet: A sheet's name, or its number from 1. By default the only one that names sensors.
    """
    names = names.names if isinstance(names, SensorLayout) else names
    notes, sensors, decimal = Notes(), SensorNames(names), checked_decimal(decimal)
    with errors_naming(path):
        grids = TableFile(path).grids(encoding, sheet, notes)
        layouts = {grid: layout for grid in grids if (layout := find_layout(grid, sensors))}
        grid = best_grid(grids, lambda grid: layouts[grid].score if grid in layouts else 0, notes)
        if grid is None:
            raise ValueError(_no_sensor_named(grids, sensors))
        _, header, sensor_column = layouts[grid]
        note_skipped_numbers(grid, header, notes)
        rows: Iterable[Row]
        if sensor_column is None:
            rows = WideTable(grid, header, sensors, decimal, notes)
        else:
            rows = LongTable(grid, header, sensor_column, sensors, decimal, notes)
    return ReadingsTable(path, rows, notes.lines)


def _no_sensor_named(grids: list[Grid], sensors: SensorNames) -> str:
    first_rows = [grid.head[0] for grid in grids if grid.separator != " "] or grids[0].head[:1]
    first = max(first_rows, key=lambda record: len(record.cells))
    foreign = not grids[0].sheet and not "".join(sensors.names).isascii()
    return (
        f"No sensor is named in the first {HEAD_ROWS} rows; row {first.line} has "
        f"{listed(first.cells, most=4) or 'an open quotation mark'}. Head the columns with "
        f"{listed(sensors.names, most=6)}{', or give --encoding' * foreign}."
    )
