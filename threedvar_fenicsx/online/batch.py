"""Many sets of readings at one parameter."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array, Indices
from ..core.text import describe, numbers
from ..inference.results import Norms
from .solution import ReducedSolution

type Group = Indices | slice | int

_CHUNK = 8192  # sets whose intermediate results fit in the cache


def groups_of(readings: Array) -> list[Group]:
    """The rows, in chunks in which the same sensors have failed."""
    if np.isfinite(np.vdot(readings, readings)):
        return [slice(start, start + _CHUNK) for start in range(0, len(readings), _CHUNK)]
    failed = np.isnan(readings)
    if len(bad := np.flatnonzero(failed.all(axis=1) | np.isinf(readings).any(axis=1))):
        raise ValueError(
            f"Row {bad[0]} of the readings has an infinite value, or nothing but NaN. At least one "
            "sensor must work; mark a failed one with NaN."
        )
    patterns = np.packbits(failed, axis=1)
    order = np.lexsort(patterns.T)
    changes = np.flatnonzero((np.diff(patterns[order], axis=0) != 0).any(axis=1)) + 1
    return [
        rows[start : start + _CHUNK]
        for rows in np.split(order, changes)
        for start in range(0, len(rows), _CHUNK)
    ]


class SolutionBatch(Sequence[ReducedSolution]):
    """The solutions for many sets of readings at one μ.

    It has the attributes ``correction``, ``readings``, ``outputs``, ``norms``, ``bounds``,
    ``paper_bounds`` and ``output_bounds`` of a solution, with one row or entry per set, each
    computed on first use. ``batch[i]`` is the whole solution for set i.

    Attributes:
        mu: The parameters.
    """

    def __init__(
        self,
        mu: dict[str, float],
        groups: Sequence[Group],
        count: int,
        solve: Callable[[Group], ReducedSolution],
    ) -> None:
        self.mu, self._groups, self._count, self._solve = mu, groups, count, solve

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._solve(row) for row in range(self._count)[index]]
        return self._solve(range(self._count)[index])

    def __iter__(self) -> Iterator[ReducedSolution]:
        return map(self._solve, range(self._count))

    def _collect(self, parts: Callable[[ReducedSolution], Sequence[Any]]) -> list[Array]:
        """Arrays over all sets, group by group, so that little else is held in memory."""
        arrays: list[Array] = []
        for group in self._groups:
            values = parts(self._solve(group))
            if not arrays:
                trailing = slice(0 if isinstance(group, int) else 1, None)
                arrays = [np.empty((self._count, *np.shape(v)[trailing])) for v in values]
            for array, value in zip(arrays, values, strict=True):
                array[group] = value
        return arrays

    @cached_property
    def _weights(self) -> Array:
        """The share of each of the response's rows, which all sets have in common."""
        return self._collect(lambda solution: [solution._weights])[0]

    @cached_property
    def lam(self) -> Any:
        """λ: one number, or one per set where it was chosen from the data."""
        if not isinstance(self._groups[0], int):
            return self[0].lam
        return self._collect(lambda solution: [solution.lam])[0]

    @cached_property
    def correction(self) -> Any:
        rom, rows = self[0]._problem, self._weights @ self[0]._response.corrections()
        return rows if rom._corrections.is_plain else [rom._as_correction(row) for row in rows]

    @cached_property
    def readings(self) -> Array:
        return self._weights @ self[0]._response.readings

    @cached_property
    def outputs(self) -> dict[str, Array]:
        return self[0]._by_output(self._weights @ self[0]._response.outputs())

    @cached_property
    def norms(self) -> Norms:
        return Norms(*self._collect(lambda solution: solution.norms))

    @cached_property
    def bounds(self) -> Norms:
        return Norms(*self._collect(lambda solution: solution.bounds))

    @cached_property
    def paper_bounds(self) -> Norms:
        return Norms(*self._collect(lambda solution: solution.paper_bounds))

    @cached_property
    def output_bounds(self) -> dict[str, Array]:
        return self[0]._output_bounds(self.bounds.state)

    @property
    def certified(self) -> bool:
        """Whether all bounds are finite and rigorous."""
        return self[0].certified and bool(np.isfinite(self.bounds.state).all())

    def __repr__(self) -> str:
        worst = Norms(*(float(bounds.max()) for bounds in self.bounds))
        lines = {"parameters": numbers(self.mu), "largest bounds": str(worst)}
        lines["NOT CERTIFIED"] = "" if self.certified else "see each solution's caveat"
        return describe(f"SolutionBatch of {len(self)} sets of readings", lines)
