"""``threedvar simulate``: synthetic readings, in a file that ``assimilate`` reads back."""

import csv
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, count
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
from .series_options import is_series, timeline_of


def run(arguments: Namespace) -> int:
    path = arguments.output
    check_outputs([path], [arguments.file, *noise_files(arguments)])
    rom = load(arguments.file)
    sets = _sets(rom, arguments)
    if path is None:
        _write_table(sys.stdout, rom.sensors.names, sets, arguments.interval)
    elif path.suffix.lower() == ".npy":
        frames = np.reshape(list(sets), (-1, *rom.sensors.shape))
        with atomic_write(path) as stream:
            np.save(stream, frames if arguments.sets > 1 else frames[0])
    else:
        with atomic_write(path, "w", encoding="utf-8", newline="") as stream:
            _write_table(stream, rom.sensors.names, sets, arguments.interval)
    return console.FINE


def _sets(rom: ReducedModel, arguments: Namespace) -> Iterator[Array]:
    names = rom.sensors.names
    mu, timeline = named_values("--mu", arguments.mu), None
    if is_series(arguments, rom, arguments.interval is not None, "Add --interval."):
        if not 0 < arguments.interval < np.inf:
            raise ValueError(f"--interval must be a positive time, not {arguments.interval:g}.")
        times = arguments.interval * np.arange(arguments.sets)
        timeline = replace(timeline_of(arguments), times=times)
    exact = rom.forward(mu, arguments.correction, timeline=timeline)
    rows = np.broadcast_to(exact, (arguments.sets, len(names)))
    # Zero is no weight for a misfit, but it is the natural start of a series of noise levels.
    is_zero = list(map(number_in, arguments.noise)) == [0]
    noise = None if is_zero else read_noise(arguments, rom.sensors)
    levels = np.zeros(len(names)) if noise is None else checked(noise, names)
    factor = np.linalg.cholesky(levels) if levels.ndim == 2 else None
    random = np.random.default_rng(arguments.seed)
    draws = (random.standard_normal(len(names)) for _ in range(arguments.sets))
    errors = (levels * draw if factor is None else factor @ draw for draw in draws)
    return map(np.add, rows, errors)


def _write_table(
    stream: IO[str], names: list[str], sets: Iterable[Array], interval: float | None
) -> None:
    sensors = SensorNames(names)
    heading = next((word for word in ("label", "set", "run") if sensors.find(word) is None), "")
    header = ["time" if interval else heading, *map(spreadsheet_text, names)]
    labels = (f"{interval * row:.15g}" if interval else row + 1 for row in count())
    rows = ([label, *values.tolist()] for values, label in zip(sets, labels, strict=False))
    csv.writer(stream, lineterminator="\n").writerows(chain([header], rows))
