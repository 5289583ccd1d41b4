"""Readings with a row each: ``sensor,value``, or ``time,sensor,value`` for several sets."""

import math
from collections.abc import Iterator

import numpy as np

from .grid import Grid, Notes, Record, Records, listed, place, quoted
from .headings import AXES, COUNTER, LABEL, REMARK, VALUE, SensorNames, keyword, name_and_unit
from .numbers import is_number, number_format
from .rows import (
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
)

# Sets whose rows are scattered over the file have to be held until its end.
MAX_SCATTERED_SETS = 10_000


class _Set:
    """The readings of one time, by sensor, and the rows that gave them."""

    def __init__(self, line: int, label: str) -> None:
        self.line, self.label = line, label
        self.values: dict[int, float] = {}
        self.lines: dict[int, int] = {}
        self.has_errors = False


class LongTable:
    def __init__(
        self,
        grid: Grid,
        header: Record,
        sensor_column: int,
        sensors: SensorNames,
        decimal: str | None,
        notes: Notes,
    ) -> None:
        self._grid, self._header, self._sensors, self._notes = grid, header, sensors, notes
        self._sensor = sensor_column
        self._value, self._labels = _value_and_label_columns(header, sensor_column)
        self._needed = max(needed_width(header), self._value + 1)
        used = [self._sensor, self._value, *self._labels]
        self._unnamed = note_unknown_columns(header, used, notes)
        titles = [keyword(cell) for cell in header.cells]
        self._unit = next((i for i, title in enumerate(titles) if title in ("unit", "units")), None)
        samples = (record.cells[self._value : self._value + 1] for record in self._records())
        self._numbers = number_format(samples, decimal, grid, notes)
        self._scattered = bool(self._labels) and self._sets_are_scattered()

    def _records(self) -> Records:
        first = True
        for record in self._grid.below(self._header.line):
            if record.cells == self._header.cells or skip_comment(
                record, self._header, self._notes
            ):
                continue
            unknown = first and self._sensors.find(record.cell(self._sensor)) is None
            if unknown and holds_units(record, [self._value]):
                note_units(record, [self._value], self._notes)
            elif unknown and not self._header.line and not any(map(is_number, record.cells)):
                continue  # a title, where there is no header below it
            else:
                first = False
                yield record

    def _sets_are_scattered(self) -> bool:
        """Whether a time comes back with other sensors, as in a table sorted by sensor."""
        seen: dict[str, int] = {}  # a bit per sensor
        previous, scattered, too_many = "", 0, False
        for record in self._records():
            sensor = self._sensors.find(record.cell(self._sensor))
            if sensor is None:
                continue
            label = label_of(record, self._labels) or previous
            if label in seen and label != previous and not seen[label] >> sensor & 1:
                scattered = scattered or record.line
            if label in seen or len(seen) < MAX_SCATTERED_SETS:
                seen[label] = seen.get(label, 0) | 1 << sensor
            else:
                too_many = True
            if scattered and too_many:
                raise ValueError(
                    f"{place(scattered, self._labels[0], self._header)}: this time came earlier "
                    f"too, and there are more than {MAX_SCATTERED_SETS:,} sets. Sort by time."
                )
            previous = label
        return bool(scattered)

    def __iter__(self) -> Iterator[Row]:
        open_sets: dict[str, _Set] = {}
        found: set[int] = set()
        units: dict[int, str] = {}
        incomplete: dict[int, int] = {}  # by sensor, the first set that lacks it
        label = ""
        for record in self._records():
            # A time written once, as in merged cells, holds for the rows below it.
            own_label = label_of(record, self._labels) or label
            fault = self._grid.width_fault(record, self._header, self._needed)
            sensor = self._sensors.find(record.cell(self._sensor))
            if fault:
                yield Row(record.line, own_label, None, fault)
                continue
            label = own_label
            if sensor is None:
                yield from self._unknown_sensor(record, label)
                continue
            if label not in open_sets:
                if not self._scattered:
                    yield from self._finish(open_sets, incomplete)
                open_sets[label] = _Set(record.line, label)
            if sensor not in found:
                found.add(sensor)
                units[sensor] = "" if self._unit is None else record.cell(self._unit)
                units[sensor] = units[sensor] or name_and_unit(record.cell(self._sensor))[1]
            note_unnamed_cells(record, self._header, self._unnamed, self._notes)
            if error := self._add(record, sensor, open_sets[label]):
                open_sets[label].has_errors = True
                yield Row(record.line, label, None, error)
        yield from self._finish(open_sets, incomplete)
        note_mixed_units(units.values(), self._notes)
        self._note_gaps(found, incomplete)

    def _unknown_sensor(self, record: Record, label: str) -> Iterator[Row]:
        if name := record.cell(self._sensor):
            self._notes.add(
                f"The sensor {quoted(name)} in row {record.line} is unknown, and was ignored.",
                f"sensor {name}",
            )
        elif record.cell(self._value):
            where = place(record.line, self._sensor, self._header)
            yield Row(record.line, label, None, f"{where}: the value has no sensor. Name it.")

    def _add(self, record: Record, sensor: int, readings: _Set) -> str | None:
        """Enter a row in its set. After an error, which is returned, its sensor has failed."""
        earlier = readings.lines.setdefault(sensor, record.line)
        try:
            value = self._numbers.read(
                record.cells[self._value] if record.cell(self._value) else ""
            )
        except ValueError as error:
            readings.values[sensor] = math.nan
            return f"{place(record.line, self._value, self._header)}: {error}"
        if readings.values.setdefault(sensor, value) != value and earlier != record.line:
            readings.values[sensor] = math.nan
            return (
                f"{place(record.line, self._sensor, self._header)}: "
                f"{quoted(self._sensors.names[sensor])} has another reading in row {earlier}. "
                "Remove one, or tell the sets apart in a column 'time'."
            )
        return None

    def _finish(self, open_sets: dict[str, _Set], incomplete: dict[int, int]) -> Iterator[Row]:
        for readings in open_sets.values():
            values = np.full(len(self._sensors), np.nan)
            values[list(readings.values)] = list(readings.values.values())
            if len(readings.values) < len(values):
                for sensor in range(len(values)):
                    if sensor not in readings.values:
                        incomplete.setdefault(sensor, readings.line)
            if not (readings.has_errors and np.isnan(values).all()):
                yield Row(readings.line, readings.label, values)
        open_sets.clear()

    def _note_gaps(self, found: set[int], incomplete: dict[int, int]) -> None:
        names = self._sensors.names
        absent = [name for sensor, name in enumerate(names) if sensor not in found]
        note_absent_sensors(absent, "valid row", self._notes)
        if gaps := sorted(found & set(incomplete)):
            self._notes.add(
                f"Some sets, the first in row {min(incomplete[sensor] for sensor in gaps)}, have "
                f"no row for {listed(names[sensor] for sensor in gaps)}; those count as failed."
            )


