"""The inequalities that bound the distance between a reduced series and the finite-element one.

The manual's page on the method has the proofs, in these symbols. The unknowns z are standard
normal, and Q takes them to all misfits. Each norm comes as a pair: for the solution's own z or d,
and at least the largest for any unit z or d. Where an assumption fails, a bound is NaN until the
solution makes it infinite.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array

OWN, ANY = 0, 1


class Balance(NamedTuple):
    """For each step, the constants of the energy inequality, with E = m(e, e):

    c_j ‖e_j‖² + κ_j E_j ≤ g_j E_{j−1} + b_j ‖r_j‖².
    """

    c: Array
    kappa: Array
    g: Array
    b: Array

    @classmethod
    def of(
        cls, rates: Array, alpha: Array, sigma: Array, growth: Array, steady: tuple[float, float]
    ) -> "Balance":
        """For steps of length h with a + σm ≥ α: c = hα, κ = 1 − σh and b = h / α. The mass
        has grown by the factor ``growth`` at most since the step before, and g is that over κ.

        Step 0 is a steady state. There, with ``steady`` = (α₀, γ_m), ‖e‖ ≤ ‖r‖ / α₀ and
        E ≤ γ_m ‖e‖², so any c will do with b = (c + γ_m) / α₀².
        """
        (alpha_0, gamma), h = steady, 1 / rates[1:]
        alpha, kappa = _positive(alpha[1:]), _positive(1 - sigma[1:] * h)
        c = max(gamma, *(h * alpha)[:1], TINY**0.25)
        first = c, 1.0, 0.0, (c + gamma) / float(_positive(np.array(alpha_0))) ** 2
        return cls(*map(np.append, first, (h * alpha, kappa, growth[1:] / kappa, h / alpha)))

    def pointwise(self, residuals: Array) -> Array:
        """‖e_j‖ ≤ √(F_j / c_j), where F_j = g_j F_{j−1} / κ_{j−1} + b_j ‖r_j‖²."""
        carried = np.append(0.0, self.g[1:] / self.kappa[:-1])
        sums, total = np.empty_like(residuals), np.zeros(2)
        for step, added in enumerate(self.b[:, None] * residuals**2):
            sums[step] = total = carried[step] * total + added
        return np.sqrt(sums / self.c[:, None])

    @property
    def omega(self) -> Array:
        """Weights with ω_{j+1} g_{j+1} ≤ ω_j κ_j, under which the energies cancel in a sum."""
        logs = np.append(0.0, np.cumsum(np.log(self.kappa[:-1] / np.maximum(self.g[1:], TINY))))
        return np.exp(logs - np.maximum.accumulate(logs))


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


class Primal(NamedTuple):
    """For each step, pairs: at least the state's true residual, and the part δ that is slack."""

    residuals: Array
    slack: Array


class Dual(NamedTuple):
    """For each step, pairs of norms for any approximation p of the adjoint.

    Attributes:
        residuals: At least its true residual.
        sizes: Its own.
        outside: That of √λ b(·, p), on the complement of U_R.
    """

    residuals: Array
    sizes: Array
    outside: Array


class Distances(NamedTuple):
    """ρ̄ ≥ ‖(Q − Q_R)ᵀd‖, σ̄ ≥ the misfits' error for the solution's z, and ε_Q ≥ ‖Q − Q_R‖."""

    rho: float
    sigma: float
    eps_Q: float

    @property
    def delta(self) -> float:
        """Δ = ρ̄ + σ̄ ≥ √(‖e_z‖² + ‖Qe_z‖²)."""
        return self.rho + self.sigma

    @property
    def deviations(self) -> float:
        """(1 + ε_Q) Δ: by how many posterior deviations e_z can move anything in the model."""
        return (1 + self.eps_Q) * self.delta

    def log_likelihood(self, misfit: float, rank: int) -> float:
        """|log L − log L_R| ≤ ‖d‖ σ̄ + max(ρ̄, σ̄)² / 2 + rank(Q) ε_Q / 2."""
        return misfit * self.sigma + (max(self.rho, self.sigma) ** 2 + rank * self.eps_Q) / 2


def distances(balance: Balance, primal: Primal, dual: Dual, pull: Array) -> Distances:
    """For any z and d, with R = √(Σ ω b ‖r‖²) and P = √(Σ ‖r_p‖² / ωc),

        |d · (error of the misfits)| ≤ R P + Σ δ ‖p‖ + Σ ‖√λ b(·, p)‖.

    The last sum counts only for a z that may leave U_R. ``pull`` is ‖W‖ at the steps that end at a
    row, and zero elsewhere. For p = 0 it gives P ≤ max(pull / √(ωc)) ‖d‖, which is used if less.
    """
    weights = balance.omega * balance.c
    R = np.sqrt(balance.omega * balance.b @ primal.residuals**2)
    P = np.sqrt(1 / weights @ dual.residuals**2)
    pairs = np.outer(R, P) + primal.slack.T @ dual.sizes
    pairs[ANY] += dual.outside.sum(axis=0)
    # Without adjoints P is infinite, and R P is NaN if there is no residual.
    pairs[:, ANY] = np.fmin(pairs[:, ANY], R * np.max(pull / np.sqrt(weights)))
    return Distances(float(pairs[ANY, OWN]), float(pairs[OWN, ANY]), float(pairs[ANY, ANY]))
