"""The noise of the readings, from ``--noise`` or ``--covariance``."""

from argparse import Namespace
from collections.abc import Sequence
from itertools import compress, islice
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.sensor_layout import SensorLayout
from ..inference.weighting import checked_noise
from ..tables.array_table import is_array_file
from ..tables.covariance import read_covariance
from ..tables.grid import Notes, listed, quoted
from ..tables.headings import keyword
from ..tables.reader import TableReader
from ..tables.request import Request
from ..tables.sensor_names import SensorNames
from ..tables.table_files import TableFile, errors_naming, grids_of
from .options import named_values, number_in
from .table_options import NoteTeller

type Noise = float | Array | None


def noise_files(arguments: Namespace) -> list[Path | None]:
    """What the options may name as input files."""
    return [arguments.covariance, *map(Path, arguments.noise)]


def read_noise(arguments: Namespace, sensors: SensorLayout) -> Noise:
    """The checked noise, as ``solve`` takes it."""
    texts, path, names, notes = arguments.noise, arguments.covariance, sensors.names, Notes()
    if path:
        noise = read_covariance(path, names, arguments.decimal, arguments.encoding, notes)
    elif len(texts) == 1 and number_in(texts[0]) is None and Path(texts[0]).exists():
        path = Path(texts[0])
        noise = _from_table(path, sensors, arguments.decimal, arguments.encoding, notes)
    else:
        return _from_texts(texts, names) if texts else None
    with errors_naming(path):
        checked(noise, names)
    NoteTeller(path, notes.lines).say_new()
    return noise


def checked(noise: float | Array, names: Sequence[str]) -> Array:
    """A standard deviation for every sensor, or their covariance matrix."""
    return checked_noise(np.asarray(noise), names, np.ones(len(names), dtype=bool))


def _from_texts(texts: Sequence[str], names: Sequence[str]) -> float | Array:
    defaults = []
    for text in texts:
        if (number := number_in(text)) is not None:
            defaults.append(number)
        elif "=" not in text:
            raise ValueError(
                f"--noise {quoted(text)} is not a number with a decimal point, not NAME=VALUE, "
                "and not a single file that exists."
            )
    if len(defaults) > 1:
        raise ValueError("--noise takes one plain number. Give the others as NAME=VALUE.")
    sensors, given = SensorNames(names), dict[int, float]()
    for name, value in named_values("--noise", [text for text in texts if "=" in text]).items():
        if (index := sensors.find(name)) is None:
            raise ValueError(f"--noise names no sensor in {quoted(name)}. Give: {listed(names)}.")
        if index in given:
            raise ValueError(f"--noise gives {names[index]} twice. Remove one.")
        given[index] = value
    if not defaults and (absent := [name for i, name in enumerate(names) if i not in given]):
        raise ValueError(
            f"--noise has no value for {listed(absent)}. Add them, or a plain number for the rest."
        )
    deviations = np.full(len(names), defaults[0] if defaults else np.nan)
    deviations[list(given)] = list(given.values())
    deviations = checked(deviations, names)
    return deviations if given else defaults[0]


def _from_table(
    path: Path, sensors: SensorLayout, decimal: str | None, encoding: str | None, notes: Notes
) -> Array:
    table = TableReader(
        path, Request(sensors, decimal=decimal, are_differences=True), encoding=encoding
    )
    rows = list(islice(table.entries(), 2))
    with errors_naming(path):
        if error := next((row.error for row in rows if row.error), None):
            raise ValueError(error)
        if len(rows) > 1:
            raise ValueError(
                f"Row {rows[1].line} starts a second set of values. Give one standard deviation "
                "per sensor, or pass a matrix as --covariance."
            )
        deviations = rows[0].values
        assert deviations is not None
        if absent := list(compress(sensors.names, np.isnan(deviations))):
            raise ValueError(f"There is no standard deviation for {listed(absent)}. Add one.")
        if path.is_file() and not is_array_file(path) and _has_variances(path, encoding):
            raise ValueError("The table has variances. Give their square roots, headed 'std'.")
    for note in table.notes:
        notes.add(note)
    return deviations


def _has_variances(path: Path, encoding: str | None) -> bool:
    grids = grids_of(TableFile(path).open, encoding, None, Notes())
    rows = [row for grid in grids if grid.separator != " " for row in grid.head]
    words = {keyword(cell) for row in rows for cell in row.cells}
    return bool(words & {"variance", "variances", "var", "varianz"})
