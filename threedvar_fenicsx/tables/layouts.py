"""Finding the header of a table of readings, and whether sensors are its columns or its rows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from .delimited import PAIRS
from .grid import HEAD_ROWS, Grid, Notes, Record, filled_width, listed
from .headings import COUNTER, SENSOR, VALUE, has_label_heading, keyword, name_and_unit, tidy
from .numerals import is_comment, is_missing, is_number, is_reading, is_text
from .rows import needed_width
from .sensor_names import NamesAsWords, SensorNames
from .table_files import best_grid
from .times import stamp_of

_CELLS_THAT_TELL = 100  # of a row, whether it is one of numbers


class Layout(NamedTuple):
    """One way to find the sensors in a grid.

    Attributes:
        score: How many sensors it finds in the first rows.
        header: Of blank cells if the table has none.
        sensors: With the headings that a list of channels gives them.
        first: The first row with a reading, if the first rows have one.
        sensor_column: None if each sensor has a column of its own.
        titles: A row that heads the other columns, where the sensors' names stand further up.
    """

    grid: Grid
    score: int
    header: Record
    sensors: SensorNames
    first: Record | None
    sensor_column: int | None = None
    titles: Record | None = None

    def headings(self) -> Record:
        """The header, completed by the titles."""
        if self.titles is None:
            return self.header
        cells = self.titles.cells + [""] * (len(self.header.cells) - len(self.titles.cells))
        for columns in self.sensors.columns_in(self.header).values():
            for column in columns:
                cells[column] = self.header.cells[column]
        return self.header._replace(cells=cells)


def best_layout(grids: list[Grid], sensors: SensorNames, notes: Notes) -> Layout | None:
    sensors = _digits_as_numbers(grids, sensors)
    layouts = [layout for grid in grids if (layout := _layout(grid, sensors))]
    if not any(layout.first for layout in layouts):
        words = NamesAsWords(sensors.names, sensors.given)
        layouts += [layout for grid in grids if (layout := _long_by_words(grid, words))]
    layouts = [layout for layout in layouts if layout.first] or layouts
    # At a wrong separator, a whole line passes for one long heading.
    layouts.sort(key=lambda layout: (not _has_whole_name(layout), -len(layout.header.cells)))
    by_grid = {layout.grid: layout for layout in layouts}
    ranked = [*by_grid, *(grid for grid in grids if grid not in by_grid)]
    grid = best_grid(ranked, lambda grid: by_grid[grid].score if grid in by_grid else 0, notes)
    return by_grid[grid] if grid else None


def _has_whole_name(layout: Layout) -> bool:
    return layout.sensor_column is not None or any(
        layout.sensors.find(cell) is not None for cell in layout.header.cells
    )


def _digits_as_numbers(grids: list[Grid], sensors: SensorNames) -> SensorNames:
    """A column given as ``"3"`` is the third, unless the table has such a heading."""
    digits = {s: to for s, to in sensors.given.items() if isinstance(to, str) and to.isdecimal()}
    if not digits:
        return sensors
    for row in (row for grid in grids for row in grid.head if has_label_heading(row.cells)):
        if {name_and_unit(cell)[0] for cell in row.cells}.issuperset(digits.values()):
            return sensors
    numbers = {sensor: int(to) - 1 for sensor, to in digits.items()}
    return SensorNames(sensors.names, sensors.given | numbers)


def _layout(grid: Grid, sensors: SensorNames) -> Layout | None:
    wide = _wide(grid, grid.head, sensors)
    if sensors.numbered and not (wide and wide.first):
        return _numbered(grid, sensors)
    if grid.separator == PAIRS:
        # With a line for each sensor, the lines are not sets.
        named = {sensor for row in grid.head for sensor in sensors.columns_in(row)}
        if wide and 2 * wide.score > len(named) and wide.first:
            return wide
        # Only their coming again tells readings from a list of the channels' settings.
        long = _long(grid, sensors)
        return long if long and long.first and len(sweeps(long)) > 1 else None
    long = None if sensors.numbered else _long(grid, sensors)
    if long and not (wide and wide.first):
        wide = _through_channel_list(grid, sensors, long) or wide
    if not (wide and long):
        return wide or long
    # Readings can spell out the names of sensors that are merely numbered.
    if is_long_header(long.header) and (wide.score == 1 or any(map(is_number, sensors.names))):
        return long if wide.sensors is sensors else wide
    # Loggers list their channels, one per line, above a table with a column for each.
    return wide if 2 * wide.score > long.score or wide.sensors is not sensors else long


def sweeps(layout: Layout) -> list[list[Record]]:
    """The first rows of readings of a long table, cut wherever a sensor comes again."""
    assert layout.sensor_column is not None
    found: list[dict[int, Record]] = [{}]
    for row in layout.grid.head:
        sensor = layout.sensors.find(row.cell(layout.sensor_column))
        if sensor is not None and row.line > layout.header.line and not is_comment(row.cells):
            if sensor in found[-1]:
                found.append({})
            found[-1][sensor] = row
    return [list(sweep.values()) for sweep in found]


def is_long_header(row: Record) -> bool:
    titles = set(map(keyword, row.cells[:_CELLS_THAT_TELL]))
    return bool(titles & SENSOR and titles & VALUE)


def _wide(grid: Grid, rows: list[Record], sensors: SensorNames) -> Layout | None:
    scores = [sensors.count_in(row) for row in rows]
    least = max(scores, default=0) // 2 + 1
    starts = [index for index, score in enumerate(scores) if score >= least]
    layouts = []
    for start in starts:
        header = rows[start]
        end = next((i for i in starts if i > start and rows[i].cells != header.cells), None)
        columns = [claims[0] for claims in sensors.columns_in(header).values()]
        below = rows[start + 1 : end]
        titles = _titles_below(header, below, columns)
        layout = Layout(grid, scores[start], header, sensors, None, titles=titles)
        below = [row for row in below if row.line > (titles or header).line]
        first = _first_with_reading(grid, layout.headings(), below, columns)
        layout = layout._replace(first=first)
        # A sensor's name in a sentence heads nothing.
        if first or _has_whole_name(layout):
            layouts.append(layout)
    # The first of equals, so that no readings are lost above a header that is repeated.
    return max(layouts, key=_likeness_to_header, default=None)


def _titles_below(names: Record, rows: Sequence[Record], columns: Sequence[int]) -> Record | None:
    """The row that heads the time, if the sensors' names are among their settings above it."""
    if has_label_heading([cell for cell in names.cells if keyword(cell) != "label"]):
        return None
    for row, following in pairwise(rows):
        leading = row.cells[: min(columns)]
        if not any(map(is_word, leading)) or not all(is_word(c) or not c.strip() for c in leading):
            return None
        is_titles = has_label_heading(leading) and not any(map(is_number, row.cells))
        if is_titles and not any(map(is_word, following.cells[: min(columns)])):
            return row
    return None


