"""Clocks, and the table of results."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """A measurement, divided by its baseline from the same run, and the most that this should be.

    A row without a baseline has the measurement itself in place of the ratio.
    """

    work: str
    ours: str
    baseline: str
    ratio: float
    at_most: float = np.inf

    @property
    def is_met(self):
        return self.ratio <= self.at_most

    def __str__(self):
        ratio = significant(self.ratio) if self.baseline else ""
        return table_row([self.work, self.ours, self.baseline, ratio])


def table_row(cells):
    return f"| {' | '.join(map(str, cells))} |"


def table_head(columns):
    return f"{table_row(columns)}\n{'|---' * len(columns)}|"


HEADER = table_head(["Work", "Ours", "Baseline", "Ours ÷ baseline"])


class Table(NamedTuple):
    """Its title is a heading of the manual's page on performance. The rows may be yet to come."""

    title: str
    rows: Iterable
    head: str = HEADER


def within(work, ours, name, theirs, at_most):
    """The row for a time that should be at most so many times the baseline's."""
    return Row(work, duration(ours), f"{name}: {duration(theirs)}", ours / theirs, at_most)


def faster(work, ours, name, theirs, at_least):
    """The row for a time that the baseline's should be at least so many times."""
    return within(work, ours, name, theirs, 1 / at_least)


def significant(number):
    return np.format_float_positional(number, 3, fractional=False, trim="-")


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-5 else (1e6, "µs")
    return f"{significant(seconds * scale)} {unit}"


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
