"""The part of the interface that the truth problem and the reduced model share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import cast, overload

import numpy as np

from ..core.errors import AccuracyWarning, require_choice, require_count
from ..core.parameters import ManyValues, Values
from ..core.sensor_layout import PerSensor
from .arguments import Unknowns, one_set, unknowns
from .bayes.drawing import draw_posterior
from .bayes.evidence import Evidence
from .bayes.findings import Findings
from .bayes.noise_model import Groups, Noise, noise_model
from .bayes.plan import Plan, Request, Variance, given_lam, only_set
from .bayes.posterior import Posterior
from .bayes.priors import Distribution
from .bayes.steady import SteadyEvidence, over_the_box
from .estimation import Method, estimate
from .regularisation import Lam
from .residuals import WORSE_THAN_MEAN
from .results import Solution
from .search.descent import Optimiser
from .series.chain import Dynamics, Start
from .series.record import Course
from .series.requests import course_of
from .series.series_evidence import Bound, SeriesEvidence
from .series.series_search import estimate_series
from .series.timeline import Timeline
from .series.track import SeriesSolution
from .system import Cost, Search, Setting, System


class Problem[T: System, S: Solution, R: SeriesSolution](ABC):
    """A model with sensors, ready to assimilate readings: the users' face of a system.

    Attributes:
        parameters: The parameters' names and ranges.
        sensors: The sensors, in the order of the readings.
        output_names: The names of the linear outputs.
    """

    def __init__(self, system: T) -> None:
        self.system, self.parameters = system, system.box
        self.sensors, self.output_names = system.sensors, system.output_names

    @abstractmethod
    def _solution(self, setting: Setting) -> S: ...

    @abstractmethod
    def _started(self, timeline: Timeline) -> tuple[Dynamics, Start]:
        """The system that steps in time, and the timeline's initial state in its terms."""

    @abstractmethod
    def _series(self, system: Dynamics, course: Course) -> R: ...

    def _evidence_bound(self, system: Dynamics) -> Bound | None:
        """What bounds the error of a series' log-likelihood."""
        return None

    def _track(
        self,
        readings: PerSensor,
        mu: ManyValues | None,
        lam: Lam,
        noise: PerSensor | None,
        timeline: Timeline,
    ) -> R:
        system, start = self._started(timeline)
        course, wanted = course_of(system, start, timeline, readings, mu, noise, lam)
        course = estimate_series(system, course, wanted)
        _warn_unless_converged(course.search, stacklevel=4)
        return self._series(system, course)

    def posterior(
        self,
        readings: PerSensor,
        noise: Noise = "unknown",
        lam: Variance = "unknown",
        fixed: ManyValues | None = None,
        prior: Mapping[str, Distribution] | None = None,
        seed: int = 0,
        *,
        relative_noise: PerSensor | None = None,
        noise_groups: Groups | None = None,
        samples: int = 1000,
        timeline: Timeline | None = None,
    ) -> Posterior:
        """The Bayesian answer: parameters, correction, outputs, state and noise, with intervals.

        The correction has the prior N(0, λI) in the norm of U, and is integrated out exactly. An
        :class:`AccuracyWarning` says if the sampling has failed, or if the sensors are too few to
        tell noise from correction.

        Args:
            readings: One value per sensor; NaN for one that failed.
            noise: A standard deviation, one per sensor, or a covariance matrix, if it is known.
            lam: λ, if it is known.
            fixed: Parameters that are known.
            prior: SciPy distributions by name, which are cut to the ranges. The other parameters
                are uniform on theirs; in the logarithm if they have ``log=True``.
            seed: Of the random numbers. The same seed gives the same answer.
            relative_noise: An unknown noise up to one factor, in any of the forms of ``noise``.
            noise_groups: Groups of sensors that each have their own unknown level: a dict from a
                group's name to its sensors' names, or one label per sensor.
            samples: The effective sample size to reach.
            timeline: For a series, with a row of readings per time. A value in ``fixed`` may then
                be a known signal. A memory of ``"evidence"`` is set to its most likely value.

        >>> from threedvar_fenicsx import read_readings, reduce
        >>> from threedvar_fenicsx.examples.rod import READINGS, rod
        >>> rom = reduce(*rod())
        >>> answer = rom.posterior(read_readings(READINGS, rom.sensors).to_array()[0])
        >>> answer.correction.round(1), round(answer.noise, 2)
        (array([18.4]), 0.25)
        """
        system, sought = self.system, self._unknowns(fixed, None, timeline)

        def request() -> Request:
            return Request(
                only_set(system.sensors, readings) if timeline is None else np.empty(0),
                noise_model(system.sensors, noise, relative_noise, noise_groups),
                given_lam(lam),
                Plan.of(system.box, sought, prior, samples, seed),
            )

        system.agreed(lambda: request().comparable())
        values, model, given, plan = request()
        typical = over_the_box(system.box, plan.mu, plan.free)
        if timeline is None:
            return _posterior(SteadyEvidence(system, values, model, given, typical), plan)
        dynamics, initial = self._started(timeline)
        mu = {**system.box.named(plan.mu), **(fixed or {})}
        course, wanted = course_of(
            dynamics, initial, timeline, readings, mu, model.relative, given or "evidence"
        )
        if wanted.memory:
            wanted = wanted._replace(noise=not model.is_given)
            best = estimate_series(dynamics, course, wanted, plan.free)
            course = course._replace(memory=best.memory)
        bound = self._evidence_bound(dynamics)
        return _posterior(SeriesEvidence(dynamics, course, model, plan.free, typical, bound), plan)

    @overload
    def estimate(
        self,
        readings: PerSensor,
        *,
        lam: Lam,
        cost: Cost = "misfit",
        noise: PerSensor | None = None,
        fixed: Values | None = None,
        start: Values | None = None,
        starts: int | None = None,
        optimiser: Optimiser = "gauss-newton",
        timeline: None = None,
    ) -> S: ...
    @overload
    def estimate(
        self,
        readings: PerSensor,
        *,
        lam: Lam,
        cost: Cost = "misfit",
        noise: PerSensor | None = None,
        fixed: ManyValues | None = None,
        start: Values | None = None,
        starts: int | None = None,
        optimiser: Optimiser = "gauss-newton",
        timeline: Timeline,
    ) -> R: ...
    def estimate(
        self,
        readings: PerSensor,
        *,
        lam: Lam,
        cost: Cost = "misfit",
        noise: PerSensor | None = None,
        fixed: ManyValues | None = None,
        start: Values | None = None,
        starts: int | None = None,
        optimiser: Optimiser = "gauss-newton",
        timeline: Timeline | None = None,
    ) -> S | R:
        """Estimate the parameters along with the correction and the state.

        Args:
            readings: One value per sensor; NaN for one that failed.
            lam: As for ``solve``. With ``"auto"``, each λ that is tried gets its own estimate.
                With ``"evidence"``, it is the most likely jointly with the parameters.
            cost: ``"objective"`` is the paper's J1, the 3D-VAR cost itself; ``"readings"`` is J2,
                the Euclidean distance of the readings; ``"misfit"`` is J3. With ``noise``, J2 is
                weighted by it and so equals J3. ``"evidence"`` gives the most likely parameters,
                with the correction integrated out; without ``noise`` it finds that too.
            noise: As for ``solve``.
            fixed: Parameters that are known, and so are not estimated.
            start: Where the first descent begins; by default the centre of each range. Of equally
                good minima, the one that it reaches is returned.
            starts: The least number of descents. All but the first begin at the best points of a
                screen of the whole box. With 1 there is no screen, and the search is local.
            optimiser: Bounded Gauss–Newton with exact sensitivities, or the paper's simplex search.
            timeline: For one estimate from a whole series, with a row of readings per time. A
                value in ``fixed`` may then be a known signal.

        Returns:
            The solution at the estimate. Look at its ``converged``, ``on_edge``,
            ``undetermined`` and ``alternatives``.
        """

        def method() -> Method:
            require_choice("cost", cost, "objective", "readings", "misfit", "evidence")
            require_choice("optimiser", optimiser, "gauss-newton", "nelder-mead")
            if starts is not None:
                require_count("starts", starts)
            return Method(cost, starts, optimiser)

        system = self.system
        options = system.agreed(method)
        sought = self._unknowns(fixed, start, timeline)
        if timeline is not None:
            dynamics, initial = self._started(timeline)
            mu = {**system.box.named(sought.parameters), **(fixed or {})}
            course, wanted = course_of(dynamics, initial, timeline, readings, mu, noise, lam, cost)
            course = estimate_series(dynamics, course, wanted, sought.free, options)
            _warn_unless_converged(course.search)
            return self._series(dynamics, course)
        data, tuning = one_set(system, readings, noise, lam, cost)
        setting = estimate(system, data, sought.parameters, sought.free, tuning, options)
        _warn_unless_converged(setting.search)
        solution = self._solution(setting)
        if setting.search.chose_lam and any(x.is_worse_than_mean for x in solution.residuals):
            warnings.warn(f"With the chosen λ, {WORSE_THAN_MEAN}.", AccuracyWarning, stacklevel=2)
        return solution

    def _unknowns(
        self, fixed: ManyValues | None, start: Values | None, timeline: Timeline | None
    ) -> Unknowns:
        """In a series the centre stands in for known values, which are checked with the rows."""
        box = self.parameters
        if timeline is not None and isinstance(fixed, Mapping):
            fixed = {name: box.named(box.centre).get(name, 0.0) for name in fixed}
        return self.system.agreed(lambda: unknowns(box, cast(Values | None, fixed), start))


def _warn_unless_converged(search: Search, stacklevel: int = 3) -> None:
    if not search.converged:
        warnings.warn(
            f"The estimate did not converge in {search.evaluations} evaluations. Try other "
            "starts, fix some parameters, or give lam.",
            AccuracyWarning,
            stacklevel=stacklevel,
        )


def _posterior(evidence: Evidence, plan: Plan) -> Posterior:
    """Sample any evidence, and warn the caller of ``posterior`` of what went wrong."""
    answer = Posterior(Findings(evidence, plan, draw_posterior(evidence, plan)))
    for message in answer.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return answer
