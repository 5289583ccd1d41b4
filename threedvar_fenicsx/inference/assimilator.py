"""The part of the interface that the truth problem and the reduced model share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping

from ..core.errors import AccuracyWarning, require_choice, require_count
from ..core.parameters import ManyValues, Values
from ..core.sensor_layout import PerSensor
from .arguments import one_set, unknowns
from .bayes.drawing import draw_posterior
from .bayes.evidence import Evidence
from .bayes.findings import Findings
from .bayes.noise_model import Groups, Noise, noise_model
from .bayes.posterior import Posterior
from .bayes.priors import Distribution
from .bayes.request import Plan, Request, Variance, given_lam
from .bayes.steady import SteadyEvidence, over_the_box
from .estimation import Method, estimate
from .regularisation import Lam
from .residuals import WORSE_THAN_MEAN
from .results import Solution
from .search.descent import Optimiser
from .series.chain import Dynamics, Start
from .series.record import Course
from .series.requests import course_of
from .series.timeline import Timeline
from .series.track import SeriesSolution
from .system import Cost, Setting, System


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

    def _track(
        self,
        readings: PerSensor,
        mu: ManyValues | None,
        lam: Lam,
        noise: PerSensor | None,
        timeline: Timeline,
    ) -> R:
        system, start = self._started(timeline)
        return self._series(system, course_of(system, start, timeline, readings, mu, noise, lam))

    def posterior(
        self,
        readings: PerSensor,
        noise: Noise = "unknown",
        lam: Variance = "unknown",
        fixed: Values | None = None,
        prior: Mapping[str, Distribution] | None = None,
        seed: int = 0,
        *,
        relative_noise: PerSensor | None = None,
        noise_groups: Groups | None = None,
        samples: int = 1000,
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

        >>> from threedvar_fenicsx import read_readings, reduce
        >>> from threedvar_fenicsx.examples.rod import READINGS, rod
        >>> rom = reduce(*rod())
        >>> answer = rom.posterior(read_readings(READINGS, rom.sensors).to_array()[0])
        >>> answer.correction.round(1), round(answer.noise, 2)
        (array([18.4]), 0.25)
        """
        system = self.system

        def request() -> Request:
            values = system.sensors.checked(readings)
            if values.ndim != 1 and len(values) > 1:
                raise ValueError(
                    f"Expected one set of {len(system.sensors)} readings, not {len(values)} sets. "
                    "Loop over the rows, or take the mean of repeated readings."
                )
            return Request(
                values.ravel(),
                noise_model(system.sensors, noise, relative_noise, noise_groups),
                given_lam(lam),
                Plan.of(system.box, unknowns(system.box, fixed), prior, samples, seed),
            )

        system.agreed(lambda: request().comparable())
        values, model, given, plan = request()
        typical = over_the_box(system, plan.mu, plan.free)
        return _posterior(SteadyEvidence(system, values, model, given, typical), plan)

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
    ) -> S:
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
        data, tuning = one_set(system, readings, noise, lam, cost)
        sought = system.agreed(lambda: unknowns(system.box, fixed, start))
        setting = estimate(system, data, sought.parameters, sought.free, tuning, options)
        if not setting.search.converged:
            warnings.warn(
                f"The estimate did not converge in {setting.search.evaluations} evaluations. Try "
                "other starts, fix some parameters, or give lam.",
                AccuracyWarning,
                stacklevel=2,
            )
        solution = self._solution(setting)
        if setting.search.chose_lam and any(x.is_worse_than_mean for x in solution.residuals):
            warnings.warn(f"With the chosen λ, {WORSE_THAN_MEAN}.", AccuracyWarning, stacklevel=2)
        return solution


def _posterior(evidence: Evidence, plan: Plan) -> Posterior:
    """Sample any evidence, and warn the caller of ``posterior`` of what went wrong."""
    answer = Posterior(Findings(evidence, plan, draw_posterior(evidence, plan)))
    for message in answer.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return answer
