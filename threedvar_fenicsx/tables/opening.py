"""From a path to a table of readings whose layout is known."""

from collections import Counter

from ..core.files import FilePath
from .array_table import ArrayTable, is_array_file
from .grid import HEAD_ROWS, Grid, Notes
from .headings import has_label_heading
from .layouts import Layout, best_layout, has_long_header, is_numeric, is_word, no_sensor_named
from .live_file import STANDARD_INPUT, LiveFile
from .long_table import LongTable
from .request import Request
from .rows import note_skipped_numbers
from .table_files import TableFile, grids_of
from .wide_table import WideTable

# After so many rows of mostly numbers, a live table is past any preamble.
_ROWS_OF_PATIENCE = 10


def open_table(
    path: FilePath,
    request: Request,
    encoding: str | None,
    sheet: str | int | None,
    follow: bool,
    notes: Notes,
) -> tuple[WideTable | LongTable | ArrayTable, bool]:
    """The table, and whether it is live. For a live one, this waits for the first readings."""
    if path != STANDARD_INPUT and is_array_file(path):
        if follow:
            raise ValueError("An array cannot be followed. Leave out --follow.")
        return ArrayTable(path, request, notes), False
    live = LiveFile(path, notes) if follow or path == STANDARD_INPUT else None
    if live:
        live.gather()
        while not live.has_ended and not _shows_its_layout(live, request, encoding, sheet):
            live.gather()
    is_live = live is not None and not live.has_ended
    grids = grids_of((live or TableFile(path)).open, encoding, sheet, notes)
    if not (layout := best_layout(grids, request.sensors, notes)):
        raise ValueError(no_sensor_named(grids, request.sensors))
    note_skipped_numbers(layout.grid, layout.header, notes)
    table: WideTable | LongTable
    if layout.sensor_column is None:
        table = WideTable(layout, request, notes)
    else:
        table = LongTable(layout, request, notes, is_live)
    if live:
        live.go_live()
    return table, is_live


def _shows_its_layout(
    live: LiveFile, request: Request, encoding: str | None, sheet: str | int | None
) -> bool:
    """Whether what has arrived is enough to read the table, or to refuse it."""
    with live.open() as stream:
        if not stream.read().strip(b"\0\t\n\r ,;|\xef\xbb\xbf\xfe\xff"):
            return False
    grids = grids_of(live.open, encoding, sheet, Notes())
    layout = best_layout(grids, request.sensors, Notes())
    return (layout is not None and _is_sure(layout)) or any(map(_is_past_preamble, grids))


def _is_sure(layout: Layout) -> bool:
    """Whether the first readings cannot be a list of channels or of their settings."""
    if layout.first is None:
        return False
    if layout.sensor_column is None:
        is_whole = max(layout.sensors.numbered.values(), default=0) < len(layout.first.cells)
        is_labelled = has_label_heading(layout.header.cells) and not layout.sensors.numbered
        return is_whole and (is_labelled or not is_word(layout.first.cell(0)))
    rows = [row for row in layout.grid.head if row.line >= layout.first.line]
    sensors = Counter(layout.sensors.find(row.cell(layout.sensor_column)) for row in rows)
    return has_long_header(layout) or any(n > 1 for s, n in sensors.items() if s is not None)


def _is_past_preamble(grid: Grid) -> bool:
    numeric = [row for row in grid.head if is_numeric(row) and not any(map(is_word, row.cells))]
    return len(grid.head) >= HEAD_ROWS or len(numeric) >= _ROWS_OF_PATIENCE
