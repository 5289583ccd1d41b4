"""Readings with a row each: ``sensor,value``, or ``time,sensor,value`` for several sets."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from .channels import Channels
from .grid import Notes, Record, Records, listed, place, quoted
from .headings import (
    AXES,
    COUNTER,
    LABEL,
    REMARK,
    UNIT,
    VALUE,
    has_label_heading,
    keyword,
    name_and_unit,
    words_of,
)
from .labels import Labels, find_labels
from .layouts import Layout, is_word, sweeps
from .numerals import NumberFormat, is_reading
from .request import Request
from .rows import (
    Entry,
    holds_units,
    label_of,
    needed_width,
    note_skipped_row,
    note_unknown_columns,
    note_unnamed_cells,
    skip_comment,
    skip_cut,
)
from .sensor_names import NamesAsWords
from .times import Clock, stamp_of
from .units import Conversion, Stated, plausible, units_in_heading, units_in_rows

# Sets whose rows are scattered over the file have to be held until its end.
MAX_SCATTERED_SETS = 10_000
# Readings within this share of the time from one round to the next count as simultaneous.
_ROUND_SHARE = 1 / 3
_RECENT_SETS = 1000  # in which a live table looks for a time that comes again
_LATE = "this time's set has been used without the row. Sort by time, or read the finished file."


class _Set:
    """The readings of one time, by sensor, and the rows that gave them."""

    def __init__(self, line: int, label: str, stamp: str) -> None:
        self.line, self.label, self.stamp = line, label, stamp
        self.values: dict[int, float] = {}
        self.lines: dict[int, int] = {}
        self.has_errors = False


class LongTable:
    """Gathers rows into sets. In a live table a set ends as soon as each sensor has a reading."""

    def __init__(self, layout: Layout, request: Request, notes: Notes, is_live: bool) -> None:
        assert layout.sensor_column is not None
        self._grid, self._sensors, self._sensor = layout.grid, layout.sensors, layout.sensor_column
        self._layout, self._request, self._notes, self._is_live = layout, request, notes, is_live
        self.header = header = layout.header
        self._value, self.labels = _value_and_labels(layout, self._sensor, request)
        self._labels = self.labels.columns
        self._needed = max(needed_width(header), self._value + 1)
        self._unit = next((i for i, cell in enumerate(header.cells) if keyword(cell) in UNIT), None)
        used = [self._sensor, self._value, *self._labels, self._unit or self._value]
        self._unnamed = note_unknown_columns(header, used, notes)
        self._closed_early = deque[str](maxlen=_RECENT_SETS)  # the times of incomplete live sets
        self._unit_rows: dict[int, Record] = {}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        samples = (record.cells[self._value : self._value + 1] for record in self._records())
        self.channels = Channels(request, self._grid, samples, notes)
        self._is_swept = _is_swept(layout, self.labels, self.channels.numbers)
        self._turns = {
            layout.sensors.find(row.cell(self._sensor)): turn
            for turn, row in enumerate(sweeps(layout)[0])
        }
        if self._is_swept:
            notes.add("The sensors are read in turn, and each round was taken as one set.")
        self._scattered = bool(self._labels) and not self._is_swept and self._sets_are_scattered()

    @property
    def is_settled(self) -> bool:
        """Whether the first rows show how they form sets: by one whole set, or by two rounds."""
        first, *later = sweeps(self._layout)
        if later:
            return len(later) > 1 or len(later[0]) >= len(first)
        is_whole = len(first) >= len(self._sensors) - len(self._request.ignored)
        if self.labels.time:
            return is_whole and len({self.labels.stamp(row) for row in first} - {""}) <= 1
        others = [cell for cell in self.header.cells if keyword(cell) not in LABEL]
        return is_whole and not has_label_heading(others) and not any(map(stamp_of, first[0].cells))

    @property
    def time_unit(self) -> str | None:
        """The unit of plain numbers in the time's column, by its heading or a row of units."""
        return self.labels.time_unit(self.header, list(self._unit_rows.values()))

    def _records(self) -> Records:
        previous = None
        for record in self._grid.below(self.header.line):
            if record.cells == self.header.cells or skip_comment(record, self.header, self._notes):
                continue
            name = record.cell(self._sensor)
            if previous is None and self._sensors.find(name) is None:
                if holds_units(record, [self._value]):
                    self._unit_rows[record.line] = record
                    self._notes.add(f"Row {record.line} was skipped as a row of units.")
                    continue
                # A title where there is no header, or the ",0" with which pandas heads a series.
                if not self.header.line and not (name and any(map(is_reading, record.cells))):
                    continue
            if self._is_event(record):
                note_skipped_row(record, self._notes)
                continue
            if not skip_cut(record, previous, self._notes):
                yield record
            previous = record

    def _is_event(self, record: Record) -> bool:
        """Whether a row is a message that ends before the values and names no sensor."""
        is_short = len(record.cells) <= self._value and record.has_line_end
        return is_short and any(map(is_word, record.cells)) and not self._sensors.columns_in(record)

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
                    f"{place(scattered, self._labels[0], self.header)}: this time came earlier "
                    f"too, and there are more than {MAX_SCATTERED_SETS:,} sets. Sort by time."
                )
            previous = label
        return bool(scattered)

    def __iter__(self) -> Iterator[Entry]:
        open_sets: dict[str, _Set] = {}
        found: set[int] = set()
        incomplete: dict[int, int] = {}  # by sensor, the first set that lacks it
        label, wanted = "", len(self._sensors) - len(self._request.ignored)
        for record in self._records():
            # A time written once, as in merged cells, holds for the rows below it.
            own_label = label_of(record, self._labels) or label
            if fault := self._grid.width_fault(record, self.header, self._needed):
                yield Entry(record.line, own_label, None, fault)
                continue
            label, sensor = own_label, self._sensors.find(record.cell(self._sensor))
            if sensor is None:
                yield from self._unknown_sensor(record, label)
            if sensor is None or sensor in self._request.ignored:
                continue
            # Without times, a live table can only show a new set by starting over.
            by_rounds = self._is_swept or (self._is_live and not label)
            key = "" if by_rounds else label
            if key in self._closed_early:
                where = place(record.line, self._labels[0], self.header)
                yield Entry(record.line, label, None, f"{where}: {_LATE}")
                continue
            if key not in open_sets or (
                by_rounds and self._starts_round(sensor, label, open_sets[key])
            ):
                if not self._scattered:
                    yield from self._finish(open_sets, incomplete)
                open_sets[key] = _Set(record.line, label, self.labels.stamp(record))
            found.add(sensor)
            note_unnamed_cells(record, self.header, self._unnamed, self._notes)
            if error := self._add(record, sensor, open_sets[key]):
                open_sets[key].has_errors = True
                yield Entry(record.line, label, None, error)
            if self._is_live and not self._scattered and len(open_sets[key].values) == wanted:
                yield from self._finish(open_sets, incomplete)
        yield from self._finish(open_sets, incomplete)
        self._note_gaps(found, incomplete)

    def _starts_round(self, sensor: int, label: str, current: _Set) -> bool:
        """Whether a sensor comes again, or after its turn, which shows a round that lost a row."""
        if sensor in current.values:
            return True
        last = self._turns.get(next(reversed(current.values)), -1)
        is_late = self._turns.get(sensor, last) < last
        return is_late and self._is_swept and not (label and label == current.label)

    def _unknown_sensor(self, record: Record, label: str) -> Iterator[Entry]:
        if name := record.cell(self._sensor):
            first = f"{quoted(name)} (row {record.line})"
            self._notes.collect("Sensors that are unknown were ignored: {}.", {name: first})
        elif record.cell(self._value):
            where = place(record.line, self._sensor, self.header)
            yield Entry(record.line, label, None, f"{where}: the value has no sensor. Name it.")

    def _conversion(self, record: Record, sensor: int) -> Conversion:
        name = record.cell(self._sensor)
        unit = "" if self._unit is None else record.cell(self._unit)
        if (name, unit) not in self._conversions:
            own = self._sensors.names[sensor]
            if isinstance(self._sensors, NamesAsWords) and name != own:
                matched = {name: f"{quoted(own)} from {quoted(name)}"}
                self._notes.collect("Sensors were matched to other names: {}.", matched)
            stated = [
                *plausible([Stated(unit, is_sure=True)]),
                *units_in_heading(name, own),
                *units_in_heading(self.header.cell(self._value), ""),
                *units_in_rows(self._unit_rows.values(), self._value),
            ]
            self._conversions[name, unit] = self.channels.conversion(sensor, stated)
        return self._conversions[name, unit]

    def _add(self, record: Record, sensor: int, readings: _Set) -> str | None:
        """Enter a row in its set. After an error, which is returned, its sensor has failed."""
        earlier = readings.lines.setdefault(sensor, record.line)
        usual = self._conversion(record, sensor)
        cell = record.cells[self._value] if record.cell(self._value) else ""
        self.channels.prepare_for([cell])
        try:
            value = self.channels.read(sensor, cell, record.line, usual)
        except ValueError as error:
            readings.values[sensor] = math.nan
            return f"{place(record.line, self._value, self.header)}: {error}"
        if readings.values.setdefault(sensor, value) != value and earlier != record.line:
            readings.values[sensor] = math.nan
            return (
                f"{place(record.line, self._sensor, self.header)}: "
                f"{quoted(self._sensors.names[sensor])} has another reading in row {earlier}. "
                "Remove one, or tell the sets apart in a column 'time'."
            )
        return None

    def _finish(self, open_sets: dict[str, _Set], incomplete: dict[int, int]) -> Iterator[Entry]:
        for key, readings in open_sets.items():
            values = np.full(len(self._sensors), np.nan)
            values[list(readings.values)] = list(readings.values.values())
            if len(readings.values) < len(values):
                if self._is_live and key:
                    self._closed_early.append(key)
                for sensor in range(len(values)):
                    if sensor not in readings.values:
                        incomplete.setdefault(sensor, readings.line)
            if not (readings.has_errors and np.isnan(values).all()):
                yield Entry(readings.line, readings.label, values, None, readings.stamp)
        open_sets.clear()

    def _note_gaps(self, found: set[int], incomplete: dict[int, int]) -> None:
        names = self._sensors.names
        self.channels.note_absent(found, "valid row")
        if gaps := sorted(found & set(incomplete)):
            self._notes.add(
                f"Some sets, the first in row {min(incomplete[sensor] for sensor in gaps)}, have "
                f"no row for {listed(names[sensor] for sensor in gaps)}; those count as failed."
            )


