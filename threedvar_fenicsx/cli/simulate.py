"""``threedvar simulate``: synthetic readings, in a file that ``assimilate`` reads back."""

import csv
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO

import numpy as np

from ..core.arrays import Array
from ..core.files import atomic_write
from ..loading import load
from ..online.model import ReducedModel
from ..tables.headings import spreadsheet_text
from ..tables.sensor_names import SensorNames
from . import console
from .noise_options import checked, noise_files, read_noise
from .options import check_outputs, named_values, number_in


def run(arguments: Namespace) -> int:
    path = arguments.output
    check_outputs([path], [arguments.file, *noise_files(arguments)])
    rom = load(arguments.file)
    sets = _sets(rom, arguments)
    if path is None:
        _write_table(sys.stdout, rom.sensors.names, sets)
    elif path.suffix.lower() == ".npy":
        frames = np.reshape(list(sets), (-1, *rom.sensors.shape))
        with atomic_write(path) as stream:
            np.save(stream, frames if arguments.sets > 1 else frames[0])
    else:
        with atomic_write(path, "w", encoding="utf-8", newline="") as stream:
            _write_table(stream, rom.sensors.names, sets)
    return console.FINE


def _sets(rom: ReducedModel, arguments: Namespace) -> Iterator[Array]:
    names = rom.sensors.names
    exact = rom.forward(named_values("--mu", arguments.mu), arguments.correction).ravel()
    # Zero is no weight for a misfit, but it is the natural start of a series of noise levels.
    is_zero = list(map(number_in, arguments.noise)) == [0]
    noise = None if is_zero else read_noise(arguments, rom.sensors)
    levels = np.zeros(len(names)) if noise is None else checked(noise, names)
    factor = np.linalg.cholesky(levels) if levels.ndim == 2 else None
    random = np.random.default_rng(arguments.seed)
    draws = (random.standard_normal(len(names)) for _ in range(arguments.sets))
    return (exact + (levels * draw if factor is None else factor @ draw) for draw in draws)


def _write_table(stream: IO[str], names: list[str], sets: Iterable[Array]) -> None:
    sensors = SensorNames(names)
    heading = next((word for word in ("label", "set", "run") if sensors.find(word) is None), "")
    header = [heading, *map(spreadsheet_text, names)]
    rows = ([label, *values.tolist()] for label, values in enumerate(sets, 1))
    csv.writer(stream, lineterminator="\n").writerows(chain([header], rows))
