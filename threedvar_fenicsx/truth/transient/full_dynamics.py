"""The finite-element model with its mass, as the inference for time series sees it."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ...core.arrays import Array, row_norms
from ...distributed.parallel import collectively, require_same, total
from ...distributed.space import Space
from ...inference.series.chain import Start
from ...inference.series.requests import NO_MASS, per_row
from ...inference.series.timeline import Schedule, Shape, is_steady
from ...inference.series.track import RowNorms, SeriesSolution
from ..correction_basis import as_vector
from ..full_system import TruthSystem
from .full_chain import TruthChain, simulate
from .mass import MassCheck, not_semidefinite
from .stepping import Stepper

type Corrections = ArrayLike | fem.Function | Sequence[fem.Function] | None


class TruthDynamics:
    """The :class:`Dynamics` of the finite-element problem. Every call is collective."""

    is_local = is_portable = False
    caveat: str | None = None

    def __init__(self, steady: TruthSystem) -> None:
        problem = self._problem = steady.problem
        if problem.mass is None:
            raise ValueError(NO_MASS)
        self.box, self.sensors, self.output_names = steady.box, steady.sensors, steady.output_names
        self.agreed, self.weigh, self._parts = steady.agreed, steady.weigh, steady.parts
        self.is_first, self.has_field_correction = steady.is_first, steady.has_field_correction
        self.as_correction, self.as_state = steady.as_correction, steady.as_state
        self._stepper = Stepper(problem, problem.a, problem.mass, steady.options)
        self._check = MassCheck(problem, problem.mass)

    def start(self, initial: Shape, uncertain: Sequence[Shape]) -> Start:
        """The initial state in nodal values."""
        Y, steady = self._problem.Y, is_steady(initial)
        require_same(Y.comm, "initial states", steady, len(uncertain))
        mean, *shapes = (nodal_values(Y, s) for s in (0.0 if steady else initial, *uncertain))
        return Start(steady, mean, np.reshape(shapes, (len(shapes), Y.size)))

    def chain(self, schedule: Schedule, start: Start, is_constant: bool) -> TruthChain:
        self._require_mass(schedule)
        return TruthChain(self._parts, self._stepper, schedule, start, is_constant)

    def forward(self, schedule: Schedule, start: Start, given: Corrections) -> list[fem.Function]:
        """The states for one correction, or for one per row."""
        self._require_mass(schedule)
        problem, rows, modes = self._problem, len(schedule), self._problem.mode_coefficients
        if given is None:
            corrections = [np.zeros(problem.U.size)] * rows
        elif each := per_row(given, rows, None if modes is None else len(modes)):
            corrections = [as_vector(problem, correction) for correction in each]
        else:
            corrections = [as_vector(problem, given)] * rows
        c = np.zeros(len(start.shapes))
        states = simulate(self._parts, self._stepper, schedule, start, c, iter(corrections))
        return [self.as_state(state) for state in states]

    def distance(self, first: object, second: object) -> RowNorms:
        """The norms of the difference of two solutions, at each time."""
        problem, Y = self._problem, self._problem.Y
        if not (isinstance(first, SeriesSolution) and isinstance(second, SeriesSolution)):
            raise ValueError("A series cannot be compared with a steady solution.")
        if len(first) != len(second) or not all(isinstance(s.state, list) for s in (first, second)):
            raise ValueError("Both solutions need the same times, and their states as Functions.")
        u, w = (np.array([as_vector(problem, x) for x in s.correction]) for s in (first, second))
        states = zip(first.state, second.state, strict=True)
        misfits = zip(second.course.record.metrics, first.readings - second.readings, strict=True)
        return RowNorms(
            problem.U.norms(u - w),
            np.array([Y.norms(nodal_values(Y, y) - nodal_values(Y, z)) for y, z in states]),
            np.array(
                [row_norms(metric.whole.whiten(d)) if metric else 0.0 for metric, d in misfits]
            ),
        )

    def _require_mass(self, schedule: Schedule) -> None:
        points = np.atleast_2d(schedule.mu)
        if (row := self._check.first_failure(points)) is not None:
            which = f"Row {row}: the " if len(points) > 1 else "The "
            raise ValueError(which + not_semidefinite(self.box.describe(points[row])))


def nodal_values(Y: Space, shape: Shape) -> Array:
    """The owned entries of an initial state, those on the Dirichlet boundary too."""
    with collectively(Y.comm):
        if isinstance(shape, Real):
            values = np.full(Y.size, float(shape))
        elif isinstance(shape, fem.Function) and shape.function_space == Y.function_space:
            values = shape.x.array[: Y.size].copy()
        elif isinstance(shape, str):
            raise ValueError(
                f"initial must be 'steady', a number or a Function, not {shape!r}. Only a reduced "
                "model knows states by name."
            )
        else:
            raise ValueError("An initial state must be a Function on the state's own space.")
    if not np.isfinite(total(Y.comm, values.sum())):
        raise ValueError("An initial state is NaN or infinite.")
    return values
