"""The reduced model on a schedule, as a chain: with dense steps, or with diagonal ones."""

from collections.abc import Iterator
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from ...core.arrays import Array, combine
from ...inference.metric import Metric
from ...inference.series.chain import Chain, Part, Path, Start, Step
from ..contents import Contents
from .steps import Steps

_MOST_KEPT = 3e7  # numbers in the dense steps; those beyond are computed again when needed


def left_out(model: Contents, part: Part) -> float:
    """As :meth:`Chain.left_out`."""
    if model.projection.is_complete or part in ("readings", "outputs"):
        return 0.0
    raise ValueError(
        f"The posterior of the {part} spreads over all of U, but this model holds only a part. "
        "Use std, or the truth problem's posterior_std."
    )


class ReducedChain(Chain):
    """The :class:`Chain` of a reduced model, for any forms.

    Its coordinates are those in a basis of Y_R. The first row also has the uncertain shapes'.
    """

    def __init__(self, model: Contents, steps: Steps, start: Start) -> None:
        self.model, self.steps, self.start = model, steps, start
        self.schedule, self.corrections = steps.schedule, model.corrections.basis
        self.is_complete = model.projection.is_complete
        self._size, self._modes = steps.evolution.size, steps.evolution.modes
        self.offsets = steps.offsets[:: self.schedule.substeps].copy()  # at the rows
        self.offsets[0] = start.is_steady * self.offsets[0] + start.mean
        self._kept: dict[int, Step] = {}
        self._carry: tuple[object, Array] = None, np.empty(0)  # the last, with its key
        self._seen = WeakKeyDictionary[Metric, Table]()  # a sampler brings ever new ones

    def step(self, row: int) -> Step:
        if not (step := self._kept.get(row)):
            step = self._dense_step(row) if row else self._first_step()
            if len(self._kept) * self._size**2 < _MOST_KEPT:
                self._kept[row] = step
        return step

    def readings(self, row: int) -> Array:
        return self._readings(row)

    def seen(self, row: int, metric: Metric) -> Array:
        if not (table := self._seen.get(metric)):
            on_span = metric.on_span[: self._size + len(self.start.mean)]
            table = self._seen[metric] = self.table(on_span)
        return table(row)

    def outputs(self, row: int) -> Array:
        return self._output_terms(row) @ self.output_weights[row]

    def nodal_tables(self) -> Iterator[Array]:
        field = self.model.state_field()
        return map(self.table(np.vstack([field.basis, field.offsets])), range(len(self.schedule)))

    def nodal_states(self, path: Path) -> Iterator[Array]:
        field = self.model.state_field()
        table = self.table(np.eye(self._size + len(self.start.mean)))
        for row, x in enumerate(path.x):
            inside, offsets = np.split(np.append(1, x) @ table(row), [self._size])
            yield inside @ field.basis + offsets @ field.offsets

    def left_out(self, part: Part) -> Array | float:
        return left_out(self.model, part)

    def table(self, values: Array) -> "Table":
        """The tables of functionals, given by their values for each coordinate of ξ."""
        on_basis, on_offsets = np.split(values, [self._size])
        return Table(self._rotated(on_basis), on_offsets, self.offsets, self.start.shapes, on_basis)

    @cached_property
    def output_weights(self) -> Array:
        """For each row, the matrix from the outputs' terms to the outputs."""
        weights = self.model.projection.output_map(self.schedule.mu)
        return np.broadcast_to(weights, (len(self.schedule), *weights.shape[-2:]))

    @cached_property
    def _readings(self) -> "Table":
        data = self.model.projection
        return self.table(np.vstack([data.sensors.T, data.sensor_offsets]))

    @cached_property
    def _output_terms(self) -> "Table":
        data = self.model.projection
        return self.table(np.vstack([data.outputs.T, data.output_offsets]))

    def _rotated(self, on_basis: Array) -> Array:
        """Functionals in the coordinates of the later rows."""
        return on_basis

    def _first_step(self) -> Step:
        size, modes, shapes = self._size, self._modes, len(self.start.shapes)
        states = np.zeros((1 + modes, size + len(self.start.mean)))
        if self.start.is_steady:
            units = np.eye(1 + modes)
            states = self.steps.advance(0, states, units[:, 1:], units[:, 0])
        states = np.pad(states[:, :size], [(0, 0), (0, shapes)])
        return Step(states[0], np.eye(shapes, size + shapes, size), states[1:])

    def _dense_step(self, row: int) -> Step:
        """By stepping a state, the response to each correction, and each coordinate."""
        size, fresh, count = self._size, 1 + self._modes, len(self.start.mean)
        key, carry = self._carry
        states = np.zeros((fresh, size + count))
        states[0, size:] = self.offsets[row - 1]
        if is_new := row == 1 or key != self._key(row):
            shapes = self.start.shapes if row == 1 else self.start.shapes[:0]
            states = np.vstack([states, linalg.block_diag(np.eye(size), shapes)])
        units = np.eye(len(states), fresh)
        for step in self.schedule.steps_of(row):
            states = self.steps.advance(step, states, units[:, 1:], units[:, 0])
        if is_new:
            carry = states[fresh:, :size].copy()
            self._carry = self._key(row), carry[:size]
        return Step(states[0, :size].copy(), carry, states[1:fresh, :size].copy())

    def _key(self, row: int) -> object:
        """What is the same for two rows only if they carry a state alike."""
        steps = self.schedule.steps_of(row)
        versions = self.steps.forms.version
        return versions(steps[0]), versions(steps[-1]), self.steps.rates[steps[0]]


