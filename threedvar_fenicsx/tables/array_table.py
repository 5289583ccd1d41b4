"""Readings in a NumPy ``.npy`` file, such as a camera's frames."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from .channels import OVERFLOW, USUAL_CODES, Channels
from .grid import Grid, Notes, Record
from .labels import Labels
from .request import Request
from .rows import Entry


def is_array_file(path: FilePath) -> bool:
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as stream:
        return stream.read(6) == np.lib.format.MAGIC_PREFIX


def mapped_array(path: FilePath) -> Array:
    """The file's real numbers, which are read as they are used. Nothing is ever unpickled."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's parser of the header raises many kinds
        raise ValueError(
            "This .npy file is damaged, or holds Python objects, which are never loaded. Save an "
            "array of numbers with numpy.save."
        ) from error
    if array.dtype.kind not in "fiu":
        raise ValueError(f"The array holds {array.dtype}. Save one of real numbers.")
    return array


class ArrayTable:
    """One set of readings, or one per entry of the first axis. Sets are numbered from 1."""

    header, labels = Record(0, []), Labels([], [])

    def __init__(self, path: FilePath, request: Request, notes: Notes) -> None:
        if request.sensors.given or request.time is not None:
            raise ValueError("An array has no headings. Leave out --column and --time.")
        array, count = mapped_array(path), request.sensor_count
        shape = next((s for s in (request.shape, (count,)) if array.shape[-len(s) :] == s), None)
        if shape is None or array.ndim > len(shape) + 1:
            raise ValueError(
                f"The array has the shape {array.shape}, but the sensors have {request.shape}. "
                "Give one set in that shape, or several along a first axis."
            )
        self._sets = array if array.ndim > len(shape) else array[None]
        self._ignored = sorted(request.ignored)
        codes = [code for code in USUAL_CODES | request.codes if isinstance(code, float)]
        # In single precision, a code such as -999.9 is another number.
        stored = np.array(codes, np.float32 if array.dtype == np.float32 else float)
        self._codes = dict(zip(stored.tolist(), codes, strict=True))
        self.channels = Channels(request, Grid(lambda: (row for row in [self.header])), [], notes)
        self.channels.note_absent(range(count), "column")
        self._conversion = None
        if request.file_unit:
            self._conversion = np.array([self.channels.conversion(i, []) for i in range(count)]).T

    def __iter__(self) -> Iterator[Entry]:
        codes = np.array(list(self._codes))
        for number, frame in enumerate(self._sets, 1):
            values = np.array(frame, dtype=float).ravel()
            values[self._ignored] = math.nan
            for sensor in np.flatnonzero((abs(values) >= OVERFLOW) | np.isin(values, codes)):
                value = self._codes.get(values[sensor], values[sensor])
                values[sensor] = self.channels.screened(int(sensor), value, f"{value:g}", number)
            if self._conversion is not None:
                values = self._conversion[0] * values + self._conversion[1]
            yield Entry(number, "", values)
