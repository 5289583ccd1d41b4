"""The λ and the noise level under which the readings are most likely."""

import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import EPS, Array
from .fit import Fit
from .response import RANK_TOLERANCE, Response
from .spectra import Patterns, Spectra
from .weighting import Data

#: λ is sought from where the readings have no effect to where the prior has none, by this factor.
REACH = 1e6
_POINTS = 65  # of a grid over a logarithm; each round zooms in on two of its cells
_ROUNDS = 5
_LEAST_NOISE = 1e-9  # of the innovation, where round-off in the model takes over


class BestScales(NamedTuple):
    """An entry for each parameter.

    Attributes:
        factor: s, on the noise that the readings were weighed with.
        deviance: −2 log L = J / s² + log det(I + λQQᵀ / s²) + L log s², but for a constant.
    """

    lam: Array
    factor: Array
    deviance: Array


def spectrum(fit: Fit[Response], data: Data) -> Spectra:
    """Of one fit."""
    patterns = Patterns(fit.innovation(data), fit.modes, fit.sigma, fit.patterns)
    return Spectra.of([(slice(0, 1), patterns)], data.metric.count)


def best_scales(
    spectra: Spectra, lam: float | None, finds_noise: bool, rounds: int = _ROUNDS
) -> BestScales:
    """The maximum of the evidence over λ if there is none, and over s if that is to be found."""
    count, rows = spectra.count, np.arange(len(spectra.rest))
    square = (spectra.rest + spectra.powers.sum(axis=1))[:, None] + np.finfo(float).tiny / EPS**4
    least_variance = _LEAST_NOISE**2 * square / count

    def at(ratios: Array) -> BestScales:
        """For a row of λ / s² per parameter."""
        J, log_det = spectra.terms(ratios)
        if not finds_noise:
            variance = np.ones_like(J)
        else:
            variance = lam / ratios if lam else np.maximum(J / count, least_variance)
        deviance = J / variance + log_det + count * np.log(variance)
        return BestScales(ratios * variance, np.sqrt(variance), deviance)

    if lam and not finds_noise:
        low = high = np.full(len(rows), math.log(lam))
    elif lam:
        low, high = np.log(lam / square[:, 0]), np.log(lam / least_variance[:, 0])
    else:
        low, high = _limits(spectra, least_variance[:, 0] if finds_noise else 1.0)
    for _ in range(rounds):
        logs = np.linspace(low, high, _POINTS, axis=1)
        tried = at(np.exp(logs))
        best = tried.deviance.argmin(axis=1)
        low, high = (logs[rows, np.clip(best + side, 0, _POINTS - 1)] for side in (-1, 1))
    return BestScales(*(column[rows, best] for column in tried))


def _limits(spectra: Spectra, variance: Array | float) -> tuple[Array, Array]:
    """Of log(λ / s²). At the upper one, the correction explains every pattern many times over."""
    strongest = spectra.strengths.max(axis=1, keepdims=True)
    if not strongest.any():
        raise ValueError("lam='evidence' needs a correction that the working sensors can see.")
    strongest = np.where(strongest > 0, strongest, strongest.max())
    strengths = np.where(
        spectra.strengths > RANK_TOLERANCE**2 * strongest, spectra.strengths, strongest
    )
    signal = np.maximum(spectra.powers.max(axis=1) / variance, REACH)
    return -np.log(REACH * strongest[:, 0]), np.log(signal / strengths.min(axis=1))
