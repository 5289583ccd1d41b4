"""What noise in the readings does to a solution.

With ``noise``, the cost ½‖u‖² + ½λ‖d‖² is the negative log posterior for Gaussian noise and the
prior u ~ N(0, λI), times λ. The standard deviations are exact for given parameters, and linearised
about the estimate in those that were estimated.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg

from ..core.arrays import Array, Function
from ..core.text import describe, numbers
from .costs import POWERS, residual, sensitivities
from .fit import Fit
from .response import Response
from .search.minima import WIDE_STEP
from .system import Cost, Setting, System

_STEP = 1e-5  # of a finite difference, in unit coordinates
FLAT = 1e-8  # a direction of the parameters with less relative effect is not estimated
_UNIFORM_VARIANCE = 1 / 12  # of a unit coordinate, with its range as the prior


def estimated_slopes(system: System, setting: Setting, fit: Fit[Response], cost: Cost) -> Array:
    """The cost's sensitivities to the unit coordinates of the estimated parameters."""
    data, mu, _, search = setting
    if not search.free:
        return np.zeros((0, len(fit.uncorrected)))
    slopes = sensitivities(fit, data, cost) * system.box.stretch(mu)[:, None]
    for index in search.rough:
        step, beside = _beside(system, setting, index)
        slopes[index] = (residual(beside, data, cost) - residual(fit, data, cost)) / step
    return slopes[list(search.free)]


def posterior_shifts(slopes: Array) -> Array:
    """Rows whose Gram matrix is the unit coordinates' covariance, from the objective's slopes.

    A parameter that no sensor sees keeps the variance of its range.
    """
    return np.linalg.pinv(np.hstack([slopes, np.eye(len(slopes)) / _UNIFORM_VARIANCE**0.5]))


def _beside(system: System, setting: Setting, index: int) -> tuple[float, Fit[Response]]:
    """A step of one unit coordinate into the box, and the fit there."""
    box, size = system.box, WIDE_STEP if index in setting.search.rough else _STEP
    unit = box.to_unit(setting.mu)
    step = size if unit[index] < 0.5 else -size
    mu = box.from_unit(unit + step * (np.arange(len(box)) == index))
    return step, Fit(system.respond(mu), setting.data.metric, setting.lam)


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
        slopes = estimated_slopes(self._system, self._setting, self._fit, cost)
        if self._posterior:
            return posterior_shifts(slopes)
        return -self._fit.damp(np.linalg.pinv(slopes, rtol=FLAT).T, POWERS[cost]).T

    @cached_property
    def _nearby(self) -> list[tuple[float, Fit[Response]]]:
        """For each estimated parameter, a step into the box and the fit there."""
        return [_beside(self._system, self._setting, index) for index in self._free]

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
