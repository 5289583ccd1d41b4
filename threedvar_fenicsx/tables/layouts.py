"""Finding the header of a table of readings, and whether sensors are its columns or its rows."""

from collections import Counter
from typing import NamedTuple

from .grid import Grid, Record, filled_width
from .headings import LABEL, SENSOR, VALUE, SensorNames, keyword
from .numbers import is_comment, is_missing, is_number


class Layout(NamedTuple):
    score: int  # how many sensors it finds in the first rows
    header: Record  # of line 0 and blank cells if the table has none
    sensor_column: int | None = None  # None if each sensor has a column of its own


def find_layout(grid: Grid, sensors: SensorNames) -> Layout | None:
    wide, long = _wide(grid.head, sensors), _long(grid.head, sensors)
    if not (wide and long):
        return wide or long
    titles = set(map(keyword, long.header.cells))
    # Readings can spell out the names of sensors that are merely numbered.
    if (
        titles & SENSOR
        and titles & VALUE
        and (wide.score == 1 or any(map(is_number, sensors.names)))
    ):
        return long
    # Loggers list their channels, one per line, above a table with a column for each.
    return wide if 2 * wide.score > long.score else long


def named_sensors(record: Record, sensors: SensorNames) -> int:
    """How many sensors a row would give a column to, if it were the header."""
    found = [sensors.find(cell) for cell in record.cells]
    count = len(set(found) - {None})
    numbers = sum(i is None and is_number(c) for i, c in zip(found, record.cells, strict=True))
    return count if count > numbers else 0


def _wide(head: list[Record], sensors: SensorNames) -> Layout | None:
    layouts = [Layout(named_sensors(record, sensors), record) for record in head]
    best = max(layout.score for layout in layouts)
    # The first of equals, so that no readings are lost above a header that is repeated.
    return max(
        (layout for layout in layouts if 2 * layout.score > best),
        key=lambda layout: (
            not is_comment(layout.header.cells) or layout.header.cell(0) == "#",
            any(keyword(cell) in LABEL for cell in layout.header.cells),
        ),
        default=None,
    )


def _long(head: list[Record], sensors: SensorNames) -> Layout | None:
    rows = [row for row in head if len(row.cells) > 1 and not is_comment(row.cells)]
    found = {(column, sensors.find(cell)) for row in rows for column, cell in enumerate(row.cells)}
    counts = Counter(column for column, sensor in found if sensor is not None)
    if not counts:
        return None
    column = min(counts, key=lambda column: (-counts[column], column))
    first = next(row for row in rows if sensors.find(row.cell(column)) is not None)
    above = [row for row in reversed(head) if row.line < first.line and _could_head(row, column)]
    titled = [row for row in above if keyword(row.cell(column)) in SENSOR]
    untitled = [row for row in above if not is_comment(row.cells)]
    blank = Record(0, [""] * max(filled_width(first.cells), 2))
    return Layout(counts[column], (titled or untitled or [blank])[0], column)


def _could_head(row: Record, column: int) -> bool:
    texts = [cell for cell in row.cells if not is_missing(cell)]
    if keyword(row.cell(column)) in SENSOR:
        return len(texts) > 1
    return len(texts) > 1 and not any(map(is_number, texts))
