"""The reduced model."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import AccuracyWarning, checked_tol
from ..core.files import FilePath
from ..core.parameters import COARSE_TRAINING, ManyValues, Training, Values
from ..core.sensor_layout import ManySets, OneSet, PerSensor
from ..core.text import describe, numbers
from ..inference.arguments import known_sets, measured
from ..inference.assimilator import Problem
from ..inference.bayes.posterior import Posterior
from ..inference.regularisation import Lam, setting_at
from ..inference.response import Response
from ..inference.series.chain import Dynamics, Start, follow
from ..inference.series.chain import values as values_along
from ..inference.series.record import Course
from ..inference.series.requests import checked_timeline, filter_settings, per_row, schedule_of
from ..inference.series.series_evidence import Bound
from ..inference.series.timeline import STEADY, Shape, Timeline
from ..inference.spans import Span, error_rows, pair_beta
from ..inference.system import Setting
from . import archive
from .batch import SolutionBatch
from .condense import condensed
from .contents import Contents
from .fields import Modes
from .posterior_fields import write_posterior
from .reduced_system import ReducedSystem
from .solution import ReducedSolution, nodal_vectors
from .transient.collection import write_series
from .transient.live import Filter
from .transient.reduced_dynamics import ReducedDynamics
from .transient.reduced_series import ReducedSeries
from .transient.series_bounds import evidence_bound
from .vtu import write_correction, write_field

_OUTSIDE = 1e-6  # the relative part of a correction outside U_R that is more than round-off


class ReducedStability(NamedTuple):
    """The reduced counterparts of the stability constants, on U_R.

    Attributes:
        beta_T_lb: A rigorous lower bound on the finite-element β_T for the same corrections.
        beta_T_pair: β_T(μ, ν), if ``nu`` was given.
        alpha_lb: The stability factor that the error bounds use: a lower bound on the coercivity
            constant of a or, for a form that is not coercive, on its inf-sup constant.
        gamma_b_ub: The upper bound on the continuity constant of b that they use.
    """

    eta_min: float
    eta_max: float
    beta_T: float
    beta_T_lb: float
    beta_T_pair: float | None
    alpha_lb: float
    gamma_b_ub: float

    def __str__(self) -> str:
        return numbers({name: value for name, value in self._asdict().items() if value is not None})


class ReducedModel(Problem[ReducedSystem, ReducedSolution, ReducedSeries]):
    """A certified reduced model, as :func:`reduce` and :func:`load` give it.

    Solving and estimating use no mesh and no communication, so any rank or thread may do them
    alone. The model and its results can be pickled, which leaves out a distributed mesh.

    Attributes:
        report: The tolerance that was reached.
        placement: How the sensors were placed, or None if they were given.
    """

    def __init__(self, contents: Contents) -> None:
        super().__init__(ReducedSystem(contents))
        self.report, self.placement = contents.report, contents.placement

    def __reduce__(self) -> tuple[type, tuple[Contents]]:
        return ReducedModel, (self.system.contents.portable(),)

    @property
    def size(self) -> int:
        """dim Y_R."""
        return int(self.system.projection.a.shape[1])

    @property
    def correction_size(self) -> int:
        """dim U_R."""
        return int(self.system.projection.b.shape[1])

    @property
    def timescales(self) -> tuple[float, float] | None:
        """The shortest step and the longest duration that the model was reduced for, if any."""
        transient = self.system.contents.transient
        return transient and transient.timescales

    @overload
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
        timeline: Timeline,
    ) -> ReducedSeries: ...
    @overload
    def solve(
        self,
        readings: OneSet,
        *,
        mu: Values | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
    ) -> ReducedSolution: ...
    @overload
    def solve(
        self,
        readings: ManySets,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
    ) -> SolutionBatch: ...
    @overload
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
    ) -> ReducedSolution | SolutionBatch: ...
    def solve(
        self,
        readings: PerSensor,
        *,
        mu: ManyValues | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
        timeline: Timeline | None = None,
    ) -> ReducedSolution | SolutionBatch | ReducedSeries:
        """Assimilate readings at known parameters.

        Args:
            readings: One value per sensor, in order or by name, with NaN for one that failed; or
                a 2-D array with a set of readings per row. A grid of sensors takes an image too.
            mu: The value of each parameter, by name. An array gives a value per set of readings
                or, with one set, a sweep.
            lam: λ, the trust in the readings against the model. ``inf`` gives the PBDW limit.
                ``"auto"`` chooses it by the discrepancy principle if ``noise`` is given, and by
                cross-validation otherwise. ``"evidence"`` takes the λ under which the readings are
                most likely, and without ``noise`` also the most likely level of an even noise.
            noise: A standard deviation, one per sensor, or a covariance matrix. The misfit is then
                weighted by it, as in classical 3D-VAR.
            timeline: The times of the rows of readings, for a model with a mass. The rows are then
                one history, and an array in ``mu`` is a known signal.

        Returns:
            A :class:`ReducedSolution`; for many sets or parameters a :class:`SolutionBatch`; with
            a timeline a :class:`ReducedSeries`.

        >>> from threedvar_fenicsx import reduce
        >>> from threedvar_fenicsx.examples.rod import rod
        >>> rom = reduce(*rod())
        >>> readings = rom.forward({"h": 0.002}, [18.0])
        >>> rom.solve(readings, mu={"h": 0.002}, lam=1e6).correction.round(2)
        array([18.])
        >>> rom.solve(readings, mu={"h": [0.001, 0.002, 0.004]}, lam=1e6).correction.shape
        (3, 1)
        """
        if timeline is not None:
            return self._track(readings, mu, lam, noise, timeline)
        system = self.system
        given, point = measured(self.sensors, readings, noise, lam), self.parameters.vectors(mu)
        if given.readings.ndim == 2 or point.ndim == 2:
            return SolutionBatch(system, given, point)
        data = system.weigh(given.readings, given.weights)
        return ReducedSolution(system, setting_at(system, data, point, given.tuning))

    def filter(
        self,
        *,
        mu: Values | None = None,
        lam: float,
        noise: PerSensor | None = None,
        memory: float = math.inf,
        initial: Shape = STEADY,
        substeps: int = 1,
        uncertain: Sequence[Shape] = (),
    ) -> Filter:
        """A series that is taken in live, row by row, with :meth:`Filter.update`.

        Args:
            mu: The parameters. Known signals can be left to each update.
            lam: λ, a finite number.
            noise: As for :meth:`solve`.
            memory: As for :class:`Timeline`, like the remaining arguments.
            initial: The state at the first time.
            substeps: The steps between two rows.
            uncertain: Shapes in which the initial state may be wrong.
        """
        timeline = Timeline([0.0], memory, initial, substeps, uncertain=uncertain)
        system, start = self._started(timeline)
        return Filter(system, start, filter_settings(system, timeline, mu, lam, noise))

    def forward(
        self,
        mu: ManyValues | None = None,
        correction: ArrayLike | None = None,
        *,
        timeline: Timeline | None = None,
    ) -> Array:
        """What the sensors would read, for given parameters and coefficients of the correction.

        With a timeline there is a row for each time, and both may have a value for each.
        """
        if timeline is None:
            readings = self.system.respond(self.parameters.vector(mu)).readings  # type: ignore[arg-type]
            return readings[0] + _in_basis(self.system.contents, correction) @ readings[1:]
        system, start = self._started(timeline)
        each = per_row(correction, len(timeline), system.model.corrections.basis.shape[1])
        u = [_in_basis(system.model, given) for given in each or [correction]]
        chain = system.chain(schedule_of(system, timeline, mu), start, is_constant=not each)
        rows = np.broadcast_to(u, (len(timeline), len(u[0])))
        return values_along(chain, follow(chain, np.zeros(len(start.shapes)), rows), "readings")

    def reconstruct[S: (ReducedSolution, ReducedSeries)](self, solution: S) -> S:
        """Give the solution its ``.state`` and ``.adjoint``, and return it.

        They are Functions, or finite-element vectors for a model loaded without its space.
        A series has its states without this.
        """
        if isinstance(solution, ReducedSeries):
            return solution
        for name, vector in nodal_vectors(self.system, solution).items():
            setattr(solution, name, self.system.contents.state_field().wrap(vector, name))
        return solution

    def stability(self, mu: Values | None = None, nu: Values | None = None) -> ReducedStability:
        """η and β_T of the reduced model at ``mu``, and with ``nu`` also β_T(μ, ν)."""
        system, metric = self.system, self.system.weighting.plain
        response = system.respond(self.parameters.vector(mu))
        constants, seen = response.constants, response.observability(metric)
        bound, pair, states = 0.0, None, response.states[1:]
        if constants.alpha > 0:
            slack = (constants.slack_a * seen.eta_max + constants.slack_b) * np.eye(len(states))
            errors = error_rows(response.factor.state_residuals[1:], slack) / constants.alpha
            bound = float(Span.of(states).beta_lower_bound(response.seen(metric)[1:], errors))
        if nu is not None:
            other = system.respond(self.parameters.vector(nu))
            pair = pair_beta(response.states, other.states, response.sensors(metric).on_basis)
        alpha, gamma_b = float(constants.alpha), float(constants.gamma_b)
        return ReducedStability(
            seen.eta_min, seen.eta_max, seen.beta_T, bound, pair, alpha, gamma_b
        )

    def condense(
        self,
        readings: PerSensor,
        *,
        lam: float,
        tol: float = 1e-3,
        noise: PerSensor | None = None,
        training: Training = None,
    ) -> "ReducedModel":
        """A smaller model for readings that are known: the paper's second reduction.

        Its bounds still refer to the finite-element solution, and hold for any readings.

        Args:
            readings: One set, or one per row.
            lam: The λ that will be used.
            tol: The target for the relative bound on the state, over the training set.
            noise: As for :meth:`solve`.
            training: As for :func:`reduce`.
        """
        known = known_sets(self.system, readings, noise, lam)
        points = self.parameters.training(training, COARSE_TRAINING)
        small = ReducedModel(condensed(self.system, known, points, checked_tol(tol)))
        if shortfall := small.report.shortfall:
            warnings.warn(f"tol was not reached: {shortfall}.", AccuracyWarning, stacklevel=2)
        return small

    def save(self, path: FilePath, *, fields: bool | None = None) -> None:
        """Write the model to one file, atomically. Collective for a model on a mesh.

        Args:
            path: The file, usually ``*.npz``.
            fields: Whether to include the mesh and the basis of the state, which
                :meth:`reconstruct` and :meth:`write_vtu` need. By default they are, up to 256 MB.
        """
        contents = self.system.contents
        if fields is None:
            fields = contents.states is not None and contents.states.is_saved_by_default()
        states = contents.state_field().gathered() if fields else None
        corrections = contents.corrections.gathered()
        modes = Modes(contents.modes.gathered()) if fields and contents.modes else None
        transient = contents.transient and contents.transient.gathered(fields)

        def write() -> None:
            assert corrections is not None
            whole = contents._replace(corrections=corrections, states=states, modes=modes)
            archive.write(path, whole._replace(transient=transient))

        (contents.states or contents.corrections).once(write)

    def write_vtu(
        self, path: FilePath, solution: ReducedSolution | ReducedSeries | Posterior
    ) -> None:
        """Write the fields for ParaView. Collective for a model on a mesh.

        The file has the state, the adjoint and, with ``noise``, the state's standard deviation;
        for a mixed element also each of their parts, as ``state_<part>``. The correction goes
        beside it, to ``<name>_correction.vtu``. A series becomes ``<name>.pvd``, which lists a
        file for each time in the folder ``<name>_times``. Of a posterior, both files have the mean
        and the standard deviation.
        """
        if isinstance(solution, Posterior):
            write_posterior(path, self.system, solution)
            return
        if isinstance(solution, ReducedSeries):
            write_series(path, solution)
            return
        vectors, field = nodal_vectors(self.system, solution), self.system.contents.state_field()
        values = dict(zip(vectors, field.at_points(np.array([*vectors.values()])), strict=True))
        if solution.has_noise:

            def table(response: Response) -> Array:
                return field.at_points(rows := response.nodal_states()).reshape(len(rows), -1)

            values["state_std"] = solution.std.of(table).reshape(values["state"].shape)
        write_field(path, field, values)
        write_correction(path, self.system.contents, solution.u)

    @cached_property
    def _dynamics(self) -> ReducedDynamics:
        return ReducedDynamics(self.system.contents)

    def _started(self, timeline: Timeline) -> tuple[ReducedDynamics, Start]:
        timeline = checked_timeline(timeline)
        return self._dynamics.started(timeline.initial, timeline.uncertain)

    def _series(self, system: Dynamics, course: Course) -> ReducedSeries:
        return ReducedSeries(system, course)

    def _evidence_bound(self, system: Dynamics) -> Bound:
        assert isinstance(system, ReducedDynamics)
        return partial(evidence_bound, system)

    def _solution(self, setting: Setting) -> ReducedSolution:
        return ReducedSolution(self.system, setting)

    def __repr__(self) -> str:
        projection = self.system.projection
        part = "" if projection.is_complete else " (a part of U)"
        space = "" if projection.has_adjoints else " (no adjoints)"
        lines = {
            "parameters": str(self.parameters),
            "sensors": repr(self.sensors)[1:-1],
            "outputs": ", ".join(self.output_names),
            "size": f"dim Y_R = {self.size}{space}, dim U_R = {self.correction_size}{part}",
            "coercivity" if projection.is_coercive else "inf-sup": projection.coercivity.method,
        }
        lines |= self.report.summary() | (self.placement.summary() if self.placement else {})
        if transient := self.system.contents.transient:
            lines |= transient.summary()
        return describe("ReducedModel", lines)


def _in_basis(contents: Contents, correction: object) -> Array:
    """The coordinates in U_R of some coefficients of the expressions."""
    field, basis = contents.corrections, contents.corrections.basis
    if correction is None:
        return np.zeros(len(basis))
    if not field.is_plain or field.drawing:
        raise ValueError("For a correction in a function space, use the truth's forward.")
    values = np.array(correction, dtype=float, ndmin=1)
    if values.shape != basis.shape[1:] or not np.isfinite(values).all():
        raise ValueError(f"A correction must be {basis.shape[1]} numbers, one per expression.")
    weights = np.linalg.lstsq(basis.T, values, rcond=0)[0]
    if np.linalg.norm(weights @ basis - values) > _OUTSIDE * np.linalg.norm(values):
        raise ValueError("This correction is not in U_R. Use the truth's forward.")
    return weights
