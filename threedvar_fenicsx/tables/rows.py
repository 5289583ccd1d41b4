"""A set of readings, and the handling of rows that both layouts of a table share."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..core.arrays import Array
from .grid import Grid, Notes, Record, filled_width, listed, quoted
from .headings import REMARK, keyword, original_text
from .numbers import is_comment, is_missing, is_number

MAX_UNIT_ROWS = 3

_TOTALS = {"total", "totals", "grand total", "sum", "summe"}
_SUMMARIES = {"mean", "average", "avg", "min", "max", "minimum", "maximum", "std"}


class Row(NamedTuple):
    """One set of readings, or the reason why a row gives none.

    Attributes:
        line: The row's number in the file, from 1; of its first row if a set has several.
        label: The time or label; empty if there is none.
        values: One reading per sensor, NaN for a failed one; None if there is an error.
        error: A line that names the row, the column and the cure.
    """

    line: int
    label: str
    values: Array | None
    error: str | None = None


def label_of(record: Record, columns: list[int]) -> str:
    return " ".join([original_text(record.cell(column)) for column in columns]).strip()


def needed_width(header: Record) -> int:
    """How many cells a row must have. People leave out the separator before an empty remark."""
    width = filled_width(header.cells) or len(header.cells)
    return width - (keyword(header.cell(width - 1)) in REMARK)


def skip_comment(record: Record, header: Record, notes: Notes) -> bool:
    """Whether the row is a comment; with a note if it could as well be data."""
    if not is_comment(record.cells):
        return False
    if len(record.cells) == len(header.cells) and any(map(is_number, record.cells)):
        notes.add(f"Rows that start with '#', like row {record.line}, are comments.", "comment")
    return True


def skip_total(line: int, label: str, notes: Notes) -> bool:
    """Whether the row is a spreadsheet's total. A mean or an extreme may be meant as data."""
    word = label.rstrip(":").casefold()
    if word in _TOTALS:
        notes.add(f"Row {line} ({quoted(label)}) was skipped as a total.", word)
    elif word in _SUMMARIES:
        notes.add(f"Row {line} ({quoted(label)}) looks like a summary, but was read as data.", word)
    return word in _TOTALS


def holds_units(record: Record, value_columns: Iterable[int]) -> bool:
    """Whether a row just below the header has words for values, and no time or other number."""
    # A dash is the unit of a pure number.
    words = [
        text for text in map(record.cell, value_columns) if text == "-" or not is_missing(text)
    ]
    dated = any(re.match(r"\s*[-+=#.]?[0-9](?!/[^0-9])", cell) for cell in record.cells)
    return bool(words) and not dated and not any(word[0] in "=#" for word in words)


def note_units(record: Record, value_columns: Iterable[int], notes: Notes) -> None:
    units = dict.fromkeys(filter(None, map(record.cell, value_columns)))
    notes.add(f"Row {record.line} was skipped as a row of units: {listed(units)}.")


def note_mixed_units(units: Iterable[str], notes: Notes) -> None:
    if len(distinct := sorted(set(units) - {""})) > 1:
        notes.add(f"The units differ ({listed(distinct)}), and are not converted.", "units")


def note_unknown_columns(header: Record, used: Iterable[int], notes: Notes) -> list[int]:
    """Report the columns that are not read. Returns those that have no heading either."""
    unused = sorted(set(range(len(header.cells))) - set(used))
    for column in unused:
        if title := header.cell(column):
            notes.add(f"Column {column + 1} ({quoted(title)}) is unknown, and was ignored.")
    return [column for column in unused if not header.cell(column)]


def note_unnamed_cells(record: Record, header: Record, unnamed: list[int], notes: Notes) -> None:
    for column in (*unnamed, *range(len(header.cells), len(record.cells))):
        if record.cell(column):
            notes.add(f"Column {column + 1} has no heading, and was ignored.")


def note_skipped_numbers(grid: Grid, header: Record, notes: Notes) -> None:
    for record in grid.head:
        skipped = record.line < header.line and not is_comment(record.cells)
        if skipped and any(map(is_number, record.cells)):
            notes.add(f"The header is row {header.line}. The rows above it were skipped.")
            return


def note_absent_sensors(absent: list[str], lacking: str, notes: Notes) -> None:
    if absent:
        notes.add(f"Sensors with no {lacking} count as failed: {listed(absent, most=40)}.")
