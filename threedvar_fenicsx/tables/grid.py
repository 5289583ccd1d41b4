"""What a text file and a worksheet have in common: rows of cells, and messages about them."""

from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from functools import cached_property
from itertools import accumulate, islice
from typing import NamedTuple

HEAD_ROWS = 300  # room for a list of channels above the header
HEAD_CHARACTERS = 4_000_000  # bounds the memory of the head where rows are long
LEAST_HEAD_ROWS = 4  # a header, its units and some readings, however long they are
MAX_NOTES = 50  # about a screen
MOST_LISTED = 8  # names in one message
_LONGEST_LIST = 240  # characters in a note, after which it only counts


class StoredNumber(str):
    """A workbook's numeric cell, which has a decimal point whatever the text around it has."""


class Record(NamedTuple):
    """A row that is not empty.

    Attributes:
        fault: Why it could not be split, in which case it has no cells.
        has_line_end: False for a last line that may have been cut.
    """

    line: int
    cells: list[str]
    fault: str | None = None
    has_line_end: bool = True

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""


type Records = Generator[Record]


class Grid:
    """One way to see a file as a table: a worksheet, or a text split at one separator."""

    def __init__(self, records: Callable[[], Records], separator: str = "", sheet: str = ""):
        self.records = records
        self.separator = separator
        self.sheet = sheet

    @cached_property
    def head(self) -> list[Record]:
        """The first rows, among which the header must be."""
        rows, characters = [], 0
        with closing(self.records()) as records:
            for record in records:
                rows.append(record)
                characters += sum(map(len, record.cells)) + len(record.cells)
                is_large = characters > HEAD_CHARACTERS and len(rows) >= LEAST_HEAD_ROWS
                if len(rows) == HEAD_ROWS or is_large:
                    break
        return rows

    def below(self, line: int) -> Records:
        with closing(self.records()) as records:
            for record in records:
                if record.line > line:
                    yield record

    def width_fault(self, record: Record, header: Record, needed: int) -> str | None:
        """Why the cells of a row may have slipped out of their columns, if they may have."""
        if record.fault:
            return f"Row {record.line}: {record.fault}"
        count = len(record.cells)
        if self.sheet or count == len(header.cells):
            return None
        named = filled_width(header.cells)
        if count < needed:
            return (
                f"{place(record.line, count, header)}: the row ends after {count} of {named} "
                "cells. Complete it, with a blank cell for each missing value."
            )
        if filled_width(record.cells) > named:
            cure = (
                "Save decimal commas with semicolons between the cells, and quote text with commas."
                if self.separator == ","
                else "Name the column, or remove the extra cell."
            )
            return f"{place(record.line, named)}: the row has {count} cells, not {named}. {cure}"
        return None


class Caution(str):
    """A note on something that may well make the results wrong."""


class Notes:
    """Remarks for the user. Each topic gets one, so that they do not grow with the file."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._topics: set[str] = set()
        self._lists: dict[str, tuple[int, dict[object, str]]] = {}

    def add(self, text: str, topic: str = "") -> None:
        if (topic or text) in self._topics:
            return
        if len(self.lines) < MAX_NOTES or isinstance(text, Caution):
            self._topics.add(topic or text)
            self.lines.append(text)
        elif (last := "More notes are left out.") not in self.lines:
            self.lines.append(last)

    def collect[Key](self, template: str, items: Mapping[Key, str]) -> None:
        """Keep one note that lists, at its ``{}``, the first item given for each key."""
        if not items:
            return
        if template not in self._lists:
            self._lists[template] = len(self.lines), {}
            self.lines.append(template)
        index, known = self._lists[template]
        for key, item in items.items():
            known.setdefault(key, item)
        first = list(islice(known.values(), MOST_LISTED))
        fitting = sum(length <= _LONGEST_LIST for length in accumulate(map(len, first)))
        text = _shortened(first[: max(fitting, 1)], len(known))
        self.lines[index] = type(template)(template.replace("{}", text))


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the blank ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def quoted(text: str, most: int = 40) -> str:
    """A user's text, short and on one line."""
    text = text.strip()
    return repr(text if len(text) <= most else text[:most] + "…")


def listed(texts: Iterable[str], most: int = MOST_LISTED) -> str:
    texts = list(texts)
    return _shortened([quoted(text) for text in texts[:most]], len(texts))


def _shortened(shown: list[str], count: int) -> str:
    rest = f" and {count - len(shown):,} more" if count > len(shown) else ""
    return ", ".join(shown) + rest


def place(line: int, column: int, header: Record | None = None) -> str:
    """Where a cell is, counted from 1 as in an editor."""
    where = f"Row {line}, column {column + 1}"
    return f"{where} ({quoted(title)})" if header and (title := header.cell(column)) else where
