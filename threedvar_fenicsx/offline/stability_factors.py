"""Choosing a lower bound on the stability factor, and building those on the coercivity constant."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..core.arrays import Array, Indices
from ..core.greedy import greedy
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
from ..truth.discretisation import Discretisation
from .inf_sup import inf_sup_bound
from .term_spectra import EIGEN_TOLERANCE, NotCoercive, Spectra, rounded_down
from .weakest_states import WeakestStates

logger = logging.getLogger(__name__)

_GAP = 0.35  # the share of α that the constraints may lose on the training set
_MAX_ANCHORS = 500
_HUNTS = 8  # further starts from which a resonance is sought, where the user gives the bound
_NEAR_ZERO = 1e-9  # of a term's size; the absolute tolerance for an end of its spectrum
_WIDEST_GAP = 1e30  # finite, so that gaps can be compared and rounded
_EXACT = 1e-8  # relative; by so much a user's bound that is exact may exceed the computed constant


class StabilityFactor(NamedTuple):
    """A lower bound, on the coercivity constant or else on the inf-sup constant."""

    bound: Coercivity
    is_coercive: bool


def lower_bound(
    model: Model,
    problem: Discretisation,
    a: Operator,
    points: Array,
    choice: Any,
    needs_coercive: bool,
) -> StabilityFactor:
    """The bound that ``reduce`` was asked for, checked or trained on the given parameters.

    With ``needs_coercive``, as for bounds in time, the inf-sup constant may not stand in.
    """
    spectra = Spectra(problem, a)
    if not isinstance(choice, str):
        return _checked(_given(model, choice), spectra, points, needs_coercive)
    if choice not in ("auto", "min-theta", "scm", "inf-sup"):
        raise ValueError(
            "coercivity must be 'auto', 'min-theta', 'scm', 'inf-sup', or a lower bound as a "
            f"number, a UFL expression in the parameters or a function of mu; not {choice!r}."
        )
    if choice != "inf-sup" or needs_coercive:
        try:
            return StabilityFactor(_on_alpha(spectra, points, choice), is_coercive=True)
        except NotCoercive as error:
            if needs_coercive:
                raise
            if choice != "auto":
                raise ValueError(f"{error} Use coercivity='inf-sup'.") from None
            logger.info("%s Its inf-sup constant is bounded instead.", error)
    return StabilityFactor(inf_sup_bound(spectra, points), is_coercive=False)


def _on_alpha(spectra: Spectra, points: Array, choice: str) -> Coercivity:
    if choice != "scm":
        if not isinstance(bound := _min_theta(spectra, points), str):
            return bound
        if choice == "min-theta":
            raise ValueError(f"min-θ does not apply, since {bound}. Use coercivity='auto'.")
        logger.info("min-θ does not apply, since %s", bound)
        if spectra.problem.direct and not spectra.problem.seems_coercive:
            raise NotCoercive("The form a is not coercive.")
    return _Constraints(spectra, points).train()


def _min_theta(spectra: Spectra, points: Array) -> MinTheta | str:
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

    def __init__(self, spectra: Spectra, points: Array) -> None:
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
        return rounded_down(spectra.lowest(weights, EIGEN_TOLERANCE, _NEAR_ZERO * size).bound)

    def _anchor(self, mu: Array) -> None:
        pair, bound = self._spectra.at(mu), self._bound
        anchors = np.vstack([bound.anchors, self._spectra.theta(mu)])
        self._bound = replace(bound, anchors=anchors, alphas=np.append(bound.alphas, pair.bound))
        self._upper = np.minimum(self._upper, self._thetas @ self._spectra.quotients(pair.vector))

    def _gaps(self, indices: Indices) -> Array:
        lower, upper = self._lower[indices], self._upper[indices]
        # Where the upper bound is not positive, the next eigensolve will refuse the form.
        gaps = np.where(upper > 0, 1 - lower / np.where(upper > 0, upper, 1), _WIDEST_GAP)
        return np.minimum(gaps, _WIDEST_GAP)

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
            raise NotCoercive(
                f"No positive bound on the coercivity constant was found: {outcome.shortfall}."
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


def _checked(
    bound: Coercivity, spectra: Spectra, points: Array, needs_coercive: bool
) -> StabilityFactor:
    """Refuse a user's bound that is not positive, or that a few eigensolves prove wrong."""
    box, thetas = spectra.problem.box, spectra.theta(points)
    values = bound(points, thetas)
    if not (valid := np.isfinite(values) & (values > 0)).all():
        raise ValueError(
            f"The coercivity bound is not positive at {box.describe(points[valid.argmin()])}."
        )
    checks, is_coercive = np.unique(np.vstack([box.centre, box.sample(4)[:8]]), axis=0), True
    try:
        quotients = np.array([spectra.quotients(spectra.at(mu).vector) for mu in checks])
        upper: Array = (thetas @ quotients.T).min(axis=1)
    except NotCoercive:
        if needs_coercive:
            raise
        states, is_coercive = WeakestStates(spectra), False
        for mu in np.vstack([checks, box.sobol(_HUNTS)]):
            states.hunt(mu, states.at(mu))
        upper = states.upper_bounds(thetas, box.centre)
    worst = int((values - upper).argmax())
    if values[worst] > upper[worst] * (1 + _EXACT):
        raise ValueError(
            f"The coercivity bound is {values[worst]:.6g} at {box.describe(points[worst])}, but "
            f"the constant is at most {upper[worst]:.6g} there. Correct it, or leave it out."
        )
    return StabilityFactor(bound, is_coercive)
