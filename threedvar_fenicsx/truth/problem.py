"""The full finite-element 3D-VAR problem."""

import math
from typing import Any, Literal

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.arrays import Array, row_norms
from ..core.errors import require_choice
from ..core.parameters import Values
from ..core.sensor_layout import PerSensor
from ..core.text import describe
from ..distributed.parallel import require_same
from ..inference.assimilator import Problem
from ..inference.estimation import Search
from ..inference.fit import Fit
from ..inference.metric import Data
from ..inference.regularisation import Lam, checked_lam
from ..inference.results import Norms, Solution
from ..model.outputs import Outputs, assemble_outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from .correction_basis import as_vector, fits_densely, in_user_terms
from .discretisation import Discretisation, Forward
from .fieldsplit import Fieldsplit, block_options
from .linear import Options, SolverKind
from .observation import Observation
from .system import TruthResponse


class TruthSolution(Solution):
    """A solution of the finite-element problem.

    Attributes:
        state: The state, as a Function.
        adjoint: The adjoint p, as a Function. For ``lam=inf`` it is the limit of p / λ.
        iterations: Of the fieldsplit solver; by elimination, those of the last solve with Aᵀ.
    """

    state: fem.Function
    adjoint: fem.Function
    iterations: int


class TruthProblem(Problem[TruthSolution]):
    """3D-VAR on the finite-element model. Every call is collective.

    Args:
        model: The model.
        sensors: The sensors.
        method: ``"fieldsplit"`` solves the nested optimality system with a Krylov method.
            ``"elimination"`` takes min(M, L) + 2 solves with A, and is the faster for a small U.
        petsc_options: PETSc options without a prefix, which override the defaults. For fieldsplit
            the blocks are called ``u``, ``y`` and ``p``; for elimination they apply to A.
        solver: ``"direct"`` for MUMPS, ``"gamg"`` for multigrid, or ``"auto"`` to choose by size.
        outputs: Named linear outputs, as for :func:`reduce`.
    """

    def __init__(
        self,
        model: Model,
        sensors: Sensors,
        method: Literal["fieldsplit", "elimination"] = "fieldsplit",
        petsc_options: Options | None = None,
        *,
        solver: SolverKind = "auto",
        outputs: Outputs = None,
    ) -> None:
        require_choice("method", method, "fieldsplit", "elimination")
        problem = self._discretisation = Discretisation.of(model, solver)
        self._observation = Observation(problem, sensors)
        self._output_map, self._output_terms = assemble_outputs(model, outputs)
        super().__init__(model.parameters, sensors, self._observation.gram, self._output_map.names)
        options, self._fieldsplit = petsc_options or {}, None
        if method == "fieldsplit":
            state_options = block_options(options, "y")
            if state_options.get("ksp_type") == "preonly":
                del state_options["ksp_type"]  # right for a block, but forward solves must converge
            self._forward = Forward(problem, problem.a, state_options)
            self._fieldsplit = Fieldsplit(problem, self._observation, self._forward, options)
        else:
            self._forward = Forward(problem, problem.a, options)
        self._last: TruthResponse | None = None

    def solve(
        self,
        readings: PerSensor,
        *,
        mu: Values | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
    ) -> TruthSolution:
        """Assimilate one set of readings. The arguments are those of :meth:`ReducedModel.solve`."""
        given = checked_lam(lam)
        return self._solve(self._one_set(readings, noise), self.parameters.vector(mu), given)

    def forward(
        self, mu: Values | None = None, correction: ArrayLike | fem.Function | None = None
    ) -> fem.Function:
        """The state for given parameters and correction; ``sensors.read`` makes data of it.

        Args:
            mu: The value of each parameter.
            correction: In the form of a solution's ``correction``. By default there is none.
        """
        problem, values = self._discretisation, self.parameters.vector(mu)
        require_same(problem.comm, "parameters", values)
        load = problem.source(values)
        if correction is not None:
            load += problem.b.apply(values, as_vector(problem, correction), problem.Y)
        return problem.Y.function(problem.lift + self._forward.at(values).solve(load), "state")

    def distance(self, first: Any, second: Any) -> Norms:
        """The norms of the difference of two solutions: what a reduced solution's bounds bound.

        A reduced solution must have been through :meth:`ReducedModel.reconstruct`.
        """
        problem = self._discretisation
        if not all(isinstance(getattr(s, "state", None), fem.Function) for s in (first, second)):
            raise ValueError("Both solutions need their Functions. Use rom.reconstruct(solution).")

        def apart(name: str) -> float:
            difference = getattr(first, name).x.array - getattr(second, name).x.array
            return float(problem.Y.norms(difference[: problem.Y.size]))

        u, w = (as_vector(problem, solution.correction) for solution in (first, second))
        misfit = row_norms((first.readings - second.readings) @ second._data.metric.whiten)
        return Norms(float(problem.U.norms(u - w)), apart("state"), misfit, apart("adjoint"))

    def _one_set(self, readings: PerSensor, noise: PerSensor | None) -> Data:
        data = super()._one_set(readings, noise)
        require_same(self._discretisation.comm, "readings", data.readings, data.metric.working)
        return data

    def _solve(self, data: Data, mu: Array, lam: float | None) -> TruthSolution:
        require_same(self._discretisation.comm, "parameters or λ", mu, lam or 0)
        return super()._solve(data, mu, lam)

    def _respond(self, mu: Array) -> TruthResponse:
        if self._last is None or not np.array_equal(self._last.mu, mu):
            U = self._discretisation.U
            complete = U.function_space is None or U.dimension <= len(self.sensors)
            self._last = None  # frees its vectors first
            self._last = TruthResponse(self, mu, complete)
        return self._last

    def _respond_to_all(self, mu: Array) -> TruthResponse:
        if not fits_densely(self._discretisation):
            raise ValueError(
                "The posterior takes one solve per unknown of the correction, which is too many "
                "here. Use a coarser correction space, or std."
            )
        return TruthResponse(self, mu, complete=True)

    def _eliminate(self, data: Data, mu: Array, lam: float) -> tuple[Array, Array, Array, Array]:
        """u, y less its lifting, p, and the misfit."""
        response = self._respond(mu)
        fit, solver = Fit(response, data.metric, lam), self._forward.at(mu)
        innovation = fit.innovation(data.readings)
        weights, misfit = np.append(1, innovation @ fit.to_correction), fit.misfit(innovation)
        pull = data.metric.whiten @ misfit * (lam if lam < math.inf else 1)
        if response.complete:
            y, p = weights @ response.states, solver.solve(self._observation.spread(pull), True)
        else:
            y, p = solver.solve(weights @ response.loads), pull @ response.adjoints
        return weights[1:] @ response.basis, y, p, misfit

    def _solution(self, data: Data, mu: Array, lam: float, search: Search) -> TruthSolution:
        problem, solution = self._discretisation, TruthSolution(self, data, mu, lam, search)
        if self._fieldsplit and lam < math.inf:
            u, y, p, solution.iterations = self._fieldsplit.solve(data, mu, lam)
            misfit = None
        else:
            u, y, p, misfit = self._eliminate(data, mu, lam)
            solution.iterations = self._forward.solver.iterations
        solution.readings = self._observation.read(y) + self._observation.offsets
        if misfit is None:
            misfit = (data.readings - solution.readings) @ data.metric.whiten
        solution.norms = Norms(
            correction=float(problem.U.norms(u)),
            state=math.hypot(problem.Y.norms(y), problem.lift_norm),
            misfit=row_norms(misfit),
            adjoint=float(problem.Y.norms(p)),
        )
        if not np.isfinite(solution.norms).all():
            raise ValueError(f"The solution is not finite at {self.parameters.describe(mu)}.")
        solution.correction = self._as_correction(in_user_terms(problem, u))
        solution.state = self._as_state(y + problem.lift)
        solution.adjoint = problem.Y.function(p, "adjoint")
        outputs = self._outputs_of(y + problem.lift, mu).tolist()
        solution.outputs = dict(zip(self.output_names, outputs, strict=True))
        solution._summary()  # needs all ranks now, so that one alone can print it later
        return solution

    def _outputs_of(self, states: Array, mu: Array) -> Array:
        return self._discretisation.Y.dot(states, self._output_terms) @ self._output_map(mu)

    def _as_correction(self, values: Array) -> Any:
        U = self._discretisation.U
        return values if U.function_space is None else U.function(values, "correction")

    def _as_state(self, values: Array) -> fem.Function:
        return self._discretisation.Y.function(values, "state")

    def __repr__(self) -> str:
        problem = self._discretisation
        method = "fieldsplit" if self._fieldsplit else "elimination"
        return describe(
            "TruthProblem",
            {
                "parameters": str(self.parameters),
                "sensors": ", ".join(self.sensors.names),
                "unknowns": f"{problem.Y.dimension} (state), {problem.U.dimension} (correction)",
                "solver": f"{method} with {self._forward.solver.ksp.getPC().getType()}",
            },
        )