class ModalChain(ReducedChain):
    """For symmetric a and m that stay the same: in their common eigenvectors a step is diagonal.

    The first row keeps the plain coordinates, since a steady state needs the digits of slow modes.
    """

    def __init__(self, model: Contents, steps: Steps, start: Start, shift: float) -> None:
        super().__init__(model, steps, start)
        forms, size = steps.forms(0), self._size
        inertia, vectors = linalg.eigh(forms.mass[:size], forms.matrix(shift))
        self._vectors, rates = vectors, steps.rates[1 :: self.schedule.substeps, None]
        gains = 1 / (1 - shift * inertia + rates * np.maximum(inertia, 0))
        kept = rates * np.maximum(inertia, 0) * gains
        self._shifts, self._drives = self._loads(rates, gains, kept)
        self._carries = kept**self.schedule.substeps

        # The step to row 1 starts from plain coordinates, with the initial state's own offsets.
        carry = forms.mass @ vectors * rates[0] * gains[0] * kept[0] ** (self.schedule.substeps - 1)
        self._kept[1] = Step(
            self._shifts[0] + (self.offsets[0] - steps.offsets[0]) @ carry[size:],
            np.vstack([carry[:size], start.shapes @ carry[size:]]),
            self._drives[0],
        )

    def step(self, row: int) -> Step:
        if row > 1:
            return Step(self._shifts[row - 1], self._carries[row - 1], self._drives[row - 1])
        return super().step(row)

    def _rotated(self, on_basis: Array) -> Array:
        return self._vectors.T @ on_basis

    def _loads(self, rates: Array, gains: Array, kept: Array) -> tuple[Array, Array]:
        """The shifts and drives of all later rows at once, one substep after the other."""
        steps, size, substeps = self.steps, self._size, self.schedule.substeps
        terms, forms = steps.evolution.galerkin, steps.forms(0)
        a, mass, b, f = (x @ self._vectors for x in (forms.a[size:], forms.mass[size:], *terms[2:]))
        if self.schedule.mu.ndim == 1:  # every substep has the same loads
            totals = gains
            for _ in range(substeps - 1):
                totals = kept * totals + gains
            source = steps.weights.f[0] @ f - steps.offsets[0] @ a
            return totals * source, totals[:, None] * combine(steps.weights.b[0], b)
        shifts, drives = np.zeros(gains.shape), np.zeros((len(rates), self._modes, size))
        for first in range(1, substeps + 1):
            now = slice(first, None, substeps)
            offsets, before = steps.offsets[now], steps.offsets[first - 1 : -1 : substeps]
            loads = steps.weights.f[now] @ f - offsets @ a - rates * (offsets - before) @ mass
            shifts = kept * shifts + gains * loads
            drives *= kept[:, None]
            drives += gains[:, None] * combine(steps.weights.b[now], b)
        return shifts, drives


class Table:
    """Gives a chain's table of some functionals for each row."""

    def __init__(
        self, later: Array, on_offsets: Array, offsets: Array, shapes: Array, first: Array
    ) -> None:
        self._on_offsets, self._offsets = on_offsets, offsets
        self._first = np.vstack([offsets[0] @ on_offsets, first, shapes @ on_offsets])
        self._later = np.vstack([offsets[-1] @ on_offsets, later])
        self._is_fixed = bool((offsets[1:] == offsets[-1]).all())

    def __call__(self, row: int) -> Array:
        if row == 0 or self._is_fixed:
            return self._later if row else self._first
        table = self._later.copy()
        table[0] = self._offsets[row] @ self._on_offsets
        return table
