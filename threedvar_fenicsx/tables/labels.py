"""Which columns say when a row was taken, and which give its label."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from .grid import Record, listed
from .headings import LABEL, TIME, keyword, mentions_time, name_and_unit, tidy, words_of
from .numerals import is_missing, is_number
from .request import Column
from .rows import label_of
from .times import TIME_UNITS, stamp_of

# The headings of a time that has a column for each of its parts, in order.
_PARTS = [
    words.split()
    for words in (
        "year yr yyyy yy",
        "month mon mo mm",
        "day dy dd",
        "hour hr hh",
        "minute min mn mm",
        "second sec ss",
    )
]
_DATE_PARTS = 3


class Labels(NamedTuple):
    """The columns that are joined into a row's label, and those that hold its time.

    Attributes:
        time: None or one column, those of a date and a clock time, or from the year's on.
        milliseconds: A column that continues the clock time.
    """

    columns: list[int]
    time: list[int]
    milliseconds: int | None = None

    def stamp(self, record: Record) -> str:
        if len(self.time) == 1 and self.milliseconds is None:
            # As it is, for a workbook's number must stay one.
            return record.cells[self.time[0]] if self.time[0] < len(record.cells) else ""
        if len(self.time) >= _DATE_PARTS:
            parts = [record.cell(column) for column in self.time]
            return "{}-{}-{} {}:{}:{}".format(*parts, "0", "0", "0")
        stamp = label_of(record, self.time)
        if self.milliseconds is not None and stamp.count(":") == 2 and stamp[-3] == ":":
            count = record.cell(self.milliseconds)
            return f"{stamp}.{count:0>3}" if count.isdecimal() else stamp
        return stamp

    def time_unit(self, header: Record, around: Sequence[Record]) -> str | None:
        """The unit that the time's heading states, or else a row ``around`` the header."""
        if len(self.time) != 1:
            return None
        heading, *others = (row.cell(self.time[0]) for row in (header, *around))
        if any(map(str.isdigit, name_and_unit(heading)[1])):  # as in [10 ms]
            return None
        words = [keyword(heading), *reversed(words_of(heading))]
        words += [tidy(cell).strip("#[]() ").casefold() for cell in others]
        return next((TIME_UNITS[word] for word in words if word in TIME_UNITS), None)


def find_labels(
    header: Record, free: Sequence[int], sample: Sequence[Record], given: Column | None
) -> Labels:
    """Judge the ``free`` columns by their headings, and by their cells in a ``sample`` of rows."""
    titled = [column for column in free if keyword(header.cell(column)) in LABEL]
    time = _time(header, free, sample) if given is None else [_given(header, free, given)]
    after = time[-1] + 1 if time else None
    has_fraction = after is not None and after in free and header.cell(after) == "ms"
    return Labels(sorted({*titled, *time}), time, after if has_fraction else None)


def _given(header: Record, free: Sequence[int], given: Column) -> int:
    for column in free:
        cell = header.cell(column)
        spellings = (tidy(cell).casefold(), name_and_unit(cell)[0].casefold())
        if given == column or (str(given).casefold() in spellings and isinstance(given, str)):
            return column
    if isinstance(given, str) and given.isdecimal() and int(given) - 1 in free:
        return int(given) - 1
    raise ValueError(
        "--time names no column that is free of a sensor. Give a number from 1, or one of "
        f"{listed(filter(None, map(header.cell, free))) or 'the headings'}."
    )


def _time(header: Record, free: Sequence[int], sample: Sequence[Record]) -> list[int]:
    stamps = {}
    for column in free:
        first = next((row.cell(column) for row in sample if not is_missing(row.cell(column))), "")
        if stamp := stamp_of(first):
            stamps[column] = stamp
    named = [column for column in free if keyword(header.cell(column)) in TIME]
    # Beside another time, T is a temperature.
    doubtful = [column for column in named if name_and_unit(header.cell(column))[0] == "T"]
    numeric = [column for column in named if column not in stamps and column not in doubtful]
    ranked = sorted(stamps, key=lambda column: column not in named)
    dates = [column for column in ranked if stamps[column].date]
    clocks = [column for column in ranked if stamps[column].seconds is not None]
    if clocks and (clocks[0] in named or not any(rises(sample, c) for c in numeric)):
        return (
            clocks[:1]
            if stamps[clocks[0]].date
            else [*[column for column in dates if column not in clocks][:1], clocks[0]]
        )
    mentioned = [c for c in free if mentions_time(header.cell(c)) and rises(sample, c)]
    return (numeric or dates)[:1] or _in_parts(header, free) or (mentioned or doubtful)[:1]


def _in_parts(header: Record, free: Sequence[int]) -> list[int]:
    """Columns side by side for the year, the month, the day, and perhaps the hour and so on."""
    columns: list[int] = []
    for column in free:
        if len(columns) < len(_PARTS) and keyword(header.cell(column)) in _PARTS[len(columns)]:
            columns.append(column)
        elif columns:
            break
    return columns if len(columns) >= _DATE_PARTS else []


def rises(sample: Sequence[Record], column: int) -> bool:
    """Whether a column holds numbers that never fall, and do not all stay the same."""
    cells = [row.cell(column) for row in sample if is_number(row.cell(column))]
    try:
        numbers = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    if 2 * len(numbers) <= len(sample):
        return False
    return all(a <= b for a, b in pairwise(numbers)) and (
        len(numbers) == 1 or numbers[0] < numbers[-1]
    )
