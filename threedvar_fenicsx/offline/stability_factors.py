"""Building a lower bound on the coercivity constant: by min-θ, by constraints, or the user's."""

import logging
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from ..core.arrays import EPS, Array, Indices
from ..core.greedy import greedy
from ..distributed.parallel import total
from ..distributed.space import diagonal_of, row_sums, shifted, symmetric_part
from ..model.operators import Operator
from ..model.pde import Model
from ..model.trees import scalar_tree
from ..online.lower_bounds import (
    Coercivity,
    GivenExpression,
    GivenFunction,
    MinTheta,
    SuccessiveConstraints,
)
from ..truth.definiteness import ENTRY_ERROR, is_definite, is_dominant
from ..truth.discretisation import Discretisation
from ..truth.element_matrices import is_sum_of_semidefinite
from ..truth.linear import can_factorise
from ..truth.spectrum import Lowest, lowest
from ..truth.stability import not_coercive

logger = logging.getLogger(__name__)

_GAP = 0.35  # the share of α that the constraints may lose on the training set
_MAX_ANCHORS = 500
_OFF_ROUND = (
    0.37  # of the last digit: eigenvalues are often round numbers, where a floor would jump
)


def lower_bound(
    model: Model, problem: Discretisation, a: Operator, points: Array, choice: Any
) -> Coercivity:
    """The bound that ``reduce`` was asked for, checked or trained on the given parameters."""
    spectra = _Spectra(problem, a)
    if not isinstance(choice, str):
        return _checked(_given(model, choice), spectra, points)
    if choice not in ("auto", "min-theta", "scm"):
        raise ValueError(
            "coercivity must be 'auto', 'min-theta', 'scm', or a lower bound as a number, a UFL "
            f"expression in the parameters or a function of mu; not {choice!r}."
        )
    if choice != "scm":
        if not isinstance(bound := _min_theta(spectra, points), str):
            return bound
        if choice == "min-theta":
            raise ValueError(f"min-θ does not apply, since {bound}. Use coercivity='scm'.")
        logger.info("min-θ does not apply, since %s", bound)
    return _Constraints(spectra, points).train()


class _Spectra:
    """The symmetric parts of the terms of a, and their eigenvalues.

    Attributes:
        resolutions: For each term, the size below which an eigenvalue is not told from zero.
    """

    def __init__(self, problem: Discretisation, a: Operator) -> None:
        self.problem, self.theta, self.a, self._whole = problem, a.coefficients, a, a
        self.resolutions = np.array(
            [max(problem.resolution(A), ENTRY_ERROR / EPS * problem.slack(A)) for A in a.terms]
        )
        if not problem.symmetric:
            self.a = Operator([symmetric_part(term) for term in a.terms], a.coefficients)
            self.a.unify_sparsity(problem.box.centre)

    def at(self, mu: Array) -> Lowest:
        """α(μ), which must be positive."""
        theta = self.theta(mu)
        pair = self.lowest(theta, 1e-3)
        if pair.bound <= 0:
            raise not_coercive(self.problem, mu, pair.value)
        return pair._replace(bound=_rounded_down(pair.bound))

    def lowest(self, weights: Array, rtol: float, atol: float = 0.0) -> Lowest:
        matrix = self.a.combine(weights)
        atol += float(np.abs(weights) @ self.resolutions)
        pair = lowest(self.problem.riesz, matrix, rtol, atol)
        matrix.destroy()
        return pair

    def is_semidefinite(self, term: int, sign: float) -> bool:
        """Whether ± a term is shown to have no eigenvalue below minus its resolution."""
        Y, forms, resolution = self.problem.Y, self._whole.forms, self.resolutions[term]
        diagonal = Y.masked(sign * diagonal_of(self.a.terms[term]) + resolution * Y.diagonal)
        if total(Y.comm, np.count_nonzero(diagonal < 0)):
            return False
        with ExitStack() as stack:
            matrix = self.a.combine(sign * np.eye(len(self.a.terms))[term])
            stack.callback(matrix.destroy)
            if is_dominant(Y, matrix, ENTRY_ERROR * row_sums(self._whole.terms[term]) / 2):
                return True
            is_large = not can_factorise(Y) and len(forms) > 0
            if is_large and is_sum_of_semidefinite(Y, forms[term], sign, matrix, ENTRY_ERROR):
                return True
            raised = shifted(matrix, -resolution, Y.product)
            stack.callback(raised.destroy)
            return is_definite(Y, raised)

    def quotients(self, vector: Array) -> Array:
        Y = self.problem.Y
        return Y.dot(np.array([Y.apply(term, vector) for term in self.a.terms]), vector)


def _rounded_down(value: float) -> float:
    """To four digits, which round-off, and so the number of ranks, seldom moves."""
    if value == 0:
        return value
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 3)
    return math.floor(value / unit - _OFF_ROUND) * unit


def _min_theta(spectra: _Spectra, points: Array) -> MinTheta | str:
    """The bound, or why its assumptions fail."""
    problem = spectra.problem
    reference, thetas = spectra.theta(problem.box.centre), spectra.theta(points)
    terms = []
    for q, sign in enumerate(np.where(reference < 0, -1.0, 1.0)):
        if spectra.is_semidefinite(q, -sign):
            if spectra.is_semidefinite(q, sign):
                continue  # it is skew
            return "a term lowers the form"
        if not (thetas[:, q] * reference[q] > 0).all():
            return "a coefficient vanishes or changes its sign"
        if not spectra.is_semidefinite(q, sign):
            return "a term is indefinite"
        terms.append(q)
    if not terms:
        return "all terms are skew"
    if problem.is_energy_product and not problem.a.non_affine:
        alpha = 1.0  # by the definition of the product
    else:
        alpha = spectra.at(problem.box.centre).bound
    # With m the least ratio, a(μ) = m a(μ̄) + Σ (θ_q − m θ̄_q) a_q, and |θ_q − m θ̄_q| ≤ |θ_q| for the
    # terms that count. The others may take m |θ̄_q| times their resolution more.
    alpha -= float(np.delete(np.abs(reference) * spectra.resolutions, terms).sum())
    bound = MinTheta(np.array(terms), alpha / reference[terms], spectra.resolutions)
    return bound if (bound(points, thetas) > 0).all() else "the coefficients differ too widely"


