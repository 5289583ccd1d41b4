"""Checking λ, and choosing it from the data."""

import math
from typing import Literal

import numpy as np

from .arrays import Array, first_largest
from .fit import Fit
from .metric import Data
from .response import RANK_TOLERANCE, Response

type Lam = float | Literal["auto"]

# The search runs from where the data has no effect to where the prior has none.
_REACH = 1e6


def checked_lam(lam: Lam) -> float | None:
    """λ as a float, or None for ``"auto"``."""
    if isinstance(lam, str) and lam == "auto":
        return None
    try:
        value = float(lam)
    except (TypeError, ValueError):
        value = math.nan
    if not value > 0:
        raise ValueError(f"lam (λ) must be a positive number, inf or 'auto', not {lam!r}.")
    return value


def choose_lam(response: Response, data: Data) -> float:
    """λ by the discrepancy principle where the noise is known, else by cross-validation."""
    fit = Fit(response, data.metric, 1.0)
    sigma = fit.sigma[fit.sigma > RANK_TOLERANCE * fit.sigma[0]]
    if not len(sigma):
        raise ValueError("lam='auto' needs a correction that the working sensors can see.")
    low, high = math.log(1 / (_REACH * sigma[0] ** 2)), math.log(_REACH / sigma[-1] ** 2)
    innovation = fit.innovation(data.readings)
    if data.metric.has_noise:
        return math.exp(_discrepancy(fit, innovation, low, high))
    if len(innovation) < 2:
        raise ValueError("Cross-validation needs two working sensors. Give lam, or noise.")
    candidates = np.exp(np.arange(low, high, math.log(10) / 8))
    errors = [_leave_one_out(Fit(response, data.metric, lam), innovation) for lam in candidates]
    return float(candidates[first_largest(-np.array(errors))])


def _discrepancy(fit: Fit, innovation: Array, low: float, high: float) -> float:
    """The log λ at which ‖d‖² equals the number of sensors, or the end that comes closest."""
    from scipy.optimize import brentq

    amplitudes = fit.patterns @ innovation
    unexplained = np.sum((innovation - amplitudes @ fit.patterns) ** 2)

    def excess(log_lam: float) -> float:
        damped = amplitudes / (1 + math.exp(log_lam) * fit.sigma**2)
        return float(unexplained + damped @ damped - len(innovation))

    if excess(low) <= 0:
        return low
    return high if excess(high) >= 0 else float(brentq(excess, low, high))


def _leave_one_out(fit: Fit, innovation: Array) -> float:
    """The squared error in predicting each reading from the others, without refitting.

    With P the inverse of C(I + λQQᵀ)Cᵀ and H the matrix from readings to fitted readings, the
    error at sensor i is its residual plus Hᵢᵢ (Pm)ᵢ / Pᵢᵢ.
    """
    metric = fit.metric
    whiten, damping = metric.whiten[metric.working], fit.damping_matrix()
    misfit = innovation @ damping
    weighted = whiten @ damping
    leverage = 1 - np.sum(weighted * metric.colour.T, axis=1)
    errors = misfit @ metric.colour + leverage * (whiten @ misfit) / np.sum(weighted * whiten, 1)
    # The sensors' dual norms make readings in different units comparable.
    return float(np.sum(errors**2 / metric.gram.diagonal()[metric.working]))
