"""A model made ready for solves: Riesz maps, the Dirichlet lifting, and the forward problem."""

import warnings
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from ..core.arrays import EPS, TINY, Array, first_largest
from ..distributed.space import asymmetry, is_symmetric, row_sums, symmetric_part
from ..model.operators import Operator
from ..model.pde import AssembledModel, Model
from .balancing import balanced
from .linear import RTOL, SINGULAR, LinearSolver, SolverKind, is_direct
from .petsc_options import Options
from .riesz import suits_multigrid
from .singularity import require_regular
from .spectrum import against_diagonal

_CANDIDATES = 64  # parameters at which the coefficients are looked at
_LOSS = 1e-6  # the share of negative terms in an energy that is not round-off

# All users of a model share its factorisations, which go when the model does.
_instances: WeakKeyDictionary[Model, dict[bool, "Discretisation"]] = WeakKeyDictionary()


class Discretisation:
    """What the truth problem, the stability constants and the offline phase share.

    Attributes:
        riesz: Solves with the inner product of Y.
        lifts: The extension of each term of the Dirichlet values that is orthogonal to Y. A state
            is :meth:`lift` plus a vector of Y, and their norms add in squares.
        theta_g: The coefficients of those terms.
        lift_gram: Their inner products.
        lift_scales: The size that round-off sees in each, even where its norm is zero.
        is_energy_product: Whether the inner product is the symmetric part of A at the centre.
        equation_weights: What each row of the user's a, b and f is multiplied by here, or None.
            The user's adjoint is ours times these.
        condition: The condition number of the inner product, scaled by its diagonal.
    """

    def __init__(self, model: AssembledModel, direct: bool) -> None:
        model, riesz, self.is_energy_product, self.equation_weights = balanced(model, direct)
        self.model, self._wants_direct = model, direct
        self.riesz, self.condition, self._smoothest = riesz
        self.Y, self.U, self.box = model.Y, model.U, model.box
        self.a, self.b, self.f, self.mass = model.a, model.b, model.f, model.mass
        self.mode_coefficients, self.comm = model.mode_coefficients, model.Y.comm
        self.mode_roundoff = model.mode_roundoff
        self.unit = np.ones(1 if self.comm.rank == 0 else 0)  # picks the one column of f
        self._solve_error = 64 * EPS if self.riesz.is_exact else 10 * RTOL
        self._slacks: dict[int, float] = {}
        self.symmetric = self._is_symmetric()

        Y, (self.theta_g, values, _) = self.Y, model.boundary
        self.is_lifted = len(values) > 0
        self.lifts = (
            values - self.riesz.solve(Y.apply(Y.product, values)) if len(values) else values
        )
        self.lift_gram = Y.inner(self.lifts, self.lifts)
        weighted = Y.paired(self.lifts, Y.diagonal * self.lifts) / self.condition
        self.lift_scales = np.sqrt(np.maximum(weighted, self.lift_gram.diagonal()))

    def _is_symmetric(self) -> bool:
        a, Y = self.a, self.Y
        whole = a.assemble(self.box.centre)
        sizes = row_sums(whole)
        whole.destroy()
        largest = np.abs(a.coefficients(self.box.sample(_CANDIDATES))).max(axis=0)
        beside = [sizes / theta if theta else 0.0 for theta in largest]
        return all(
            is_symmetric(A, Y, size) for A, size in zip(a.terms, beside, strict=True)
        ) and all(
            is_symmetric(term.matrix(mu), Y) for term in a.non_affine for mu in self.box.sobol(2)
        )

    @classmethod
    def of(cls, model: Model, solver: SolverKind = "auto") -> "Discretisation":
        """The one instance for this model and kind of solver."""
        if not isinstance(model, Model):
            raise ValueError(f"Expected a Model, not {type(model).__name__}.")
        direct = is_direct(model.assembled.Y, solver)
        known = _instances.setdefault(model, {})
        if direct not in known:
            known[direct] = cls(model.assembled, direct)
        if solver == "gamg" and known[direct].direct:
            warnings.warn(
                "Multigrid needs a coercive form on Lagrange elements, so the direct solver is "
                "used. For a saddle point, petsc_options can give a Schur fieldsplit.",
                stacklevel=2,
            )
        return known[direct]

    @property
    def direct(self) -> bool:
        """Whether A is to be factorised: by choice, or because multigrid does not suit it."""
        return self._wants_direct or self.riesz.is_exact or not self.seems_coercive

    @cached_property
    def seems_coercive(self) -> bool:
        """Whether a is, at the centre and where its terms cancel most. It only chooses solvers."""
        Y, smooth, points = self.Y, self._smoothest, self.box.sample(_CANDIDATES)
        suspects = [] if self.is_energy_product else [self.box.centre]
        energies = [Y.paired(smooth, Y.apply(term, smooth)) for term in self.a.terms]
        parts = self.a.coefficients(points) * energies
        losses = np.maximum(-parts, 0).sum(axis=1) / (np.abs(parts).sum(axis=1) + TINY)
        if losses.max() > _LOSS:
            suspects.append(points[first_largest(losses)])
        return all(suits_multigrid(Y, symmetric_part(self.a.assemble(mu))) for mu in suspects)

    @property
    def roundoff(self) -> float:
        """The relative error of a Riesz representative."""
        return EPS * self.condition / 4 + self._solve_error

    def dual_norm(self, functional: Array) -> float:
        """The norm in Y′."""
        return abs(float(self.Y.paired(functional, self.riesz.solve(functional)))) ** 0.5

    def magnitude(self, matrix: PETSc.Mat) -> float:
        """Roughly the norm of a matrix on Y: the most that a row exceeds the inner product's."""
        sizes = self.Y.masked(self.Y.row_sizes(matrix)) / 2
        return max(self.comm.allgather((sizes / (self.Y.diagonal + (sizes == 0))).max(initial=0)))

    def slack(self, term: PETSc.Mat) -> float:
        """How far round-off and the solver's tolerance can move a term on Y, in its norm.

        It is ε κ + (the error of a solve) ‖A_q‖, where κ is the largest eigenvalue of the rows'
        sizes against the inner product: on a uniform mesh all rows are rounded alike, so the
        errors of the entries add up. An asymmetry that we ignore counts as such an error.
        """
        if term.id not in self._slacks:
            Y, sizes = self.Y, self.Y.row_sizes(term) / 2
            if self.symmetric:
                skew = asymmetry(term, Y, Y.unit_entries) * Y.unit_entries * Y.diagonal
                sizes = np.maximum(sizes, skew / EPS / 2)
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
        if solver.is_exact and not (
            solver.is_positive_definite()
            and against_diagonal(solver, self.U.diagonal)[0] < SINGULAR / 10
        ):
            raise ValueError("The correction's product is not positive definite. Add an L² term.")
        return solver

    def lift(self, mu: Array) -> Array:
        """The Dirichlet lifting."""
        return self.theta_g(mu) @ self.lifts

    def source(self, mu: Array) -> Array:
        """f − a(lift, ·)."""
        load = self.f.apply(mu, self.unit, self.Y)
        return load - self.a.apply(mu, self.lift(mu), self.Y) if self.is_lifted else load


class Forward:
    """The solver for A(μ). It keeps its last factorisation, and its plan for all of them.

    With ``direct`` it factorises, whatever the problem's own choice.
    """

    def __init__(
        self,
        problem: Discretisation,
        a: Operator,
        options: Options | None = None,
        direct: bool = False,
    ) -> None:
        self._a, self._box, self._is_in_doubt = a, problem.box, True
        self._key: bytes | None = None
        matrix = a.assemble(problem.box.centre)
        direct, definite = direct or problem.direct, not options or problem.seems_coercive
        self.solver = LinearSolver(problem.Y, matrix, direct, problem.symmetric, options, definite)

    def at(self, mu: Array) -> LinearSolver:
        """The solver, factorised at ``mu``."""
        if self._key != (key := self._a.state_at(mu)):
            self._key = None
            if not np.isfinite(self._a.assemble(mu, self.solver.matrix).norm()):
                raise ValueError(f"The form a is not finite at {self._box.describe(mu)}.")
            self.solver.factorise()
            if self._is_in_doubt:
                require_regular(self.solver, self._box.describe(mu))
                self._is_in_doubt = self.solver.is_exact  # an iterative solver fails by itself
            self._key = key
        return self.solver
