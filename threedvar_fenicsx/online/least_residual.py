"""The reduced solve for a form that is not coercive, where Galerkin's can be singular.

The state minimises the dual norm of its residual, which is stable wherever the truth is. With R the
Riesz coordinates of A on Y_R, that is a least-squares problem with the matrix R.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array, combine
from .galerkin import Factor, ReducedOperator, Thetas

_CACHE = 8e6  # bytes that the matrices of a stack may take
_MOST_FOR_PAIRS = 8  # terms, up to which the products of all their pairs are kept
_WORST_CONDITION = 1e10  # of RRᵀ, up to which one refinement wins back what squaring has lost


class _Terms:
    """The terms of R."""

    def __init__(self, terms: Array) -> None:
        self.terms, self._pairs = terms, np.triu_indices(len(terms))

    def gram(self, theta: Array, rows: Array) -> Array:
        """RRᵀ, where ``rows`` is R at θ."""
        if len(self.terms) > _MOST_FOR_PAIRS:
            return rows @ rows.mT
        first, second = self._pairs
        return combine(theta[..., first] * theta[..., second], self._products)

    @cached_property
    def _products(self) -> Array:
        products = []
        for first, second in zip(*self._pairs, strict=True):
            product = self.terms[first] @ self.terms[second].T
            products.append(product if first == second else product + product.T)
        return np.array(products)


class _LeastSquares:
    """R at one θ or a stack of them, with a triangular factor of RRᵀ."""

    def __init__(self, terms: _Terms, theta: Array) -> None:
        self.terms, self.rows = terms.terms, combine(theta, terms.terms)
        grams, self._is_stack = terms.gram(theta, self.rows), theta.ndim == 2
        pairs = zip(grams, self.rows, strict=True) if self._is_stack else [(grams, self.rows)]
        self._factors = [_triangle(gram, rows) for gram, rows in pairs if len(rows)]

    def normal(self, loads: Array) -> Array:
        """The rows x with x RRᵀ = loads."""
        result = np.array(loads, order="C")
        tables = result if self._is_stack else (result,)
        for factor, rows in zip(self._factors, tables, strict=False):
            lapack.dpotrs(factor, rows.reshape(-1, len(factor)).T, overwrite_b=1)
        return result

    def fit(self, loads: Array) -> Array:
        """The rows x for which xR is nearest to the loads."""
        result = self.normal(loads @ self.rows.mT)
        return result + self.normal((loads - result @ self.rows) @ self.rows.mT)

    def shortest(self, values: Array) -> Array:
        """The rows x for which z = xR is the shortest vector with zRᵀ = values."""
        result = self.normal(values)
        return result + self.normal(values - result @ self.rows @ self.rows.mT)

    def changes(self, slopes: Array, rows: Array, transpose: bool = False) -> Array:
        """The rows times the derivative of R, or of Rᵀ, for each row of slopes of θ."""
        return combine(slopes, rows @ (self.terms.mT if transpose else self.terms))


def _triangle(gram: Array, rows: Array) -> Array:
    """By Cholesky's method, which is ten times as fast as QR, unless it loses too many digits."""
    size = float(np.abs(gram).sum(axis=0).max())
    factor, failed = lapack.dpotrf(gram.T, overwrite_a=1)
    if failed or not lapack.dpocon(factor, size)[0] * _WORST_CONDITION > 1:
        return np.asfortranarray(np.linalg.qr(rows.T, mode="r"))
    return np.asarray(factor)


@dataclass(frozen=True, eq=False)
class LeastResidualOperator(ReducedOperator):
    """The same terms as for Galerkin's method, with another solve."""

    def at(self, thetas: Thetas) -> "LeastResidualFactor":
        return LeastResidualFactor(self, thetas)

    def stack_size(self, with_residuals: bool) -> int:
        _, size, width = self.residual_a.shape
        numbers = (size + self.b.shape[1] + 1) * (size + width) * (1 if self.is_symmetric else 2)
        return int(_CACHE / 8 / numbers) + 1

    @property
    def corrects_readings(self) -> bool:
        return self.has_adjoints

    @cached_property
    def of_states(self) -> _Terms:
        return _Terms(self.residual_a)

    @cached_property
    def of_adjoints(self) -> _Terms:
        assert self.residual_transposed is not None
        return _Terms(self.residual_transposed)


class LeastResidualFactor(Factor):
    """The solutions of least residual.

    Their residuals r do not vanish on Y_R. So that readings are as accurate as Galerkin's, each
    gets the dual correction r(p), where p is the sensor's adjoint of least residual.
    """

    operator: LeastResidualOperator

    def __init__(self, operator: LeastResidualOperator, thetas: Thetas) -> None:
        self.operator, self.thetas = operator, thetas
        self._forward = _LeastSquares(operator.of_states, thetas.a)
        self._loads = operator.residual_loads.at(thetas)
        self.states = self._forward.fit(self._loads)

    def adjoints(self, loads: Array, riesz: Array | None = None) -> Array:
        if riesz is not None:
            return self._backward.fit(riesz)
        # The adjoint of the reduced problem itself lies in X⁻¹A Y_R; this is its part in Y_R.
        loads = np.broadcast_to(loads, self.states.shape[:-2] + loads.shape[-2:])
        return self._forward.shortest(loads) @ self._galerkin.mT

    @cached_property
    def state_residuals(self) -> Array:
        return self._loads - self.states @ self._forward.rows

    def adjoint_residuals(self, adjoints: Array, loads: Array) -> Array:
        return loads - adjoints @ self._backward.rows

    def both_residuals(self, adjoints: Array, loads: Array) -> tuple[Array, Array]:
        return self.state_residuals, self.adjoint_residuals(adjoints, loads)

    def dual_corrections(self, riesz: Array) -> Array:
        return self._beyond @ riesz

    def derivatives(self, slopes: Thetas, functionals: Array, riesz: Array | None = None) -> Array:
        operator, forward = self.operator, self._forward
        loads = operator.residual_loads.at(slopes)
        states = forward.fit(loads - forward.changes(slopes.a, self.states))
        states += forward.normal(forward.changes(slopes.a, self.state_residuals, transpose=True))
        if riesz is None:
            return states @ functionals.T
        backward, defects = self._backward, operator.loads.at(slopes).copy()
        defects -= combine(slopes.a, self.states @ operator.a.mT) + states @ self._galerkin.T
        beyond = backward.changes(slopes.a, self._multipliers)
        defects -= beyond @ backward.rows.T + backward.changes(slopes.a, self._beyond, True)
        beyond += backward.shortest(defects) @ backward.rows
        return states @ functionals.T + beyond @ riesz.T

    @cached_property
    def _backward(self) -> _LeastSquares:
        if self.operator.is_symmetric:
            return self._forward
        return _LeastSquares(self.operator.of_adjoints, self.thetas.a)

    @cached_property
    def _galerkin(self) -> Array:
        return combine(self.thetas.a, self.operator.a)

    @cached_property
    def _multipliers(self) -> Array:
        loads = self.operator.loads.at(self.thetas)
        return self._backward.shortest(loads - self.states @ self._galerkin.mT)

    @cached_property
    def _beyond(self) -> Array:
        """The least z in Y with a(z, ·) = r on Y_R. What a sensor reads on it is r(p)."""
        return self._multipliers @ self._backward.rows
