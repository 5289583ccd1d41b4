"""The offline phase, step by step."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import require_count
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
from ..truth.balancing import UNBALANCED, imbalance
from ..truth.correction_basis import in_user_terms, whole_basis
from ..truth.coverage import coverage
from ..truth.discretisation import Discretisation, Forward
from ..truth.full_system import TruthSystem
from ..truth.linear import SolverKind
from ..truth.observation import Functionals, Observation
from .bases import ROUNDOFF, Adjoints, Corrections, Points, Stage, States
from .best_seen import best_seen, fill_with_best_seen
from .felt_by_outputs import add_felt_by_outputs
from .first_corrections import given_corrections, strongest_corrections
from .interpolation import blaming, make_affine
from .mesh_fields import DistributedField
from .mode_fields import MeshModes
from .placement import Placement, place
from .projector import Projector
from .stability_factors import lower_bound
from .worth import FEW_SENSORS, LARGE_SIZE, are_adjoints_cheap, default_tol, why_it_does_not_pay

_ROUNDS = 4  # of fresh parameters that may still enrich the spaces
# A solution's bound is some hundred times the responses', which round-off stops near 1e-9.
_HEADROOM, _FINEST = 1e-3, 1e-9
_TRIAL = 32  # parameters on which a size is tried out
_NORM_MARGIN = 1e-9  # on an output's dual norm, for the error of the solve that gives it

type GivenCorrections = int | Sequence[ArrayLike | fem.Function | ufl.core.expr.Expr] | Array | None
type GivenCoercivity = str | float | ufl.core.expr.Expr | Callable[[dict[str, float]], float]
type WithAdjoints = bool | Literal["auto"]


class Build:
    """The steps of the paper's section 5.2, and what they hand on."""

    def __init__(
        self,
        model: Model,
        sensors: Sensors | Placement,
        tol: float | None,
        outputs: Outputs,
        training: Training,
        solver: SolverKind,
    ) -> None:
        problem = self.problem = Discretisation.of(model, solver)
        self.model, self.sensors, self.solver = model, sensors, solver
        self.tol = tol or default_tol(problem, len(sensors) if isinstance(sensors, Sensors) else 0)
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
        norms = np.sqrt(problem.Y.paired(free, problem.riesz.solve(free))) * (1 + _NORM_MARGIN)
        self.outputs = output_map, terms, norms

    def prepare(
        self,
        coercivity: GivenCoercivity,
        corrections: GivenCorrections,
        max_size: int,
        adjoints: WithAdjoints,
        needs_coercive: bool = False,
    ) -> None:
        """Make the forms affine, bound α from below, and start U_R."""
        problem, self.max_size = self.problem, max_size
        self.adjoints = self._settled(adjoints)
        is_field, given, count = problem.U.function_space is not None, None, None
        if is_field and isinstance(corrections, int | np.integer):
            require_count("corrections", count := int(corrections))
        elif corrections is not None:
            given = given_corrections(problem, corrections)
        sources = (problem.a, problem.Y), (problem.b, problem.U), (problem.f, None)
        affine = [make_affine(problem, form, source, self.tol) for form, source in sources]
        self.affine, self.caveat = affine, None
        if any(part.operator.coefficients.interpolated for part in affine):
            error = max(part.error for part in affine)
            self.caveat = (
                f"non-affine terms are interpolated (relative error {error:.1e}), and the bounds "
                "hold an estimate of that error, not a proof"
            )
            failures = [text for part in affine for e, text in part.failures if e > 10 * self.tol]
            if failures:
                self.caveat = failures[0]
                self.warnings += [f"tol was not reached: {text}." for text in failures]
        projector = self.projector = Projector(problem, *affine)
        # α is bounded for the whole box, however few parameters the user trains on.
        box = problem.box
        probes = np.vstack(
            [self.training, box.sample(FINE_TRAINING), box.sobol(2 * VALIDATION, seed=3)]
        )
        if isinstance(self.sensors, Placement):
            probes = np.vstack([probes, self.placement_training])
        # On a spoilt form the inf-sup bound would spend minutes on its anchors, and then fail.
        needs_coercive |= affine[0].is_spoilt and isinstance(coercivity, str)
        with blaming(affine[0]):
            self.coercivity, projector.is_coercive = lower_bound(
                self.model, problem, projector.A, probes, coercivity, needs_coercive
            )
        self.forward = Forward(problem, projector.A)
        is_own = problem.model.has_users_product
        if is_own and (ratio := imbalance(problem.model, problem.direct)) > UNBALANCED:
            self.warnings.append(
                f"In the model's product one field is {ratio:.0e} times the size of another, so "
                "the bounds are wide for the smaller. Weight the fields, or leave product out."
            )

        is_U_sought = is_field and corrections is None
        self.is_U_free = is_U_sought and self.adjoints is True
        self.is_U_ranked = is_U_sought and not self.is_U_free
        if given is not None:
            if projector.add_corrections(given) < len(given):
                raise ValueError(
                    "The corrections that span U_R are linearly dependent. Remove one."
                )
        elif not is_field:
            projector.add_corrections(whole_basis(problem))
        elif isinstance(self.sensors, Placement):
            count = count or self.sensors.modes
            projector.add_corrections(strongest_corrections(problem, self.forward, count))
        elif count:
            projector.add_corrections(best_seen(problem, self.forward, self.observation, count)[0])
        elif self.is_U_free:
            projector.add_corrections(strongest_corrections(problem, self.forward, 1))

    def _settled(self, adjoints: WithAdjoints) -> WithAdjoints:
        """The choice of adjoints, as far as it can be made before there is a basis."""
        problem, count = self.problem, len(self.sensors) if isinstance(self.sensors, Sensors) else 0
        if adjoints != "auto" and adjoints and count > MOST_FOR_GRAM:
            raise ValueError(
                f"Adjoints are kept for at most {MOST_FOR_GRAM} sensors. Use adjoints=False."
            )
        if adjoints != "auto":
            return bool(adjoints)
        if count > MOST_FOR_GRAM:
            return False
        if problem.U.function_space is None:
            return "auto"
        is_small = are_adjoints_cheap(problem.Y.dimension, len(problem.a.terms), count)
        return count <= FEW_SENSORS or is_small

    def _are_adjoints_cheap(self) -> bool:
        """Judged from Y_y, since a space grows about as the root of the number of its loads."""
        projector, sensors = self.projector, len(self.observation.sensors)
        growth = (1 + sensors / (1 + len(projector.corrections))) ** 0.5
        size = min(len(projector.basis) * growth, self.problem.Y.dimension)
        return size <= self.max_size and are_adjoints_cheap(size, len(projector.a), sensors)

    def points(self, mu: Array) -> Points:
        return Points.at(mu, self.projector, self.coercivity)

    def _fresh(self, attempt: int) -> Array:
        """Parameters that no greedy has seen, but for those where nothing can be certified."""
        mu = self.problem.box.sobol(VALIDATION, seed=10 + attempt)
        is_lost = self.coercivity(mu, self.projector.A.coefficients(mu)) <= 0
        if is_lost.any():
            self.warnings.append(
                f"The bounds are infinite near {self.problem.box.describe(mu[is_lost.argmax()])}, "
                "where a is not known to be stable. Use more training points."
            )
        return mu[~is_lost]

    def for_any_readings(self) -> Contents:
        projector, training = self.projector, self.points(self.training)
        states = States(projector, self.forward, self.max_size, self.tol)
        shortfalls, left_out, is_U_fixed = {}, 0.0, not (self.is_U_free or self.is_U_ranked)
        rechecks = not self.is_training_free  # our own choice is judged on fresh parameters
        if isinstance(self.sensors, Placement) or is_U_fixed:
            shortfalls[states.name] = states.run(training, self.tol, rechecks).shortfall
            self._require_a_state()
        if isinstance(self.sensors, Placement):
            self._place(self.sensors, states)
        if self.is_U_ranked:
            trial = self.points(self.problem.box.sample(_TRIAL))
            left_out = fill_with_best_seen(states, self.observation, trial, self.tol)
        stages: list[Stage] = [states]
        if self._are_adjoints_cheap() if self.adjoints == "auto" else self.adjoints:
            projector.start_adjoints(self.observation)
            metric = Weighting(self.observation.sensors.names, self.observation.norms).plain.whole
            adjoints = Adjoints(projector, self.forward, self.max_size, metric)
            stages = (
                [adjoints, Corrections(adjoints), states] if self.is_U_free else [states, adjoints]
            )

        seen: dict[str, Array] = {}
        for attempt in range(_ROUNDS + 1):
            for stage in stages:
                if attempt == 0 and stage is states and not is_U_fixed:
                    self._serve_outputs()
                # Unless U_R grows, the states' first run above stands, and no error rises much.
                has_run = attempt == 0 and stage is states and is_U_fixed
                expected = None if self.is_U_free else seen.get(stage.name)
                if not has_run and not shortfalls.get(stage.name):
                    outcome = stage.run(training, self.tol, rechecks, expected)
                    shortfalls[stage.name] = outcome.shortfall
            self._require_a_state()
            training = self.points(self._fresh(attempt))
            every = np.arange(len(training.mu))
            seen = {stage.name: stage.worst_errors(training, every) for stage in stages}
            errors = {name: float(values.max()) for name, values in seen.items()}
            if (
                not self.is_training_free
                or any(shortfalls.values())
                or max(errors.values()) <= self.tol
            ):
                break
        if left_out > self.tol:
            errors["corrections"] = left_out
            shortfalls["corrections"] = (
                f"U_R holds only the {len(projector.corrections)} corrections that the sensors see "
                "best, so the bounds are wide (use a coarser U, or raise max_size)"
            )
        return self._finish(errors, next(filter(None, shortfalls.values()), None))

    def for_readings(
        self, readings: PerSensor, lam: float | None, noise: PerSensor | None
    ) -> Contents:
        assert isinstance(self.sensors, Sensors)
        truth, projector = TruthSystem(self.model, self.sensors, self.solver), self.projector
        known = known_sets(truth, readings, noise, lam)
        if not self.adjoints:
            return self._condensed(known)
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
        error = float(state_errors(current, known, self._fresh(0)).max())
        return self._finish({"state": error}, outcome.shortfall)

    def _condensed(self, known: KnownSets) -> Contents:
        """Without adjoints: the part that the readings need of a model that serves any."""
        tol, self.tol = self.tol, max(self.tol * _HEADROOM, min(self.tol, _FINEST))
        earlier = list(self.warnings)
        general = ReducedSystem(self.for_any_readings())
        contents = condensed(general, known, self.training, tol)
        # The finer tolerance and the size of the general model are not what was asked for.
        self.warnings = earlier
        if shortfall := contents.report.shortfall:
            self.warnings.append(f"tol = {tol:g} was not reached: {shortfall}.")
        return contents

    def _serve_outputs(self) -> None:
        terms = self.outputs[1]
        if not add_felt_by_outputs(self.projector, self.forward, terms, self.tol, self.max_size):
            self.warnings.append(
                "U_R has no room for all that the outputs feel, so a posterior understates their "
                "spread. Raise max_size, or name fewer outputs."
            )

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
        if not self.projector.is_complete:
            centre, basis = self.problem.box.centre, self.projector.corrections.rows
            found = coverage(self.problem, self.forward, centre, basis)
            report = replace(report, coverage=dict(found))
        contents = self._contents(report, with_fields=True)
        waste = why_it_does_not_pay(self.problem, contents.projection)
        if waste and len(self.projector.basis) >= LARGE_SIZE:
            self.warnings.append(
                f"The reduction does not pay: {waste}. Raise tol, narrow the parameters' ranges, "
                "or use TruthProblem."
            )
        return contents._replace(report=replace(report, waste=waste))

    def _contents(self, report: Report, with_fields: bool) -> Contents:
        problem, projector, states, modes = self.problem, self.projector, None, None
        projection = projector.projection(self.coercivity, self.observation, self.outputs)
        basis = in_user_terms(problem, projector.corrections.rows)
        corrections = Field(basis, basis[:0])
        if with_fields:
            projector.release()
            self.forward.solver.destroy()  # makes room for the copy of the basis
            V, U = self.model.function_space, problem.U.function_space
            rows, names = projector.basis.rows, self.model.parts
            states = DistributedField.from_owned(V, rows, problem.lifts, names)
            if U is not None:
                corrections = DistributedField.from_owned(U, basis, basis[:0])
            if expressions := self.model.assembled.modes:
                modes = MeshModes(expressions=expressions, space=V)
        sensors = self.observation.sensors
        return Contents(projection, sensors, corrections, states, report, self.placement, modes)
