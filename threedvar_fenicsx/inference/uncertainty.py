"""What noise in the readings does to a solution, and whether the stated noise explains its misfit.

With ``noise``, the cost ½‖u‖² + ½λ‖d‖² is the negative log posterior for Gaussian noise and the
prior u ~ N(0, λI), times λ. The standard deviations are exact for given parameters, and linearised
about the estimate in those that were estimated.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.arrays import Array, Function, Numbers
from ..core.text import describe, numbers
from .estimation import POWERS, sensitivities
from .fit import Fit
from .response import Response
from .system import Cost, Setting, System

_STEP = 1e-5  # of a finite difference, in unit coordinates
_SIGNIFICANCE = 1e-3
_FLAT = 1e-8  # a direction of the parameters with less relative effect is not estimated
_UNIT_MISFIT = 1.05  # per sensor: the discrepancy principle's aim, with its tolerance
_UNIFORM_VARIANCE = 1 / 12  # of a unit coordinate, with its range as the prior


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


def chance_of(chi_squared: Numbers, expected: float) -> Numbers:
    """The p-value. With fewer than one degree of freedom it would reject an exact fit."""
    return special.chdtrc(max(expected, 1.0), chi_squared)


def exceeds_noise(chi_squared: float, count: int) -> bool:
    """Whether a misfit is larger than that of pure noise in so many sensors."""
    return chi_squared > _UNIT_MISFIT * count


def misfit_test(system: System, setting: Setting, fit: Fit[Response]) -> MisfitTest:
    """Test the misfit at a setting, whose fit is given."""
    metric, misfit = fit.metric, fit.damp(fit.innovation(setting.data))
    absorbed = fit.damp(_estimated_directions(system, setting, fit), 0.5)
    freedom = fit.damping.sum() + (metric.count - len(fit.damping))
    chi_squared, expected = float(misfit @ misfit), max(float(freedom - np.sum(absorbed**2)), 0.0)
    p_value = float(chance_of(chi_squared, expected))
    if p_value >= _SIGNIFICANCE or not exceeds_noise(chi_squared, metric.count):
        return MisfitTest(chi_squared, expected, p_value, False, None)
    whole = Fit(fit.response, metric.whole, fit.lam)
    suspect = _suspect(system, setting._replace(data=setting.data.whole), whole)
    return MisfitTest(chi_squared, expected, p_value, True, system.sensors.names[suspect])


def _slopes(system: System, setting: Setting, fit: Fit[Response], cost: Cost) -> Array:
    """The cost's sensitivities to the unit coordinates of the estimated parameters."""
    if not (free := list(setting.search.free)):
        return np.zeros((0, len(fit.uncorrected)))
    return (sensitivities(fit, setting.data, cost) * system.box.stretch(setting.mu)[:, None])[free]


def _estimated_directions(system: System, setting: Setting, fit: Fit[Response]) -> Array:
    """Orthonormal rows V for the part of the cost's residual that the estimate takes away."""
    slopes = _slopes(system, setting, fit, setting.search.cost)
    return linalg.orth(slopes.T, _FLAT).T if len(slopes) else slopes


def _suspect(system: System, setting: Setting, fit: Fit[Response]) -> int:
    """The sensor with the largest standardised residual.

    With P = I − VᵀV, the misfit's covariance is D^½ P D^½ for the objective, and otherwise PDP.
    """
    pull, directions = fit.metric.whole.pull, _estimated_directions(system, setting, fit)
    if setting.search.cost == "objective":
        removed = pull(fit.damp(directions, 0.5)) ** 2
    else:
        plain, damped = pull(directions), fit.damp(directions)
        removed = plain * (2 * pull(damped) - damped @ directions.T @ plain)
    variances = fit.precisions() - removed.sum(axis=0)
    testable = variances > 1e-12 * fit.metric.gains**2  # the others are round-off
    residuals = pull(fit.damp(fit.innovation(setting.data)))
    return int(np.argmax(residuals**2 / np.where(testable, variances, np.inf)))


