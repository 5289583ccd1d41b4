"""The offline phase in time, which follows the steady one and takes its sensors and corrections."""

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy

import numpy as np
from threadpoolctl import threadpool_limits

from ...core.arrays import Array, Function
from ...core.errors import AccuracyWarning
from ...core.expressions import ZERO
from ...distributed.parallel import require_same
from ...distributed.space import is_symmetric
from ...inference.series.requests import NO_MASS
from ...inference.series.timeline import STEADY, checked_memory
from ...inference.weighting import Weighting
from ...model.inertia import holds_constants
from ...model.pde import Model
from ...online.contents import Contents, Mass, Transient
from ...online.fields import Field
from ...online.lower_bounds import GivenExpression
from ...online.report import Report
from ...online.transient.series_bounds import GROWTH
from ...truth.correction_basis import in_user_terms
from ...truth.discretisation import Discretisation
from ...truth.linear import SolverKind
from ...truth.spectrum import norm_bound
from ...truth.transient.full_dynamics import nodal_values
from ...truth.transient.mass import MassCheck, not_semidefinite
from ...truth.transient.stepping import Stepper
from ..interpolation import make_affine
from ..mesh_fields import DistributedField
from ..phase import Build
from ..projector import Projector
from .shifted import shifted_model, shifted_operator, terms_of_mass, with_offsets
from .trajectories import (
    AdjointTrajectories,
    CorrectionsInTime,
    Stage,
    Trajectories,
    Trials,
    Workshop,
)

logger = logging.getLogger(__name__)

type InitialStates = Mapping[str, Function] | Sequence[Function] | Function | None

_RATES_PER_DECADE = 2  # the steps at one rate span most of a decade
_CORNERS, _INSIDE, _FRESH = 9, 256, 128  # parameters that get every rate; that get one; unseen ones
_ROUNDS = 4  # of fresh trials that may still enrich the spaces
_MOST_WITH_ADJOINTS = 250  # expected basis functions; a row of the smoother costs their square
#: Multiples of the least shift. The larger ones serve a model that grows by itself.
_SHIFTS = (1, 8, 64)
_GOLDEN = (math.sqrt(5) - 1) / 2


