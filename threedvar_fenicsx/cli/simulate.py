"""``threedvar simulate``: synthetic readings, in a table that ``assimilate`` reads back."""

import csv
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.files import atomic_write
from ..loading import load
from ..online.model import ReducedModel
from ..tables.headings import spreadsheet_text
from ..tables.sensor_names import SensorNames
from . import console
from .noise import checked, noise_files, read_noise
from .options import check_outputs, named_values, number_in


def run(arguments: Namespace) -> int:
    check_outputs([arguments.output], [arguments.file, *noise_files(arguments)])
    rows = _rows(load(arguments.file), arguments)
    if arguments.output:
        with atomic_write(arguments.output, "w", encoding="utf-8", newline="") as stream:
            csv.writer(stream, lineterminator="\n").writerows(rows)
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
    return console.FINE


def _rows(rom: ReducedModel, arguments: Namespace) -> Iterator[list[Any]]:
    names = rom.sensors.names
    exact = rom.forward(named_values("--mu", arguments.mu), arguments.correction)
    # Zero is no weight for a misfit, but it is the natural start of a series of noise levels.
    is_zero = list(map(number_in, arguments.noise)) == [0]
    noise = None if is_zero else read_noise(arguments, names)
    levels = np.zeros(len(names)) if noise is None else checked(noise, names)
    factor = np.linalg.cholesky(levels) if levels.ndim == 2 else None
    random, sensors = np.random.default_rng(arguments.seed), SensorNames(names)
    heading = next((word for word in ("label", "set", "run") if sensors.find(word) is None), "")
    yield [heading, *map(spreadsheet_text, names)]
    for label in range(1, arguments.sets + 1):
        draws = random.standard_normal(len(names))
        error = levels * draws if factor is None else factor @ draws
        yield [label, *(exact + error).tolist()]
