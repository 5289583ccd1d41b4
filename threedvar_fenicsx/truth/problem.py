"""The full finite-element 3D-VAR problem."""

import math
from functools import cached_property
from typing import Literal, NamedTuple, cast, overload

import numpy as np
from dolfinx import fem

from ..core.arrays import Array, row_norms
from ..core.errors import require_choice
from ..core.parameters import ManyValues, Values
from ..core.sensor_layout import PerSensor, first_few
from ..core.text import describe
from ..inference.arguments import one_set
from ..inference.assimilator import Problem
from ..inference.fit import Fit
from ..inference.regularisation import Lam, setting_at
from ..inference.response import Response
from ..inference.results import Norms, Solution
from ..inference.series.chain import Dynamics, Start
from ..inference.series.record import Course
from ..inference.series.requests import checked_timeline, schedule_of
from ..inference.series.timeline import Timeline
from ..inference.series.track import RowNorms, SeriesSolution
from ..inference.system import Setting
from ..model.outputs import Outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from .correction_basis import as_vector, in_user_terms
from .full_system import TruthSystem
from .linear import Options, SolverKind
from .transient.full_dynamics import Corrections, TruthDynamics


class TruthSolution(Solution):
    """A solution of the finite-element problem.

    Attributes:
        state: The state, as a Function.
        adjoint: The adjoint p, as a Function. For ``lam=inf`` it is the limit of p / λ.
        iterations: Of the fieldsplit solver; by elimination, those of the last solve with Aᵀ.
    """

    def __init__(self, system: TruthSystem, setting: Setting) -> None:
        super().__init__(system, setting)
        problem, (u, y, p, misfit, self.iterations) = system.problem, system.solve(setting)
        lift = problem.lift(setting.mu)
        self.readings = system.readings(y, setting.mu)
        self.norms = Norms(
            correction=float(problem.U.norms(u)),
            state=math.hypot(problem.Y.norms(y), problem.Y.norms(lift)),
            misfit=row_norms(misfit),
            adjoint=float(problem.Y.norms(p)),
        )
        if not np.isfinite(self.norms).all():
            raise ValueError(f"The solution is not finite at {system.box.describe(setting.mu)}.")
        self.correction = system.as_correction(in_user_terms(problem, u))
        self.state: fem.Function = system.as_state(y + lift)
        self.adjoint: fem.Function = problem.Y.function(p, "adjoint")
        outputs = system.parts.outputs(y + lift, setting.mu).tolist()
        self.outputs = dict(zip(system.output_names, outputs, strict=True))
        self._lines = super().summary()  # needs all ranks now, so that one alone can print later

    @cached_property
    def fit(self) -> Fit[Response]:
        return Fit(self.system.respond(self.setting.mu), self.setting.data.metric, self.lam)

    def summary(self) -> dict[str, str]:
        return self._lines


class _Point(NamedTuple):
    parameters: Array


class TruthProblem(Problem[TruthSystem, TruthSolution, SeriesSolution]):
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

    >>> from threedvar_fenicsx.examples.rod import rod
    >>> truth = TruthProblem(*rod())
    >>> readings = truth.sensors.read(truth.forward({"h": 0.002}, [18.0]))
    >>> round(truth.estimate(readings, lam=1e6).mu["h"], 5)
    0.002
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
        is_nested = method == "fieldsplit"
        super().__init__(TruthSystem(model, sensors, solver, outputs, petsc_options, is_nested))

    @overload
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: Values | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
        timeline: None = None,
    ) -> TruthSolution: ...
    @overload
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
        timeline: Timeline,
    ) -> SeriesSolution: ...
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
        timeline: Timeline | None = None,
    ) -> TruthSolution | SeriesSolution:
        """Assimilate one set of readings, or a series, as :meth:`ReducedModel.solve` does."""
        if timeline is not None:
            return self._track(readings, mu, lam, noise, timeline)
        data, tuning = one_set(self.system, readings, noise, lam)
        return self._solution(setting_at(self.system, data, self._point(mu), tuning))

    def forward(
        self,
        mu: ManyValues | None = None,
        correction: Corrections = None,
        *,
        timeline: Timeline | None = None,
    ) -> fem.Function | list[fem.Function]:
        """The state for given parameters and correction; ``sensors.read`` makes data of it.

        Args:
            mu: The value of each parameter.
            correction: In the form of a solution's ``correction``. By default there is none.
            timeline: For the state at each of its times. Parameters and correction may then have
                a value for each.
        """
        if timeline is not None:
            dynamics, start = self._started(timeline)
            return dynamics.forward(schedule_of(dynamics, timeline, mu), start, correction)
        problem, values = self.system.problem, self._point(mu)
        load = problem.source(values)
        if correction is not None:
            load += problem.b.apply(values, as_vector(problem, correction), problem.Y)
        return problem.Y.function(
            problem.lift(values) + self.system.forward.at(values).solve(load), "state"
        )

    def distance(
        self, first: Solution | SeriesSolution, second: Solution | SeriesSolution
    ) -> Norms[float] | RowNorms:
        """The norms of the difference of two solutions: what a reduced solution's bounds bound.

        A reduced solution must have been through :meth:`ReducedModel.reconstruct`.
        """
        if isinstance(first, SeriesSolution) or isinstance(second, SeriesSolution):
            return self._dynamics.distance(first, second)
        problem = self.system.problem
        if not all(isinstance(getattr(s, "state", None), fem.Function) for s in (first, second)):
            raise ValueError("Both solutions need their Functions. Use rom.reconstruct(solution).")

        def apart(name: str) -> float:
            difference = getattr(first, name).x.array - getattr(second, name).x.array
            return float(problem.Y.norms(difference[: problem.Y.size]))

        u, w = (as_vector(problem, solution.correction) for solution in (first, second))
        misfit = row_norms(
            second.setting.data.metric.whole.whiten(first.readings - second.readings)
        )
        return Norms(float(problem.U.norms(u - w)), apart("state"), misfit, apart("adjoint"))

    @cached_property
    def _dynamics(self) -> TruthDynamics:
        return TruthDynamics(self.system)

    def _started(self, timeline: Timeline) -> tuple[TruthDynamics, Start]:
        timeline = checked_timeline(timeline)
        return self._dynamics, self._dynamics.start(timeline.initial, timeline.uncertain)

    def _series(self, system: Dynamics, course: Course) -> SeriesSolution:
        return SeriesSolution(system, course)

    def _point(self, mu: ManyValues | None) -> Array:
        one = cast(Values | None, mu)
        return self.system.agreed(lambda: _Point(self.parameters.vector(one))).parameters

    def _solution(self, setting: Setting) -> TruthSolution:
        return TruthSolution(self.system, setting)

    def __repr__(self) -> str:
        problem = self.system.problem
        method = "fieldsplit" if self.system.fieldsplit else "elimination"
        return describe(
            "TruthProblem",
            {
                "parameters": str(self.parameters),
                "sensors": first_few(self.sensors.names),
                "unknowns": f"{problem.Y.dimension} (state), {problem.U.dimension} (correction)",
                "solver": f"{method} with {self.system.forward.solver.ksp.getPC().getType()}",
            },
        )
