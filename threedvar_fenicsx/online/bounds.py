"""The inequalities that bound the distance between the reduced and the finite-element solution.

The manual's page on the method has the proofs, in these symbols: S = A⁻¹, Q = WSB and t = 1/λ.
Here the adjoint and the residuals r_u and r_p are divided by λ, so that the same formulas serve
λ = ∞. Each quantity is one number, or an array for many solutions. Where an assumption fails, a
bound is NaN until :func:`with_adjoint` makes it infinite.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Numbers
from ..inference.results import Norms


class Constants(NamedTuple):
    """Bounds on the forms at one parameter.

    Attributes:
        alpha: The stability factor α ≤ 1/‖S‖, which certifies only if it is positive.
        gamma_b: γ_b ≥ ‖B‖.
        gamma_outside: The same on the complement of U_R.
        slack_a: How far the stored A may be from the truth's, by round-off and interpolation.
    """

    alpha: Numbers
    gamma_b: Numbers
    gamma_outside: Numbers
    slack_a: Numbers
    slack_b: Numbers
    slack_f: Numbers


class Gains(NamedTuple):
    """How residuals turn into errors, whatever the readings and λ.

    Attributes:
        alpha: As in :class:`Constants`, but NaN unless it is positive.
        gamma_W: γ_W ≥ ‖W‖.
        eps_W: ‖WSr‖ ≤ ε_W ‖r‖, for a residual r of the state.
        eps_B: ‖(SB)ᵀr‖ ≤ ε_B ‖r‖, for a residual r of the adjoint.
        eps_Q: ε_Q ≥ ‖Q − Q_R‖ on U_R.
        eta: η ≥ ‖SB‖.
    """

    alpha: Numbers
    gamma_b: Numbers
    gamma_W: Numbers
    eps_W: Numbers
    eps_B: Numbers
    eps_Q: Numbers
    eta: Numbers


class Residuals(NamedTuple):
    """The dual norms of the residuals of the three equations.

    A δ is how far the true residual may lie from the computed one. Unlike r, that difference does
    not vanish on Y_R. δ_d is the round-off in the misfit.
    """

    r_u: Numbers
    r_y: Numbers
    r_p: Numbers
    delta_y: Numbers
    delta_p: Numbers
    delta_d: Numbers


class Spectrum(NamedTuple):
    """What is known of the singular values of the true Q.

    Attributes:
        least: s, a lower bound on all min(dim U, L) of them.
        is_tall: Whether dim U ≤ L, so that QᵀQ ≥ s².
        is_wide: Whether dim U ≥ L, so that QQᵀ ≥ s².
    """

    least: Numbers
    is_tall: bool
    is_wide: bool


class Deltas(NamedTuple):
    """Δ_u ≥ ‖e_u‖, Δ_y ≥ ‖e_y‖ and Δ_d ≥ ‖e_d‖."""

    u: Numbers
    y: Numbers
    d: Numbers


def galerkin_gains(
    constants: Constants,
    gamma_W: float,
    states: Numbers,
    R_B: Numbers,
    R_W: Numbers | None,
    is_corrected: bool = False,
) -> Gains:
    """The gains that Galerkin orthogonality gives.

        ε_W = min(γ_W, ‖R_W‖) / α,    ε_B = min(γ_b, ‖R_B‖) / α,    ε_Q = ε_W ‖R_B‖,

    and η = min(γ_b / α, ‖S_R B‖ + ε_B). Outside U_R, zero stands in for the reduced solution, and b
    itself is the residual.

    Args:
        constants: Of the forms.
        gamma_W: γ_W.
        states: At least the norm of S_R B, the reduced response to U_R.
        R_B: At least the norm of its residual.
        R_W: The same for the adjoints of T. A model without them takes p = 0 and r_p = Wᵀd, which
            does not vanish on Y_R. Then ρ = (Q − Q_R)ᵀd, so ε_B is ‖R_B‖ / α and no less.
        is_corrected: Whether a dual correction of the readings stands in for orthogonality. Then
            Q − Q_R = R_Wᵀ S R_B just the same, but γ_W and γ_b drop out of the minima.
    """
    alpha = np.where(constants.alpha > 0, constants.alpha, np.nan)[()]
    gamma_b, slack_B = constants.gamma_b, constants.slack_a * states + constants.slack_b
    eps_W, eps_B = gamma_W / alpha, (np.hypot(R_B, constants.gamma_outside) + slack_B) / alpha
    if R_W is not None and is_corrected:
        eps_W = R_W / alpha
    elif R_W is not None:
        eps_W, eps_B = np.minimum(eps_W, R_W / alpha), np.minimum(eps_B, gamma_b / alpha)
    eps_Q = eps_W * R_B + gamma_W * slack_B / alpha
    eta = np.minimum(gamma_b / alpha, states + eps_B)
    return Gains(alpha, gamma_b, gamma_W, eps_W, eps_B, eps_Q, eta)


def widened(gains: Gains) -> Gains:
    """With γ_b ≥ α ε_B and γ_W ≥ α ε_W, so that the paper's bounds cover corrected readings."""
    gamma_b = np.maximum(gains.gamma_b, gains.alpha * gains.eps_B)
    gamma_W = np.maximum(gains.gamma_W, gains.alpha * gains.eps_W)
    return gains._replace(gamma_b=gamma_b, gamma_W=gamma_W)


