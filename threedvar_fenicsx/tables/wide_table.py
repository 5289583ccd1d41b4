"""Readings with a column per sensor and a row per set."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, takewhile

import numpy as np

from .channels import Channels
from .grid import Notes, Record, place
from .headings import LABEL, TIME, is_setting, keyword
from .labels import rises
from .layouts import Layout, ends_after_readings, is_word
from .numerals import is_comment, is_number, is_reading
from .request import Request
from .rows import (
    Entry,
    label_of,
    needed_width,
    note_skipped_row,
    note_unnamed_cells,
    skip_comment,
    skip_cut,
    skip_total,
)
from .times import stamp_of
from .wide_columns import WideColumns, has_row_names, is_keyword
from .wide_units import WideUnits, stated_units

_SAMPLE_ROWS = 30  # enough to tell what a column holds
_LABELS_THAT_TELL = 5  # more than a block of settings has titles that are unknown here
_ROWS_AROUND_HEADER = 50  # in which units are sought


class WideTable:
    """A file of segments, each a header, perhaps some metadata, and rows of readings."""

    def __init__(self, layout: Layout, request: Request, notes: Notes) -> None:
        self._layout, self._request, self._notes = layout, request, notes
        grid, header, sensors = layout.grid, layout.header, layout.sensors
        below = [row for row in grid.head if row.line > (layout.titles or header).line]
        segment = takewhile(lambda row: not self._is_new_header(row, header), below)
        self._sample = sample = _rows_of_readings(_past_settings(segment, header), header, layout)
        self._has_row_names = not (grid.sheet or layout.titles) and has_row_names(
            header, sample, grid.separator
        )
        if self._has_row_names:
            notes.add(f"Row {header.line} is a heading short, so column 1 was read as row names.")
        self._columns = columns = WideColumns(self._full(header), sensors, request, sample, notes)
        samples = (
            [record.cells[column] for column in columns.values if column < len(record.cells)]
            for record in grid.below(header.line)
            if not is_comment(record.cells)
        )
        self.channels = Channels(request, grid, samples, notes)
        self.channels.note_absent(columns.found, "column")
        self.header, self.labels = columns.header, columns.labels

    @property
    def is_settled(self) -> bool:
        """Whether rows that are yet to arrive cannot give the first ones another meaning."""
        sample, header = self._sample, self.header
        if not sample:
            return False
        first, last = sample[0], sample[-1]
        titles = [next(filter(str.strip, row.cells)).strip() for row in sample]
        if is_keyword(titles[-1]) and not any(map(last.cell, set(self.labels.time) - {0})):
            # A word in front is a label or a setting's title, and "Label" may be a setting too.
            heading, labels = keyword(header.cell(0)), [t for t in titles if not is_setting(t)]
            if heading == "label":
                is_uniform = len(set(last.cells[1:])) == 1  # as a setting often is
                return len(labels) > (1 if is_uniform else 0)
            return heading in LABEL - TIME or len(labels) >= _LABELS_THAT_TELL
        if len(first.cells) <= len(self._layout.header.cells) or self._layout.titles:
            return len(sample) > 1 or len(first.cells) >= self._columns.needed
        # With a cell too many, a count in front may be a row's name, or a reading.
        if not first.cell(0).isdecimal() or first.cell(0) == "0":
            return True
        return len(sample) > 1 and bool(self.labels.columns or not rises(sample, 0))

    @property
    def time_unit(self) -> str | None:
        """The unit of plain numbers in the time's column, by its heading or a row next to that."""
        start = self._layout.header.line - 1
        end = self._sample[0].line if self._sample else start
        rows = [row for row in self._layout.grid.head if start <= row.line < end]
        return self.labels.time_unit(self.header, rows)

    def _full(self, header: Record) -> Record:
        """The header with a heading for each column."""
        if self._layout.titles and header.line == self._layout.header.line:
            return self._layout.headings()
        if self._has_row_names:
            return header._replace(cells=["", *header.cells])
        if header.cells and stamp_of(header.cells[0]):  # a terminal stamps the header too
            return header._replace(cells=["time", *header.cells[1:]])
        return header

    def __iter__(self) -> Iterator[Entry]:
        grid, notes = self._layout.grid, self._notes
        header, columns = self._layout.header, self._columns
        above = deque((row for row in grid.head if row.line < header.line), _ROWS_AROUND_HEADER)
        below: deque[Record] = deque(maxlen=_ROWS_AROUND_HEADER)
        previous: Record | None = None  # the segment's last row of readings
        units: WideUnits | None = None
        titled = 0  # rows with a title that were skipped since the last readings
        last_title = (self._layout.titles or header).line
        for record in grid.below(header.line):
            if record.cells == header.cells:
                previous, titled = None, 0
                continue
            if previous is None or not columns.is_ordinary(record):
                if self._is_new_header(record, header):
                    # Exports that were joined end to end need not agree on their columns.
                    header, columns = record, self._later_columns(record)
                    previous, units, titled = None, None, 0
                    below.clear()
                    continue
                if skip_comment(record, columns.header, notes):
                    if not previous and self._may_hold_units(record, header):
                        below.append(record)
                    continue
                if record.line <= last_title or columns.is_metadata(record, not previous, titled):
                    titled += bool(columns.title(record))
                    (above if previous else below).append(record)
                    note_skipped_row(record, notes)
                    continue
                if skip_total(record.line, label_of(record, columns.labels.columns), notes):
                    continue
            if units is None or (previous is None and (above or below)):
                stated = stated_units(columns, self._layout.sensors, list(above), list(below))
                # A repeated header that says nothing of units keeps the earlier ones.
                if units is None or any(stated):
                    units = WideUnits(columns, self.channels, stated)
                above.clear()
                below.clear()
            if record.has_line_end or not skip_cut(record, previous, notes):
                yield self._entry(record, columns, units)
            previous, titled = record, 0

    def _may_hold_units(self, comment: Record, header: Record) -> bool:
        """Whether a comment lies in the header's columns. Between spaces, any sentence may."""
        is_prose = self._layout.grid.separator == " " and not is_comment(header.cells)
        return len(comment.cells) == len(header.cells) and not is_prose

    def _is_new_header(self, record: Record, header: Record) -> bool:
        if record.cells == header.cells or (
            is_comment(record.cells) and not is_comment(header.cells)
        ):
            return False
        sensors = self._layout.sensors
        if sensors.count_in(record) < max(min(2, self._layout.score), 1):
            return False
        # Readings can spell out the names of sensors that are merely numbered.
        named = [record.cells[claims[0]] for claims in sensors.columns_in(record).values()]
        if all(map(is_number, named)):
            return record.cell(0) == header.cell(0) and not is_number(header.cell(0))
        # One name among other words is a line in a list of channels.
        return len(named) > 1 or len(record.cells) == len(header.cells)

    def _later_columns(self, header: Record) -> WideColumns:
        """The columns under a later header, judged by what the same headings held at first."""
        header = self._full(header)
        was = {title: column for column, title in enumerate(self._columns.header.cells)}
        sample = [
            Record(
                row.line, [row.cell(was[title]) if title in was else "" for title in header.cells]
            )
            for row in self._sample
        ]
        columns = WideColumns(header, self._layout.sensors, self._request, sample, self._notes)
        self.channels.note_absent(columns.found, "column")
        return columns

    def _entry(self, record: Record, columns: WideColumns, units: WideUnits) -> Entry:
        line, cells, grid = record.line, record.cells, self._layout.grid
        label = label_of(record, columns.labels.columns)
        if len(cells) != len(columns.header.cells):
            if fault := grid.width_fault(record, columns.header, columns.needed):
                return Entry(line, label, None, fault)
            cells = cells + [""] * (columns.needed - len(cells))
        cells = [cells[column] for column in columns.values]
        units.follow(record)
        if (numbers := self.channels.read_plain(columns.sensors, cells, line)) is not None:
            values = units.converted(np.array(numbers))
        else:
            values = np.empty(len(cells))
            for i, (sensor, usual) in enumerate(
                zip(columns.sensors, units.conversions, strict=True)
            ):
                try:
                    values[i] = self.channels.read(sensor, cells[i], line, usual)
                except ValueError as error:
                    where = place(line, columns.values[i], columns.header)
                    return Entry(line, label, None, f"{where}: {error}")
        if columns.unnamed or grid.sheet:
            note_unnamed_cells(record, columns.header, columns.unnamed, self._notes)
        if len(values) < len(self._layout.sensors.names):
            present, values = values, np.full(len(self._layout.sensors), np.nan)
            values[columns.sensors] = present
        return Entry(line, label, values, None, columns.labels.stamp(record))


