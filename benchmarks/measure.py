"""Clocks, and the table of results."""

import time
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """A ratio of two measurements from one run, and the range that it should be in."""

    work: str
    ours: str
    baseline: str
    ratio: float
    at_least: float = 0.0
    at_most: float = np.inf

    @property
    def is_met(self):
        return self.at_least <= self.ratio <= self.at_most

    def __str__(self):
        target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}"
        cells = self.work, self.ours, self.baseline, f"{self.ratio:.3g}", target
        return f"| {' | '.join(cells)} | {'yes' if self.is_met else 'NO'} |"


HEADER = "| Work | Ours | Baseline | Ratio | Target | Met |\n|---|---|---|---|---|---|"


def faster(work, ours, name, theirs, at_least):
    return Row(work, duration(ours), f"{name}: {duration(theirs)}", theirs / ours, at_least)


def within(work, ours, name, theirs, at_most):
    return Row(work, duration(ours), f"{name}: {duration(theirs)}", ours / theirs, at_most=at_most)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-5 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def timed(work):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def per_call(contenders, arguments, rounds=9):
    """The median seconds per call of each function. They take turns, so that drift hits all."""
    times = np.empty((rounds, len(contenders)))
    for row in times:
        for index, function in enumerate(contenders):
            start = time.perf_counter()
            for argument in arguments:
                function(argument)
            row[index] = (time.perf_counter() - start) / len(arguments)
    return np.median(times, axis=0)
