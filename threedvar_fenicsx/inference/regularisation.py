"""Checking λ, and choosing it from the data."""

import math
from collections.abc import Callable
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from ..core.arrays import EPS, Array, first_largest
from .best_scales import REACH, best_scales, spectrum
from .fit import Fit
from .response import RANK_TOLERANCE, Response
from .system import Search, Setting, System
from .weighting import Data

type Lam = float | Literal["auto", "evidence"]

_STEP = math.log(10) / 8  # between the λ that cross-validation tries; its minimum is broad
_SAME_LAM = 0.02  # relative; well below that step
_MOST_ROUNDS = 30  # of estimating μ and choosing λ in turn
_JUMP = 0.05  # a miss of the squared misfit, relative, beyond which its root is a discontinuity
_FINE, _COARSE = 1e-12, 1e-3  # tolerances for the root: at known μ, and where a trial estimates μ


class Tuning(NamedTuple):
    """What is to be chosen from the readings.

    Attributes:
        lam: λ, or None to choose it.
        by_evidence: Whether that is done by the evidence, and not as for ``"auto"``.
        finds_noise: Whether the evidence also gives the noise, which until then counts as 1.
    """

    lam: float | None
    by_evidence: bool = False
    finds_noise: bool = False


def checked_lam(lam: Lam) -> float | None:
    """λ as a float, or None if it is to be chosen."""
    if isinstance(lam, str) and lam in ("auto", "evidence"):
        return None
    try:
        value = float(lam)
    except (TypeError, ValueError):
        value = math.nan
    if not value > 0:
        raise ValueError(
            f"lam (λ) must be a positive number, inf or 'auto' or 'evidence', not {lam!r}."
        )
    return value


def setting_at(system: System, data: Data, mu: Array, tuning: Tuning) -> Setting:
    """The setting for known parameters."""
    if tuning.lam and not tuning.finds_noise:
        return Setting(data, mu, tuning.lam)
    response = system.respond(mu)
    if not tuning.by_evidence:
        return Setting(data, mu, choose_lam(response, data), Search(lam_rule="auto"))
    spectra = spectrum(Fit(response, data.metric, 1.0), data)
    best, noise = best_scales(spectra, tuning.lam, tuning.finds_noise), None
    if tuning.finds_noise:
        noise = float(best.factor[0])
        data = system.weigh(np.where(data.metric.working, data.readings, np.nan), np.array(noise))
    search = Search(lam_rule=None if tuning.lam else "evidence", noise=noise)
    return Setting(data, mu, tuning.lam or float(best.lam[0]), search)


def largest_lam(fit: Fit[Response]) -> float:
    """A λ beyond which nothing changes."""
    return math.exp(_limits(fit)[1]) if fit.sigma.any() else 1.0


def choose_lam(response: Response, data: Data) -> float:
    """λ by the discrepancy principle where the noise is known, else by cross-validation."""
    fit = Fit(response, data.metric, 1.0)
    (low, high), innovation = _limits(fit), fit.innovation(data)
    if data.metric.has_noise:
        amplitudes = fit.patterns @ innovation
        unexplained = np.sum((innovation - amplitudes @ fit.patterns) ** 2)

        def misfit(lam: float) -> float:
            damped = amplitudes / (1 + lam * fit.sigma**2)
            return float(unexplained + damped @ damped) / data.metric.count

        return _discrepancy(misfit, low, high, _FINE)[0]
    if data.metric.count < 2:
        raise ValueError("Cross-validation needs two working sensors. Give lam, or noise.")
    candidates = np.exp(np.arange(low, high, _STEP))
    errors = [_leave_one_out(fit.at(lam), innovation) for lam in candidates]
    return float(candidates[first_largest(-np.array(errors))])


def choose_lam_jointly(
    estimate_for: Callable[[float], Response], start: Response, data: Data
) -> tuple[float, bool]:
    """λ for parameters that are estimated anew for each λ, and whether its search converged."""
    if data.metric.has_noise:

        def misfit(lam: float) -> float:
            fit = Fit(estimate_for(lam), data.metric, lam)
            return float(np.sum(fit.damp(fit.innovation(data)) ** 2)) / data.metric.count

        return _discrepancy(misfit, *_limits(Fit(start, data.metric, 1.0)), _COARSE)

    lam, errors = choose_lam(start, data), {}
    for _ in range(_MOST_ROUNDS):
        fit = Fit(estimate_for(lam), data.metric, lam)
        errors[lam] = _leave_one_out(fit, fit.innovation(data))
        lam = choose_lam(fit.response, data)
        # Updating in turn may end in a cycle, so the best of all is taken, not the last.
        if settled := any(math.isclose(lam, old, rel_tol=_SAME_LAM) for old in errors):
            break
    return min(errors, key=errors.__getitem__), settled


def _limits(fit: Fit[Response]) -> tuple[float, float]:
    """The range of log λ that is searched."""
    sigma = fit.sigma[fit.sigma > RANK_TOLERANCE * fit.sigma[0]]
    if not len(sigma):
        raise ValueError("lam='auto' needs a correction that the working sensors can see.")
    return math.log(1 / (REACH * sigma[0] ** 2)), math.log(REACH / sigma[-1] ** 2)


def _discrepancy(
    misfit: Callable[[float], float], low: float, high: float, tol: float
) -> tuple[float, bool]:
    """The λ at which the squared misfit per sensor is 1, or the end that comes closest.

    The flag is False where the misfit jumps past 1, as between two local minima of an estimate.
    """
    from scipy.optimize import brentq

    @cache  # the search asks again for the ends and the root
    def excess(log_lam: float) -> float:
        return math.log(max(misfit(math.exp(log_lam)), EPS))

    if excess(low) <= 0:
        return math.exp(low), True
    if excess(high) >= 0:
        return math.exp(high), True
    root = brentq(excess, low, high, xtol=tol)
    return math.exp(root), abs(excess(root)) < _JUMP


def _leave_one_out(fit: Fit[Response], innovation: Array) -> float:
    """The squared error in predicting each reading from the others, without refitting.

    With P the inverse of C(I + λQQᵀ)Cᵀ and H the matrix from readings to fitted readings, the
    error at sensor i is its residual plus Hᵢᵢ (Pm)ᵢ / Pᵢᵢ.
    """
    metric, misfit = fit.metric.whole, fit.damp(innovation)
    working, fitted = metric.working, (1 - fit.damping)[:, None] * fit.patterns
    leverage = np.sum(metric.pull(fit.patterns)[:, working] * metric.colour(fitted), axis=0)
    left_out = metric.pull(misfit)[working] / fit.precisions()[working]
    errors = metric.colour(misfit) + leverage * left_out
    # The sensors' dual norms make readings in different units comparable.
    return float(np.sum(errors**2 / np.diagonal(metric.sensor_norms)[working]))
