"""The optimality system as a nested matrix, with a multiplicative fieldsplit preconditioner.

    ⎡  U     0    −Bᵀ ⎤ ⎡u⎤   ⎡    0    ⎤
    ⎢ −B     A     0  ⎥ ⎢y⎥ = ⎢    f    ⎥
    ⎣  0   λWᵀW    Aᵀ ⎦ ⎣p⎦   ⎣ λWᵀC⁻¹m ⎦

The preconditioner is the lower triangle, so the Krylov method sees the identity plus a matrix of
rank min(M, L). No one scaling of the three rows suits all units, so the Krylov method's own test
is not trusted: the solution is refined until a bound on the error of u is small.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.arrays import EPS, Array
from ..core.errors import ConvergenceError
from ..distributed.parallel import total
from ..distributed.space import Space
from ..inference.weighting import Data
from .discretisation import Discretisation, Forward
from .linear import RTOL, LinearSolver, require_converged
from .observation import Observation
from .petsc_options import Configuration, Options, without_dashes
from .shell import Action, own_errors

type Map = Callable[[Array], Array]

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_atol": 1e-300,
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 250,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
}
# The bound on the relative error of u may be this many times ksp_rtol, since it is pessimistic,
_ERROR_PER_RTOL = 1e4
# but never more than this.
_LOOSEST_ERROR = 1e-4
# Each refinement gains several digits, so one that needs more of them has stalled.
_REFINEMENTS = 8
# A Krylov solve that gains less than this is not worth its restart.
_LEAST_GAIN = 1e-3
# GMRES's residual drifts from the true one by about this times the condition number λγ_W²η².
_DRIFT = 100 * EPS


def block_options(options: Options, field: str) -> dict[str, object]:
    """The options for one diagonal block, without their prefix."""
    prefix, bare = f"fieldsplit_{field}_", without_dashes(options)
    return {key.removeprefix(prefix): bare[key] for key in bare if key.startswith(prefix)}


class _Triple(NamedTuple):
    """The three unknowns, or the three rows' loads."""

    u: Array
    y: Array
    p: Array

    def plus(self, other: "_Triple") -> "_Triple":
        return _Triple(self.u + other.u, self.y + other.y, self.p + other.p)


@dataclass(frozen=True)
class _System:
    """The optimality system at one μ and λ, for one metric."""

    problem: Discretisation
    sensors: Observation
    data: Data
    lam: float
    A: PETSc.Mat
    B: PETSc.Mat

    def whitened(self, readings: Array) -> Array:
        """C⁻¹m."""
        return self.data.metric.whiten(readings)

    def pull(self, readings: Array) -> Array:
        """λWᵀC⁻¹m."""
        return self.sensors.spread(self.lam * self.data.metric.whole.pull(self.whitened(readings)))

    def residual(self, x: _Triple, loads: _Triple, readings: Array) -> _Triple:
        """What x leaves of the loads and of the readings' pull."""
        U, Y = self.problem.U, self.problem.Y
        # The misfit comes first: the pull of a precise sensor would drown that of the others.
        pull = self.pull(readings - self.sensors.read(x.y))
        return _Triple(
            loads.u + U.apply(self.B, x.p, True) - U.apply(U.product, x.u),
            loads.y + Y.apply(self.B, x.u) - Y.apply(self.A, x.y),
            loads.p + pull - Y.apply(self.A, x.p, True),
        )

    def errors(self, residual: _Triple, solve_y: Map, solve_p: Map) -> Array:
        """A bound on the error of u, and the error of y for that u.

        The reduced Hessian I + λQᵀQ is at least I, and λ(I + λQᵀQ)⁻¹Qᵀ has a norm of at most
        √λ/2. So  ‖u − u*‖ ≤ ‖r_u + BᵀA⁻ᵀr_p‖ + ½√λ ‖WA⁻¹r_y‖.
        """
        U, state = self.problem.U, solve_y(residual.y)
        gradient = residual.u + U.apply(self.B, solve_p(residual.p), True)
        bound = math.sqrt(abs(U.paired(gradient, self.problem.riesz_U.solve(gradient))))
        return np.array(
            [bound + self.effect(self.sensors.read(state)), self.problem.Y.norms(state)]
        )

    def effect(self, readings: Array) -> float:
        """The most that this change of the readings can change u."""
        return math.sqrt(self.lam) / 2 * float(np.linalg.norm(self.whitened(readings)))


