"""Many solutions at once: many sets of readings, a sweep of the parameters, or both."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from ..core.arrays import Array, Function, Indices, Numbers
from ..core.text import describe, numbers
from ..inference.arguments import Measured
from ..inference.regularisation import setting_at
from ..inference.results import Norms
from ..inference.system import Setting
from ..inference.weighting import Data
from .coordinates import Coordinates
from .reduced_system import ReducedSystem
from .solution import ReducedSolution

type Rows = Indices | slice | int

_CHUNK_READINGS = 125_000  # whose intermediate results fit in the cache
_LEAST_CHUNK = 16  # sets of readings, so that a pass over a camera's matrices serves several


def groups_of(readings: Array, size: int) -> list[Rows]:
    """The rows, in chunks of at most that size in which the same sensors have failed."""
    if np.isfinite(np.vdot(readings, readings)):
        return _slices(len(readings), size)
    failed = np.isnan(readings)
    if len(bad := np.flatnonzero(failed.all(axis=1) | np.isinf(readings).any(axis=1))):
        raise ValueError(
            f"Row {bad[0]} of the readings has an infinite value, or nothing but NaN. At least one "
            "sensor must work; mark a failed one with NaN."
        )
    patterns = np.packbits(failed, axis=1)
    order = np.lexsort(patterns.T)
    changes = np.flatnonzero((np.diff(patterns[order], axis=0) != 0).any(axis=1)) + 1
    return [rows[part] for rows in np.split(order, changes) for part in _slices(len(rows), size)]


def _slices(count: int, size: int) -> list[Rows]:
    return [slice(start, start + size) for start in range(0, count, size)]


class SolutionBatch(Sequence[ReducedSolution]):
    """The solutions for many sets of readings, or for many parameters.

    It has the attributes ``correction``, ``readings``, ``outputs``, ``norms``, ``bounds``,
    ``paper_bounds`` and ``output_bounds`` of a solution, with one row or entry for each. They are
    computed on first use, in bounded memory. ``batch[i]`` is the whole solution number i.

    Attributes:
        mu: The parameters: numbers, or arrays if any was given as one.
    """

    def __init__(self, system: ReducedSystem, given: Measured, mu: Array) -> None:
        if mu.ndim == 2 and given.readings.shape[:-1] == (1,):  # a table with one set
            given = given._replace(readings=given.readings[0])
        self._system, self._given, self._mu = system, given, mu
        lengths = [len(array) for array in (given.readings, mu) if array.ndim == 2]
        if lengths[0] != lengths[-1]:
            raise ValueError(
                f"There are {lengths[0]} sets of readings, but {lengths[1]} values for the "
                "parameters. Give one value per set, or one set of readings for a sweep."
            )
        self._count = lengths[0]
        values = mu.tolist() if mu.ndim == 1 else mu.T.copy()
        self.mu: dict[str, Numbers] = dict(zip(system.box.names, values, strict=True))
        # Made now, so that bad input is refused here and not on first use.
        self._chunks = self._groups(with_residuals=False)
        self._first = self[0]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SolutionBatch, (self._system, self._given, self._mu)

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, index: int) -> ReducedSolution: ...
    @overload
    def __getitem__(self, index: slice) -> list[ReducedSolution]: ...
    def __getitem__(self, index: int | slice) -> ReducedSolution | list[ReducedSolution]:
        if isinstance(index, slice):
            return [self[row] for row in range(self._count)[index]]
        return ReducedSolution(self._system, self._setting(range(self._count)[index]))

    def __iter__(self) -> Iterator[ReducedSolution]:
        return (self[row] for row in range(self._count))

    @cached_property
    def lam(self) -> float | Array:
        """λ: one number, or one per solution where it was chosen from the data."""
        return self._given.lam or self._collect(lambda part: [part.fit.lam])[0]

    @cached_property
    def correction(self) -> Array | list[Array | Function]:
        field = self._system.contents.corrections
        rows = self._first_pass[0] @ field.basis
        return rows if field.is_plain else [self._system.as_correction(row) for row in rows]

    @cached_property
    def readings(self) -> Array:
        return self._collect(lambda part: [part.readings()])[0]

    @cached_property
    def outputs(self) -> dict[str, Array]:
        return dict(zip(self._system.output_names, self._first_pass[1].T, strict=True))

    @cached_property
    def norms(self) -> Norms[Array]:
        return Norms(*self._collect(Coordinates.norms))

    @cached_property
    def bounds(self) -> Norms[Array]:
        return Norms(*self._certificates[:-1])

    @cached_property
    def paper_bounds(self) -> Norms[Array]:
        return Norms(*self._collect(Coordinates.paper_bounds, with_residuals=True))

    @cached_property
    def output_bounds(self) -> dict[str, Array]:
        return dict(zip(self._system.output_names, self._certificates[-1].T, strict=True))

    @property
    def certified(self) -> bool:
        """Whether all bounds are finite and rigorous."""
        return self._first.certified and bool(np.isfinite(self.bounds.state).all())

    def __repr__(self) -> str:
        worst = Norms(*(float(bounds.max()) for bounds in self.bounds))
        is_sweep = self._mu.ndim == 2
        ranges = (f"{name} from {np.min(x):.6g} to {np.max(x):.6g}" for name, x in self.mu.items())
        lines = {
            "parameters": ", ".join(ranges) if is_sweep else numbers(self.mu),
            "largest bounds": str(worst),
            "NOT CERTIFIED": "" if self.certified else "see each solution's caveat",
        }
        what = "parameters" if is_sweep else "sets of readings"
        return describe(f"SolutionBatch of {len(self)} {what}", lines)

    @cached_property
    def _first_pass(self) -> list[Array]:
        """What is small and most asked for shares one factorisation per parameter."""
        return self._collect(lambda part: [part.u, part.outputs()])

    @cached_property
    def _certificates(self) -> list[Array]:
        def parts(part: Coordinates) -> list[Numbers]:
            bounds = part.bounds()
            return [*bounds, part.output_bounds(bounds.state)]

        return self._collect(parts, with_residuals=True)

    def _collect(
        self, parts: Callable[[Coordinates], Sequence[Numbers]], with_residuals: bool = False
    ) -> list[Array]:
        """Arrays over all solutions, group by group, so that little else is held in memory."""
        arrays: list[Array] = []
        for rows in self._groups(with_residuals) if with_residuals else self._chunks:
            values = parts(self._system.solve(self._setting(rows)))
            if not arrays:
                trailing = slice(0 if isinstance(rows, int) else 1, None)
                arrays = [np.empty((self._count, *np.shape(v)[trailing])) for v in values]
            for array, value in zip(arrays, values, strict=True):
                array[rows] = value
        return arrays

    def _groups(self, with_residuals: bool) -> Sequence[Rows]:
        readings, lam, is_sweep = self._given.readings, self._given.lam, self._mu.ndim == 2
        size = max(_CHUNK_READINGS // readings.shape[-1], _LEAST_CHUNK)
        if is_sweep:
            size = min(size, self._system.projection.operator.stack_size(with_residuals))
        groups = groups_of(readings, size) if readings.ndim == 2 else _slices(self._count, size)
        has_one_filter = lam is not None and not (is_sweep and lam == math.inf)
        return groups if has_one_filter else range(self._count)

    def _setting(self, rows: Rows) -> Setting:
        given, system, mu = self._given, self._system, self._mu
        is_one = given.readings.ndim == 1
        data = self._one_set if is_one else system.weigh(given.readings[rows], given.weights)
        return setting_at(system, data, mu[rows] if mu.ndim == 2 else mu, given.tuning)

    @cached_property
    def _one_set(self) -> Data:
        return self._system.weigh(self._given.readings, self._given.weights)