class Deviations:
    """Standard deviations of a solution's parts, each computed on first use."""

    def __init__(
        self, system: System, setting: Setting, fit: Fit[Response], posterior: bool
    ) -> None:
        self._system, self._setting, self._fit = system, setting, fit
        self._posterior, self._free = posterior, list(setting.search.free)

    @cached_property
    def mu(self) -> dict[str, float]:
        """Of the estimated parameters; infinite for one that the data cannot determine."""
        box, undetermined = self._system.box, self._setting.search.undetermined
        spread = np.linalg.norm(self._shifts, axis=0) * box.stretch(self._setting.mu)[self._free]
        return {
            box.names[index]: math.inf if box.names[index] in undetermined else float(s)
            for index, s in zip(self._free, spread, strict=True)
        }

    @cached_property
    def correction(self) -> Array | Function:
        """Of the correction, in the same form as the solution's own."""
        return self._system.as_correction(self.of(lambda response: response.corrections()))

    @cached_property
    def outputs(self) -> dict[str, float]:
        """Of the named outputs."""
        if not (names := self._system.output_names):
            return {}
        return dict(zip(names, self.of(lambda r: r.outputs()).tolist(), strict=True))

    @cached_property
    def state(self) -> Array | Function:
        """Of the state at each node: a Function, or nodal values for a loaded model."""
        return self._system.as_state(self.of(lambda response: response.nodal_states()))

    def summary(self) -> dict[str, str]:
        lines = {"parameters": numbers(self.mu, 3)}
        with suppress(ValueError):  # the posterior may be refused
            if isinstance(correction := self.correction, np.ndarray):
                lines["correction"] = numbers(correction, 3)
            lines["outputs"] = numbers(self.outputs, 3)
        return lines

    def __repr__(self) -> str:
        title = f"Standard deviations {'of the posterior' if self._posterior else 'from the noise'}"
        if self._system.is_local:
            return describe(title, self.summary())
        return f"<{title}: ask all ranks for .mu, .correction, .outputs or .state>"

    def of(self, table: Callable[[Response], Array]) -> Array:
        """One deviation per column of any of a response's tables."""
        data, fit = self._setting.data, self._fit

        def value(at: Fit[Response], rows: Array) -> Array:
            return rows[0] + at.correction(at.innovation(data)) @ rows[1:]

        rows = table(fit.response)
        slopes = [(value(f, table(f.response)) - value(fit, rows)) / h for h, f in self._nearby]
        effects = np.reshape(slopes, (len(slopes), rows.shape[1]))
        if self._posterior:
            response, factor = self._conditional
            weights, rows = linalg.block_diag(self._shifts, factor), table(response)
        else:
            weights = np.hstack([self._shifts, (fit.modes * fit.gain @ fit.patterns).T])
        # A row of weights per independent variable; the triangle has the same sums of squares.
        triangle = np.linalg.qr(weights, mode="r")
        return np.linalg.norm(triangle @ np.vstack([effects, rows[1:]]), axis=0)

    @cached_property
    def _shifts(self) -> Array:
        """The change of the estimated unit coordinates per independent unit normal variable."""
        cost = "objective" if self._posterior else self._setting.search.cost
        slopes = _slopes(self._system, self._setting, self._fit, cost)
        if self._posterior:
            # A parameter that no sensor sees keeps the variance of its range.
            return np.linalg.pinv(np.hstack([slopes, np.eye(len(slopes)) / _UNIFORM_VARIANCE**0.5]))
        return -self._fit.damp(np.linalg.pinv(slopes, rtol=_FLAT).T, POWERS[cost]).T

    @cached_property
    def _nearby(self) -> list[tuple[float, Fit[Response]]]:
        """For each estimated parameter, a step into the box and the fit there."""
        box, fit = self._system.box, self._fit
        unit, nearby = box.to_unit(self._setting.mu), []
        for index in self._free:
            step = _STEP if unit[index] < 0.5 else -_STEP
            mu = box.from_unit(unit + step * (np.arange(len(box)) == index))
            nearby.append((step, Fit(self._system.respond(mu), fit.metric, fit.lam)))
        return nearby

    @cached_property
    def _conditional(self) -> tuple[Response, Array]:
        """A response, and a factor of the posterior covariance of u for known parameters."""
        fit, lam = self._fit, self._fit.lam
        if not fit.response.complete:
            fit = Fit(self._system.respond_to_all(self._setting.mu), fit.metric, lam)
        if lam == math.inf and fit.response.observability(fit.metric).eta_min == 0:
            raise ValueError("The posterior is unbounded for lam=inf, as η_min = 0. Lower lam.")
        factor = (fit.modes / np.sqrt(1 / lam + fit.sigma**2)).T
        if len(fit.sigma) < len(fit.modes):
            unseen = np.eye(len(fit.modes)) - fit.modes @ fit.modes.T
            factor = np.vstack([factor, math.sqrt(lam) * unseen])
        return fit.response, factor
