"""The optimality system as a nested matrix, with a multiplicative fieldsplit preconditioner.

    ⎡  U     0    −Bᵀ ⎤ ⎡u⎤   ⎡    0    ⎤
    ⎢ −B     A     0  ⎥ ⎢y⎥ = ⎢    f    ⎥
    ⎣  0   λWᵀW    Aᵀ ⎦ ⎣p⎦   ⎣ λWᵀC⁻¹m ⎦

The preconditioner is the lower triangle, so the Krylov method sees the identity plus a matrix of
rank min(M, L). Each unknown and its row are scaled alike. That leaves the diagonal blocks as they
are, and makes each part of the residual stand for the error it causes in the state, for any λ.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.arrays import EPS, Array
from ..core.errors import ConvergenceError
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of
from ..inference.metric import Data
from .discretisation import Discretisation, Forward
from .linear import RTOL, Configuration, LinearSolver, Options, require_converged
from .observation import Observation
from .shell import Action

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_atol": 1e-300,
    "ksp_max_it": 1000,
    "ksp_gmres_restart": 250,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
}


def block_options(options: Options, field: str) -> dict[str, object]:
    """The options for one diagonal block, without their prefix."""
    prefix, keys = f"fieldsplit_{field}_", {key.lstrip("-"): key for key in options}
    return {k.removeprefix(prefix): options[key] for k, key in keys.items() if k.startswith(prefix)}


class Fieldsplit:
    """The nested system and its Krylov solver, built once and used for every μ, λ and reading."""

    def __init__(
        self, problem: Discretisation, observation: Observation, forward: Forward, options: Options
    ) -> None:
        self._problem, self._observation, self._forward = problem, observation, forward
        U, Y, A = problem.U, problem.Y, forward.solver.matrix
        self._own = {field: block_options(options, field) for field in "uyp"}
        self._riesz_U = problem.riesz_U
        if self._own["u"]:
            self._riesz_U = LinearSolver(U, U.product.copy(), True, options=self._own["u"])
            self._riesz_U.factorise()
        # The adjoint block shares the state's factorisation unless it has options of its own.
        self._adjoint = Forward(problem, problem.a, self._own["p"]) if self._own["p"] else forward

        self._blocks = {name: Action() for name in ("up", "yu", "py", "u", "y", "p")}
        transposed = A if problem.symmetric else PETSc.Mat().createTranspose(A)
        self._matrix = PETSc.Mat().createNest(
            [
                [U.product, None, self._blocks["up"].matrix(U, Y)],
                [self._blocks["yu"].matrix(Y, U), A, None],
                [None, self._blocks["py"].matrix(Y, Y), transposed],
            ],
            comm=problem.comm,
        )
        # An inexact block lets in corrections that no sensor sees, which the residual barely shows.
        self._may_cycle = U.dimension <= len(observation.gram)
        defaults = _DEFAULTS | {"ksp_rtol": RTOL / 10 if forward.solver.is_exact else RTOL}
        if self._may_cycle and not forward.solver.is_exact and not options:
            # Our own cycles are a fixed linear map, and plain GMRES keeps half as many vectors.
            defaults |= {"ksp_type": "gmres", "ksp_pc_side": "right"}
        self._configuration = Configuration(defaults | dict(options))
        outer = self._configuration.options
        for key in [k for k in outer if k.startswith(tuple(f"fieldsplit_{f}_" for f in "uyp"))]:
            del outer[key]
        self._ksp = PETSc.KSP().create(problem.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(self._configuration.prefix)
        with self._configuration.active():
            self._ksp.setFromOptions()
            if (pc := self._ksp.getPC()).getType() == "fieldsplit":
                pc.setFieldSplitIS(*zip("uyp", self._matrix.getNestISs()[0], strict=True))
                for field, ksp in zip("uyp", pc.getFieldSplitSubKSP(), strict=True):
                    self._blocks[field].precondition(ksp)
            self._ksp.setUp()
        self._rtol = self._ksp.getTolerances()[0]
        self._solution, self._load = self._matrix.createVecs()

    def solve(self, data: Data, mu: Array, lam: float) -> tuple[Array, Array, Array, int]:
        """u, y less its lifting, p, and the number of iterations."""
        problem, sensors, whiten = self._problem, self._observation, data.metric.whiten
        U, Y, B = problem.U, problem.Y, problem.b.assemble(mu)
        self._blocks["u"].function = self._riesz_U.solve
        self._blocks["y"].function = self._inverse(self._forward.at(mu), "y")
        self._blocks["p"].function = self._inverse(self._adjoint.at(mu), "p")
        weight = lam * data.metric.norm**2
        eta = self._typical_response(B)
        w_u, w_y, w_p = self._scales(weight, eta)

        def pull(readings: Array) -> Array:
            return sensors.spread(lam * whiten @ (readings @ whiten))

        self._blocks["up"].function = lambda p: -w_u / w_p * U.apply(B, Y.masked(p.copy()), True)
        self._blocks["yu"].function = lambda u: -w_y / w_u * Y.apply(B, u)
        self._blocks["py"].function = lambda y: w_p / w_y * pull(sensors.read(y))
        self._load.array_w[:] = np.concatenate(
            [
                np.zeros(U.size),
                w_y * problem.source(mu),
                w_p * pull(data.readings - sensors.offsets),
            ]
        )
        try:
            iterations = self._converge(100 * EPS * weight * eta**2)
        finally:
            B.destroy()
        u, y, p = np.split(self._solution.array_r, [U.size, U.size + Y.size])
        return u / w_u, Y.masked(y / w_y), Y.masked(p / w_p), iterations

    def _converge(self, drift: float) -> int:
        """Solve, and count the iterations.

        With inexact blocks, the residual that GMRES reports drifts from the true one by about
        ``drift``. A restart at that level wins back the digits.
        """
        if self._forward.solver.is_exact or drift < 100 * self._rtol:
            return self._iterate(self._rtol, resume=False)
        first = self._iterate(min(drift, 1e-3), resume=False)
        return first + self._iterate(self._rtol, resume=True)

    def _iterate(self, rtol: float, resume: bool) -> int:
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.setInitialGuessNonzero(resume)
        try:
            self._ksp.solve(self._load, self._solution)
        except PETSc.Error as error:
            raise (error.__cause__ or error) from None  # a block's own error says more
        require_converged(self._ksp)
        if self._ksp.getType() == "preonly" or self._ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise ConvergenceError("The outer solver never tested for convergence. Use fgmres.")
        return int(self._ksp.getIterationNumber())

    def _inverse(self, solver: LinearSolver, field: str) -> Callable[[Array], Array]:
        """The solver for a diagonal block: its preconditioner alone where that will do."""
        transpose = field == "p" and not solver.symmetric
        kind = (self._own[field] or self._own["y"]).get("ksp_type")
        if solver.is_exact or (kind != "preonly" and (kind or not self._may_cycle)):
            return lambda load: solver.solve(load, transpose, verify=solver.is_exact)
        pc, (result, load) = solver.ksp.getPC(), solver.matrix.createVecs()

        def cycle(values: Array) -> Array:
            load.array_w[:] = values
            (pc.applyTranspose if transpose else pc.apply)(load, result)
            return solver.space.masked(result.array_r.copy())

        return cycle

    def _typical_response(self, B: PETSc.Mat) -> float:
        """η: roughly the change of state that a correction of norm 1 causes."""
        U, Y = self._problem.U, self._problem.Y
        probe = 1 + U.scramble / 2
        return float(Y.norms(self._blocks["y"].function(Y.apply(B, probe))) / U.norms(probe)) or 1.0

    def _scales(self, weight: float, eta: float) -> tuple[float, float, float]:
        """The scales of the three blocks; ``weight`` is λγ_W²."""
        U, Y = self._problem.U, self._problem.Y

        def mean(space: Space, values: Array) -> float:
            return float(total(space.comm, space.masked(np.abs(values)).sum())) / space.dimension

        u, x = mean(U, U.diagonal), mean(Y, Y.diagonal)
        stiffness = mean(Y, diagonal_of(self._forward.solver.matrix)) / x
        return 1 / (weight * eta * u**0.5), 1 / (stiffness * x**0.5), 1 / (weight * x**0.5)
