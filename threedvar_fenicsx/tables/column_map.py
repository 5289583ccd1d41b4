"""A small table that says which column of a logger's file belongs to which sensor."""

from collections.abc import Sequence

from ..core.files import FilePath
from .grid import Grid, Notes, listed, quoted
from .headings import SENSOR, keyword
from .numerals import is_comment
from .sensor_names import SensorNames
from .table_files import TableFile, best_grid, errors_naming, grids_of


def read_column_map(path: FilePath, names: Sequence[str], encoding: str | None) -> dict[str, str]:
    """From rows ``sensor,column``, ``column,sensor`` or ``sensor=column``, with any header."""
    sensors, notes = SensorNames(names), Notes()

    def count(grid: Grid, side: int) -> int:
        return sum(sensors.find(pair[side]) is not None for _, pair in _pairs(grid))

    with errors_naming(path):
        grids = grids_of(TableFile(path).open, encoding, None, notes)
        grid = best_grid(grids, lambda grid: max(count(grid, 0), count(grid, 1)), notes)
        if grid is None:
            raise ValueError(f"Give a row 'sensor,column' for each of {listed(names)}.")
        side = int(count(grid, 1) > count(grid, 0))
        columns: dict[str, str] = {}
        for index, (line, pair) in enumerate(_pairs(grid)):
            sensor = sensors.find(pair[side])
            if sensor is None and index == 0 and SENSOR.intersection(map(keyword, pair)):
                continue
            if sensor is None or names[sensor] in columns:
                fault = "is no sensor" if sensor is None else "has a column already"
                raise ValueError(f"Row {line}: {quoted(pair[side])} {fault}. Correct the row.")
            columns[names[sensor]] = pair[1 - side]
    return columns


def _pairs(grid: Grid) -> list[tuple[int, list[str]]]:
    rows = ((row.line, row.cells) for row in grid.records() if not is_comment(row.cells))
    split = ((line, cells[0].split("=", 1) if len(cells) == 1 else cells) for line, cells in rows)
    return [(line, [cell.strip() for cell in cells[:2]]) for line, cells in split if len(cells) > 1]