def _past_settings(segment: Iterable[Record], header: Record) -> list[Record]:
    """The rows from the first time on, if those above it are titled like ``Gain:`` or hold text."""
    rows = list(segment)
    titled = list(takewhile(lambda row: is_word(row.cell(0)), rows))
    timed = rows[len(titled) :]
    if not timed or keyword(header.cell(0)) in LABEL:
        return rows
    are_settings = stamp_of(timed[0].cell(0)) or any(
        row.cell(0).endswith((":", "=")) or not any(map(is_number, row.cells)) for row in titled
    )
    return timed if are_settings and not any(is_word(row.cell(0)) for row in timed[:2]) else rows


def _rows_of_readings(rows: Iterable[Record], header: Record, layout: Layout) -> Sequence[Record]:
    """The first rows that have a number under a sensor's heading, or one cell to the right."""
    claims = layout.sensors.columns_in(header).values()
    columns = [*layout.sensors.numbered.values(), *(claim[0] for claim in claims)]
    columns.append(max(columns, default=0) + 1 if len(columns) == 1 else columns[0])
    needed = 0 if layout.grid.sheet else needed_width(header)
    readings = (
        row
        for row in rows
        if (len(row.cells) >= needed or ends_after_readings(row, columns))
        and row.cells != header.cells
        and not is_comment(row.cells)
        and any(is_reading(row.cell(column)) for column in columns)
    )
    return list(islice(readings, _SAMPLE_ROWS))
