"""One step of implicit Euler: (A + sM) y = s M y_before + f + Bu, with s = 1 / its length."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...core.arrays import Array
from ...model.inertia import holds_constants
from ...model.operators import Operator
from ..discretisation import Discretisation
from ..linear import LinearSolver
from ..petsc_options import Options
from ..singularity import require_regular, singular

_ANY_PATTERN = PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN


class Stepper:
    """The solver for A(μ) + sM(μ). It factorises again only when that matrix has changed."""

    def __init__(
        self, problem: Discretisation, a: Operator, mass: Operator, options: Options | None = None
    ) -> None:
        self._problem, self._operators = problem, (a, mass)
        self._a, self._mass = (operator.assemble(problem.box.centre) for operator in (a, mass))
        matrix = self._a.copy()
        matrix.axpy(1.0, self._mass, _ANY_PATTERN)
        self._solver = LinearSolver(problem.Y, matrix, problem.direct, problem.symmetric, options)
        self._forms: tuple[bytes, ...] = ()
        self._rate: float | None = None
        self._is_in_doubt = True

    def at(self, mu: Array, rate: float) -> LinearSolver:
        """The solver, factorised."""
        solver, (a, mass) = self._solver, self._operators
        if (forms := (a.state_at(mu), mass.state_at(mu))) != self._forms:
            self._forms, self._rate = (), None
            if not np.isfinite(
                a.assemble(mu, self._a).norm() + mass.assemble(mu, self._mass).norm()
            ):
                raise ValueError(
                    f"a or the mass is not finite at {self._problem.box.describe(mu)}."
                )
            self._forms = forms
        if rate != self._rate:
            self._rate = None
            solver.matrix.zeroEntries()
            for weight, part in ((1.0, self._a), (rate, self._mass)):
                solver.matrix.axpy(weight, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            solver.factorise()
            if self._is_in_doubt or not rate:
                self._require_regular(mu, rate)
            self._rate = rate
        return solver

    def _require_regular(self, mu: Array, rate: float) -> None:
        problem, solver = self._problem, self._solver
        when = "in a time step" if rate else "in the steady start, for which give initial="
        where = f"{problem.box.describe(mu)} ({when})"
        if not rate and not holds_constants(problem.Y, self._a, self._mass):
            raise singular(problem.Y, solver.matrix, where)
        require_regular(solver, where)
        self._is_in_doubt = self._is_in_doubt and not rate

    def advance(self, mu: Array, rate: float, states: Array, add: Callable[[Array], None]) -> Array:
        """Rows of nodal values after a step. The first is a state, and the others are changes.

        ``add`` adds the corrections' loads to a row of loads for each.
        """
        problem, solver = self._problem, self.at(mu, rate)
        lift, departures = problem.lift(mu), states.copy()
        departures[0] -= lift
        loads = rate * problem.Y.apply(self._mass, departures)
        loads[0] += problem.source(mu)
        add(loads)
        result = solver.solve(loads)
        result[0] += lift
        return result

    def retreat(self, mu: Array, rate: float, loads: Array) -> tuple[Array, Array]:
        """The adjoints of a step for rows of loads, and the loads of the step before."""
        adjoints = self.at(mu, rate).solve(loads, transpose=True)
        return adjoints, rate * self._problem.Y.apply(self._mass, adjoints)
