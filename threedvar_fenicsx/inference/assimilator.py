"""The part of the interface that the truth problem and the reduced model share."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import AccuracyWarning, require_choice
from ..core.parameters import ParameterBox, Values
from ..core.sensor_layout import PerSensor, SensorLayout, checked_readings, per_sensor
from .estimation import Cost, Objective, Optimiser, Search
from .metric import Data, Metric, noise_covariance
from .regularisation import Lam, checked_lam, choose_lam, choose_lam_jointly
from .response import Response
from .results import Solution

_GIVEN, _CHOSEN = Search(), Search(chose_lam=True)


class Problem[S: Solution](ABC):
    """A model with sensors, ready to assimilate readings.

    Attributes:
        parameters: The parameters' names and ranges.
        sensors: The sensors, in the order of the readings.
        output_names: The names of the linear outputs.
    """

    def __init__(
        self, parameters: ParameterBox, sensors: SensorLayout, gram: Array, output_names: list[str]
    ) -> None:
        self.parameters, self.sensors, self.output_names = parameters, sensors, output_names
        self._gram = gram
        self._plain_metric = Metric(gram, np.ones(len(gram), dtype=bool), None)
        self._last_metric: tuple[object, Metric] = (None, self._plain_metric)

    @abstractmethod
    def _respond(self, mu: Array) -> Response:
        """The response to corrections that include every possible solution at ``mu``."""

    @abstractmethod
    def _respond_to_all(self, mu: Array) -> Response:
        """The response to all of U, for when :meth:`_respond` gives less."""

    @abstractmethod
    def _solution(self, data: Data, mu: Array, lam: float, search: Search) -> S: ...

    @abstractmethod
    def _as_correction(self, values: Array) -> Any:
        """A combination of :meth:`Response.corrections` as users see it."""

    @abstractmethod
    def _as_state(self, values: Array) -> Any:
        """A combination of :meth:`Response.nodal_states` as users see it."""

    def _data(self, readings: Array, noise: PerSensor | None) -> Data:
        """One set of readings, or several in which the same sensors have failed."""
        if noise is None and math.isfinite(np.vdot(readings, readings)):
            return Data(readings, self._plain_metric)
        names = self.sensors.names
        if len(infinite := np.argwhere(np.isinf(readings))):
            raise ValueError(
                f"The reading of sensor {names[infinite[0, -1]]} is infinite. "
                "Mark a failed sensor with NaN."
            )
        working = ~np.isnan(readings if readings.ndim == 1 else readings[0])
        if not working.any():
            raise ValueError("Every reading of a set is NaN: at least one sensor must work.")
        levels = None if noise is None else per_sensor(noise, names, "noise levels")
        key = (working.tobytes(), None if levels is None else (levels.shape, levels.tobytes()))
        if key != self._last_metric[0]:
            covariance = None if levels is None else noise_covariance(levels, names, working)
            self._last_metric = key, Metric(self._gram, working, covariance)
        return Data(np.where(working, readings, 0.0), self._last_metric[1])

    def _one_set(self, readings: PerSensor, noise: PerSensor | None) -> Data:
        values = checked_readings(readings, self.sensors.names)
        if values.ndim != 1:
            raise ValueError(
                f"Expected one set of {len(self.sensors)} readings, not {len(values)} sets. "
                "Loop over the rows; only a reduced model's solve takes many at once."
            )
        return self._data(values, noise)

    def _known_readings(
        self, readings: PerSensor, lam: Any, noise: PerSensor | None
    ) -> tuple[list[Data], float]:
        if (weight := checked_lam(lam)) is None or weight == math.inf:
            raise ValueError("A model for given readings needs a finite number as lam.")
        rows = np.atleast_2d(checked_readings(readings, self.sensors.names))
        return [self._data(row, noise) for row in rows], weight

    def _solve(self, data: Data, mu: Array, lam: float | None) -> S:
        if lam:
            return self._solution(data, mu, lam, _GIVEN)
        return self._solution(data, mu, choose_lam(self._respond(mu), data), _CHOSEN)

    def estimate(
        self,
        readings: PerSensor,
        *,
        lam: Lam,
        cost: Cost = "misfit",
        noise: PerSensor | None = None,
        fixed: Values | None = None,
        start: Values | None = None,
        starts: int = 1,
        optimiser: Optimiser = "gauss-newton",
    ) -> S:
        """Estimate the parameters along with the correction and the state.

        Args:
            readings: One value per sensor; NaN for one that failed.
            lam: As for ``solve``. With ``"auto"``, each λ that is tried gets its own estimate.
            cost: ``"objective"`` is the paper's J1, the 3D-VAR cost itself; ``"readings"`` is J2,
                the Euclidean distance of the readings; ``"misfit"`` is J3. With ``noise``, J2 is
                weighted by it and so equals J3.
            noise: As for ``solve``.
            fixed: Parameters that are known, and so are not estimated.
            start: Where the search begins; by default the centre of each range.
            starts: The number of searches. All but the first begin at Sobol points.
            optimiser: Bounded Gauss–Newton with exact sensitivities, or the paper's simplex search.

        Returns:
            The solution at the estimate. Look at its ``converged``, ``on_edge`` and
            ``undetermined``.
        """
        require_choice("cost", cost, "objective", "readings", "misfit")
        require_choice("optimiser", optimiser, "gauss-newton", "nelder-mead")
        if not isinstance(starts, int | np.integer) or starts < 1:
            raise ValueError(f"starts must be a whole number from 1 up, not {starts!r}.")
        box, data, given = self.parameters, self._one_set(readings, noise), checked_lam(lam)
        if not all(isinstance(values, Mapping | None) for values in (start, fixed)):
            raise ValueError(f"fixed and start map names to values, as in {box.named(box.centre)}.")
        mu = box.vector({**box.named(box.centre), **(start or {}), **(fixed or {})})
        free = np.flatnonzero([name not in (fixed or {}) for name in box.names])
        if not len(free):
            return self._solve(data, mu, given)

        others = box.sobol(starts - 1) if starts > 1 else np.empty((0, len(box)))
        units = box.to_unit(np.vstack([mu, others]))[:, free]
        estimates: dict[float, tuple[Array, Search]] = {}

        def estimate_for(lam: float) -> tuple[Array, Search]:
            if lam not in estimates:
                objective = Objective(self._respond, box, mu, free, data, lam, cost)
                estimates[lam] = objective.minimise(units, optimiser)
            return estimates[lam]

        if given:
            value, settled = given, True
        else:
            value, settled = choose_lam_jointly(
                lambda lam: self._respond(estimate_for(lam)[0]), self._respond(mu), data
            )
        best, search = estimate_for(value)
        evaluations = sum(each.evaluations for _, each in estimates.values())
        search = replace(
            search,
            evaluations=evaluations,
            converged=search.converged and settled,
            chose_lam=not given,
        )
        if not search.converged:
            warnings.warn(
                f"The estimate did not converge in {evaluations} evaluations. Try other starts, "
                "fix some parameters, or give lam.",
                AccuracyWarning,
                stacklevel=2,
            )
        return self._solution(data, best, value, search)