def paper_bounds(residuals: Residuals, gains: Gains, lam: float) -> Deltas:
    """The paper's Theorem 5, which needs a finite λ. With its own, unscaled r_u and r_p,

        ‖e_u‖² ≤ p_u ‖e_u‖ + q_u,   p_u = r_u + γ_b r_p / α,   q_u = 2 r_p r_y / α + λ p_d² / 4,
        ‖e_d‖² ≤ p_d ‖e_d‖ + q_d,   p_d = γ_W r_y / α,         q_d = (2 r_p r_y / α + p_u² / 4) / λ,

    and ‖e_y‖ ≤ (r_y + γ_b Δ_u) / α.
    """
    if lam == math.inf:
        return Deltas(*[residuals.r_y * math.nan] * 3)
    alpha, gamma_b, gamma_W = gains.alpha, gains.gamma_b, gains.gamma_W
    r_y = residuals.r_y + residuals.delta_y
    r_p = lam * (residuals.r_p + residuals.delta_p + gamma_W * residuals.delta_d)
    p_u, p_d = lam * residuals.r_u + gamma_b * r_p / alpha, gamma_W * r_y / alpha
    product = 2 * r_p * r_y / alpha
    u = _larger_root(p_u, product + lam * p_d**2 / 4)
    d = _larger_root(p_d, (product + p_u**2 / 4) / lam)
    return Deltas(u, (r_y + gamma_b * u) / alpha, d + residuals.delta_d)


def _larger_root(p: Numbers, q: Numbers) -> Numbers:
    """The largest x with x² ≤ px + q."""
    return p / 2 + (p**2 / 4 + q) ** 0.5


def sharp_bounds(
    residuals: Residuals, gains: Gains, spectrum: Spectrum, lam: float, paper: Deltas
) -> Deltas:
    """The bounds that are quadratic in the residuals, or the paper's where those are smaller.

    With ρ = r_u + ε_B r_p, σ = ε_W r_y, and g the largest x / (t + x²) for x ≥ s,

        ‖e_u‖ ≤ ρ / (t + s²) + g σ,    ‖e_d‖ ≤ g ρ + σ t / (t + s²),    ‖e_y‖ ≤ r_y / α + η Δ_u.

    The first s² counts only if Q is tall, and the second only if it is wide.
    """
    r_u, r_y, r_p, delta_y, delta_p, delta_d = residuals
    t, s = 1 / lam, spectrum.least
    if t == 0:
        s = np.where(spectrum.is_tall & (s > 0), s, np.nan)[()]
    peak = np.maximum(s, math.sqrt(t))
    g = peak / (t + peak**2)
    rho = r_u + gains.eps_B * r_p + gains.eta * delta_p
    sigma = gains.eps_W * r_y + gains.gamma_W / gains.alpha * delta_y + delta_d
    u = rho / (t + s**2 if spectrum.is_tall or t == 0 else t) + g * sigma
    d = g * rho + sigma * (t / (t + s**2) if spectrum.is_wide else 1.0) + delta_d
    u, d = np.fmin(u, paper.u), np.fmin(d, paper.d)
    return Deltas(u, (r_y + delta_y) / gains.alpha + gains.eta * u, d)


def with_adjoint(
    deltas: Deltas, residuals: Residuals, gains: Gains, lam: float, apart: Numbers
) -> Norms[Numbers]:
    """All four bounds, by ‖e_p‖ ≤ λ (r_p + γ_W Δ_d) / α.

    ``apart`` is the distance of the reported adjoint from the one whose residual is r_p.
    """
    p = (residuals.r_p + residuals.delta_p + gains.gamma_W * deltas.d) / gains.alpha + apart
    bounds = np.fmin(np.array([*deltas, p * adjoint_scale(lam)]), np.inf)  # NaN becomes infinite
    return Norms(*(bounds.tolist() if bounds.ndim == 1 else bounds))


def adjoint_scale(lam: float) -> float:
    """What takes p / λ to the adjoint that users see, which for λ = ∞ is that limit."""
    return lam if lam < math.inf else 1.0
