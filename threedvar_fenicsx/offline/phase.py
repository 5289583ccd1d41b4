"""The offline phase, step by step."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.parameters import COARSE_TRAINING, FINE_TRAINING, Training
from ..core.sensor_layout import PerSensor
from ..distributed.parallel import collectively, require_same
from ..inference.arguments import KnownSets, known_sets
from ..inference.weighting import MOST_FOR_GRAM, Weighting
from ..model.outputs import Outputs, assemble_outputs
from ..model.pde import Model
from ..model.sensors import Sensors
from ..online.condense import VALIDATION, condensed, greedy_for_readings, state_errors
from ..online.contents import Contents
from ..online.fields import Field
from ..online.reduced_system import ReducedSystem
from ..online.report import PlacementReport, Report
from ..truth.correction_basis import in_user_terms, whole_basis
from ..truth.discretisation import Discretisation, Forward
from ..truth.full_system import TruthSystem
from ..truth.linear import SolverKind
from ..truth.observation import Functionals, Observation
from .bases import ROUNDOFF, Adjoints, Corrections, Points, Stage, States
from .first_corrections import given_corrections, strongest_corrections
from .interpolation import make_affine
from .mesh_fields import DistributedField
from .placement import Placement, place
from .projector import Projector
from .stability_factors import lower_bound

_ROUNDS = 4  # of fresh parameters that may still enrich the spaces
# The work on adjoints grows as N (Q_a + L / 8). This much of it takes some ten seconds on a small
# mesh, and is twice that of the paper's thermal block.
_MOST_ADJOINT_WORK, _SENSORS_PER_TERM = 1200, 8

type GivenCorrections = int | Sequence[ArrayLike | fem.Function | ufl.core.expr.Expr] | Array | None
type GivenCoercivity = str | float | ufl.core.expr.Expr | Callable[[dict[str, float]], float]
type WithAdjoints = bool | Literal["auto"]


class Build:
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
        with collectively(problem.comm):
            budget = COARSE_TRAINING if is_dear else FINE_TRAINING
            self.training = problem.box.training(training, budget)
        self.is_training_free = training is None
        require_same(problem.comm, "training parameters", self.training)
        if isinstance(sensors, Placement):
            Functionals(problem, sensors.library)  # checks it before the long work
            self.placement_training = problem.box.training(sensors.training, COARSE_TRAINING)
            require_same(problem.comm, "training parameters", self.placement_training)
        else:
            self.observation = Observation(problem, sensors)
        output_map, terms = assemble_outputs(model, outputs)
        free = problem.Y.masked(terms.copy())
        norms = np.sqrt(problem.Y.paired(free, problem.riesz.solve(free))) * (1 + 1e-9)
        self.outputs = output_map, terms, norms

    def prepare(
        self,
        coercivity: GivenCoercivity,
        corrections: GivenCorrections,
        max_size: int,
        adjoints: WithAdjoints,
    ) -> None:
        """Make the forms affine, bound α from below, and start U_R."""
        problem, self.max_size = self.problem, max_size
        self.adjoints = self._settled(adjoints, corrections is not None)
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
            [self.training, box.sample(FINE_TRAINING), box.sobol(2 * VALIDATION, seed=3)]
        )
        self.coercivity = lower_bound(self.model, problem, projector.A, probes, coercivity)
        self.forward = Forward(problem, projector.A)

        is_field = problem.U.function_space is not None
        self.is_U_free = given is None and is_field and self.adjoints is True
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

    def _settled(self, adjoints: WithAdjoints, is_U_given: bool) -> WithAdjoints:
        """The choice of adjoints, as far as it can be made before there is a basis."""
        U = self.problem.U
        are_many = isinstance(self.sensors, Sensors) and len(self.sensors) > MOST_FOR_GRAM
        if adjoints != "auto" and adjoints and are_many:
            raise ValueError(
                f"Adjoints are kept for at most {MOST_FOR_GRAM} sensors. Use adjoints=False."
            )
        is_U_sought = U.function_space is not None and not is_U_given
        if adjoints == "auto" and not are_many:
            return True if is_U_sought else "auto"
        is_wanted = adjoints != "auto" and bool(adjoints)
        if is_U_sought and not is_wanted and U.dimension > self.max_size:
            raise ValueError(
                f"Without adjoints U_R is all of U, whose {U.dimension} unknowns exceed max_size = "
                f"{self.max_size}. Use a coarser correction space, or give corrections."
            )
        return is_wanted

    def _are_adjoints_cheap(self) -> bool:
        """Judged from Y_y, since a space grows about as the root of the number of its loads."""
        projector, sensors = self.projector, len(self.observation.sensors)
        growth = (1 + sensors / (1 + len(projector.corrections))) ** 0.5
        size = min(len(projector.basis) * growth, self.problem.Y.dimension)
        work = size * (len(projector.a) + sensors / _SENSORS_PER_TERM)
        return size <= self.max_size and work <= _MOST_ADJOINT_WORK

    def points(self, mu: Array) -> Points:
        return Points.at(mu, self.projector, self.coercivity)

    def for_any_readings(self) -> Contents:
        projector, training = self.projector, self.points(self.training)
        states = States(projector, self.forward, self.max_size, self.tol)
        shortfalls = {}
        if isinstance(self.sensors, Placement) or not self.is_U_free:
            shortfalls[states.name] = states.run(training, self.tol).shortfall
            self._require_a_state()
        if isinstance(self.sensors, Placement):
            self._place(self.sensors, states)
        stages: list[Stage] = [states]
        if self._are_adjoints_cheap() if self.adjoints == "auto" else self.adjoints:
            projector.start_adjoints(self.observation)
            metric = Weighting(self.observation.sensors.names, self.observation.norms).plain.whole
            adjoints = Adjoints(projector, self.forward, self.max_size, metric)
            stages = (
                [adjoints, Corrections(adjoints), states] if self.is_U_free else [states, adjoints]
            )

        for attempt in range(_ROUNDS + 1):
            for stage in stages:
                # Unless U_R grows, the states' first run above stands.
                has_run = attempt == 0 and stage is states and not self.is_U_free
                if not has_run and not shortfalls.get(stage.name):
                    shortfalls[stage.name] = stage.run(training, self.tol).shortfall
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

    def for_readings(
        self, readings: PerSensor, lam: float | None, noise: PerSensor | None
    ) -> Contents:
        assert isinstance(self.sensors, Sensors)
        truth, projector = TruthSystem(self.model, self.sensors, self.solver), self.projector
        known = known_sets(truth, readings, noise, lam)
        if not self.adjoints:
            return condensed(ReducedSystem(self.for_any_readings()), known, self.training, self.tol)
        projector.start_adjoints(self.observation)
        current: ReducedSystem

        def enrich(worst: KnownSets, mu: Array) -> str | None:
            nonlocal current
            if (room := self.max_size - len(projector.basis)) <= 0:
                return f"max_size = {self.max_size} was reached (raise it, or tol)"
            u, y, p, *_ = truth.solve(worst.settings(truth, mu)[0])
            added = projector.add_states(np.array([y, p])[:room])
            added += projector.add_corrections(u[None]) if self.is_U_free else 0
            self._require_a_state()
            current = ReducedSystem(self._contents(Report(self.tol, {}), with_fields=False))
            return None if added else ROUNDOFF

        enrich(known._replace(readings=known.readings[:1]), self.problem.box.centre)
        show = self.problem.comm.rank == 0
        outcome = greedy_for_readings(lambda: current, enrich, known, self.training, self.tol, show)
        fresh = self.problem.box.sobol(VALIDATION, seed=10)
        error = max(float(state_errors(current, known, mu).max()) for mu in fresh)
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

    def _finish(self, errors: dict[str, float], shortfall: str | None) -> Contents:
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
        return self._contents(report, with_fields=True)

    def _contents(self, report: Report, with_fields: bool) -> Contents:
        problem, projector, states = self.problem, self.projector, None
        projection = projector.projection(self.coercivity, self.observation, self.outputs)
        basis = in_user_terms(problem, projector.corrections.rows)
        corrections = Field(basis, basis[:0])
        if with_fields:
            projector.release()
            V, U = self.model.function_space, problem.U.function_space
            states = DistributedField.from_owned(V, projector.basis.rows, problem.lifts)
            corrections = (
                corrections if U is None else DistributedField.from_owned(U, basis, basis[:0])
            )
        sensors = self.observation.sensors
        return Contents(projection, sensors, corrections, states, report, self.placement)
