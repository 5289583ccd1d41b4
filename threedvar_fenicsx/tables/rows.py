"""A set of readings, and the handling of rows that both layouts of a table share."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..core.arrays import Array
from .grid import Caution, Grid, Notes, Record, filled_width, quoted
from .headings import REMARK, STATISTIC, keyword, original_text
from .numerals import is_comment, is_missing, is_number, is_text
from .times import stamp_of

_TOTALS = {"total", "totals", "grand total", "sum", "summe"}
_SELDOM_FILLED = REMARK | {"serial", "serialno", "serialnumber"}
_EXPONENT = re.compile(r"[0-9][eE][-+]?([0-9]+)$")
_DIGITS = re.compile(r"[-+ ]*([0-9]*)(?:[.,]([0-9]*))?")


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


class Entry(NamedTuple):
    """A :class:`Row` with what a time series needs too.

    Attributes:
        stamp: The time as the table writes it, for a ``Clock`` to read.
        signals: A value per known signal, NaN where there is none; None if none was asked for.
    """

    line: int
    label: str
    values: Array | None
    error: str | None = None
    stamp: str = ""
    signals: Array | None = None


def label_of(record: Record, columns: list[int]) -> str:
    return " ".join([original_text(record.cell(column)) for column in columns]).strip()


def needed_width(header: Record) -> int:
    """How many cells a row must have. A last column that few rows fill may be left out."""
    width = filled_width(header.cells) or len(header.cells)
    return width - 1 if keyword(header.cell(width - 1)) in _SELDOM_FILLED else width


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
    elif word in STATISTIC:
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


def skip_cut(record: Record, above: Record | None, notes: Notes) -> bool:
    """Whether the file ends within the whole part of a number. If it only may, there is a note."""
    if record.has_line_end or above is None or not record.cells:
        return False
    last = len(record.cells) - 1
    now, before = (_DIGITS.fullmatch(row.cell(last)) for row in (record, above))
    is_shorter = bool(now and before and len(now[2] or "") < len(before[2] or ""))
    # People drop the zeros after a decimal mark, but not the digits before it.
    if now and before and now[2] is None and len(now[1]) < len(before[1]):
        if now[1] and len(before[2] or "") > 1:
            notes.add(Caution(f"The last line, row {record.line}, seems cut, and was skipped."))
            return True
        is_shorter = True
    # A number that lacks all or some of its exponent is still a number.
    exponent, whole = (_EXPONENT.search(row.cell(last)) for row in (record, above))
    if whole and is_number(record.cell(last)):
        is_shorter = not exponent or len(exponent[1]) < len(whole[1])
    if is_shorter or len(record.cells) < len(above.cells):
        notes.add(f"The last line, row {record.line}, has no line end and may be cut. Check it.")
    return False


def note_unknown_columns(header: Record, used: Iterable[int], notes: Notes) -> list[int]:
    """Report the columns that are not read. Returns those that have no heading either."""
    unused = sorted(set(range(len(header.cells))) - set(used))
    titles = {title: quoted(title) for title in map(header.cell, unused) if title}
    notes.collect("Columns that are unknown were ignored: {}.", titles)
    return [column for column in unused if not header.cell(column)]


def note_unnamed_cells(record: Record, header: Record, unnamed: list[int], notes: Notes) -> None:
    for column in (*unnamed, *range(len(header.cells), len(record.cells))):
        if record.cell(column):
            notes.collect("Column {} has no heading, and was ignored.", {column: str(column + 1)})


def note_skipped_row(record: Record, notes: Notes) -> None:
    start = next(filter(None, map(original_text, record.cells)), "")
    if start.rstrip(":").casefold() in STATISTIC and any(map(is_number, record.cells)):
        text = f"Row {record.line} ({quoted(start)}) looks like a summary, and was skipped."
        notes.add(text, start)
    else:
        kind = original_text(
            next((c for c in record.cells if is_text(c) and not stamp_of(c)), start)
        )
        notes.collect(
            "Rows of units, settings or events were skipped, like {}.",
            {kind: f"row {record.line} ({quoted(kind, most=20)})"},
        )


def note_skipped_numbers(grid: Grid, header: Record, notes: Notes) -> None:
    for record in grid.head:
        skipped = record.line < header.line and not is_comment(record.cells)
        if skipped and any(map(is_number, record.cells)):
            notes.add(f"The header is row {header.line}. The rows above it were skipped.")
            return
