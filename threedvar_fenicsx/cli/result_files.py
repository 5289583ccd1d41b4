"""Results as a CSV file, and as fields for ParaView."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import IO

import orjson

from ..core.files import atomic_write, write_in_place
from ..online.model import ReducedModel
from ..online.transient.collection import write_series
from ..online.transient.reduced_series import ReducedSeries
from ..tables.headings import spreadsheet_text
from . import console
from .assimilation import Assimilation, Result, Writer
from .records import Keys, ResultRecord, entry

MAX_VTU_FILES = 500  # so that a long log does not fill the disk
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


@contextmanager
def csv_writer(path: Path, task: Assimilation, row_by_row: bool) -> Iterator[Writer]:
    """Writes a row per result. Headings are the JSON's keys, joined by dots.

    With ``row_by_row`` the file grows from the first good result on. Else it appears whole.
    """
    columns = _columns(task)
    cells_of = _cells_reader(list(columns.values()))
    pending = [",".join(map(_cell, columns)) + "\n"]
    with ExitStack() as stack:
        stream: IO[str] | None = None

        def write(result: Result) -> None:
            nonlocal stream
            pending.append(",".join(cells_of(result.record)) + "\n")
            if stream is None and result.is_used:
                opener = write_in_place if row_by_row else atomic_write
                stream = stack.enter_context(opener(path, "w", encoding="utf-8", newline=""))
            if stream is not None:
                stream.write("".join(pending))
                pending.clear()
                if row_by_row:
                    stream.flush()

        yield write


def _cells_reader(paths: list[Keys]) -> Callable[[ResultRecord], list[str]]:
    """What gives a record's cells. Neighbours in one part of it are taken together, for speed."""
    parts = [
        (parent, len(keys := [path[-1] for path in group]), itemgetter(*keys))
        for parent, group in groupby(paths[:-1], key=lambda path: path[:-1])
    ]

    def cells_of(record: ResultRecord) -> list[str]:
        if "error" in record:
            return [_cell(entry(record, path)) for path in paths]
        values: list[object] = []
        for parent, count, take in parts:
            if (part := entry(record, parent) if parent else record) is None:
                values += [None] * count
            elif count == 1:
                values.append(take(part))
            else:
                values += take(part)
        return _cells([*values, None])

    return cells_of


def _cells(values: list[object]) -> list[str]:
    """orjson writes a float with the digits of ``repr`` in a tenth of the time, if it is finite."""
    floats = [value if type(value) is float else None for value in values]
    cells, index = orjson.dumps(floats).decode()[1:-1].split(","), -1
    for _ in range(cells.count("null")):
        index = cells.index("null", index + 1)
        cells[index] = _cell(values[index])
    return cells


def _columns(task: Assimilation) -> dict[str, Keys]:
    rom = task.rom
    columns = {
        ".".join(str(key + 1) if isinstance(key, int) else key for key in keys): keys
        for keys in task.paths
    }
    columns |= {f"readings.{name}": ("readings", i) for i, name in enumerate(rom.sensors.names)}
    return columns | {"error": ("error",)}


def _cell(value: object) -> str:
    if isinstance(value, list):
        value = ", ".join(value)
    if not (isinstance(value, str) and value):
        return "" if value is None else str(value)
    text = spreadsheet_text(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def vtu_names(path: Path) -> list[Path]:
    """Every file that :func:`vtu_writer` may write."""
    if path.suffix.lower() != ".vtu":
        raise ValueError(f"ParaView knows a file by its suffix. End {path} in .vtu.")
    states = [path, *(_numbered(path, number + 1) for number in range(MAX_VTU_FILES))]
    return states + [state.with_name(f"{state.stem}_correction.vtu") for state in states]


def _require_fields(rom: ReducedModel) -> None:
    if rom.system.contents.states is None:
        raise ValueError("--vtu needs the model's mesh and basis. Build it again with --fields.")


@contextmanager
def pvd_writer(path: Path, rom: ReducedModel) -> Iterator[Writer]:
    """Writes a time series as one collection, thinned evenly if it is long."""
    _require_fields(rom)
    found: set[ReducedSeries | None] = set()
    yield lambda result: found.add(result.series)
    for series in filter(None, found):
        every = -(-len(series) // MAX_VTU_FILES)
        thinned = f", with one row in {every}" if every > 1 else ""
        console.say("note", f"The fields are in {write_series(path, series, every)}{thinned}.")


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}_{number:04d}")


@contextmanager
def vtu_writer(path: Path, rom: ReducedModel) -> Iterator[Writer]:
    """Writes one set to ``path``, or several to numbered files, which ParaView opens as one."""
    _require_fields(rom)
    count, first = 0, []

    def write(result: Result) -> None:
        nonlocal count
        if result.solution is None:
            return
        count += 1
        if count == 1:  # its name depends on whether another follows
            first.append(result.solution())
        elif count <= MAX_VTU_FILES:
            if first:
                rom.write_vtu(_numbered(path, 1), first.pop())
            rom.write_vtu(_numbered(path, count), result.solution())

    yield write
    if first:
        rom.write_vtu(path, first.pop())
    elif count > MAX_VTU_FILES:
        console.say("warning", f"--vtu wrote only the first {MAX_VTU_FILES} of {count} sets.")
    else:
        console.say("note", f"The fields are in {_numbered(path, 1)} to {_numbered(path, count)}.")
