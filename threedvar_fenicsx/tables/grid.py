"""What a text file and a worksheet have in common: rows of cells, and messages about them."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

HEAD_ROWS = 300
HEAD_CHARACTERS = 4_000_000
MAX_NOTES = 50


class StoredNumber(str):
    """A workbook's numeric cell, which has a decimal point whatever the text around it has."""


class Record(NamedTuple):
    """A row that is not empty. It has no cells if ``fault`` says why it could not be split."""

    line: int
    cells: list[str]
    fault: str | None = None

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
                if len(rows) == HEAD_ROWS or characters > HEAD_CHARACTERS:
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


class Notes:
    """Remarks for the user. Each topic gets one, so that they do not grow with the file."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._topics: set[str] = set()

    def add(self, text: str, topic: str = "") -> None:
        if len(self.lines) <= MAX_NOTES and (topic or text) not in self._topics:
            self._topics.add(topic or text)
            self.lines.append(text if len(self.lines) < MAX_NOTES else "More notes are left out.")


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the blank ones at the end."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    text = text.strip()
    return repr(text[:40] + "…" * (len(text) > 40))


def listed(texts: Iterable[str], most: int = 12) -> str:
    shown = [quoted(text) for text in texts]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


def place(line: int, column: int, header: Record | None = None) -> str:
    """Where a cell is, counted from 1 as in an editor."""
    title = header.cell(column) if header else ""
    return f"Row {line}, column {column + 1}" + f" ({quoted(title)})" * bool(title)