def _likeness_to_header(layout: Layout) -> tuple[bool, ...]:
    header, first = layout.header, layout.first
    return (
        first is not None,
        not is_comment(header.cells) or header.cell(0) == "#",
        has_label_heading(header.cells),
        layout.titles is not None,
        first is not None and not is_word(first.cell(0)),
        _has_whole_name(layout),
    )


def is_word(cell: str) -> bool:
    """Whether a cell is text, and no date or clock time."""
    return is_text(cell) and stamp_of(cell) is None


def _first_with_reading(
    grid: Grid, header: Record, rows: Iterable[Record], columns: Sequence[int]
) -> Record | None:
    # R leaves the heading of its row names out.
    width = len(header.cells)
    least, most = needed_width(header), width + 1 if width > 1 else width
    for row in rows:
        is_whole = least <= len(row.cells) or ends_after_readings(row, columns)
        fits = grid.sheet or (is_whole and filled_width(row.cells) <= most)
        if fits and not is_comment(row.cells) and any(is_reading(row.cell(c)) for c in columns):
            return row
    return None


def ends_after_readings(row: Record, columns: Sequence[int]) -> bool:
    """Whether a row that may be short has its date in front, and reaches all these columns."""
    return len(row.cells) > max(columns) and any(map(stamp_of, row.cells[: min(columns)]))


def _through_channel_list(grid: Grid, sensors: SensorNames, channels: Layout) -> Layout | None:
    """A table headed by channels, below a list that gives each channel a sensor's name."""
    assert channels.sensor_column is not None
    headings: dict[int, str | int] = {}
    last = 0
    for index, row in enumerate(grid.head):
        sensor = sensors.find(row.cell(channels.sensor_column))
        if sensor is not None and sensor not in headings:
            headings[sensor], last = row.cell(1 if channels.sensor_column == 0 else 0), index
    if len(set(headings.values()) - {""}) < len(headings):
        return None
    rows = grid.head[last + 1 :]
    renamed = SensorNames(sensors.names, sensors.given | headings)
    layout = _wide(grid, rows, renamed)
    if not (layout and layout.first and 2 * layout.score > len(headings)):
        return None
    is_long_row = sensors.find(layout.header.cell(channels.sensor_column)) is not None
    return layout if any(map(is_word, layout.header.cells)) and not is_long_row else None


def _numbered(grid: Grid, sensors: SensorNames) -> Layout | None:
    """A table whose columns the user has numbered, and which may have no header."""
    if not (found := _header_above_numbers(grid)):
        return None
    header, first = found
    score = sum(map(is_number, first.cells[:_CELLS_THAT_TELL]))
    return Layout(grid, score, header, sensors, first)


def is_numeric(row: Record) -> bool:
    """Whether a row looks like one of readings, whatever the sensors are called."""
    cells = row.cells[:_CELLS_THAT_TELL]
    counts_from_zero = cells[0:1] == [""] and cells[1:] == [str(i) for i in range(len(cells) - 1)]
    if is_comment(cells) or counts_from_zero or has_label_heading(cells[:2]):
        return False
    return any(map(is_number, cells)) and 3 * sum(map(is_word, cells)) <= 2 * len(cells)


