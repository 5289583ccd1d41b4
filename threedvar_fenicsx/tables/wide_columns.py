"""What each column under a header holds, and which rows below it are readings."""

import re
from collections.abc import Sequence
from itertools import dropwhile, pairwise, takewhile

from .grid import Caution, Notes, Record, filled_width, listed, place, quoted
from .headings import (
    COUNTER,
    LABEL,
    MOMENT,
    TIME,
    UNIT,
    has_label_heading,
    is_setting,
    keyword,
    mentions_time,
    name_and_unit,
    words_of,
)
from .labels import Labels, find_labels, rises
from .layouts import is_word
from .numerals import is_missing, is_number, is_reading, is_text
from .request import Request
from .rows import needed_width, note_unknown_columns
from .sensor_names import SensorNames
from .times import stamp_of

_RULE = re.compile(r"[-=:+| ]*[-=]{3}[-=:+| ]*")  # a line drawn across the table
_NUMBER_STARTS = frozenset("0123456789+-.")
# What starts with a digit, or holds a clock time, a year or a stray quotation mark, is a time that
# is damaged or in a form unknown here. Its row must not be dropped.
_MAY_BE_TIME = re.compile(r'^\W?\d|\d:\d\d|(?:19|20)\d\d|"')
_BLOCK_ROWS = 2  # so many titled rows that are no readings start a block of settings
_WORD_FOR_TIME = Caution(
    "Rows with a word for their time were taken as readings: {}. If one holds settings, start it "
    "with '#'."
)


class WideColumns:
    """The columns under one header.

    Attributes:
        sensors: Those that are read, in order.
        values: Their columns.
        found: The sensors that have a column, read or ignored.
        units: By sensor, the column that gives its unit in each row, if there is one.
        needed: How many cells a row must have.
        unnamed: The columns that have no heading and are not read.
    """

    def __init__(
        self,
        header: Record,
        sensors: SensorNames,
        request: Request,
        sample: Sequence[Record],
        notes: Notes,
    ) -> None:
        """``sample`` holds some of the rows of readings below the header."""
        self.header, self._notes = header, notes
        column_of = _sensor_columns(header, sensors, request, notes)
        self.found = set(column_of)
        self.sensors = sorted(self.found - request.ignored)
        self.values = [column_of[sensor] for sensor in self.sensors]
        if not self.values:
            raise ValueError(f"Row {header.line} heads only sensors that --ignore drops.")
        self.needed = max(needed_width(header), max(self.values) + 1)
        free = sorted(set(range(len(header.cells))) - set(column_of.values()))
        self.labels = find_labels(header, free, sample, request.time)
        if not self.labels.columns:
            is_complete = len(self.found | request.ignored) == len(sensors)
            self.labels = _other_labels(header, free, sample, is_complete, notes)
        self.units = _unit_columns(header, column_of)
        used = [*column_of.values(), *self.labels.columns, *self.units.values()]
        # Some loggers fill their last columns, such as a serial number, in the first row alone.
        short = [row for row in sample if len(row.cells) < self.needed]
        if 2 * len(short) > len(sample) > 1:
            self.needed = max(min(len(row.cells) for row in short), max(used) + 1)
        self.unnamed = note_unknown_columns(header, used, notes)
        self._leading = sorted({0, self.values[0], *self.labels.columns})
        # Where readings have a time or a count, and so a word may mark another kind of row.
        time = self.labels.time
        is_counted = 0 in free and keyword(header.cell(0)) not in LABEL
        self._wordless = [
            column
            for column in {*time, *([0] if is_counted else [])}
            if keyword(header.cell(column)) not in LABEL - TIME and _is_wordless(sample, column)
        ]
        self._remarks = [c for c in free if sample and not sample[0].cell(c) and c not in used]

    def is_ordinary(self, record: Record) -> bool:
        """A quick test that most rows of readings pass, and no other row."""
        cells = record.cells
        if len(cells) < self.needed:
            return False
        for column in self._leading:
            if column >= len(cells) or cells[column].lstrip()[:1] not in _NUMBER_STARTS:
                return False
        return cells[0][:2] not in ("--", "++", "..")

    def title(self, record: Record) -> str:
        """The word that a row has where readings have their time or count, if it has one."""
        return next(filter(is_keyword, map(record.cell, sorted(self._wordless))), "")

    def is_metadata(self, record: Record, is_below_header: bool, titled_above: int) -> bool:
        """Whether a row tells of units, settings or an event, and holds no readings.

        ``titled_above`` counts the rows with a title that were skipped since the last readings.
        """
        if record.fault:
            return False
        is_short = len(record.cells) < self.needed
        cells = [record.cell(column) for column in self.values]
        if title := self.title(record):
            # Names that head no time may themselves be one of the channels' settings.
            titled_above += is_below_header and not has_label_heading(self.header.cells)
            is_full = not is_short and 2 * sum(map(is_reading, cells)) > sum(map(_is_filled, cells))
            # Among readings, a title such as "full range" is rather a label.
            if not is_full or is_setting(title, is_below_header) or titled_above >= _BLOCK_ROWS:
                return True
            if self.labels.time:
                self._notes.collect(_WORD_FOR_TIME, {title: f"row {record.line} ({quoted(title)})"})
            return False
        if is_short and is_keyword(record.cell(0)) and not self.labels.columns:
            return True
        if self.labels.columns and _RULE.fullmatch("".join(record.cells)):
            return True
        if any(is_reading(cell) or cell.startswith(("=", "#")) for cell in cells):
            return False
        filled = [cell for cell in cells if cell]
        if is_below_header and not any(is_number(c) or stamp_of(c) for c in record.cells):
            # A dash is the unit of a pure number.
            return any(cell == "-" or is_text(cell) for cell in filled) or is_short
        if is_short:
            return any(map(is_word, record.cells))
        if not filled:
            return any(is_word(record.cell(column)) for column in self._remarks)
        # A dead channel leaves its neighbours their readings; a message leaves them blank.
        return len(filled) == 1 < len(cells) and is_text(filled[0])


