"""What noise in the readings does to a solution, and whether the stated noise explains its misfit.

With ``noise``, the cost ½‖u‖² + ½λ‖d‖² is the negative log posterior for Gaussian noise and the
prior u ~ N(0, λI), times λ. The standard deviations are exact for given parameters, and linearised
about the estimate in those that were estimated.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.text import describe, numbers
from .estimation import Cost, sensitivities
from .fit import Fit
from .response import Response

if TYPE_CHECKING:
    from .results import Solution

_STEP = 1e-5  # in unit coordinates
_SIGNIFICANCE = 1e-3


class MisfitTest(NamedTuple):
    """A χ² test of the misfit against the stated noise.

    Attributes:
        chi_squared: The squared misfit, weighted by the noise.
        expected: Its mean if model, noise and λ are right: the degrees of freedom left by the fit.
        p_value: The chance of a misfit at least this large if they are, from a χ² distribution.
            Where the correction can fit nearly any readings, it errs towards 1.
        too_large: Whether that chance is below 0.1%, and the misfit exceeds that of pure noise.
        suspect: If so, the sensor whose removal lowers the cost most.
    """

    chi_squared: float
    expected: float
    p_value: float
    too_large: bool
    suspect: str | None

    def __str__(self) -> str:
        figures = f"χ² = {self.chi_squared:.3g}, expected {self.expected:.3g}"
        if not self.too_large:
            return f"agrees with the noise ({figures})"
        return f"TOO LARGE for the noise ({figures}); most likely cause: sensor {self.suspect}"


def _slopes(solution: "Solution", fit: Fit, cost: Cost) -> Array:
    """The cost's sensitivities to the unit coordinates of the estimated parameters."""
    free, data = list(solution._search.free), solution._data
    if not free:
        return np.zeros((0, len(data.metric.colour)))
    stretch = solution._problem.parameters.stretch(solution._mu)
    return (sensitivities(fit, data.readings, cost) * stretch[:, None])[free]


def chance_of(chi_squared: Any, expected: float) -> Any:
    """The p-value. With fewer than one degree of freedom it would reject an exact fit."""
    return special.chdtrc(max(expected, 1.0), chi_squared)


def misfit_test(solution: "Solution") -> MisfitTest:
    """Test the solution's misfit, and find the largest standardised residual."""
    fit, (readings, metric) = solution._fit, solution._data
    misfit = fit.misfit(fit.innovation(readings))
    cost = solution._search.cost
    root, slopes = fit.damping_matrix(0.5), _slopes(solution, fit, cost)
    kept = np.eye(len(root)) - np.linalg.pinv(slopes, rtol=1e-8) @ slopes
    spread = root @ kept if cost == "objective" else kept @ root  # d = spread @ N(0, I)
    chi_squared, expected = float(misfit @ misfit), float(np.sum(spread**2))
    p_value = float(chance_of(chi_squared, expected))
    # The discrepancy principle aims at one unit per sensor, which must never count as too large.
    if p_value >= _SIGNIFICANCE or chi_squared <= 1.05 * len(misfit):
        return MisfitTest(chi_squared, expected, p_value, False, None)
    variances = np.sum((metric.whiten @ spread) ** 2, axis=1)
    testable = variances > 1e-12 * np.sum(metric.whiten**2, axis=1)
    scores = (metric.whiten @ misfit) ** 2 / np.where(testable, variances, np.inf)
    suspect = solution._problem.sensors.names[int(scores.argmax())]
    return MisfitTest(chi_squared, expected, p_value, True, suspect)


