"""Lower bounds on the stability factor, evaluated without the finite-element model.

That is the coercivity constant α(μ) where it is positive, and else the inf-sup constant β(μ).
Each takes one parameter vector and the coefficients θ of a there, or a row of each per parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..core.arrays import TINY, Array, Indices
from ..core.expressions import Tree, evaluator
from ..core.parameters import ParameterBox

_SUM_ERROR = 1e-14  # of its terms' sizes: the round-off in a sum, which a lower bound gives away
_LAST_CHOICE = 1e-9  # a weight that makes pivoting take a variable at its limit last


@dataclass(frozen=True)
class MinTheta:
    """α(μ̄) min θ_q(μ) / θ_q(μ̄), where each term θ_q(μ̄) a_q is semidefinite or skew.

    Attributes:
        terms: The terms that are not skew.
        factors: α(μ̄) / θ_q(μ̄) for these.
        slack: For every term, how far below zero its spectrum may reach unnoticed.
    """

    method: ClassVar = "min-theta"
    terms: Indices
    factors: Array
    slack: Array

    def __call__(self, mu: Array, theta: Array) -> Any:
        return (theta.take(self.terms, -1) * self.factors).min(-1) - np.abs(theta).dot(self.slack)


@dataclass(frozen=True)
class SuccessiveConstraints:
    """The successive constraint method, with its linear programs solved in advance.

    For any weights w ≥ 0, α(μ) is at least Σ w_k α_k plus the least that θ − Σ w_k θ_k can give on
    the spectral ranges of the terms. Within one optimal basis of the program the best weights are
    linear in θ. So a stored basis gives a valid bound everywhere, and the best where it is optimal.

    Attributes:
        anchors: θ_k, at parameters where α has been computed.
        alphas: Lower bounds α_k there.
        low: The lower end of each term's spectrum.
        high: The upper end.
        active: For each stored basis, its anchors.
        mixing: For each, the matrix that takes θ to their weights.
    """

    method: ClassVar = "scm"
    anchors: Array
    alphas: Array
    low: Array
    high: Array
    active: Indices
    mixing: Array

    def __call__(self, mu: Array, theta: Array) -> Any:
        rows = np.atleast_2d(theta)
        bounds = self.from_bases(rows, self.active, self.mixing)
        for index in np.flatnonzero(bounds <= 0):
            active, mixing = self.optimal_basis(rows[index])
            bounds[index] = self.from_bases(rows[[index]], active[None], mixing[None])[0]
        return bounds if theta.ndim > 1 else bounds[0]

    def from_bases(self, thetas: Array, active: Indices, mixing: Array) -> Array:
        """The best bound that any of these bases gives, for each row."""
        weights = np.maximum(thetas @ mixing, 0)
        rest = thetas - weights @ self.anchors[active]
        gains = np.minimum(rest * self.low, rest * self.high)
        gains += weights * self.alphas[active][:, None]
        return (gains.sum(axis=-1) - _SUM_ERROR * np.abs(gains).sum(axis=-1)).max(axis=0)

    def optimal_basis(self, theta: Array) -> tuple[Indices, Array]:
        """Solve the linear program at θ. However well that goes, the bound stays valid."""
        from scipy.linalg import qr
        from scipy.optimize import linprog

        # The solver's tolerances are absolute, so it gets a program without units.
        sizes = np.maximum(np.abs(self.low), np.abs(self.high))
        rows, cost = self.anchors * sizes / self.alphas[:, None], theta * sizes
        limits = np.column_stack([self.low, self.high]) / sizes[:, None]
        result = linprog(
            cost / (np.abs(cost).max() or 1),
            -rows,
            -np.ones(len(rows)),
            bounds=limits,
            method="highs-ds",
        )
        count = len(theta)
        active, mixing = np.zeros(count, dtype=int), np.zeros((count, count))
        if result.success and len(binding := np.flatnonzero(result.ineqlin.marginals)[:count]):
            at_limit = (result.lower.marginals != 0) | (result.upper.marginals != 0)
            candidates = rows[binding] * np.where(at_limit, _LAST_CHOICE, 1.0)
            free = qr(candidates, pivoting=True, mode="r")[1][: len(binding)]
            inverse = np.linalg.pinv(rows[binding][:, free]) * sizes[free, None]
            active[: len(binding)] = binding
            mixing[free, : len(binding)] = inverse / self.alphas[binding]
        return active, mixing


@dataclass(frozen=True)
class SaddlePoint:
    """A bound on β for a form whose terms are semidefinite once some equations change their sign.

    Let t_q = θ_q(μ) / θ_q(μ̄). The terms that are not then symmetric must share one ratio c, and

        β(μ) ≥ c β(μ̄) min_q min(t_q / c, c / t_q).

    Attributes:
        terms: One whose ratio is c, and then the symmetric ones.
        anchors: Their coefficients, at parameters μ̄ where β has been computed.
        betas: Lower bounds on β there, less the slack.
        slack: For every term, how far it may be from that structure unnoticed.
    """

    method: ClassVar = "saddle-point"
    terms: Indices
    anchors: Array
    betas: Array
    slack: Array

    def __call__(self, mu: Array, theta: Array) -> Any:
        ratios = np.maximum(theta[..., None, self.terms] / self.anchors, TINY)
        shares = np.minimum(ratios.min(axis=-1), ratios[..., 0] ** 2 / ratios.max(axis=-1))
        return (self.betas * shares).max(axis=-1) - np.abs(theta) @ self.slack


@dataclass(frozen=True)
class NaturalNorm:
    """The bound on β of Sen, Veroy, Huynh, Deparis, Nguyen and Patera (2006), for any form.

    Let [l_q, h_q] hold the spectrum of the symmetric part of A(μ̄)⁻¹A_q. For any c, and with
    δ = θ(μ) − c θ(μ̄),

        β(μ) ≥ β(μ̄) (c + Σ min(δ_q l_q, δ_q h_q)),    where that is positive.

    Attributes:
        anchors: θ(μ̄), at parameters where β has been computed.
        betas: Lower bounds on β there.
        low: l, at each anchor.
        high: h.
    """

    method: ClassVar = "natural-norm"
    anchors: Array
    betas: Array
    low: Array
    high: Array

    def __call__(self, mu: Array, theta: Array) -> Any:
        theta, weighted = theta[..., None, :], (self.high - self.low) ** 2 * self.anchors
        # Two choices of c: 1, and the one that makes δ smallest where it costs most.
        fitted = (theta * weighted).sum(axis=-1) / ((self.anchors * weighted).sum(axis=-1) + TINY)
        shares = np.maximum(self._share(theta, np.ones(1)), self._share(theta, fitted))
        return (self.betas * shares).max(axis=-1)

    def _share(self, theta: Array, c: Array) -> Array:
        change = theta - c[..., None] * self.anchors
        return c + np.minimum(change * self.low, change * self.high).sum(axis=-1)


@dataclass(frozen=True)
class GivenExpression:
    """The user's bound, as a function of the parameters that can be saved."""

    method: ClassVar = "given"
    tree: Tree

    def __call__(self, mu: Array, theta: Array) -> Any:
        return evaluator(self.tree)(mu.T, ()) + np.zeros(mu.shape[:-1])


@dataclass(frozen=True)
class GivenFunction:
    """The user's bound as a Python function, which cannot be saved."""

    method: ClassVar = "given"
    function: Callable[[dict[str, float]], float]
    box: ParameterBox

    def __call__(self, mu: Array, theta: Array) -> Any:
        bounds = np.array([self.function(self.box.named(row)) for row in np.atleast_2d(mu)], float)
        return bounds if mu.ndim > 1 else bounds[0]


type Coercivity = (
    MinTheta | SuccessiveConstraints | SaddlePoint | NaturalNorm | GivenExpression | GivenFunction
)