def _is_filled(cell: str) -> bool:
    return not is_missing(cell)


def is_keyword(cell: str) -> bool:
    return is_word(cell) and not _MAY_BE_TIME.search(cell) and cell.casefold() not in MOMENT


def _is_wordless(sample: Sequence[Record], column: int) -> bool:
    """Whether a column has few words, but for those at its top and the titles of settings."""
    cells = list(dropwhile(is_keyword, (row.cell(column) for row in sample)))
    cells = [cell for cell in cells if not is_setting(cell)]
    times = sum(is_number(cell) or stamp_of(cell) is not None for cell in cells)
    return 2 * times >= len(cells) > 0 or (0 < len(cells) == len(sample) and not any(cells))


def _sensor_columns(
    header: Record, sensors: SensorNames, request: Request, notes: Notes
) -> dict[int, int]:
    column_of, matched = dict(sensors.numbered), {}
    if (last := max(column_of.values(), default=0)) >= len(header.cells):
        raise ValueError(
            f"--column names column {last + 1}, but the table has only {len(header.cells)}."
        )
    for sensor, (column, *others) in sensors.columns_in(header).items():
        name = quoted(sensors.names[sensor])
        if others and sensor not in request.ignored:
            raise ValueError(
                f"{place(header.line, others[0], header)}: column {column + 1} "
                f"({quoted(header.cell(column))}) names the same sensor, so {name} is ambiguous. "
                "Choose one with --column (columns= in Python), or rename the other."
            )
        column_of[sensor] = column
        is_own_name = sensor not in sensors.given and sensors.find(header.cells[column]) == sensor
        if not is_own_name and sensor not in request.sensors.given:
            matched[sensor] = f"{name} from {quoted(header.cell(column), most=60)}"
    notes.collect("Sensors were matched to other headings: {}.", matched)
    if lost := [str(to) for s, to in request.sensors.given.items() if s not in column_of]:
        raise ValueError(
            f"--column names {listed(lost)}, but row {header.line} has "
            f"{listed(filter(str.strip, header.cells), most=20)}."
        )
    return column_of


