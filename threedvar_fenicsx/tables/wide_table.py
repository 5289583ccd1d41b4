"""Readings with a column per sensor and a row per set."""

from collections.abc import Iterator

import numpy as np

from .grid import Grid, Notes, Record, place, quoted
from .headings import COUNTER, LABEL, SensorNames, keyword, name_and_unit
from .layouts import named_sensors
from .numbers import is_comment, is_missing, is_number, number_format
from .rows import (
    MAX_UNIT_ROWS,
    Row,
    holds_units,
    label_of,
    needed_width,
    note_absent_sensors,
    note_mixed_units,
    note_units,
    note_unknown_columns,
    note_unnamed_cells,
    skip_comment,
    skip_total,
)


class WideColumns:
    """What each column under a header holds."""

    def __init__(self, grid: Grid, header: Record, sensors: SensorNames, notes: Notes) -> None:
        self.header = header
        column_of: dict[int, int] = {}
        for column, cell in enumerate(header.cells):
            sensor = sensors.find(cell)
            if sensor is not None and column_of.setdefault(sensor, column) != column:
                raise ValueError(
                    f"{place(header.line, column, header)}: column {column_of[sensor] + 1} "
                    "names the same sensor. Rename or remove one of them."
                )
        self.sensors = np.array(sorted(column_of))
        self.values = [column_of[sensor] for sensor in sorted(column_of)]
        self.labels = self._label_columns(grid, notes)
        self.needed = max(needed_width(header), max(self.values) + 1)
        self.unnamed = note_unknown_columns(header, self.values + self.labels, notes)
        absent = [name for sensor, name in enumerate(sensors.names) if sensor not in column_of]
        note_absent_sensors(absent, "column", notes)
        note_mixed_units((name_and_unit(header.cells[column])[1] for column in self.values), notes)

    def _label_columns(self, grid: Grid, notes: Notes) -> list[int]:
        header = self.header
        others = sorted(set(range(len(header.cells))) - set(self.values))
        for titles in (LABEL, COUNTER):
            if columns := [column for column in others if keyword(header.cells[column]) in titles]:
                return columns
        if 0 not in others:
            return []
        if not keyword(header.cells[0]):
            return [0]
        # Numbers under an unknown heading are more likely a sensor that is misspelt.
        cells = [
            row.cell(0) for row in grid.head if row.line > header.line and not is_comment(row.cells)
        ]
        texts = [cell for cell in cells if not is_missing(cell)]
        if 2 * sum(map(is_number, texts)) >= len(texts):
            return []
        notes.add(f"Column 1 ({quoted(header.cells[0])}) is not a sensor, and gives the labels.")
        return [0]


class WideTable:
    def __init__(
        self, grid: Grid, header: Record, sensors: SensorNames, decimal: str | None, notes: Notes
    ) -> None:
        self._grid, self._sensors, self._notes = grid, sensors, notes
        self._columns = columns = WideColumns(grid, header, sensors, notes)
        samples = (
            [record.cells[column] for column in columns.values if column < len(record.cells)]
            for record in grid.below(header.line)
            if not is_comment(record.cells)
        )
        self._numbers = number_format(samples, decimal, grid, notes)

    def __iter__(self) -> Iterator[Row]:
        columns, notes = self._columns, self._notes
        unit_rows_left = MAX_UNIT_ROWS
        for record in self._grid.below(columns.header.line):
            if record.cells == columns.header.cells:
                unit_rows_left = MAX_UNIT_ROWS
                continue
            row = self._read(record, columns)
            comment = skip_comment(record, columns.header, notes)
            if row.error and self._is_header(record, columns, comment):
                # Exports that were joined end to end need not agree on their columns.
                columns = WideColumns(self._grid, record, self._sensors, notes)
                unit_rows_left = MAX_UNIT_ROWS
            elif comment:
                continue
            elif unit_rows_left and holds_units(record, columns.values):
                note_units(record, columns.values, notes)
                unit_rows_left -= 1
            elif not skip_total(row.line, row.label, notes):
                unit_rows_left = 0
                if not row.error and (columns.unnamed or self._grid.sheet):
                    note_unnamed_cells(record, columns.header, columns.unnamed, notes)
                yield row

    def _is_header(self, record: Record, columns: WideColumns, comment: bool) -> bool:
        if comment and not is_comment(columns.header.cells):
            return False
        return named_sensors(record, self._sensors) >= min(2, len(columns.values))

    def _read(self, record: Record, columns: WideColumns) -> Row:
        label = label_of(record, columns.labels)
        if fault := self._grid.width_fault(record, columns.header, columns.needed):
            return Row(record.line, label, None, fault)
        padded = record.cells + [""] * (columns.needed - len(record.cells))
        cells = [padded[column] for column in columns.values]
        numbers = self._numbers.read_plain(cells)
        if numbers is None:
            numbers = []
            for column, cell in zip(columns.values, cells, strict=True):
                try:
                    numbers.append(self._numbers.read(cell))
                except ValueError as error:
                    where = place(record.line, column, columns.header)
                    return Row(record.line, label, None, f"{where}: {error}")
        if len(numbers) == len(self._sensors):
            return Row(record.line, label, np.array(numbers))
        values = np.full(len(self._sensors), np.nan)
        values[columns.sensors] = numbers
        return Row(record.line, label, values)
