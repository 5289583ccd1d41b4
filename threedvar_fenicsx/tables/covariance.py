"""A covariance matrix from a table whose header names the sensors."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.arrays import ASYMMETRY, Array
from .grid import Grid, Notes, Record, listed, place
from .numerals import checked_decimal, is_comment, number_format
from .rows import note_unknown_columns
from .sensor_names import SensorNames
from .table_files import TableFile, best_grid, errors_naming, grids_of


def read_covariance(
    path: Path, names: Sequence[str], decimal: str | None, encoding: str | None, notes: Notes
) -> Array:
    """The matrix, in the order of ``names``.

    Its rows have a sensor's name, or else follow the order of the columns. One triangle may be
    left blank.
    """
    sensors, decimal = SensorNames(names), checked_decimal(decimal)
    with errors_naming(path):
        grids = grids_of(TableFile(path).open, encoding, None, notes)
        grid = best_grid(grids, lambda g: sensors.count_in(_header(g, sensors)), notes)
        if grid is None:
            raise ValueError(f"No sensor is named. Head the columns with {listed(names, most=6)}.")
        header = _header(grid, sensors)
        columns = _columns(header, sensors)
        rows = _rows(grid, header, columns, sensors, notes)
        cells = [[row.cells[c] if row.cell(c) else "" for c in columns] for row in rows]
        numbers = number_format(cells, decimal, grid, notes)
        matrix = np.empty((len(names), len(names)))
        for i, j in np.ndindex(matrix.shape):
            try:
                matrix[i, j] = numbers.read(cells[i][j])
            except ValueError as error:
                raise ValueError(f"{place(rows[i].line, columns[j], header)}: {error}") from None
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
        for faults, cure in (
            (np.isnan(matrix), "the value is missing. Write 0 for no correlation."),
            (
                ~np.isclose(matrix, matrix.T, rtol=ASYMMETRY, atol=0),
                "the value differs from its mirror image. A covariance is symmetric.",
            ),
        ):
            if faults.any():
                i, j = np.argwhere(faults)[0]
                raise ValueError(f"{place(rows[i].line, columns[j], header)}: {cure}")
    return matrix


def _header(grid: Grid, sensors: SensorNames) -> Record:
    return max(grid.head, key=sensors.count_in)


def _columns(header: Record, sensors: SensorNames) -> list[int]:
    """The column of each sensor."""
    found = [sensors.find(cell) for cell in header.cells]
    if wrong := [name for index, name in enumerate(sensors.names) if found.count(index) != 1]:
        raise ValueError(f"Row {header.line} needs exactly one column for {listed(wrong)}.")
    return [found.index(index) for index in range(len(sensors))]


def _rows(
    grid: Grid, header: Record, columns: list[int], sensors: SensorNames, notes: Notes
) -> list[Record]:
    """The row of each sensor."""
    records = (row for row in grid.below(header.line) if not is_comment(row.cells))
    rows = list(islice(records, 2 * len(header.cells)))
    for row in rows:
        if fault := grid.width_fault(row, header, 1):
            raise ValueError(fault)
    for column in sorted(set(range(len(header.cells))) - set(columns)):
        found = [sensors.find(row.cell(column)) for row in rows]
        if set(found) == {None}:
            continue
        if wrong := [name for index, name in enumerate(sensors.names) if found.count(index) != 1]:
            raise ValueError(f"Column {column + 1} needs exactly one row for {listed(wrong)}.")
        note_unknown_columns(header, [column, *columns], notes)
        return [rows[found.index(index)] for index in range(len(sensors))]
    if len(rows) != len(sensors):
        raise ValueError(
            f"The matrix needs {len(sensors)} rows below its header, one per sensor. For standard "
            "deviations, use --noise."
        )
    note_unknown_columns(header, columns, notes)
    return [rows[sorted(columns).index(column)] for column in columns]
