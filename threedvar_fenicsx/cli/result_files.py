"""Results as a CSV file, and as fields for ParaView."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.files import atomic_write
from ..inference.results import Norms
from ..online.model import ReducedModel
from ..tables.headings import spreadsheet_text
from . import console
from .assimilation import Assimilation, Result
from .records import Keys, entry

MAX_VTU_FILES = 500


@contextmanager
def csv_writer(path: Path, task: Assimilation) -> Iterator[Callable[[Result], None]]:
    """Writes a row per result. Headings are the JSON's keys, joined by dots."""
    columns = _columns(task)
    with atomic_write(path, "w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(columns)
        yield lambda result: table.writerow(
            [_cell(entry(result.record, keys)) for keys in columns.values()]
        )


def _columns(task: Assimilation) -> dict[str, Keys]:
    rom = task.rom
    paths: list[Keys] = [("line",), ("label",), *(("mu", n) for n in rom.parameters.names)]
    paths += [("lam",), *task.quantities, *(("output_bounds", name) for name in rom.output_names)]
    if task.has_noise:
        paths += [(kind, *keys) for kind in ("std", "posterior_std") for keys in task.quantities]
        paths += [("misfit_test", n) for n in ("chi_squared", "p_value", "too_large", "suspect")]
    paths += [(kind, part) for kind in ("norms", "bounds") for part in Norms._fields]
    paths += [("certified",), ("failed",), ("beta_T",)]
    if task.estimated:
        paths += [("converged",), ("on_edge",), ("undetermined",)]
    columns = {
        ".".join(str(key + 1) if isinstance(key, int) else key for key in keys): keys
        for keys in paths
    }
    columns |= {f"readings.{name}": ("readings", i) for i, name in enumerate(rom.sensors.names)}
    return columns | {"error": ("error",)}


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = ", ".join(value)
    return spreadsheet_text(value) if isinstance(value, str) else value


def vtu_names(path: Path) -> list[Path]:
    """Every file that :func:`vtu_writer` may write."""
    if path.suffix.lower() != ".vtu":
        raise ValueError(f"ParaView knows a file by its suffix. End {path} in .vtu.")
    states = [path, *(_numbered(path, number + 1) for number in range(MAX_VTU_FILES))]
    return states + [state.with_name(f"{state.stem}_correction.vtu") for state in states]


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}_{number:04d}")


@contextmanager
def vtu_writer(path: Path, rom: ReducedModel) -> Iterator[Callable[[Result], None]]:
    """Writes one set to ``path``, or several to numbered files, which ParaView opens as one."""
    if rom.system.contents.states is None:
        raise ValueError("--vtu needs the model's mesh and basis. Build it again with --fields.")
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
