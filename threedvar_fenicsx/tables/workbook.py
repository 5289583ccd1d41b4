"""Rows of cells from the sheets of an xlsx workbook."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import repeat
from typing import Any, BinaryIO

from .grid import Grid, Record, Records, StoredNumber, listed, quoted

MAX_UNPACKED_BYTES = 500_000_000
MAX_SHEET_ROWS = 1_048_576  # the format's own limit

_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >]")


def sheet_grids(opener: Callable[[], BinaryIO], sheet: str | int | None) -> list[Grid]:
    """The sheet of that name or number, or else every visible sheet."""
    with _damage_reported(), opener() as stream, zipfile.ZipFile(stream) as archive:
        # zipfile never unpacks more than an entry declares.
        unpacked = sum(entry.file_size for entry in archive.infolist())
        formulas = unpacked <= MAX_UNPACKED_BYTES and _has_formulas(archive)
    if unpacked > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"The workbook unpacks to {unpacked / 1e6:,.0f} MB, above the limit of "
            f"{MAX_UNPACKED_BYTES / 1e6:,.0f} MB. Save the sheet as CSV."
        )
    with _damage_reported(), _opened(opener) as book:
        titles = [each.title for each in book.worksheets]
        visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
    return [
        Grid(partial(_records, opener, title, formulas), sheet=title)
        for title in (visible if sheet is None else [_title(titles, str(sheet))])
    ]


def _title(titles: list[str], wanted: str) -> str:
    for title in titles:
        if title.strip().casefold() == wanted.strip().casefold():
            return title
    if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise ValueError(f"There is no sheet {quoted(wanted)}. Give --sheet one of {listed(titles)}.")


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in archive.namelist():
        if "worksheets/" in name:
            with archive.open(name) as part:
                tail = b""
                while block := part.read(1 << 20):
                    if _FORMULA_TAG.search(tail + block):
                        return True
                    tail = block[-16:]
    return False


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise ValueError("Reading xlsx needs openpyxl. Run: pip install openpyxl") from None
    except Exception as error:  # zipfile, the XML parser and openpyxl raise a dozen kinds
        raise ValueError(
            f"This is not an xlsx workbook, or it is damaged ({type(error).__name__}). "
            "Save it again as xlsx or CSV."
        ) from error


@contextmanager
def _opened(opener: Callable[[], BinaryIO], results: bool = True) -> Iterator[Any]:
    from openpyxl import load_workbook

    with opener() as stream:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = load_workbook(stream, read_only=True, data_only=results, keep_links=False)
        try:
            yield book
        finally:
            book.close()


def _records(opener: Callable[[], BinaryIO], title: str, has_formulas: bool) -> Records:
    with _damage_reported(), ExitStack() as stack:

        def rows(results: bool) -> Any:
            sheet = stack.enter_context(_opened(opener, results))[title]
            sheet.reset_dimensions()  # some writers declare a wrong size
            return sheet.iter_rows()

        formulas = rows(results=False) if has_formulas else repeat(())
        for line, (row, written) in enumerate(zip(rows(results=True), formulas, strict=False), 1):
            if line > MAX_SHEET_ROWS:
                raise OverflowError
            cells = [_text(cell.value) for cell in row]
            for column, cell in enumerate(written):
                # A formula that was never calculated must not pass for a blank cell.
                if cell.data_type == "f" and not cells[column] and row[column].data_type == "n":
                    cells[column] = cell.value if isinstance(cell.value, str) else "=…"
            if any(map(str.strip, cells)):
                yield Record(line, cells)


def _text(value: object) -> str:
    if type(value) in (int, float):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        return str(value.date() if value.time() == datetime.time() else value)
    return "" if value is None else str(value)
