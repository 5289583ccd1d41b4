"""The reduced model."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import AccuracyWarning
from ..core.files import FilePath
from ..core.parameters import Training, Values
from ..core.sensor_layout import PerSensor, SensorLayout, checked_readings
from ..core.text import describe, numbers
from ..inference.assimilator import Problem
from ..inference.estimation import Search
from ..inference.fit import Fit
from ..inference.metric import Data
from ..inference.regularisation import Lam, checked_lam
from ..inference.spans import Span, pair_beta
from . import archive
from .batch import Group, SolutionBatch, groups_of
from .condense import condensed
from .fields import Field
from .projection import Projection
from .reduced_system import ReducedResponse
from .report import PlacementReport, Report
from .solution import ReducedSolution
from .vtu import write_vtu


class ReducedStability(NamedTuple):
    """The reduced counterparts of the stability constants, on U_R.

    Attributes:
        beta_T_lb: A rigorous lower bound on the finite-element β_T for the same corrections.
        beta_T_pair: β_T(μ, ν), if ``nu`` was given.
        alpha_lb: The lower bound on the coercivity constant of a that the error bounds use.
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


class ReducedModel(Problem[ReducedSolution]):
    """A certified reduced model, as :func:`reduce` and :func:`load` give it.

    Solving and estimating use no mesh and no communication, so any rank may do them alone.

    Attributes:
        report: The tolerance that was reached.
        placement: How the sensors were placed, or None if they were given.
    """

    def __init__(
        self,
        projection: Projection,
        sensors: SensorLayout,
        corrections: Field,
        states: Field | None,
        report: Report,
        placement: PlacementReport | None,
    ) -> None:
        super().__init__(projection.box, sensors, projection.gram, projection.output_map.names)
        self._projection, self._corrections, self._states = projection, corrections, states
        self.report, self.placement = report, placement
        self._factorisation: tuple[Any, Any, Any] = (None, None, None)
        self._last_response: tuple[bytes, ReducedResponse] | None = None
        self._last_fit: Fit | None = None

    @property
    def size(self) -> int:
        """dim Y_R."""
        return int(self._projection.a.shape[1])

    @property
    def correction_size(self) -> int:
        """dim U_R."""
        return int(self._projection.b.shape[1])

    def solve(
        self,
        readings: PerSensor,
        *,
        mu: Values | None = None,
        lam: Lam,
        noise: PerSensor | None = None,
    ) -> Any:
        """Assimilate readings at known parameters.

        Args:
            readings: One value per sensor, in order or by name, with NaN for one that failed; or
                a 2-D array with a set of readings per row.
            mu: The value of each parameter, by name.
            lam: λ, the trust in the readings against the model. ``inf`` gives the PBDW limit.
                ``"auto"`` chooses it by the discrepancy principle if ``noise`` is given, and by
                cross-validation otherwise.
            noise: A standard deviation, one per sensor, or a covariance matrix. The misfit is then
                weighted by it, as in classical 3D-VAR.

        Returns:
            A :class:`ReducedSolution`, or for a 2-D array a :class:`SolutionBatch`.
        """
        values = checked_readings(readings, self.sensors.names)
        point, given = self.parameters.vector(mu), checked_lam(lam)
        if values.ndim == 1:
            return self._solve(self._data(values, noise), point, given)

        def solve_rows(rows: Group) -> ReducedSolution:
            return self._solve(self._data(values[rows], noise), point, given)

        groups = groups_of(values)
        solve_rows(0)  # bad input is refused now, not on first use
        groups = groups if given else list(range(len(values)))
        return SolutionBatch(self.parameters.named(point), groups, len(values), solve_rows)

    def forward(self, mu: Values | None = None, correction: ArrayLike | None = None) -> Array:
        """What the sensors would read, for given parameters and coefficients of the correction."""
        readings, basis = (
            self._respond(self.parameters.vector(mu)).readings,
            self._corrections.basis,
        )
        if correction is None:
            return readings[0].copy()
        if not self._corrections.is_plain or self._corrections.drawing:
            raise ValueError("For a correction in a function space, use the truth's forward.")
        values = np.array(correction, dtype=float, ndmin=1)
        if values.shape != basis.shape[1:] or not np.isfinite(values).all():
            raise ValueError(f"A correction must be {basis.shape[1]} numbers, one per expression.")
        weights = np.linalg.lstsq(basis.T, values, rcond=0)[0]
        if np.linalg.norm(weights @ basis - values) > 1e-6 * np.linalg.norm(values):
            raise ValueError("This correction is not in U_R. Use the truth's forward.")
        return readings[0] + weights @ readings[1:]

    def reconstruct(self, solution: ReducedSolution) -> ReducedSolution:
        """Give the solution its ``.state`` and ``.adjoint``, and return it.

        They are Functions, or finite-element vectors for a model loaded without its space.
        """
        for name, vector in self._vectors(solution).items():
            setattr(solution, name, self._state_field().wrap(vector, name))
        return solution

    def stability(self, mu: Values | None = None, nu: Values | None = None) -> ReducedStability:
        """η and β_T of the reduced model at ``mu``, and with ``nu`` also β_T(μ, ν)."""
        response, whiten = self._respond(self.parameters.vector(mu)), self._plain_metric.whiten
        constants, residuals = response.observability(self._plain_metric), response.residuals
        bound, pair, states = 0.0, None, response.states[1:]
        if residuals.alpha > 0:
            slack = residuals.slack_a * constants.eta_max + residuals.slack_b
            errors = 2**0.5 * np.hstack([residuals.states[1:], slack * np.eye(len(states))])
            seen = response.readings[1:] @ whiten
            bound = float(Span.of(states).beta_lower_bound(seen, errors / residuals.alpha))
        if nu is not None:
            other = self._respond(self.parameters.vector(nu))
            pair = pair_beta(response.states, other.states, self._projection.sensors.T @ whiten)
        return ReducedStability(*constants[:3], bound, pair, residuals.alpha, residuals.gamma_b)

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
        sets, weight = self._known_readings(readings, lam, noise)
        points = self.parameters.training(training, 441)
        small = condensed(self, sets, weight, points, checked_tol(tol))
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
        if fields is None:
            fields = self._states is not None and self._states.is_saved_by_default()
        states = self._state_field().gathered() if fields else None
        corrections = self._corrections.gathered()

        def write() -> None:
            assert corrections is not None
            parts = self._projection, self.sensors, corrections, states, self.report, self.placement
            archive.write(path, archive.Contents(*parts))

        (self._states or self._corrections).once(write)

    def write_vtu(self, path: FilePath, solution: ReducedSolution) -> None:
        """Write the fields for ParaView. Collective for a model on a mesh.

        The file has the state, the adjoint and, with ``noise``, the state's standard deviation. A
        correction in a function space goes beside it, to ``<name>_correction.vtu``.
        """
        vectors = self._vectors(solution)
        if solution._data.metric.has_noise:
            vectors["state_std"] = solution.std._of(lambda response: response.nodal_states())
        _draw(Path(path), self._state_field(), vectors)
        if not self._corrections.is_plain or self._corrections.drawing:
            beside = Path(path).with_name(f"{Path(path).stem}_correction.vtu")
            _draw(beside, self._corrections, {"correction": solution._u @ self._corrections.basis})

    def _vectors(self, solution: ReducedSolution) -> dict[str, Array]:
        if not isinstance(solution, ReducedSolution) or solution._problem is not self:
            raise ValueError(
                "Expected one solution from this very model's solve or estimate, not a truth's or "
                "another model's. From a batch, take batch[i]."
            )
        field = self._state_field()
        state = solution._weights @ solution._response.states
        adjoint = solution._adjoint_scale * solution._misfit @ solution._adjoints
        return {"state": state @ field.basis + field.offset, "adjoint": adjoint @ field.basis}

    def _state_field(self) -> Field:
        if self._states is None:
            raise ValueError(
                "This model was saved without its mesh and basis. Save with fields=True."
            )
        return self._states

    def _on_subspace(self, basis: Array, report: Report, with_fields: bool) -> "ReducedModel":
        projection, states = self._projection.restricted(basis), None
        if with_fields:
            projection = projection.compressed()
            states = self._states and self._states.own(basis @ self._states.basis)
        return ReducedModel(
            projection, self.sensors, self._corrections, states, report, self.placement
        )

    def _respond(self, mu: Array) -> ReducedResponse:
        key, last = mu.tobytes(), self._last_response
        if last is None or last[0] != key:
            last = self._last_response = key, ReducedResponse(self, mu)
        return last[1]

    def _respond_to_all(self, mu: Array) -> ReducedResponse:
        raise ValueError(
            "The posterior spreads over all of U, but this model holds only a part. Use std, or "
            "the truth problem's posterior_std."
        )

    def _solution(self, data: Data, mu: Array, lam: float, search: Search) -> ReducedSolution:
        response, fit = self._respond(mu), self._last_fit
        if not (fit and fit.response is response and fit.metric is data.metric and fit.lam == lam):
            fit = self._last_fit = Fit(response, data.metric, lam)
        return ReducedSolution(self, data, response, fit, search)

    def _as_correction(self, values: Array) -> Any:
        return self._corrections.wrap(values, "correction")

    def _as_state(self, values: Array) -> Any:
        return self._state_field().wrap(values, "state")

    def __repr__(self) -> str:
        part = "" if self._projection.is_complete else " (a part of U)"
        lines = {
            "parameters": str(self.parameters),
            "sensors": repr(self.sensors)[1:-1],
            "outputs": ", ".join(self.output_names),
            "size": f"dim Y_R = {self.size}, dim U_R = {self.correction_size}{part}",
            "coercivity": self._projection.coercivity.method,
        }
        lines |= self.report._summary() | (self.placement._summary() if self.placement else {})
        return describe("ReducedModel", lines)


def checked_tol(tol: Any) -> float:
    """A relative tolerance as a float."""
    if not isinstance(tol, int | float | np.number) or not 0 < tol < math.inf:
        raise ValueError(f"tol must be a positive number, such as 1e-5, not {tol!r}.")
    return float(tol)


def _draw(path: Path, field: Field, vectors: dict[str, Array]) -> None:
    whole = field.own(np.array(list(vectors.values()))).gathered()

    def write() -> None:
        assert whole is not None and whole.drawing is not None
        write_vtu(path, whole.drawing, dict(zip(vectors, whole.basis, strict=True)))

    field.once(write)