def _is_swept(layout: Layout, labels: Labels, numbers: NumberFormat) -> bool:
    """Whether the sensors are read in rounds, with no time or with a time for each reading."""
    assert layout.sensor_column is not None
    rounds = sweeps(layout)
    orders = [[row.cell(layout.sensor_column) for row in rows] for rows in rounds]
    if len(rounds) < 2 or len(rounds[0]) < 2 or orders[0] != orders[1]:
        return False
    if not any(label_of(row, labels.columns) for row in rounds[0]):
        return True
    stamps = [labels.stamp(row) for row in (rounds[0][0], rounds[0][-1], rounds[1][0])]
    clock = Clock(numbers, None, Notes())
    try:
        start, end, following = (clock.read(stamp, 0, may_repeat=True) for stamp in stamps)
    except ValueError:
        return False
    is_spread = any(len({labels.stamp(row) for row in rows} - {""}) > 1 for rows in rounds)
    return is_spread and end - start < _ROUND_SHARE * (following - start)


def _value_and_labels(layout: Layout, sensor_column: int, request: Request) -> tuple[int, Labels]:
    header = layout.header
    if not header.line:
        if len(header.cells) == sensor_column + 2:
            before = list(range(sensor_column))
            return sensor_column + 1, Labels(before, before)
        raise ValueError(
            f"Column {sensor_column + 1} names sensors, but no header says which column holds "
            "their values. Add a row such as 'time,sensor,value'."
        )
    titles = {
        column: keyword(cell)
        for column, cell in enumerate(header.cells)
        if column != sensor_column and cell.strip()
    }
    sample = [row for row in layout.grid.head if layout.first and row.line >= layout.first.line]
    free = [column for column, title in titles.items() if title not in VALUE]
    timed = find_labels(header, free, sample, request.time).time
    # One set may have been read sensor after sensor, each at a time of its own.
    names = [row.cell(sensor_column) for row in sample]
    is_series = len(set(names)) < len(names) or len({label_of(row, timed) for row in sample}) == 1
    known = LABEL | COUNTER | REMARK | UNIT | set(AXES)
    candidates = (
        [column for column, title in titles.items() if title in VALUE]
        or [column for column in titles if "value" in words_of(header.cells[column])]
        or [
            column for column, title in titles.items() if title not in known and column not in timed
        ]
        # With nothing else to hold the values, T is a temperature and not a time.
        or [column for column in titles if name_and_unit(header.cells[column])[0] == "T"]
    )
    numeric = [c for c in candidates if any(is_reading(row.cell(c)) for row in sample)]
    if len(candidates := numeric or candidates) != 1:
        which = listed(header.cells[column] for column in candidates or titles)
        raise ValueError(
            f"{place(header.line, (candidates or list(titles))[-1], header)}: it is not clear that "
            f"one of {which} holds the readings. Head one column 'value', or give each sensor a "
            "column."
        )
    value = candidates[0]
    free = [c for c in free if c != value and (is_series or request.time or titles[c] in LABEL)]
    return value, find_labels(header, free, sample, request.time)
