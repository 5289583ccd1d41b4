"""The paper's J1, J2 and J3, and the evidence, each as a sum of squares."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..core.arrays import EPS, Array, Indices, row_norms
from ..core.errors import ConvergenceError
from ..core.recent import Recent
from .best_scales import best_scales, spectrum
from .fit import Fit
from .response import Response
from .search.descent import Squares
from .search.minima import Screen
from .spectra import Patterns, Spectra
from .system import Cost, System
from .weighting import Data

#: The power of the damping in each cost: ‖D^½ r‖² is ‖u‖²/λ + ‖d‖².
POWERS = {"objective": 0.5, "evidence": 0.5, "readings": 1.0, "misfit": 1.0}
_ROUNDS_IN_SCREEN = 2  # of the search for λ, which there only has to rank the points


def residual(fit: Fit[Response], data: Data, cost: Cost) -> Array:
    """The vector whose half squared norm is J1 / λ, J2 or J3."""
    return in_cost_units(fit.damp(fit.innovation(data), POWERS[cost]), fit, cost)


def sensitivities(fit: Fit[Response], data: Data, cost: Cost) -> Array:
    """The exact derivatives of :func:`residual`, with a row per parameter."""
    return in_cost_units(fit.damped_derivatives(fit.innovation(data), POWERS[cost]), fit, cost)


def in_cost_units(rows: Array, fit: Fit[Response], cost: Cost) -> Array:
    is_euclidean = cost == "readings" and not fit.metric.has_noise
    return fit.metric.whole.colour(rows) if is_euclidean else rows


@dataclass(eq=False)
class Sought:
    """The parameters that are sought, in unit coordinates x, and the model's fits there.

    Attributes:
        start: All parameters, of which those that are not ``free`` stay as they are.
    """

    system: System
    data: Data
    start: Array
    free: Indices
    evaluations: int = 0
    _recent: Recent[Fit[Response]] = field(default_factory=Recent)

    def x(self, mu: Array) -> Array:
        return np.clip(self.system.box.to_unit(mu)[self.free], 0, 1)

    def mu(self, x: Array) -> Array:
        """All parameters, for one x or a row each."""
        mu = np.tile(self.start, (*x.shape[:-1], 1))
        unit = np.zeros_like(mu)
        unit[..., self.free] = x
        mu[..., self.free] = self.system.box.from_unit(unit)[..., self.free]
        return mu

    def fit(self, x: Array, lam: float) -> Fit[Response]:
        """The last factorisation is kept, so that the Jacobian reuses it."""

        def evaluate() -> Fit[Response]:
            self.evaluations += 1
            return Fit(self.system.respond(self.mu(x)), self.data.metric, lam)

        fit = self._recent.get(x.tobytes(), evaluate)
        return fit if fit.lam == lam else fit.at(lam)

    def by_coordinate(self, slopes: Array, fit: Fit[Response]) -> Array:
        """A column for each x, from a row of derivatives for each parameter."""
        return (slopes.T * self.system.box.stretch(fit.response.mu))[:, self.free]

    def survey(self, points: Array) -> "Survey":
        """The spectra at those of the points where the model can be solved."""
        solved: list[Array] = []

        def parts() -> Iterator[tuple[slice, Patterns]]:
            for rows in np.array_split(points, -(-len(points) // self.system.stack_size)):
                self.evaluations += len(rows)
                try:
                    response = self.system.respond(self.mu(rows if len(rows) > 1 else rows[0]))
                except (ValueError, ConvergenceError) as error:
                    failure = error  # a search that never goes there has no need to fail
                    continue
                solved.extend(rows)
                patterns = Patterns.of(response.seen(self.data.metric), self.data.whitened)
                yield slice(len(solved) - len(rows), len(solved)), patterns
            if not solved:
                raise failure

        spectra = Spectra.of(parts(), self.data.metric.count)
        return Survey(np.array(solved), spectra)


@dataclass(frozen=True)
class Survey:
    """What every cost, for every λ, needs to know of points all over the box."""

    points: Array
    spectra: Spectra


@dataclass(frozen=True)
class PaperCost(Squares):
    """J1, J2 or J3 for one λ."""

    sought: Sought
    name: Cost
    lam: float

    def residual(self, x: Array) -> Array:
        return residual(self.sought.fit(x, self.lam), self.sought.data, self.name)

    def jacobian(self, x: Array) -> Array:
        fit = self.sought.fit(x, self.lam)
        return self.sought.by_coordinate(sensitivities(fit, self.sought.data, self.name), fit)

    def screen(self, survey: Survey) -> Screen:
        """J3 stands in for J2, which is small where J3 is."""
        return Screen(survey.points, survey.spectra.squares(self.lam, POWERS[self.name]))


@dataclass(frozen=True)
class EvidenceCost(Squares):
    """−2 log L, at the best λ and noise for each x where those are not given.

    Its squares are J / s², and one more for the determinants.

    Attributes:
        factor: s, on the noise that the readings were weighed with; None to find it.
    """

    sought: Sought
    lam: float | None
    factor: float | None
    is_noise_given: bool = True

    def near(self, x: Array) -> "EvidenceCost":
        if self.lam and self.factor:
            return self
        spectra = spectrum(self.sought.fit(x, 1.0), self.sought.data)
        best = best_scales(spectra, self.lam, not self.factor)
        return EvidenceCost(self.sought, best.lam[0], best.factor[0], self.is_noise_given)

    def residual(self, x: Array) -> Array:
        fit, factor, determinants = self._parts(x)
        return np.append(residual(fit, self.sought.data, "evidence") / factor, determinants)

    def jacobian(self, x: Array) -> Array:
        fit, factor, determinants = self._parts(x)
        slopes = sensitivities(fit, self.sought.data, "evidence") / factor
        last = fit.log_determinant_derivatives() / (2 * determinants)
        return self.sought.by_coordinate(np.column_stack([slopes, last]), fit)

    def screen(self, survey: Survey) -> Screen:
        best = best_scales(survey.spectra, self.lam, not self.factor, _ROUNDS_IN_SCREEN)
        return Screen(survey.points, best.deviance)

    def _parts(self, x: Array) -> tuple[Fit[Response], float, float]:
        held = self.near(x)
        assert held.lam and held.factor
        fit = self.sought.fit(x, held.lam / held.factor**2)
        logs = 1 - np.log(fit.damping).sum()  # with a constant that keeps the root smooth
        if not self.is_noise_given:
            # L log s² is no square. In units of the readings' round-off, it is at least positive.
            round_off = EPS * (row_norms(self.sought.data.whitened) or 1.0)
            logs += 2 * fit.metric.count * math.log(max(held.factor / round_off, 1))
        return fit, held.factor, math.sqrt(logs)
