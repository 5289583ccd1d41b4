"""Opening a table's file: its size, its kind, and which of its grids holds the table."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..core.files import FilePath
from .delimited import PAIRS, text_grids
from .grid import Grid, Notes, listed, quoted
from .workbook import sheet_grids

MAX_FILE_BYTES = 2_000_000_000
WORKBOOK_SIGNATURE = b"PK\x03\x04"

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or password-protected workbook. Save it as xlsx or CSV",
    b"\x93NUMPY": "a NumPy array. Only readings and noise levels can be, and not through a pipe",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
}


@contextmanager
def errors_naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before each message, and make a ValueError of a failure to read."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}. Check the path.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


class TableFile:
    """A file that can be read several times, also if it arrives through a pipe."""

    def __init__(self, path: FilePath) -> None:
        self._path = Path(path)
        if self._path.is_fifo():
            self._path = self._copy_of_pipe()
        elif self._path.exists() and not self._path.is_file():
            raise ValueError("This is a folder or a device. Give a CSV, TSV or xlsx file.")
        if self._path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(
                f"The file is larger than the limit of {MAX_FILE_BYTES / 1e9:g} GB. Split it."
            )

    def _copy_of_pipe(self) -> Path:
        descriptor, name = tempfile.mkstemp()
        weakref.finalize(self, Path(name).unlink, missing_ok=True)
        with os.fdopen(descriptor, "wb") as copy, self.open() as pipe:
            while copy.tell() <= MAX_FILE_BYTES and (block := pipe.read(1 << 20)):
                copy.write(block)
        return Path(name)

    def open(self) -> BinaryIO:
        return self._path.open("rb")


def grids_of(
    opener: Callable[[], BinaryIO], encoding: str | None, sheet: str | int | None, notes: Notes
) -> list[Grid]:
    """The ways to read a file that give any rows. Its content decides, not its suffix."""
    with opener() as stream:
        start = stream.read(8)
    for signature, kind in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"The file is {kind}.")
    if start.startswith(WORKBOOK_SIGNATURE):
        grids = sheet_grids(opener, sheet)
    elif sheet is not None:
        raise ValueError("A text file has no sheets. Leave out --sheet.")
    else:
        grids = text_grids(opener, encoding, notes)
    if not (grids := [grid for grid in grids if grid.head]):
        raise ValueError("The table is empty. Check that it was saved.")
    return grids


def best_grid(grids: list[Grid], score: Callable[[Grid], int], notes: Notes) -> Grid | None:
    """The only sheet with a positive score, or the separator with the highest."""
    scores = {grid: points for grid in grids if (points := score(grid))}
    if not scores:
        return None
    # Any title splits at its spaces and colons, so they separate cells only if nothing else does.
    best = max(scores, key=lambda g: (g.separator != PAIRS, g.separator != " ", scores[g]))
    pairs = max(scores, key=lambda g: (g.separator == PAIRS, scores[g]))
    if scores[pairs] > 2 * scores[best] or (best.separator == " " and _has_bare_sign(best)):
        best = pairs if pairs.separator == PAIRS else best
    if best.sheet and len(scores) > 1:
        sheets = listed(grid.sheet for grid in scores)
        raise ValueError(f"Several sheets could hold the table: {sheets}. Choose one with --sheet.")
    if best.sheet and len(grids) > 1:
        notes.add(f"Of {len(grids)} sheets, only {quoted(best.sheet)} was read.")
    return best


def _has_bare_sign(grid: Grid) -> bool:
    """Whether most rows look like ``a = 1.5``, in which the sign is no cell of a table."""
    return 2 * sum("=" in row.cells or ":" in row.cells for row in grid.head) > len(grid.head)