def _header_above_numbers(grid: Grid) -> tuple[Record, Record] | None:
    """The header, going by the shape of the rows alone, and the first row of numbers."""
    if not (numeric := [row for row in grid.head if is_numeric(row)]):
        return None
    width = Counter(len(row.cells) for row in reversed(numeric)).most_common(1)[0][0]
    first = next(row for row in numeric if len(row.cells) == width or grid.sheet)
    header = Record(first.line - 1, [""] * width)
    for row in reversed([row for row in grid.head if row.line < first.line]):
        if abs(len(row.cells) - width) > 1 or 2 * filled_width(row.cells) <= width:
            break
        if not any(map(is_text, row.cells)) and row.cells[0]:
            header = Record(row.line - 1, [""] * width)  # all sensors had failed
        elif len(row.cells) >= width or filled_width(first.cells) < width:
            header = row
    return header, first


def _long(grid: Grid, sensors: SensorNames) -> Layout | None:
    rows = [row for row in grid.head if len(row.cells) > 1 and not is_comment(row.cells)]
    # Above a header such as 'time,sensor,value', names are a list of channels.
    start = next((i for i, row in enumerate(rows[:-1]) if is_long_header(row)), 0)
    rows = rows[start:] if any(map(sensors.columns_in, rows[start + 1 :])) else rows
    found = {
        (column, sensors.find(cell))
        for row in rows
        for column, cell in enumerate(row.cells[:_CELLS_THAT_TELL])
    }
    counts = Counter(column for column, sensor in found if sensor is not None)
    if not counts:
        return None
    column = min(counts, key=lambda column: (-counts[column], column))
    named = [row for row in rows if sensors.find(row.cell(column)) is not None]
    above = [r for r in reversed(grid.head) if r.line < named[0].line and _could_head(r, column)]
    titled = [row for row in above if keyword(row.cell(column)) in SENSOR]
    untitled = [row for row in above if not is_comment(row.cells)]
    blank = Record(0, [""] * max(filled_width(named[0].cells), 2))
    first = next((row for row in named if any(map(is_reading, row.cells))), None)
    header = blank if grid.separator == PAIRS else (titled or untitled or [blank])[0]
    return Layout(grid, counts[column], header, sensors, first, column)


def _long_by_words(grid: Grid, sensors: NamesAsWords) -> Layout | None:
    """A row per reading, in which cells such as ``lab/rig/top`` hold the names as words."""
    layout = None if grid.separator == PAIRS else _long(grid, sensors)
    is_sure = layout and layout.first and (is_long_header(layout.header) or len(sweeps(layout)) > 1)
    return layout if is_sure else None


def _could_head(row: Record, column: int) -> bool:
    texts = [cell for cell in row.cells if not is_missing(cell)]
    if keyword(row.cell(column)) in SENSOR:
        return len(texts) > 1
    return len(texts) > 1 and not any(map(is_reading, texts))


def no_sensor_named(grids: list[Grid], sensors: SensorNames, image: tuple[int, ...] = ()) -> str:
    """The refusal of a table without a layout, which shows what the table has instead."""
    start = f"No sensor is named in the first {HEAD_ROWS} rows"
    shapes = [layout for grid in grids if (layout := _numbered(grid, sensors))]
    shape = max(shapes, key=lambda s: (s.grid.separator != PAIRS, s.score), default=None)
    if shape and len(shape.header.cells) in image:
        return f"{start}. If the table is an image, save it with numpy.save, and give that file."
    if shape and not filled_width(shape.header.cells):
        last = max(len(shape.header.cells), len(sensors))
        first = last - len(sensors) + 1
        return (
            f"{start}, and the numbers have no header. Number the sensors' columns with --column "
            f"(columns= in Python), as in --column {first}-{last} for all in order."
        )
    first_rows = [grid.head[0] for grid in grids if grid.separator not in (" ", PAIRS)]
    header = shape.header if shape else max(first_rows, key=lambda record: len(record.cells))
    found, where = [tidy(cell) for cell in header.cells if cell.strip()], f"row {header.line}"
    if shape and is_long_header(header):
        column = next(i for i, cell in enumerate(header.cells) if keyword(cell) in SENSOR)
        cells = (row.cell(column) for row in shape.grid.head if row.line > header.line)
        found, where = list(dict.fromkeys(filter(None, cells))), f"column {column + 1}"
    free = (c for c in found if not has_label_heading([c]) and keyword(c) not in COUNTER | {""})
    example = f"{sensors.names[0]}={next(free, 'HEADING')[:40]}"
    wanted = [str(sensors.given.get(sensor, name)) for sensor, name in enumerate(sensors.names)]
    is_foreign = not grids[0].sheet and not "".join(wanted).isascii()
    return (
        f"{start}; {where} has {listed(found) or 'no names'}. Use the names "
        f"{listed(wanted, most=6)}, or map them with --column (columns= in Python), "
        f"as in --column {example!r}{', or give --encoding' if is_foreign else ''}."
    )
