"""The offline phase."""

import logging
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..core.arrays import Array
from ..core.errors import AccuracyWarning
from ..core.parameters import Training
from ..core.sensor_layout import PerSensor
from ..distributed.parallel import require_same
from ..inference.metric import Data, Metric
from ..model.outputs import Outputs, assemble_outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from ..online.condense import VALIDATION, greedy_for_readings, state_errors
from ..online.fields import Field
from ..online.model import ReducedModel, checked_tol
from ..online.report import PlacementReport, Report
from ..truth.correction_basis import in_user_terms, whole_basis
from ..truth.discretisation import Discretisation, Forward
from ..truth.linear import SolverKind
from ..truth.observation import Functionals, Observation
from ..truth.problem import TruthProblem
from .bases import ROUNDOFF, Adjoints, Corrections, Points, Stage, States
from .first_corrections import given_corrections, strongest_corrections
from .interpolation import make_affine
from .mesh_fields import DistributedField
from .placement import Placement, place
from .projector import Projector
from .stability_factors import lower_bound

logger = logging.getLogger(__name__)

_TRAINING, _COARSE = 1681, 441  # the paper's 41 × 41 and 21 × 21
_ROUNDS = 4  # of fresh parameters that may still enrich the spaces


def reduce(
    model: Model,
    sensors: Sensors | Placement,
    tol: float = 1e-5,
    *,
    outputs: Outputs = None,
    training: Training = None,
    corrections: Any = None,
    coercivity: Any = "auto",
    max_size: int = 600,
    solver: SolverKind = "auto",
    readings: PerSensor | None = None,
    lam: float | None = None,
    noise: PerSensor | None = None,
) -> ReducedModel:
    """Build a certified reduced model, which then serves any readings. Collective.

    A greedy that cannot reach ``tol`` gives an :class:`AccuracyWarning`, and the model's
    ``report`` says why. The bounds hold all the same.

    Args:
        model: The model.
        sensors: The sensors, or a :class:`Placement` to have them chosen.
        tol: The relative error bound to reach for the state's response to the source and to each
            correction, and for the adjoint of each sensor.
        outputs: Linear outputs by name, each a linear form or a single sensor; or a set of sensors.
        training: A list of parameter dicts, or roughly how many points to take. By default 1,681,
            or 441 for a function space U or a non-affine a. They form a grid in up to three
            dimensions, and are otherwise Sobol points and corners.
        corrections: What spans U_R: a list of corrections, as coefficients of the expressions or
            as Functions; or a number j, for the first j expressions. By default U_R is all of a
            span of expressions, and is built by a greedy for a function space.
        coercivity: ``"min-theta"``, ``"scm"``, or ``"auto"`` for the first that applies. Or your
            own lower bound: a number, a UFL expression in the parameters, or a function of ``mu``.
        max_size: The largest dimension of Y_R, and of U_R.
        solver: As for :class:`TruthProblem`.
        readings: One set or several, if they are known. The model is then much smaller: ``tol``
            is for the relative bound on the 3D-VAR state, for these readings alone.
        lam: The λ that goes with ``readings``.
        noise: The noise that goes with ``readings``.
    """
    if not isinstance(max_size, int | np.integer) or max_size < 1:
        raise ValueError(f"max_size must be a whole number from 1 up, not {max_size!r}.")
    if readings is None and (lam is not None or noise is not None):
        raise ValueError("lam and noise go with readings. Without them, give lam to solve.")
    if readings is not None and isinstance(sensors, Placement):
        raise ValueError("Readings belong to given sensors. Place the sensors first.")
    # The dense blocks are small, and NumPy's and SciPy's threads would only contend.
    with threadpool_limits(1):
        build = _Build(model, sensors, checked_tol(tol), outputs, training, solver)
        build.prepare(coercivity, corrections, max_size)
        if readings is None:
            rom = build.for_any_readings()
        else:
            rom = build.for_readings(readings, lam, noise)
    for message in build.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return rom