def _value_and_label_columns(header: Record, sensor_column: int) -> tuple[int, list[int]]:
    if not header.line:
        if len(header.cells) == sensor_column + 2:
            return sensor_column + 1, list(range(sensor_column))
        raise ValueError(
            f"Column {sensor_column + 1} names sensors, but no header says which column holds "
            "their values. Add a row such as 'time,sensor,value'."
        )
    titles = {
        column: keyword(cell)
        for column, cell in enumerate(header.cells)
        if column != sensor_column and cell.strip()
    }
    known = LABEL | COUNTER | REMARK | {"unit", "units", *AXES}
    candidates = (
        [column for column, title in titles.items() if title in VALUE]
        or [column for column, title in titles.items() if title not in known]
        # With nothing else to hold the values, T is a temperature and not a time.
        or [column for column in titles if name_and_unit(header.cells[column])[0] == "T"]
    )
    if len(candidates) != 1:
        which = listed(header.cells[column] for column in candidates or titles)
        raise ValueError(
            f"{place(header.line, (candidates or list(titles))[-1], header)}: it is not clear that "
            f"one of {which} holds the readings. Head one column 'value', or give each sensor a "
            "column."
        )
    value = candidates[0]
    return value, [column for column, title in titles.items() if title in LABEL and column != value]