class Deviations:
    """Standard deviations of a solution's parts, each computed on first use."""

    def __init__(self, solution: "Solution", posterior: bool) -> None:
        self._solution, self._posterior = solution, posterior
        self._problem, self._free = solution._problem, list(solution._search.free)

    @cached_property
    def mu(self) -> dict[str, float]:
        """Of the estimated parameters; infinite for one that the data cannot determine."""
        box, solution = self._problem.parameters, self._solution
        spread = np.linalg.norm(self._shifts, axis=0) * box.stretch(solution._mu)[self._free]
        return {
            box.names[index]: math.inf if box.names[index] in solution.undetermined else float(s)
            for index, s in zip(self._free, spread, strict=True)
        }

    @cached_property
    def correction(self) -> Any:
        """Of the correction, in the same form as the solution's own."""
        return self._problem._as_correction(self._of(lambda response: response.corrections()))

    @cached_property
    def outputs(self) -> dict[str, float]:
        """Of the named outputs."""
        if not (names := self._problem.output_names):
            return {}
        return dict(zip(names, self._of(lambda r: r.outputs()).tolist(), strict=True))

    @cached_property
    def state(self) -> Any:
        """Of the state at each node: a Function, or nodal values for a loaded model."""
        return self._problem._as_state(self._of(lambda response: response.nodal_states()))

    def _summary(self) -> dict[str, str]:
        lines = {"parameters": numbers(self.mu, 3)}
        with suppress(ValueError):  # the posterior may be refused
            if isinstance(self._solution.correction, np.ndarray):
                lines["correction"] = numbers(self.correction, 3)
            lines["outputs"] = numbers(self.outputs, 3)
        return lines

    def __repr__(self) -> str:
        title = f"Standard deviations {'of the posterior' if self._posterior else 'from the noise'}"
        if self._solution._is_local:
            return describe(title, self._summary())
        return f"<{title}: ask all ranks for .mu, .correction, .outputs or .state>"

    @cached_property
    def _shifts(self) -> Array:
        """The change of the estimated unit coordinates per independent unit normal variable."""
        solution = self._solution
        cost = "objective" if self._posterior else solution._search.cost
        slopes = _slopes(solution, solution._fit, cost)
        if self._posterior:
            # The range is the prior, so a parameter that no sensor sees keeps its variance 1/12.
            return np.linalg.pinv(np.hstack([slopes, 12**0.5 * np.eye(len(slopes))]))
        inverse = np.linalg.pinv(slopes, rtol=1e-8)
        return -solution._fit.damping_matrix(0.5 if cost == "objective" else 1.0) @ inverse

    @cached_property
    def _nearby(self) -> list[tuple[float, Fit]]:
        """For each estimated parameter, a step into the box and the fit there."""
        box, solution = self._problem.parameters, self._solution
        unit, nearby = box.to_unit(solution._mu), []
        for index in self._free:
            step = _STEP if unit[index] < 0.5 else -_STEP
            mu = box.from_unit(unit + step * (np.arange(len(box)) == index))
            response = self._problem._respond(mu)
            nearby.append((step, Fit(response, solution._data.metric, solution.lam)))
        return nearby

    @cached_property
    def _conditional(self) -> tuple[Response, Array]:
        """A response, and a factor of the posterior covariance of u for known parameters."""
        solution = self._solution
        response = solution._fit.response
        if not response.complete:
            response = self._problem._respond_to_all(solution._mu)
        fit = Fit(response, solution._data.metric, solution.lam)
        unseen = np.eye(len(fit.modes)) - fit.modes @ fit.modes.T
        if solution.lam == math.inf and response.observability(fit.metric).eta_min == 0:
            raise ValueError("The posterior is unbounded for lam=inf, as η_min = 0. Lower lam.")
        factor = (fit.modes / np.sqrt(1 / solution.lam + fit.sigma**2)).T
        if len(fit.sigma) < len(unseen):
            factor = np.vstack([factor, math.sqrt(solution.lam) * unseen])
        return response, factor

    def _of(self, table: Callable[[Response], Array]) -> Array:
        readings, fit = self._solution._data.readings, self._solution._fit

        def value(at: Fit, rows: Array) -> Array:
            return rows[0] + at.innovation(readings) @ at.to_correction @ rows[1:]

        rows = table(fit.response)
        slopes = [(value(f, table(f.response)) - value(fit, rows)) / h for h, f in self._nearby]
        changes = self._shifts @ np.reshape(slopes, (len(slopes), rows.shape[1]))
        if self._posterior:
            response, factor = self._conditional
            return np.linalg.norm(np.vstack([changes, factor @ table(response)[1:]]), axis=0)
        return np.linalg.norm(changes + fit.to_correction @ rows[1:], axis=0)