class _Build:
    """The steps of the paper's section 5.2, and what they hand on."""

    def __init__(
        self,
        model: Model,
        sensors: Sensors | Placement,
        tol: float,
        outputs: Outputs,
        training: Training,
        solver: SolverKind,
    ) -> None:
        problem = self.problem = Discretisation.of(model, solver)
        self.model, self.sensors, self.tol, self.solver = model, sensors, tol, solver
        self.warnings: list[str] = []
        self.placement: PlacementReport | None = None
        # With many loads or many terms each point is dear, and fresh ones make up for fewer.
        is_dear = problem.U.function_space is not None or problem.a.non_affine
        self.training = problem.box.training(training, _COARSE if is_dear else _TRAINING)
        self.is_training_free = training is None
        require_same(problem.comm, "training parameters", self.training)
        if isinstance(sensors, Placement):
            Functionals(problem, sensors.library)  # checks it before the long work
            self.placement_training = problem.box.training(sensors.training, _COARSE)
            require_same(problem.comm, "training parameters", self.placement_training)
        else:
            self.observation = Observation(problem, sensors)
        output_map, terms = assemble_outputs(model, outputs)
        free = problem.Y.masked(terms.copy())
        norms = np.sqrt(problem.Y.paired(free, problem.riesz.solve(free))) * (1 + 1e-9)
        self.outputs = output_map, terms, norms

    def prepare(self, coercivity: Any, corrections: Any, max_size: int) -> None:
        """Make the forms affine, bound α from below, and start U_R."""
        problem, self.max_size = self.problem, max_size
        given = None if corrections is None else given_corrections(problem, corrections)
        accuracy = max(self.tol / 100, 1e-13)
        sources = (problem.a, problem.Y), (problem.b, problem.U), (problem.f, None)
        affine = [make_affine(problem, form, source, accuracy) for form, source in sources]
        self.caveat = None
        if any(part.operator.coefficients.interpolated for part in affine):
            error = max(part.error for part in affine)
            self.caveat = (
                f"non-affine terms are interpolated (relative error {error:.1e}), and the bounds "
                "hold an estimate of that error, not a proof"
            )
            if error > 10 * self.tol:
                self.warnings.append(f"tol was not reached: {self.caveat}. Are they smooth?")
        projector = self.projector = Projector(problem, *affine)
        # α is bounded for the whole box, however few parameters the user trains on.
        box = problem.box
        probes = np.vstack(
            [self.training, box.sample(_TRAINING), box.sobol(2 * VALIDATION, seed=3)]
        )
        self.coercivity = lower_bound(self.model, problem, projector.A, probes, coercivity)
        self.forward = Forward(problem, projector.A)

        self.is_U_free = given is None and problem.U.function_space is not None
        if given is not None:
            if projector.add_corrections(given) < len(given):
                raise ValueError(
                    "The corrections that span U_R are linearly dependent. Remove one."
                )
        elif not self.is_U_free:
            projector.add_corrections(whole_basis(problem))
        else:
            count = self.sensors.modes if isinstance(self.sensors, Placement) else 1
            projector.add_corrections(strongest_corrections(problem, self.forward, count))

    def points(self, mu: Array) -> Points:
        return Points.at(mu, self.projector, self.coercivity)

    def for_any_readings(self) -> ReducedModel:
        projector, training = self.projector, self.points(self.training)
        states = States(projector, self.forward, self.max_size, self.tol)
        shortfalls = {}
        if isinstance(self.sensors, Placement):
            shortfalls[states.name] = states.run(training, self.tol).shortfall
            self._require_a_state()
            self._place(self.sensors, states)
        gram = self.observation.gram
        projector.add_loads(projector.sensors, self.observation.rows()[None])
        whiten = Metric(gram, np.ones(len(gram), dtype=bool), None).whiten
        adjoints = Adjoints(projector, self.forward, self.max_size, whiten)
        stages: list[Stage] = [states, adjoints]
        if self.is_U_free:
            stages = [adjoints, Corrections(adjoints), states]

        for attempt in range(_ROUNDS + 1):
            for stage in stages:
                shortfalls[stage.name] = (
                    shortfalls.get(stage.name) or stage.run(training, self.tol).shortfall
                )
            self._require_a_state()
            training = self.points(self.problem.box.sobol(VALIDATION, seed=10 + attempt))
            every = np.arange(len(training.mu))
            errors = {s.name: float(s.worst_errors(training, every).max()) for s in stages}
            if (
                not self.is_training_free
                or any(shortfalls.values())
                or max(errors.values()) <= self.tol
            ):
                break
        return self._finish(errors, next(filter(None, shortfalls.values()), None))

    def for_readings(self, readings: PerSensor, lam: Any, noise: PerSensor | None) -> ReducedModel:
        assert isinstance(self.sensors, Sensors)
        truth = TruthProblem(self.model, self.sensors, "elimination", solver=self.solver)
        projector, (sets, weight) = self.projector, truth._known_readings(readings, lam, noise)
        require_same(self.problem.comm, "readings", [data.readings for data in sets])
        projector.add_loads(projector.sensors, self.observation.rows()[None])
        current: list[ReducedModel] = []

        def enrich(data: Data, mu: Array) -> str | None:
            if (room := self.max_size - len(projector.basis)) <= 0:
                return f"max_size = {self.max_size} was reached (raise it, or tol)"
            u, y, p, _ = truth._eliminate(data, mu, weight)
            added = projector.add_states(np.array([y, p])[:room])
            added += projector.add_corrections(u[None]) if self.is_U_free else 0
            self._require_a_state()
            current[:] = [self._model(Report(self.tol, {}), with_fields=False)]
            return None if added else ROUNDOFF

        enrich(sets[0], self.problem.box.centre)
        show = self.problem.comm.rank == 0
        outcome = greedy_for_readings(
            lambda: current[0], enrich, sets, weight, self.training, self.tol, show
        )
        fresh = self.problem.box.sobol(VALIDATION, seed=10)
        error = max(float(state_errors(current[0], sets, weight, mu).max()) for mu in fresh)
        return self._finish({"state": error}, outcome.shortfall)

    def _require_a_state(self) -> None:
        if not len(self.projector.basis):
            self.projector.add_states(self.problem.Y.scramble[None])

    def _place(self, request: Placement, states: States) -> None:
        sensors, self.placement, shortfall = place(
            request, states, self.points(self.placement_training)
        )
        self.observation = Observation(self.problem, sensors)
        if shortfall:
            self.warnings.append(
                f"The placement stopped at β = {self.placement.beta:.3g} with {len(sensors)} "
                f"sensors: {shortfall}."
            )

    def _finish(self, errors: dict[str, float], shortfall: str | None) -> ReducedModel:
        report = Report(self.tol, errors, shortfall, self.caveat)
        if shortfall:
            self.warnings.append(
                f"The greedy stopped above tol = {self.tol:g}, with {report.reached:.1e} on fresh "
                f"parameters: {shortfall}."
            )
        elif report.reached > 10 * self.tol:
            self.warnings.append(
                f"tol = {self.tol:g} holds on the training set, but fresh parameters give "
                f"{report.reached:.1e}. Use more training points."
            )
        rom = self._model(report, with_fields=True)
        logger.info("%s", rom)
        return rom

    def _model(self, report: Report, with_fields: bool) -> ReducedModel:
        problem, projector, states = self.problem, self.projector, None
        projection = projector.projection(self.coercivity, self.observation, self.outputs)
        basis = in_user_terms(problem, projector.corrections.rows)
        corrections = Field(basis, np.zeros(basis.shape[1]))
        if with_fields:
            projector.release()
            V, U = self.model.function_space, problem.U.function_space
            states = DistributedField.from_owned(V, projector.basis.rows, problem.lift)
            corrections = corrections if U is None else DistributedField.from_owned(U, basis, 0.0)
        sensors = self.observation.sensors
        return ReducedModel(projection, sensors, corrections, states, report, self.placement)