def _unit_columns(header: Record, column_of: dict[int, int]) -> dict[int, int]:
    """A column headed ``Unit`` serves the sensors that stand side by side to its left."""
    sensor_at = {column: sensor for sensor, column in column_of.items()}
    units = {}
    for column in (c + 1 for c in sensor_at if c + 1 not in sensor_at):
        if UNIT.intersection(words_of(name_and_unit(header.cell(column))[0])):
            for left in takewhile(sensor_at.__contains__, reversed(range(column))):
                units[sensor_at[left]] = column
    return units


def _other_labels(
    header: Record, free: list[int], sample: Sequence[Record], is_complete: bool, notes: Notes
) -> Labels:
    """The labels of a table in which no column is plainly a time or a label."""
    counters = [column for column in free if keyword(header.cell(column)) in COUNTER]
    if free[:1] != [0] or counters[:1] == [0]:
        return Labels(counters, [])
    title = header.cell(0)
    is_time = rises(sample, 0) and not any(is_word(row.cell(0)) for row in sample)
    if not keyword(title):
        # Under a header, a first column without a heading may just number the rows.
        is_time = is_time and not (filled_width(header.cells) and _are_counts(sample))
        return Labels(counters or [0], [0] if is_time else [])
    # While a sensor lacks a column, numbers under an unknown heading may be its readings.
    if is_complete and is_time:
        notes.add(f"Column 1 ({quoted(title)}) is not a sensor, and gives the times.")
        return Labels([0], [0])
    cells = [row.cell(0) for row in sample if not is_missing(row.cell(0))]
    if counters or 2 * sum(map(is_number, cells)) >= len(cells):
        return Labels(counters, [])
    notes.add(f"Column 1 ({quoted(title)}) is not a sensor, and gives the labels.")
    return Labels([0], [])


def _are_counts(sample: Sequence[Record]) -> bool:
    """Whether the first column is whole numbers, of which some follow each other."""
    counts = [int(cell) for row in sample if (cell := row.cell(0)).isdecimal() and len(cell) < 10]
    steps = {b - a for a, b in pairwise(counts)}
    return len(counts) == len(sample) and (not steps or 1 in steps)


def has_row_names(header: Record, sample: Sequence[Record], separator: str) -> bool:
    """Whether each row starts with a name or a number that has no heading, as R writes them."""
    width = len(header.cells) + 1
    if not sample or not header.cells[-1].strip() or any(len(r.cells) != width for r in sample):
        return False
    day, clock = (stamp_of(sample[0].cell(column)) for column in (0, 1))
    if day and clock and day.seconds is None and not clock.date and sample[0].cell(width - 1):
        return True  # one heading for a date and a clock time
    names = [row.cell(0) for row in sample]
    counts = [int(name) for name in names if name.isdecimal() and len(name) < 10]
    are_counts = len(counts) == len(names) and all(a < b for a, b in pairwise(counts))
    from_one = counts == list(range(1, len(names) + 1))
    is_labelled = keyword(header.cell(0)) in LABEL | COUNTER or mentions_time(header.cell(0))
    if is_labelled and are_counts and is_text(sample[0].cell(1)) and stamp_of(sample[0].cell(1)):
        return True
    if not is_labelled and len(set(names)) == len(names) and all(map(is_text, names)):
        return any(row.cell(width - 1) for row in sample)
    if not any(row.cell(width - 1) for row in sample):
        # That may as well be a separator at the end of each line.
        has_fractions = any(not cell.strip().isdecimal() for cell in sample[0].cells[1:-1])
        return from_one and len(names) > 1 and has_fractions and not is_labelled
    # Between commas, a decimal comma makes one cell too many as well.
    if separator == "," and not any("." in cell for cell in sample[0].cells):
        return False
    if any(is_text(row.cell(width - 1)) for row in sample):
        return False
    return from_one and rises(sample, 1) if is_labelled else are_counts
