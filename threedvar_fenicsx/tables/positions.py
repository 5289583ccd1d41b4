"""Tables of sensor positions: a row per sensor, with a name and one to three coordinates."""

import math
import warnings
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from .delimited import PAIRS
from .grid import Grid, Notes, Record, filled_width, listed, place, quoted
from .headings import AXES, SENSOR, keyword, name_and_unit, original_text
from .numerals import checked_decimal, is_comment, is_number, number_format
from .rows import (
    holds_units,
    needed_width,
    note_skipped_numbers,
    note_unknown_columns,
    note_unnamed_cells,
    skip_comment,
    skip_total,
)
from .table_files import TableFile, best_grid, errors_naming, grids_of

MAX_POSITIONS = 100_000

_ADD_HEADER = "Add a header such as 'name,x,y'."


class _Columns(NamedTuple):
    header: Record  # with blank cells, just above the first point, if the table has none
    name: int | None
    axes: list[int]


def read_positions(
    path: FilePath,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> tuple[list[str] | None, Array]:
    """The sensors' names, if the table has any, and their points with a row of x, y, z each.

    The options are those of ``read_readings``. What is ignored is reported as a warning. Any bad
    row raises a ValueError, since a model must not be built with a sensor left out.
    """
    notes = Notes()
    decimal = checked_decimal(decimal)
    with errors_naming(path):
        grids = grids_of(TableFile(path).open, encoding, sheet, notes)
        grids = [grid for grid in grids if grid.separator != PAIRS]
        if grid := best_grid(grids, _header_score, notes):
            columns = _headed_columns(grid, notes)
        elif grid := best_grid(grids, lambda grid: int(_has_bare_points(grid)), notes):
            columns = _bare_columns(grid, decimal)
        else:
            raise ValueError(f"No row heads a column 'x' or holds just a point. {_ADD_HEADER}")
        records = _point_records(grid, columns, notes)
        names, points = _names(records, columns), _points(records, columns, grid, decimal, notes)
    for note in notes.lines:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return names, points


def _header(grid: Grid) -> Record | None:
    rows = [
        row
        for row in grid.head
        if any(keyword(cell) in AXES for cell in row.cells) and not any(map(is_number, row.cells))
    ]
    return max(rows, key=lambda row: (_known_titles(row), not is_comment(row.cells)), default=None)


def _known_titles(row: Record) -> int:
    return sum(title in AXES or title in SENSOR for title in map(keyword, row.cells))


def _header_score(grid: Grid) -> int:
    header = _header(grid)
    return _known_titles(header) if header else 0


def _headed_columns(grid: Grid, notes: Notes) -> _Columns:
    header = _header(grid)
    assert header is not None
    titles = [keyword(cell) for cell in header.cells]
    column_of: dict[int, int] = {}
    for column, title in enumerate(titles):
        # Beside a column x, a 'position' is a description.
        if title not in AXES or (len(title) > 1 and "x" in titles):
            continue
        if (earlier := column_of.setdefault(AXES[title], column)) != column:
            raise ValueError(
                f"{place(header.line, column, header)}: column {earlier + 1} is the same "
                "coordinate. Rename or remove one of them."
            )
    if max(column_of) >= len(column_of):
        lacking = "x" if 0 not in column_of else "y"
        raise ValueError(f"Row {header.line} heads no column {lacking!r}. Add it.")
    axes = [column_of[axis] for axis in sorted(column_of)]
    named = [column for column, title in enumerate(titles) if title in SENSOR]
    named += [column for column, title in enumerate(titles) if title in ("label", "id")]
    last = grid.head[-1].cell(0)
    if not named and 0 not in axes and last and not is_number(last):
        named = [0]
    note_skipped_numbers(grid, header, notes)
    return _Columns(header, named[0] if named else None, axes)


def _is_bare_point(row: Record) -> bool:
    cells = row.cells[: filled_width(row.cells)]
    coordinates = cells if cells and is_number(cells[0]) else cells[1:]
    return not is_comment(cells) and 1 <= len(coordinates) <= 3 and all(map(is_number, coordinates))


def _has_bare_points(grid: Grid) -> bool:
    rows = [row for row in grid.head if not is_comment(row.cells)]
    return 2 * sum(map(_is_bare_point, rows)) >= max(len(rows), 1)


def _bare_columns(grid: Grid, decimal: str | None) -> _Columns:
    rows = [row for row in grid.head if _is_bare_point(row)]
    first, width = rows[0], filled_width(rows[0].cells)
    for row in grid.head:
        above = row.line < first.line and not is_comment(row.cells)
        # Other headings may mean anything, and a first point with a slip in it is not a title.
        if above and (row.fault or filled_width(row.cells) >= width):
            raise ValueError(
                f"Row {row.line} is not a point and heads no column 'x'. {_ADD_HEADER}"
            )
    if len(rows) > 1 and width > 1:
        numbers = [row.cell(0) for row in rows]
        if any(numbers == [str(start + i) for i in range(len(rows))] for start in (0, 1)):
            raise ValueError(f"{place(first.line, 0)}: this may be a number or x. {_ADD_HEADER}")
    if width == 1 and not grid.sheet and "," in first.cells[0] and decimal != ",":
        raise ValueError(
            f"{place(first.line, 0)}: {quoted(first.cells[0])} may be one coordinate or two. "
            + _ADD_HEADER
        )
    named = not is_number(first.cells[0])
    return _Columns(
        Record(first.line - 1, [""] * width), 0 if named else None, [*range(named, width)]
    )


def _point_records(grid: Grid, columns: _Columns, notes: Notes) -> list[Record]:
    header = columns.header
    rows = (
        row
        for row in grid.below(header.line)
        if row.cells != header.cells and not skip_comment(row, header, notes)
    )
    records = list(islice(rows, MAX_POSITIONS + 1))
    if len(records) > MAX_POSITIONS:
        raise ValueError(f"There are more than {MAX_POSITIONS:,} positions. Give fewer sensors.")
    if records and columns.name is not None:
        last = records[-1]
        if skip_total(last.line, last.cell(columns.name), notes):
            records.pop()
    units = [name_and_unit(header.cell(column))[1] for column in columns.axes]
    if records and holds_units(first := records[0], columns.axes):
        name = "" if columns.name is None else first.cell(columns.name)
        if not keyword(name) or keyword(name) in ("unit", "units") or name[0] in "[(":
            units += map(records.pop(0).cell, columns.axes)
    if stated := sorted({unit.strip("[]()") for unit in units} - {"", "-"}):
        notes.add(f"Coordinates in {listed(stated)} are not converted to the unit of the mesh.")
    if not records:
        raise ValueError(f"There are no positions below row {header.line}. Add a row per sensor.")
    used = columns.axes if columns.name is None else [columns.name, *columns.axes]
    unnamed = note_unknown_columns(header, used, notes)
    needed = needed_width(header)
    for record in records:
        if fault := grid.width_fault(record, header, needed):
            raise ValueError(fault)
        note_unnamed_cells(record, header, unnamed, notes)
    return records


def _names(records: list[Record], columns: _Columns) -> list[str] | None:
    if columns.name is None:
        return None
    names = [original_text(record.cell(columns.name)) for record in records]
    line_of: dict[str, int] = {}
    for record, name in zip(records, names, strict=True):
        earlier = line_of.setdefault(name.casefold(), record.line)
        if not name or earlier != record.line:
            cause = (
                f"row {earlier} has the name {quoted(name)} too" if name else "the name is blank"
            )
            where = place(record.line, columns.name, columns.header)
            raise ValueError(f"{where}: {cause}. Give each sensor a name of its own.")
    return names


def _points(
    records: list[Record], columns: _Columns, grid: Grid, decimal: str | None, notes: Notes
) -> Array:
    rows = [
        [record.cells[column] if record.cell(column) else "" for column in columns.axes]
        for record in records
    ]
    numbers = number_format(rows, decimal, grid, notes)
    points = np.empty((len(rows), len(columns.axes)))
    for record, row, point in zip(records, rows, points, strict=True):
        for axis, (column, cell) in enumerate(zip(columns.axes, row, strict=True)):
            try:
                point[axis] = numbers.read(cell)
                if math.isnan(point[axis]):
                    raise ValueError("the coordinate is missing. Give it, or remove the row.")
            except ValueError as error:
                raise ValueError(f"{place(record.line, column, columns.header)}: {error}") from None
    return points
