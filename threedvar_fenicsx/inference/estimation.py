"""Parameter estimation with the paper's J1, J2 and J3, each as a sum of squares."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from ..core.arrays import Array, Indices, row_norms
from ..core.parameters import ParameterBox
from ..core.recent import Recent
from .fit import Fit
from .regularisation import choose_lam_jointly, setting_at
from .response import Response
from .system import Cost, Search, Setting, System
from .weighting import Data

type Optimiser = Literal["gauss-newton", "nelder-mead"]

_EDGE = 1e-6  # in unit coordinates
_PAPER_TOLERANCE = 1e-12
#: The power of the damping in each cost: ‖D^½ r‖² is ‖u‖²/λ + ‖d‖².
POWERS = {"objective": 0.5, "readings": 1.0, "misfit": 1.0}


def estimate(
    system: System,
    data: Data,
    start: Array,
    free: Indices,
    lam: float | None,
    cost: Cost,
    starts: int,
    optimiser: Optimiser,
) -> Setting:
    """The parameters with the least cost, and λ if there is none; ``free`` are the ones sought."""
    if not len(free):
        return setting_at(system, data, start, lam)
    box = system.box
    others = box.sobol(starts - 1) if starts > 1 else np.empty((0, len(box)))
    units = box.to_unit(np.vstack([start, others]))[:, free]
    estimates: dict[float, tuple[Array, Search]] = {}

    def estimate_for(lam: float) -> tuple[Array, Search]:
        if lam not in estimates:
            objective = Objective(system.respond, box, start, free, data, lam, cost)
            estimates[lam] = objective.minimise(units, optimiser)
        return estimates[lam]

    if lam:
        chosen, settled = lam, True
    else:
        chosen, settled = choose_lam_jointly(
            lambda lam: system.respond(estimate_for(lam)[0]), system.respond(start), data
        )
    best, search = estimate_for(chosen)
    evaluations = sum(each.evaluations for _, each in estimates.values())
    search = replace(
        search, evaluations=evaluations, converged=search.converged and settled, chose_lam=not lam
    )
    return Setting(data, best, chosen, search)


def residual(fit: Fit[Response], data: Data, cost: Cost) -> Array:
    """The vector whose half squared norm is J1 / λ, J2 or J3."""
    return _in_cost_units(fit.damp(fit.innovation(data), POWERS[cost]), fit, cost)


def sensitivities(fit: Fit[Response], data: Data, cost: Cost) -> Array:
    """The exact derivatives of :func:`residual`, with a row per parameter."""
    return _in_cost_units(fit.damped_derivatives(fit.innovation(data), POWERS[cost]), fit, cost)


def _in_cost_units(rows: Array, fit: Fit[Response], cost: Cost) -> Array:
    return (
        fit.metric.whole.colour(rows) if cost == "readings" and not fit.metric.has_noise else rows
    )


class Objective:
    """One cost, as a function of the free parameters' unit coordinates."""

    def __init__(
        self,
        respond: Callable[[Array], Response],
        box: ParameterBox,
        mu: Array,
        free: Indices,
        data: Data,
        lam: float,
        cost: Cost,
    ) -> None:
        self.respond, self.box, self.free = respond, box, free
        self.data, self.lam, self.cost = data, lam, cost
        self.evaluations = 0
        self._mu, self._unit = mu, box.to_unit(mu)
        self._recent = Recent[Fit[Response]]()

    def mu(self, x: Array) -> Array:
        """The whole parameter vector."""
        mu = self._mu.copy()
        self._unit[self.free] = x
        mu[self.free] = self.box.from_unit(self._unit)[self.free]
        return mu

    def fit(self, x: Array) -> Fit[Response]:
        """The fit at ``x``. The last is kept, so the Jacobian reuses its factorisation."""

        def evaluate() -> Fit[Response]:
            self.evaluations += 1
            return Fit(self.respond(self.mu(x)), self.data.metric, self.lam)

        return self._recent.get(x.tobytes(), evaluate)

    def residual(self, x: Array) -> Array:
        return residual(self.fit(x), self.data, self.cost)

    def jacobian(self, x: Array) -> Array:
        fit = self.fit(x)
        rows = sensitivities(fit, self.data, self.cost)
        return (rows.T * self.box.stretch(fit.response.mu))[:, self.free]

    def minimise(self, starts: Array, optimiser: Optimiser) -> tuple[Array, Search]:
        """The best of the local minima from each row of ``starts``."""
        run = self._gauss_newton if optimiser == "gauss-newton" else self._nelder_mead
        _, x, converged = min((run(start) for start in starts), key=lambda result: result[0])
        names = np.array(self.box.names)[self.free]
        undetermined = self._undetermined(x)
        return self.mu(x), Search(
            cost=self.cost,
            free=tuple(self.free.tolist()),
            evaluations=self.evaluations,
            converged=converged,
            on_edge=tuple(names[np.minimum(x, 1 - x) < _EDGE].tolist()),
            undetermined=tuple(names[undetermined].tolist()),
        )

    def _gauss_newton(self, start: Array) -> tuple[float, Array, bool]:
        from scipy.optimize import least_squares

        # The optimiser's gradient test is absolute, so it gets a residual without units.
        scale = row_norms(self.residual(start)) or 1.0
        result = least_squares(
            # Shifted, because the first trust radius is the norm of the start.
            lambda z: self.residual(z - 0.25) / scale,
            start + 0.25,
            jac=lambda z: self.jacobian(z - 0.25) / scale,
            bounds=(0.25, 1.25),
            method="dogbox",
            xtol=1e-8,
            ftol=1e-14,
            gtol=1e-15,
        )
        return math.sqrt(2 * result.cost) * scale, result.x - 0.25, bool(result.success)

    def _nelder_mead(self, start: Array) -> tuple[float, Array, bool]:
        from scipy.optimize import minimize

        def folded(x: Array) -> Array:
            """Mirrored into the box. Clipping would flatten the simplex against a limit."""
            return 1 - np.abs(1 - x % 2)

        scale = row_norms(self.residual(start)) or 1.0
        result = minimize(
            lambda x: (row_norms(self.residual(folded(x))) / scale) ** 2 / 2,
            start,
            method="Nelder-Mead",
            options={
                "xatol": _PAPER_TOLERANCE,
                "fatol": _PAPER_TOLERANCE,
                "maxfev": 1000 * len(start),
                "initial_simplex": np.vstack(
                    [start, start + np.diag(np.where(start > 0.5, -0.1, 0.1))]
                ),
            },
        )
        return math.sqrt(2 * result.fun) * scale, folded(result.x), bool(result.success)

    def _undetermined(self, x: Array) -> Indices:
        """Which parameters can cross their whole range without the fit noticing."""
        fit, metric = self.fit(x), self.data.metric
        if metric.has_noise:
            unnoticed = 1.0  # one standard deviation
        else:
            signal = (fit.uncorrected, fit.innovation(self.data))
            unnoticed = 1e-7 * max(row_norms(_in_cost_units(s, fit, self.cost)) for s in signal)
        _, strengths, directions = np.linalg.svd(np.linalg.qr(self.jacobian(x), mode="r"))
        strengths = np.pad(strengths, (0, len(x) - len(strengths)))
        # How far each parameter moves, in ranges, for a change of the residual that goes unnoticed.
        ratios = np.maximum(strengths / unnoticed if unnoticed else strengths, 1e-3)
        return np.flatnonzero(row_norms(directions.T / ratios) > 1)
