"""Bounds on the distance between the reduced and the finite-element solution.

The manual's page on the method has the proofs. The adjoint and its residuals are divided by λ
here, so that the same formulas serve λ = ∞.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Array, combination_norms
from ..inference.fit import Fit
from ..inference.results import Norms
from .projection import combine

if TYPE_CHECKING:
    from .reduced_system import ReducedResponse


_KRYLOV = 4e-14


def _size(matrix: Array) -> float:
    """The Frobenius norm, a cheap upper bound on the operator norm."""
    return math.sqrt(np.vdot(matrix, matrix))


class Residuals:
    """What the bounds need at one parameter, whatever the readings.

    Attributes:
        states: The Riesz coordinates of the residual of each of the response's states.
        adjoints: The same for its adjoints.
        corrections: For each adjoint, those of the part of b(·, p) that U_R misses.
        alpha: The lower bound on the coercivity constant, which certifies only if positive.
    """

    def __init__(self, response: "ReducedResponse") -> None:
        data, theta_a, theta_b = response.projection, response.theta_a, response.theta_b
        count, loads = len(response.states), combine(theta_b, data.residual_b)
        if len(data.residual_transposed):
            self.states = -response.states @ combine(theta_a, data.residual_a)
            self.adjoints = -response.adjoints @ combine(theta_a, data.residual_transposed)
        else:
            both = np.concatenate([response.states, response.adjoints])
            images = both.dot(combine(-theta_a, data.residual_a))
            self.states, self.adjoints = images[:count], images[count:]
        self.states[0] += response.theta_f.dot(data.residual_f)
        self.states[1:] += loads
        self.adjoints += data.residual_sensors
        self.corrections = None
        if not data.is_complete:
            self.corrections = response.adjoints @ combine(theta_b, data.residual_u)

        sizes_b = np.abs(theta_b)
        self.slack_a = float(np.abs(theta_a).dot(data.slack_a))
        self.slack_b = float(sizes_b.dot(data.slack_b))
        self.slack_f = float(np.abs(response.theta_f).dot(data.slack_f))
        self.slack_f += self.slack_a * data.lift_scale
        self.alpha = float(data.coercivity(response.mu, theta_a)) - self.slack_a
        self.gamma_b = float(sizes_b.dot(data.b_norms))
        if data.is_complete and len(theta_b) > 1:
            self.gamma_b = float(np.linalg.norm(loads, 2))
        self.gamma_b += self.slack_b
        self.gamma_outside = float(sizes_b.dot(data.b_norms_outside))


class Certificate:
    """The bounds for one solution, or for several sets of readings with one fit.

    Beside each residual r stands a δ: how far the true residual may lie from the computed one.
    Unlike r, that difference does not vanish on Y_R.
    """

    def __init__(
        self, fit: Fit, readings: Array, weights: Array, misfit: Array, scaled: Norms
    ) -> None:
        response: ReducedResponse = fit.response  # type: ignore[assignment]
        residuals, metric = response.residuals, fit.metric
        self._fit, self._response, self._residuals = fit, response, residuals
        self._smaller = min if misfit.ndim == 1 else np.minimum
        self._adjoint_residuals = metric.whiten.T.dot(residuals.adjoints)
        self.r_y = combination_norms(weights, residuals.states)
        self.r_p = combination_norms(misfit, self._adjoint_residuals)
        self.r_u = residuals.slack_b * scaled.adjoint
        if residuals.corrections is not None:
            self.r_u += combination_norms(misfit, metric.whiten.T @ residuals.corrections)

        gains, relative = metric.roundoff
        self.delta_y = (
            residuals.slack_a * scaled.state
            + residuals.slack_b * scaled.correction
            + residuals.slack_f
        )
        metric_error = (relative + response.projection.roundoff) * scaled.misfit
        # A solver for the whole optimality system forms λWᵀWy, which can far exceed λWᵀd.
        pull_error = metric_error + _KRYLOV * metric.norm * scaled.state
        self.delta_p = residuals.slack_a * scaled.adjoint + metric.norm * pull_error
        self.delta_d = (np.abs(readings) + np.abs(response.readings[0])).dot(gains) + metric_error

    def _scaled_up(self, u: Any, y: Any, d: Any) -> Norms:
        """The four bounds, with the adjoint's from the misfit's."""
        fit = self._fit
        p = (self.r_p + self.delta_p + fit.metric.norm * d) / self._residuals.alpha
        return Norms(u, y, d, p * fit.lam if fit.lam < math.inf else p)

    def _unbounded(self) -> Norms:
        return Norms(*[self.r_y * 0 + math.inf] * 4)

    @cached_property
    def paper(self) -> Norms:
        """The bounds of the paper's Theorem 5."""
        lam, gamma_W = self._fit.lam, self._fit.metric.norm
        alpha, gamma_b = self._residuals.alpha, self._residuals.gamma_b
        if not alpha > 0 or lam == math.inf:
            return self._unbounded()
        r_y = (self.r_y + self.delta_y) / alpha
        r_p = lam * (self.r_p + self.delta_p + gamma_W * self.delta_d)
        p_u, p_d = lam * self.r_u + gamma_b / alpha * r_p, gamma_W * r_y
        q_u, q_d = 2 * r_p * r_y + lam * p_d**2 / 4, (2 * r_p * r_y + p_u**2 / 4) / lam
        u = p_u / 2 + (p_u**2 / 4 + q_u) ** 0.5
        d = p_d / 2 + (p_d**2 / 4 + q_d) ** 0.5 + self.delta_d
        return self._scaled_up(u, r_y + gamma_b / alpha * u, d)

    @cached_property
    def best(self) -> Norms:
        """The smaller of the paper's bounds and of those that are quadratic in the residuals."""
        fit, residuals, response = self._fit, self._residuals, self._response
        alpha, gamma_W, t = residuals.alpha, fit.metric.norm, 1 / fit.lam
        if not alpha > 0:
            return self._unbounded()
        states = _size(response.states[1:])
        R_B, slack_B = _size(residuals.states[1:]), residuals.slack_a * states + residuals.slack_b
        eps_W = min(gamma_W, _size(self._adjoint_residuals)) / alpha
        # Outside U_R, zero stands in for the reduced solution, and b itself is the residual.
        eps_B = min(residuals.gamma_b, math.hypot(R_B, residuals.gamma_outside) + slack_B) / alpha
        eta = min(residuals.gamma_b / alpha, states + eps_B)

        # s is a lower bound on the min(M, L) singular values of the true Q.
        modes, patterns = len(fit.modes), fit.patterns.shape[1]
        s = 0.0
        if response.complete or modes >= patterns:
            s = max(s, float(fit.sigma[-1]) - eps_W * R_B - gamma_W * slack_B / alpha)
        floor_u = t + s * s * (response.complete and modes <= patterns)
        if floor_u == 0:
            return self._unbounded()
        gain = s / (t + s * s) if s * s >= t else 0.5 / math.sqrt(t)
        damping = t / (t + s * s) if modes >= patterns else 1.0

        rho = self.r_u + eps_B * self.r_p + eta * self.delta_p
        sigma = eps_W * self.r_y + gamma_W / alpha * self.delta_y + self.delta_d
        u = self._smaller(rho / floor_u + gain * sigma, self.paper.correction)
        d = self._smaller(gain * rho + damping * sigma + self.delta_d, self.paper.misfit)
        return self._scaled_up(u, (self.r_y + self.delta_y) / alpha + eta * u, d)
