"""The terms of a and their eigenvalues, from which lower bounds are built."""

import math
from contextlib import ExitStack
from copy import copy

import numpy as np

from ..core.arrays import EPS, Array
from ..distributed.parallel import total
from ..distributed.space import diagonal_of, scaled, shifted, symmetric_part
from ..model.operators import Operator
from ..truth.definiteness import ENTRY_ERROR, is_definite, is_dominant
from ..truth.discretisation import Discretisation
from ..truth.element_matrices import is_sum_of_semidefinite
from ..truth.linear import can_factorise
from ..truth.spectrum import Lowest, lowest

# Of the last digit: eigenvalues are often round numbers, where a floor would jump.
_OFF_ROUND = 0.37
EIGEN_TOLERANCE = 1e-3  # relative; a looser eigenvalue only widens the bound that is proved from it


class NotCoercive(ValueError):
    """No positive lower bound on the coercivity constant was found."""


class Spectra:
    """The symmetric parts of the terms of a, and their eigenvalues.

    Attributes:
        a: The symmetric parts.
        whole: The terms themselves.
        resolutions: For each term, the size below which an eigenvalue is not told from zero.
    """

    def __init__(self, problem: Discretisation, a: Operator) -> None:
        self.problem, self.theta, self.a, self.whole = problem, a.coefficients, a, a
        self.resolutions = np.array(
            [max(problem.resolution(A), ENTRY_ERROR / EPS * problem.slack(A)) for A in a.terms]
        )
        if not problem.symmetric:
            self.a = self._symmetric_parts(a)

    def _symmetric_parts(self, whole: Operator) -> Operator:
        parts = Operator([symmetric_part(term) for term in whole.terms], self.theta)
        parts.unify_sparsity(self.problem.box.centre)
        return parts

    def signed(self, signs: Array) -> "Spectra":
        """The same with each owned row times ±1."""
        result = copy(self)
        result.whole = Operator([scaled(term, signs) for term in self.whole.terms], self.theta)
        result.a = self._symmetric_parts(result.whole)
        return result

    def is_symmetric(self, term: int) -> bool:
        """Whether a term is within its resolution of its symmetric part."""
        Y, whole = self.problem.Y, self.whole.terms[term]
        skew = shifted(whole, 1.0, self.a.terms[term])
        skew.zeroRowsColumns(Y.fixed + skew.getOwnershipRange()[0], 0.0)
        is_large = Y.row_sizes(skew) > ENTRY_ERROR * Y.row_sizes(whole) / 2
        skew.destroy()
        return not total(Y.comm, np.count_nonzero(is_large))

    def at(self, mu: Array) -> Lowest:
        """α(μ), which must be positive."""
        if not (theta := self.theta(mu)).any():
            where = self.problem.box.describe(mu)
            raise ValueError(f"The form a is zero at {where}. Keep the ranges clear of that.")
        pair = self.lowest(theta, EIGEN_TOLERANCE)
        if pair.bound <= 0:
            raise NotCoercive(
                f"The form a is not coercive at {self.problem.box.describe(mu)}: its coercivity "
                f"constant is {pair.value:.3g}."
            )
        return pair._replace(bound=rounded_down(pair.bound))

    def lowest(self, weights: Array, rtol: float, atol: float = 0.0) -> Lowest:
        matrix = self.a.combine(weights)
        atol += float(np.abs(weights) @ self.resolutions)
        pair = lowest(self.problem.riesz, matrix, rtol, atol)
        matrix.destroy()
        return pair

    def is_semidefinite(self, term: int, sign: float) -> bool:
        """Whether ± a term is shown to have no eigenvalue below minus its resolution."""
        Y, forms, resolution = self.problem.Y, self.whole.forms, self.resolutions[term]
        diagonal = Y.masked(sign * diagonal_of(self.a.terms[term]) + resolution * Y.diagonal)
        if total(Y.comm, np.count_nonzero(diagonal < 0)):
            return False
        with ExitStack() as stack:
            matrix = self.a.combine(sign * np.eye(len(self.a.terms))[term])
            stack.callback(matrix.destroy)
            if is_dominant(Y, matrix, ENTRY_ERROR * Y.row_sizes(self.whole.terms[term]) / 2):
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


def rounded_down(value: float, digits: int = 4) -> float:
    """To a few digits, which round-off, and so the number of ranks, seldom moves."""
    if value == 0:
        return value
    unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
    return math.floor(value / unit - _OFF_ROUND) * unit