class _Constraints:
    """The successive constraint method of Huynh, Rozza, Sen and Patera (2007)."""

    def __init__(self, spectra: _Spectra, points: Array) -> None:
        self._spectra, self._points, self._thetas = spectra, points, spectra.theta(points)
        count = self._thetas.shape[1]
        low, high = (np.array([self._end(q, sign) for q in range(count)]) for sign in (1, -1))
        bases = np.zeros((1, count), dtype=int), np.zeros((1, count, count))
        self._bound = SuccessiveConstraints(np.empty((0, count)), np.empty(0), low, -high, *bases)
        self._upper = np.full(len(points), np.inf)
        self._anchor(spectra.problem.box.centre)
        self._lower = self._bound.from_bases(self._thetas, *bases)

    def _end(self, term: int, sign: float) -> float:
        """A lower bound on the spectrum of ± one term."""
        spectra = self._spectra
        if (size := spectra.problem.magnitude(spectra.a.terms[term])) == 0:
            return -np.finfo(float).tiny
        if spectra.is_semidefinite(term, sign):
            return -float(spectra.resolutions[term])
        weights = sign * np.eye(len(spectra.a.terms))[term]
        return _rounded_down(spectra.lowest(weights, 1e-3, 1e-9 * size).bound)

    def _anchor(self, mu: Array) -> None:
        pair, bound = self._spectra.at(mu), self._bound
        anchors = np.vstack([bound.anchors, self._spectra.theta(mu)])
        self._bound = replace(bound, anchors=anchors, alphas=np.append(bound.alphas, pair.bound))
        self._upper = np.minimum(self._upper, self._thetas @ self._spectra.quotients(pair.vector))

    def _gaps(self, indices: Indices) -> Array:
        lower, upper = self._lower[indices], self._upper[indices]
        # Where the upper bound is not positive, the next eigensolve will refuse the form.
        gaps = np.where(upper > 0, 1 - lower / np.where(upper > 0, upper, 1), 1e30)
        return np.minimum(gaps, 1e30)

    def _try_basis(self, index: int) -> bool:
        """Keep the optimal basis at a training point, if it is good enough there."""
        bound = self._bound
        active, mixing = bound.optimal_basis(self._thetas[index])
        lower = bound.from_bases(self._thetas, active[None], mixing[None])
        if not lower[index] >= (1 - _GAP / 1.01) * self._upper[index] > 0:
            return False
        active, mixing = np.vstack([bound.active, active]), np.vstack([bound.mixing, [mixing]])
        self._bound = replace(bound, active=active, mixing=mixing)
        self._lower = np.maximum(self._lower, lower)
        return True

    def _enrich(self, index: int) -> str | None:
        if self._try_basis(index):
            return None
        if len(self._bound.alphas) == _MAX_ANCHORS:
            return f"{_MAX_ANCHORS} eigenproblems were not enough"
        self._anchor(self._points[index])
        return None if self._try_basis(index) else "its linear program lost too many digits"

    def train(self) -> SuccessiveConstraints:
        count, show = len(self._points), self._spectra.problem.comm.rank == 0
        outcome = greedy(self._gaps, self._enrich, count, _GAP, "Coercivity", show, batch=count)
        if outcome.error >= 1:
            raise ValueError(
                f"No positive lower bound on the coercivity constant was found: "
                f"{outcome.shortfall}. Narrow the parameters' ranges, or give your own bound."
            )
        return self._bound


def _given(model: Model, choice: Any) -> Coercivity:
    if isinstance(choice, int | float | np.number | ufl.core.expr.Expr):
        return GivenExpression(
            scalar_tree(ufl.as_ufl(choice), model.assembled.symbols, "coercivity")
        )
    if callable(choice):
        return GivenFunction(choice, model.parameters)
    raise ValueError("A coercivity bound must be a number, a UFL expression or a function of mu.")


def _checked(bound: Coercivity, spectra: _Spectra, points: Array) -> Coercivity:
    """Refuse a user's bound that is not positive, or that a few eigensolves prove wrong."""
    box, thetas = spectra.problem.box, spectra.theta(points)
    values, upper = bound(points, thetas), np.full(len(points), np.inf)
    if not (valid := np.isfinite(values) & (values > 0)).all():
        raise ValueError(
            f"The coercivity bound is not positive at {box.describe(points[valid.argmin()])}."
        )
    for mu in np.unique(np.vstack([box.centre, box.sample(4)[:8]]), axis=0):
        upper = np.minimum(upper, thetas @ spectra.quotients(spectra.at(mu).vector))
    worst = int((values - upper).argmax())
    if values[worst] > upper[worst] * (1 + 1e-8):
        raise ValueError(
            f"The coercivity bound is {values[worst]:.6g} at {box.describe(points[worst])}, but "
            f"the constant is at most {upper[worst]:.6g} there. Correct it, or leave it out."
        )
    return bound