class Extension:
    """Adds to a reduced model what time series need. It checks its arguments before any work."""

    def __init__(
        self, model: Model, solver: SolverKind, timescales: Sequence[float], initial: InitialStates
    ) -> None:
        problem = self._problem = Discretisation.of(model, solver)
        if problem.mass is None:
            raise ValueError(NO_MASS.replace("A timeline", "timescales"))
        self._model, self._mass = model, problem.mass
        self.timescales = _checked_timescales(timescales)
        named = _named(initial)
        require_same(problem.comm, "timescales and initial states", self.timescales, len(named))
        self._shapes = {name: nodal_values(problem.Y, x) for name, x in named.items()}
        self._shift, self._has_steady_state = GROWTH / self.timescales[1], True

        if not all(is_symmetric(term, problem.Y) for term in self._mass.terms):
            raise ValueError(
                "The mass couples fields whose units differ widely. Give the Model a product."
            )
        self._check, points = MassCheck(problem, self._mass), problem.box.sample(_CORNERS)
        if (row := self._check.first_failure(points)) is not None:
            raise ValueError("The " + not_semidefinite(problem.box.describe(points[row])))
        self._tried = points

    def steady_build(self, prepared: Callable[[Model], Build], is_given: bool) -> Build:
        """The steady phase, for a if that is coercive and else for a + σm.

        ``is_given`` says whether the user has vouched for the coercivity of a.
        """
        problem, centre, least = self._problem, self._problem.box.centre, self._shift
        if is_given:
            return prepared(self._model)
        is_insulated = not holds_constants(
            problem.Y, problem.a.assemble(centre), self._mass.assemble(centre)
        )
        failure = None
        for multiple in _SHIFTS if is_insulated else (0, *_SHIFTS):
            self._shift, self._has_steady_state = least * max(multiple, 1), not multiple
            model = shifted_model(self._model, problem, self._shift) if multiple else self._model
            try:
                return prepared(model)
            except ValueError as error:
                if "coerciv" not in str(error):
                    raise
                failure = failure or error
        raise ValueError(
            f"A reduced model in time needs a + m / duration to be coercive. {failure} For a "
            "saddle point, or a state that grows fast, use TruthProblem."
        )

    def extend(self, build: Build, contents: Contents, wants_adjoints: bool) -> Contents:
        """The model with its part in time. That may warn, through the build."""
        self._observation, self._outputs, self._loads = (
            build.observation,
            build.outputs,
            build.affine[1:],
        )
        self._corrections, self._is_U_free = build.projector.corrections.rows, build.is_U_free
        self._coercivity, self._caveat = build.coercivity, build.caveat
        self._tol, self._max_size = build.tol, build.max_size
        self._training = None if build.is_training_free else build.training
        self._has_adjoints, self._wants_adjoints = contents.projection.has_adjoints, wants_adjoints
        return contents._replace(transient=self._transient(self._shapes, build.warnings))

    def with_shapes(self, functions: Sequence[Function]) -> Transient:
        """The part in time once more, for initial states that ``reduce`` was not given."""
        logger.info("Reducing again for a new initial state; reduce(initial=...) saves that")
        Y, messages = self._problem.Y, list[str]()
        new = {f" {index}": nodal_values(Y, x) for index, x in enumerate(functions)}
        with threadpool_limits(1):
            transient = self._transient(self._shapes | new, messages)
        for message in messages:
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return transient

    def _transient(self, shapes: dict[str, Array], messages: list[str]) -> Transient:
        tol, Y = self._tol, self._problem.Y
        problem = with_offsets(self._problem, np.array([np.ones(Y.size), *shapes.values()]))
        a = make_affine(problem, shifted_operator(problem, self._shift), Y, tol)
        projector = Projector(problem, a, *self._loads)
        projector.add_corrections(self._corrections)
        is_mass = terms_of_mass(problem, projector.A.coefficients)
        stepper, slowest = Stepper(problem, problem.a, self._mass), 1 / self.timescales[1]
        workshop = Workshop(projector, stepper, is_mass, self._shift, slowest, self._max_size)
        errors, shortfall = self._train(workshop, Trajectories(workshop, 1 + len(shapes), tol))

        caveat = self._caveat
        if self._mass.non_affine:
            caveat = caveat or "the mass is interpolated, and its error is estimated, not proven"
        report = Report(tol, errors, shortfall, caveat)
        if shortfall or report.reached > 10 * tol:
            messages.append(
                f"In time the greedy stopped above tol = {tol:g}, with {report.reached:.1e} on "
                f"fresh parameters: {shortfall or 'it needs more training points'}."
            )
        return Transient(
            self._contents(projector, report),
            self._mass_record(workshop),
            self._shift,
            self._has_steady_state,
            self.timescales,
            tuple(shapes),
            self.with_shapes,
        )

    def _train(self, workshop: Workshop, states: Stage) -> tuple[dict[str, float], str | None]:
        projector, box, tol = workshop.projector, self._problem.box, self._tol
        if self._training is None:
            trials = self._trials(workshop, box.sample(_CORNERS), box.sobol(_INSIDE))
        else:
            few = len(self._training) <= _INSIDE // 4
            trials = self._trials(workshop, self._training[: None if few else 1], self._training)
        stages, shortfalls = [states], {}
        if not self._is_U_free:
            shortfalls[states.name] = states.run(trials, tol).shortfall
        if self._has_adjoints and (self._wants_adjoints or self._are_adjoints_cheap(states)):
            observation = self._observation
            projector.start_adjoints(observation)
            metric = Weighting(observation.sensors.names, observation.norms).plain.whole
            adjoints = AdjointTrajectories(workshop, metric.pull(np.eye(metric.count)))
            stages = [adjoints, *[CorrectionsInTime(adjoints)] * self._is_U_free, states]

        for attempt in range(_ROUNDS + 1):
            for stage in stages:
                if not shortfalls.get(stage.name):
                    shortfalls[stage.name] = stage.run(trials, tol).shortfall
            if not len(projector.basis):
                projector.add_states(self._problem.Y.scramble[None])
            trials = self._trials(
                workshop, trials.mu[:0], box.sobol(_FRESH, 20 + attempt), attempt + 1
            )
            errors = {}
            for stage in stages:
                stage.refresh()
                errors[stage.name] = float(
                    stage.worst_errors(trials, np.arange(len(trials.mu))).max()
                )
            if (
                self._training is not None
                or any(shortfalls.values())
                or max(errors.values()) <= tol
            ):
                break
        return errors, next(filter(None, shortfalls.values()), None)

    def _are_adjoints_cheap(self, states: Stage) -> bool:
        """Judged from the states, since a space grows about as the root of its number of loads."""
        loads = 2 + len(self._corrections) + len(self._shapes)
        size = len(states.basis) * math.sqrt(1 + len(self._observation.sensors) / loads)
        size = min(size, self._problem.Y.dimension)
        return self._is_U_free or size <= min(_MOST_WITH_ADJOINTS, self._max_size)

    def _trials(self, workshop: Workshop, corners: Array, inside: Array, seed: int = 0) -> Trials:
        """Every rate of a ladder at some parameters, and one rate each at the others."""
        shortest, longest = self.timescales
        rungs = math.ceil(_RATES_PER_DECADE * math.log10(longest / shortest)) + 1
        ladder = np.geomspace(1 / longest, 1 / shortest, rungs)
        inside = np.resize(inside, (max(len(inside), 4 * rungs), inside.shape[1]))
        shares = (seed / 7 + _GOLDEN * np.arange(len(inside))) % 1
        rates = (longest / shortest) ** shares / longest
        if self._has_steady_state:
            ladder, rates[:: rungs + 1] = np.append(0.0, ladder), 0.0
        mu = np.vstack([np.repeat(corners, len(ladder), axis=0), inside])
        theta = workshop.projector.A.coefficients(mu)
        alpha = self._coercivity(
            mu, theta[:, ~workshop.is_mass] if self._has_steady_state else theta
        )
        if not (valid := np.isfinite(theta).all(axis=1) & (alpha > 0)).all():
            raise ValueError(
                f"At {self._problem.box.describe(mu[valid.argmin()])} a coefficient is not finite, "
                "or a is not known to be coercive. Narrow the parameters' ranges."
            )
        return Trials(mu, np.append(np.tile(ladder, len(corners)), rates), alpha)

    def _mass_record(self, workshop: Workshop) -> Mass:
        riesz, A, is_mass = self._problem.riesz, workshop.projector.A, workshop.is_mass
        terms = [A.terms[index] for index in np.flatnonzero(is_mass)]
        norms = np.array([norm_bound(riesz, riesz, term) for term in terms]) / self._shift
        signs = np.pad(self._check.signs, (0, len(terms) - len(self._mass.terms)))
        return Mass(is_mass, norms, signs, A.coefficients(self._tried)[:, is_mass])

    def _contents(self, projector: Projector, report: Report) -> Contents:
        problem, observation = projector.problem, copy(self._observation)
        observation.on_lifts = observation.read(problem.lifts)
        projection = projector.projection(GivenExpression(ZERO), observation, self._outputs)
        projector.release()
        V, U = self._model.function_space, problem.U.function_space
        basis = in_user_terms(problem, projector.corrections.rows)
        corrections = Field(basis, basis[:0])
        if U is not None:
            corrections = DistributedField.from_owned(U, basis, basis[:0])
        states = DistributedField.from_owned(
            V, projector.basis.rows, problem.lifts, self._model.parts
        )
        return Contents(projection, observation.sensors, corrections, states, report, None)


def _checked_timescales(timescales: Sequence[float]) -> tuple[float, float]:
    try:
        shortest, longest = (float(checked_memory(time)) for time in timescales)
    except (TypeError, ValueError):
        shortest = longest = math.nan
    if not 0 < shortest <= longest < math.inf:
        raise ValueError(
            "timescales must be (shortest step, longest duration), both positive and finite, in "
            f"the model's unit of time; not {timescales!r}."
        )
    return shortest, longest


def _named(initial: InitialStates) -> dict[str, Function]:
    """The initial states by name: that of a Function, if no other is given."""
    if isinstance(initial, Mapping):
        named = dict(initial)
    else:
        listed = initial if isinstance(initial, Sequence) else [] if initial is None else [initial]
        names = [getattr(function, "name", "") for function in listed]
        if len(set(names)) < len(names):
            names = [f"{name}_{index}" for index, name in enumerate(names)]
        named = dict(zip(names, listed, strict=True))
    if not all(isinstance(name, str) and name != STEADY for name in named):
        raise ValueError(f"The names of initial states must be texts other than {STEADY!r}.")
    return named