class _Krylov:
    """PETSc's nested matrix and its solver, around blocks that are lent to it for each system."""

    def __init__(self, U: Space, Y: Space, state: LinearSolver, options: Configuration) -> None:
        self._U, self._Y, A = U, Y, state.matrix
        self._actions = {name: Action() for name in ("up", "yu", "py", "u", "y", "p")}
        transposed = A if state.symmetric else PETSc.Mat().createTranspose(A)
        matrix = PETSc.Mat().createNest(
            [
                [U.product, None, self._actions["up"].matrix(U, Y)],
                [self._actions["yu"].matrix(Y, U), A, None],
                [None, self._actions["py"].matrix(Y, Y), transposed],
            ],
            comm=Y.comm,
        )
        self._ksp = PETSc.KSP().create(Y.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setOptionsPrefix(options.prefix)
        with options.active():
            self._ksp.setFromOptions()
            if (pc := self._ksp.getPC()).getType() == "fieldsplit":
                pc.setFieldSplitIS(*zip("uyp", matrix.getNestISs()[0], strict=True))
                for field, ksp in zip("uyp", pc.getFieldSplitSubKSP(), strict=True):
                    self._actions[field].precondition(ksp)
            self._ksp.setUp()
        options.warn_of_unread(Y.comm)
        self.rtol: float = self._ksp.getTolerances()[0]
        self._solution, self._load = matrix.createVecs()

    @contextmanager
    def serving(
        self, system: _System, inverses: dict[str, Map], scales: tuple[float, float, float]
    ) -> Iterator[None]:
        """Stand for this system within the block, with each unknown and its row scaled alike."""
        U, Y = self._U, self._Y
        w_u, w_y, w_p = self._scales = scales
        blocks = inverses | {
            "up": lambda p: -w_u / w_p * U.apply(system.B, Y.masked(p.copy()), True),
            "yu": lambda u: -w_y / w_u * Y.apply(system.B, u),
            "py": lambda y: w_p / w_y * system.pull(system.sensors.read(y)),
        }
        try:
            for name, function in blocks.items():
                self._actions[name].function = function
            yield
        finally:
            # Python cannot collect a cycle of references that passes through PETSc.
            for action in self._actions.values():
                action.function = np.zeros_like

    def solve(self, loads: _Triple, *tolerances: float) -> tuple[_Triple, int]:
        """The solution and the iterations. The method restarts at each tolerance but the last."""
        ksp, (w_u, w_y, w_p), iterations = self._ksp, self._scales, 0
        self._load.array_w[:] = np.concatenate([w_u * loads.u, w_y * loads.y, w_p * loads.p])
        for stage, rtol in enumerate(tolerances):
            ksp.setTolerances(rtol=rtol)
            ksp.setInitialGuessNonzero(stage > 0)
            with own_errors():
                ksp.solve(self._load, self._solution)
            require_converged(ksp)
            if ksp.getType() == "preonly":
                raise ConvergenceError("The outer solver never tested for convergence. Use fgmres.")
            iterations += ksp.getIterationNumber()
        u, y, p = np.split(self._solution.array_r, [self._U.size, self._U.size + self._Y.size])
        return _Triple(u / w_u, self._Y.masked(y / w_y), self._Y.masked(p / w_p)), iterations


class Fieldsplit:
    """The solver for the optimality system, built once and used for every μ, λ and reading."""

    def __init__(
        self, problem: Discretisation, observation: Observation, forward: Forward, options: Options
    ) -> None:
        self._problem, self._observation, self._forward = problem, observation, forward
        U, is_exact = problem.U, forward.solver.is_exact
        self._own = {field: block_options(options, field) for field in "uyp"}
        self._riesz_U = problem.riesz_U
        if self._own["u"]:
            self._riesz_U = LinearSolver(U, U.product.copy(), True, options=self._own["u"])
            self._riesz_U.factorise()
        # The adjoint block shares the state's factorisation unless it has options of its own.
        self._adjoint = Forward(problem, problem.a, self._own["p"]) if self._own["p"] else forward

        # An inexact block lets in corrections that no sensor sees, which the residual barely shows.
        self._may_cycle = U.dimension <= len(observation.sensors)
        defaults = _DEFAULTS | {"ksp_rtol": RTOL / 10 if is_exact else RTOL}
        if self._may_cycle and not is_exact and not options:
            # Our own cycles are a fixed linear map, and plain GMRES keeps half as many vectors.
            defaults |= {"ksp_type": "gmres", "ksp_pc_side": "right"}
        of_blocks = tuple(f"fieldsplit_{field}_" for field in "uyp")
        outer = {k: v for k, v in without_dashes(options).items() if not k.startswith(of_blocks)}
        if (kind := outer.get("pc_type", "fieldsplit")) not in ("fieldsplit", "jacobi", "none"):
            raise ValueError(
                f"pc_type={kind!r} cannot act on the whole system, which is not assembled. For the "
                "matrix of a, prefix the options with 'fieldsplit_y_', or use method='elimination'."
            )
        self._configuration = Configuration(defaults, outer)
        self._idle: _Krylov | None = self._new_krylov()

    def _new_krylov(self) -> _Krylov:
        return _Krylov(self._problem.U, self._problem.Y, self._forward.solver, self._configuration)

    def solve(self, data: Data, mu: Array, lam: float) -> tuple[Array, Array, Array, int]:
        """u, y less its lifting, p, and the number of iterations."""
        problem, state, adjoint = self._problem, self._forward.at(mu), self._adjoint.at(mu)
        B = problem.b.assemble(mu)
        system = _System(problem, self._observation, data, lam, state.matrix, B)
        inverses = {
            "u": self._riesz_U.solve,
            "y": self._inverse(state, "y"),
            "p": self._inverse(adjoint, "p"),
        }
        weight, eta = lam * data.metric.norm**2, self._typical_response(inverses["y"], B)
        # An exception leaves PETSc's vectors locked, so the solver is put back only on success.
        krylov, self._idle = self._idle or self._new_krylov(), None
        tolerances = [krylov.rtol]
        if not state.is_exact and (drift := _DRIFT * weight * eta**2) >= 100 * krylov.rtol:
            tolerances.insert(0, min(drift, _LEAST_GAIN))  # a restart there wins back the digits
        checks = inverses["y"], inverses["p"]
        if self._own["y"] or self._own["p"]:  # the user's cycles may be far from an inverse
            checks = state.solve, lambda load: state.solve(load, transpose=True)
        with krylov.serving(system, inverses, self._scales(state, weight, eta)):
            x, iterations = _refined(system, mu, krylov, tolerances, checks)
        B.destroy()
        self._idle = krylov
        return x.u, x.y, x.p, iterations

    def _inverse(self, solver: LinearSolver, field: str) -> Map:
        """The solver for a diagonal block: its preconditioner alone where that will do."""
        transpose = field == "p" and not solver.symmetric
        kind = (self._own[field] or self._own["y"]).get("ksp_type")
        cycles = self._may_cycle if kind is None else kind == "preonly"
        if solver.is_exact or not cycles:
            return lambda load: solver.solve(load, transpose, verify=False)
        return lambda load: solver.cycle(load, transpose)

    def _typical_response(self, inverse: Map, B: PETSc.Mat) -> float:
        """η: roughly the change of state that a correction of norm 1 causes."""
        U, Y = self._problem.U, self._problem.Y
        probe = 1 + U.scramble / 2
        return float(Y.norms(inverse(Y.apply(B, probe))) / U.norms(probe)) or 1.0

    def _scales(self, state: LinearSolver, weight: float, eta: float) -> tuple[float, float, float]:
        """Scales that make each row's residual stand for the error that it causes in the state.

        ``weight`` is λγ_W².
        """
        U, Y = self._problem.U, self._problem.Y

        def mean(space: Space, values: Array) -> float:
            return float(total(space.comm, space.masked(np.abs(values)).sum())) / space.dimension

        u, x = mean(U, U.diagonal), mean(Y, Y.diagonal)
        stiffness = mean(Y, state.row_sizes) / x
        return 1 / (weight * eta * u**0.5), 1 / (stiffness * x**0.5), 1 / (weight * x**0.5)


def _refined(
    system: _System,
    mu: Array,
    krylov: _Krylov,
    tolerances: list[float],
    inverses: tuple[Map, Map],
) -> tuple[_Triple, int]:
    """Solve, and refine until the errors of u and y are small.

    A refinement that only confirms the solution is part of the test, and adds no iterations.
    """
    U, Y, data = system.problem.U, system.problem.Y, system.data
    source, offsets = system.problem.source(mu), system.sensors.offsets(mu)
    readings, loads = data.readings - offsets, _Triple(np.zeros(U.size), source, np.zeros(Y.size))
    accuracy = min(_ERROR_PER_RTOL * krylov.rtol, _LOOSEST_ERROR)
    rounding = np.array([EPS * system.effect(np.abs(data.readings) + np.abs(offsets)), 0])

    def sizes(x: _Triple) -> Array:
        return np.array([U.norms(x.u), Y.norms(x.y)])

    x, iterations = krylov.solve(loads._replace(p=system.pull(readings)), *tolerances)
    residual = system.residual(x, loads, readings)
    for _ in range(_REFINEMENTS):
        if (system.errors(residual, *inverses) <= accuracy * sizes(x) + rounding).all():
            return x, iterations
        step, more = krylov.solve(residual, *tolerances)
        x = x.plus(step)
        allowed = accuracy * sizes(x) + rounding
        iterations += more if (sizes(step) > allowed).any() else 0
        # What the step leaves of that residual is free of the round-off in the large terms.
        left = system.residual(step, residual, np.zeros_like(readings))
        if (system.errors(left, *inverses) <= allowed).all():
            return x, iterations
        # After a small step, a new residual would only bring that round-off back.
        is_small = (sizes(step) <= _LOOSEST_ERROR * sizes(x) + rounding).all()
        residual = left if is_small else system.residual(x, loads, readings)
    raise ConvergenceError(
        f"The fieldsplit solver did not converge to a relative error of {accuracy:.0e} in the "
        "correction. Check petsc_options, or use method='elimination'."
    )
