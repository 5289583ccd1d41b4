"""The inequality that bounds the error of the log-likelihood. The method page proves it."""

import numpy as np

from ...core.arrays import Array, row_norms
from ..response import Errors


def log_likelihood_bound(
    errors: Errors, misfit: Array, strengths: Array, lam: Array, rank: int, count: int
) -> Array:
    """For each draw, with all whitened by its noise, e = √λ ε_Q, o = √λ ε_⊥ and x = √λ σ(Q_R),

        |J − J_R| ≤ 2‖d‖σ + max(σ², (e² + o²) ‖d‖²),
        |log det − log det_R| ≤ o² + max over ± of |Σ log(1 + (xᵢ ± e)₊²) − log(1 + xᵢ²)|,

    and the log-likelihood differs by half their sum at most. The bound is infinite where the
    model's errors are not known.

    Args:
        errors: σ, ε_Q, ε_⊥ and the round-off.
        misfit: d, the reduced misfit.
        strengths: The singular values of Q_R.
        lam: λ.
        rank: min(dim U_R, L), the number of terms in the sum. Those not given have xᵢ = 0.
        count: L.
    """
    d, sigma = row_norms(misfit), errors.of_readings
    e, o = np.sqrt(lam) * errors.of_Q, np.sqrt(lam) * errors.outside
    of_J = 2 * d * sigma + np.maximum(sigma, np.hypot(e, o) * d) ** 2
    x, step = np.sqrt(lam)[:, None] * strengths, e[:, None]
    lower = np.maximum(x - step, 0.0)
    rise = np.log1p(step * (2 * x + step) / (1 + x**2)).sum(axis=1)
    rise += max(rank - x.shape[1], 0) * np.log1p(e**2)
    fall = np.log1p(np.minimum(x, step) * (x + lower) / (1 + lower**2)).sum(axis=1)
    roundoff = errors.relative * (d**2 + count + np.log1p(x**2).sum(axis=1))
    bound = (of_J + o**2 + np.maximum(rise, fall)) / 2 + roundoff
    return np.fmin(bound, np.inf)  # NaN becomes infinite
