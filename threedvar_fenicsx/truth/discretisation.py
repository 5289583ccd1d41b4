"""A model made ready for solves: Riesz maps, the Dirichlet lifting, and the forward problem."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from ..core.arrays import EPS, Array
from ..distributed.parallel import total
from ..distributed.space import asymmetry, is_symmetric, row_sums
from ..model.operators import Operator
from ..model.pde import AssembledModel, Model
from .linear import RTOL, LinearSolver, SolverKind, is_direct
from .petsc_options import Options
from .singularity import require_regular
from .spectrum import against_diagonal

# All users of a model share its factorisations, which go when the model does.
_instances: WeakKeyDictionary[Model, dict[bool, "Discretisation"]] = WeakKeyDictionary()


class Discretisation:
    """What the truth problem, the stability constants and the offline phase share.

    Attributes:
        riesz: Solves with the inner product of Y.
        lift: The extension of the Dirichlet values that is orthogonal to Y. A state is ``lift``
            plus a vector of Y, and their norms add in squares.
        lift_scale: The size that round-off sees in the lift, even where its norm is zero.
        is_energy_product: Whether the inner product is the symmetric part of A at the centre.
        condition: The condition number of the inner product, scaled by its diagonal.
    """

    def __init__(self, model: AssembledModel, direct: bool) -> None:
        self.Y, self.U, self.box, self.direct = model.Y, model.U, model.box, direct
        self.a, self.b, self.f = model.a, model.b, model.f
        self.mode_coefficients, self.comm = model.mode_coefficients, model.Y.comm
        self.mode_roundoff = model.mode_roundoff
        self.unit = np.ones(1 if self.comm.rank == 0 else 0)  # picks the one column of f
        self._solve_error = 64 * EPS if direct else 10 * RTOL
        self._slacks: dict[int, float] = {}
        self.is_energy_product = model.has_default_product
        self.riesz, self.condition = self._checked_riesz(model.has_default_product)
        matrices = self.a.terms + [
            term.matrix(mu) for term in self.a.non_affine for mu in self.box.sobol(2)
        ]
        self.symmetric = all(is_symmetric(matrix, self.Y) for matrix in matrices)

        self.lift = model.boundary_values
        self.is_lifted = bool(total(self.comm, np.count_nonzero(self.lift)))
        if self.is_lifted:
            self.lift = self.lift - self.riesz.solve(self.Y.apply(self.Y.product, self.lift))
        self.lift_norm = float(self.Y.norms(self.lift))
        weighted = self.Y.paired(self.lift, self.Y.diagonal * self.lift)
        self.lift_scale = max(float(weighted / self.condition) ** 0.5, self.lift_norm)

    @classmethod
    def of(cls, model: Model, solver: SolverKind = "auto") -> "Discretisation":
        """The one instance for this model and kind of solver."""
        if not isinstance(model, Model):
            raise ValueError(f"Expected a Model, not {type(model).__name__}.")
        direct = is_direct(model.assembled.Y, solver)
        known = _instances.setdefault(model, {})
        if direct not in known:
            known[direct] = cls(model.assembled, direct)
        return known[direct]

    @property
    def roundoff(self) -> float:
        """The relative error of a Riesz representative."""
        return EPS * self.condition / 4 + self._solve_error

    def dual_norm(self, functional: Array) -> float:
        """The norm in Y′."""
        return abs(float(self.Y.paired(functional, self.riesz.solve(functional)))) ** 0.5

    def magnitude(self, matrix: PETSc.Mat) -> float:
        """Roughly the norm of a matrix on Y: the most that a row exceeds the inner product's."""
        sizes = self.Y.masked(row_sums(matrix)) / 2
        return max(self.comm.allgather((sizes / (self.Y.diagonal + (sizes == 0))).max(initial=0)))

    def slack(self, term: PETSc.Mat) -> float:
        """How far round-off and the solver's tolerance can move a term on Y, in its norm.

        It is ε κ + (the error of a solve) ‖A_q‖, where κ is the largest eigenvalue of the rows'
        sizes against the inner product: on a uniform mesh all rows are rounded alike, so the
        errors of the entries add up. An asymmetry that we ignore counts as such an error.
        """
        if term.id not in self._slacks:
            Y, sizes = self.Y, row_sums(term) / 2
            if self.symmetric:
                sizes = np.maximum(sizes, asymmetry(term, Y) / EPS / 2)
            kappa, smooth = against_diagonal(self.riesz, sizes)
            image = Y.apply(term, smooth) / Y.norms(smooth)
            norm = max(self.magnitude(term), self.dual_norm(image))
            self._slacks[term.id] = EPS * kappa + self._solve_error * norm
        return self._slacks[term.id]

    def resolution(self, matrix: PETSc.Mat) -> float:
        """The size below which an eigenvalue of the matrix cannot be told from zero."""
        return 100 * self.roundoff * self.magnitude(matrix)

    @cached_property
    def riesz_U(self) -> LinearSolver:
        """Solves with the inner product of U."""
        direct = is_direct(self.U, "auto")
        options = {"pc_type": "jacobi"} if self.U.function_space is None else {}
        solver = LinearSolver(self.U, self.U.product.copy(), direct, options=options)
        solver.factorise()
        if solver.is_exact and not (solver.is_positive_definite() and _condition(solver) < 1e13):
            raise ValueError("The correction's product is not positive definite. Add an L² term.")
        return solver

    def source(self, mu: Array) -> Array:
        """f − a(lift, ·)."""
        load = self.f.apply(mu, self.unit, self.Y)
        return load - self.a.apply(mu, self.lift, self.Y) if self.is_lifted else load

    def _checked_riesz(self, is_default: bool) -> tuple[LinearSolver, float]:
        solver, condition = LinearSolver(self.Y, self.Y.product.copy(), self.direct), np.inf
        if not total(
            self.comm, np.count_nonzero(self.Y.masked(np.where(self.Y.diagonal > 0, 0.0, 1.0)))
        ):
            solver.factorise()
            if not self.direct or solver.is_positive_definite():
                condition = _condition(solver)
        if condition < 1e14:
            return solver, condition
        raise ValueError(
            f"The form a is not coercive at {self.box.describe(self.box.centre)}. Check its signs, "
            "that it covers the whole mesh, and that boundary conditions make its solution unique."
            if is_default
            else "product is not positive definite. Add an L² term or a Dirichlet condition."
        )


def _condition(riesz: LinearSolver) -> float:
    return against_diagonal(riesz, riesz.space.diagonal)[0]


class Forward:
    """The solver for A(μ). It keeps its last factorisation, and its plan for all of them."""

    def __init__(
        self, problem: Discretisation, a: Operator, options: Options | None = None
    ) -> None:
        self._a, self._box, self._is_in_doubt = a, problem.box, True
        self._key: bytes | None = None
        matrix = a.assemble(problem.box.centre)
        self.solver = LinearSolver(problem.Y, matrix, problem.direct, problem.symmetric, options)

    def at(self, mu: Array) -> LinearSolver:
        """The solver, factorised at ``mu``."""
        if self._key != mu.tobytes():
            self._key = None
            if not np.isfinite(self._a.assemble(mu, self.solver.matrix).norm()):
                raise ValueError(f"The form a is not finite at {self._box.describe(mu)}.")
            self.solver.factorise()
            if self._is_in_doubt:
                require_regular(self.solver, self._box.describe(mu))
                self._is_in_doubt = self.solver.is_exact  # an iterative solver fails by itself
            self._key = mu.tobytes()
        return self.solver
