"""The finite-element model on a schedule, as a chain of small matrices.

A parabolic equation forgets detail. However many corrections have acted, the states that they can
have caused span, to round-off, some twenty dimensions for each function of U. So a sweep carries
such a set of states from row to row, and notes how each set follows from the last.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...core.arrays import Array
from ...distributed.basis import Basis
from ...inference.metric import Metric
from ...inference.series.chain import Chain, Part, Path, Start, Step
from ...inference.series.timeline import Schedule
from ..correction_basis import fits_densely, in_user_terms, whole_basis
from ..full_response import Parts
from .stepping import Stepper

_ROUNDOFF = 1e-14  # the relative size below which a combination of states is dropped
_NEW = 1e-11  # the least relative effect on sensors and outputs for which a correction is kept
#: Beyond this many unknowns in U, a sweep backwards to find those that matter pays.
_MOST_FOR_WHOLE = 64


class TruthChain(Chain):
    """The :class:`Chain` of the truth. Its memory grows with the rows or the unknowns, not both.

    Attributes:
        basis: The orthonormal corrections, as vectors of U.
    """

    def __init__(
        self, parts: Parts, stepper: Stepper, schedule: Schedule, start: Start, is_constant: bool
    ) -> None:
        self.schedule, self.start, self._is_constant = schedule, start, is_constant
        self._parts, self._problem, self._stepper = parts, parts.problem, stepper
        U, seen = self._problem.U, len(parts.observation.sensors)
        self.is_complete = U.function_space is None or U.dimension <= max(_MOST_FOR_WHOLE, seen)
        self.basis = whole_basis(self._problem) if self.is_complete else self._active_corrections()
        self.corrections = in_user_terms(self._problem, self.basis)
        self._steps, self._readings, self._outputs = [], [], []
        for row, (step, states) in enumerate(self._sweep()):
            self._steps.append(step)
            self._readings.append(parts.observation.read(states))
            self._outputs.append(parts.outputs(states, schedule.mu_at(row)))

    def step(self, row: int) -> Step:
        return self._steps[row]

    def readings(self, row: int) -> Array:
        return self._readings[row]

    def seen(self, row: int, metric: Metric) -> Array:
        return metric.whiten(self._readings[row])

    def outputs(self, row: int) -> Array:
        return self._outputs[row]

    def nodal_tables(self) -> Iterator[Array]:
        return (states for _, states in self._sweep())

    def nodal_states(self, path: Path) -> Iterator[Array]:
        return simulate(
            self._parts, self._stepper, self.schedule, self.start, path.c, self.of(path)
        )

    def of(self, path: Path) -> Iterator[Array]:
        """A path's corrections, as vectors of U."""
        return (u @ self.basis for u in path.u)

    def left_out(self, part: Part) -> Array | float:
        if self.is_complete or part in ("readings", "outputs"):
            return 0.0
        if part == "state" or not fits_densely(self._problem):
            raise ValueError(
                f"The posterior of the {part} takes solves for every unknown of the correction, "
                "which are too many here. Use a coarser correction space, outputs, or std."
            )
        return np.sum(whole_basis(self._problem) ** 2, axis=0) - np.sum(self.basis**2, axis=0)

    def aligned(self, rows: Array, other: Chain) -> Array:
        assert isinstance(other, TruthChain)
        if self.is_complete:
            return rows
        inside = rows @ self._problem.U.inner(self.basis, other.basis)
        return inside * (np.linalg.norm(rows) / (np.linalg.norm(inside) or 1.0))

    def _sweep(self) -> Iterator[tuple[Step, Array]]:
        """For each row its step and its table of nodal values.

        The responses to the shapes come first and are never mixed with the others, whose size
        depends on λ. A constant u is treated like them.
        """
        start, modes, size = self.start, len(self.basis), self._problem.Y.size
        states = np.zeros((1, size))
        for row in range(len(self.schedule)):
            fresh = modes if row == 0 or not self._is_constant else 0
            states = np.vstack([states, np.zeros((fresh, size))])
            if row or start.is_steady:
                states = advance(self._parts, self._stepper, self.schedule, row, states, self.basis)
            if row == 0:
                states = np.vstack([states[0] + start.mean, start.shapes, states[1:]])
            mixing = np.eye(len(states) - 1)
            if not self._is_constant:
                first = len(start.shapes)
                kept = self._principal(states[1 + first :])
                mixing = np.hstack([mixing[:, :first], mixing[:, first:] @ kept])
                states = np.vstack([states[: 1 + first], kept.T @ states[1 + first :]])
            carry, drive = np.split(mixing, [len(mixing) - fresh])
            drive = drive if fresh else np.zeros((modes, len(mixing)))
            yield Step(np.zeros(mixing.shape[1]), carry, drive), states

    def _principal(self, rows: Array, power: float = 0.5) -> Array:
        """Orthonormal columns for the combinations of the rows that are more than round-off.

        The entries are scaled by a power of the inner product's diagonal, so units do not matter.
        """
        Y = self._problem.Y
        scale = np.where(Y.diagonal > 0, Y.diagonal, 1.0) ** power
        triangles = Y.comm.gather(np.linalg.qr((rows * scale).T, mode="r"))
        columns = None
        if triangles:
            _, sizes, directions = np.linalg.svd(np.vstack(triangles), full_matrices=False)
            columns = directions[sizes > _ROUNDOFF * sizes[0]].T
        return Y.comm.bcast(columns)

    def _active_corrections(self) -> Array:
        """An orthonormal basis of the corrections that any sensor or output can ever see."""
        problem, schedule, Y = self._problem, self.schedule, self._problem.Y
        seen = Y.masked(np.vstack([self._parts.observation.rows(), self._parts.output_terms]))
        sizes = np.sqrt(Y.paired(seen, problem.riesz.solve(seen)))
        seen, loads = seen[sizes > 0] / sizes[sizes > 0, None], np.empty((0, Y.size))
        active, largest = Basis(problem.U), 0.0
        for row in reversed(range(len(schedule))):
            loads = np.vstack([loads, seen])
            loads, wanted = self._principal(loads, -0.5).T @ loads, np.zeros(())
            for j in reversed(schedule.steps_of(row) if row or self.start.is_steady else ()):
                mu = schedule.points[j]
                adjoints, loads = self._stepper.retreat(mu, schedule.rates[j], loads)
                wanted = wanted + problem.b.apply(mu, adjoints, problem.U, transpose=True)
            for vector in problem.riesz_U.solve(wanted) if wanted.ndim else ():
                largest = max(largest, size := float(problem.U.norms(vector)))
                if size > _NEW * largest:
                    active.add(vector[None], _NEW * largest / size)
        if not len(active):
            active.add(problem.U.scramble[None], _NEW)
        return active.rows


def advance(
    parts: Parts, stepper: Stepper, schedule: Schedule, row: int, states: Array, corrections: Array
) -> Array:
    """The states at a row from those at the one before. The corrections act on the last of them."""
    problem = parts.problem

    def add(mu: Array, loads: Array) -> None:
        loads[len(loads) - len(corrections) :] += problem.b.apply(mu, corrections, problem.Y)

    for j in schedule.steps_of(row):
        mu = schedule.points[j]
        states = stepper.advance(mu, schedule.rates[j], states, partial(add, mu))
    return states


def simulate(
    parts: Parts,
    stepper: Stepper,
    schedule: Schedule,
    start: Start,
    c: Array,
    corrections: Iterator[Array],
) -> Iterator[Array]:
    """The nodal values at each row, for given coefficients of the shapes and vectors of U."""
    state = np.zeros((1, parts.problem.Y.size))
    for row, u in enumerate(corrections):
        if row or start.is_steady:
            state = advance(parts, stepper, schedule, row, state, u[None])
        if row == 0:
            state = state + start.mean + c @ start.shapes
        yield state[0]
