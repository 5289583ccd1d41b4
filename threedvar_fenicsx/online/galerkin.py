"""The reduced solve and its residual, for one parameter or for many.

The greedy, ``solve`` and sweeps all come here. LAPACK sees every array as its transpose.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array, combine
from ..core.parameters import ParameterBox
from ..core.recent import Recent

_CACHE = 4e6  # bytes that the matrices of a stack may take, so that they stay near the processor
_MEMORY = 1e8  # and that they may take at the most
_FEW_ROWS = 6  # up to which one large product beats a sum of terms for each parameter
_OVERWRITE = 1  # given to LAPACK by position, as keywords cost as much as a small solve


class Thetas(NamedTuple):
    """Parameters with the coefficients of a, b and f there: one vector of each, or a row each."""

    mu: Array
    a: Array
    b: Array
    f: Array


class Loads:
    """The source, and below it what each correction adds, from the terms of f and of b."""

    def __init__(self, of_f: Array, of_b: Array) -> None:
        self._of_f, self._of_b, self._recent = of_f, of_b, Recent[Array]()

    def at(self, thetas: Thetas) -> Array:
        """For these coefficients, and not to be written to: in most models they never change."""
        if thetas.f.ndim == 2:
            return self._sum(thetas)
        return self._recent.get((thetas.f.tobytes(), thetas.b.tobytes()), lambda: self._sum(thetas))

    def _sum(self, thetas: Thetas) -> Array:
        source = thetas.f.dot(self._of_f)[..., None, :]
        return np.concatenate([source, combine(thetas.b, self._of_b)], axis=-2)


@dataclass(frozen=True, eq=False)
class ReducedOperator:
    """The affine terms of the model on Y_R and U_R, as :class:`Projection` describes them."""

    box: ParameterBox
    is_symmetric: bool
    has_adjoints: bool
    a: Array
    b: Array
    f: Array
    residual_a: Array
    residual_transposed: Array | None
    residual_b: Array
    residual_f: Array

    def at(self, thetas: Thetas) -> "Factor":
        """The factorisation for these coefficients."""
        return Factor(self, thetas)

    @property
    def corrects_readings(self) -> bool:
        """Whether readings get :meth:`Factor.dual_corrections`."""
        return False

    def stack_size(self, with_residuals: bool) -> int:
        """For how many parameters at once :meth:`at` is best called."""
        terms, size, width = self.residual_a.shape
        loads = 1 + self.b.shape[1]
        numbers = size * (size / 2 if self.is_symmetric else size) + loads * size + 1
        if with_residuals:
            numbers += loads * width + (loads * terms if loads <= _FEW_ROWS else width) * size
        # With many terms, a pass over them has to serve several parameters to pay.
        return min(
            max(int(_CACHE / 8 / numbers), min(3 * terms, 24)), int(_MEMORY / 8 / numbers) + 1
        )

    @cached_property
    def loads(self) -> Loads:
        return Loads(self.f, self.b)

    @cached_property
    def residual_loads(self) -> Loads:
        return Loads(self.residual_f, self.residual_b)

    @cached_property
    def packed_a(self) -> Array:
        """Half of each symmetric term, in LAPACK's rectangular full packed format."""
        return np.array([lapack.dtrttf(term.T, uplo="L")[0] for term in self.a])


class Factor:
    """A_R(μ), factorised, with the solutions for the source and for each correction of U_R.

    Residuals come as coordinates of their Riesz representatives, so a dual norm is a row's norm.

    Attributes:
        states: 1 + M rows of coordinates in Y_R, as in :class:`Response`; or a stack of these.
    """

    def __init__(self, operator: ReducedOperator, thetas: Thetas) -> None:
        self.operator, self.thetas, self._size = operator, thetas, operator.a.shape[1]
        self._is_stack = thetas.mu.ndim == 2
        self._factors = self._factorise() if self._size else []
        self.states = self._solve(operator.loads.at(thetas).copy(), transpose=False)

    def adjoints(self, loads: Array, riesz: Array | None = None) -> Array:
        """The solutions with Aᵀ, for rows of loads on Y_R: a stack, or the same for every μ.

        A model with adjoints gives the loads' Riesz coordinates too.
        """
        rows = np.empty(self.states.shape[:-2] + loads.shape[-2:])
        rows[...] = loads
        return self._solve(rows, transpose=True)

    @cached_property
    def state_residuals(self) -> Array:
        """f − Ay and Bφ − Ay, for the rows of :attr:`states`."""
        return self._residual_loads - self._images(self.states, self.operator.residual_a)

    def adjoint_residuals(self, adjoints: Array, loads: Array) -> Array:
        """g − Aᵀp, for the Riesz coordinates of the loads g that the adjoints were solved for."""
        operator = self.operator
        terms = operator.residual_a if operator.is_symmetric else operator.residual_transposed
        assert terms is not None
        return loads - self._images(adjoints, terms)

    def both_residuals(self, adjoints: Array, loads: Array) -> tuple[Array, Array]:
        """Those of the states and of the adjoints, by one product where A is symmetric."""
        operator, count = self.operator, self.states.shape[-2]
        if not operator.is_symmetric:
            return self.state_residuals, self.adjoint_residuals(adjoints, loads)
        images = self._images(np.concatenate([self.states, adjoints], -2), operator.residual_a)
        return self._residual_loads - images[..., :count, :], loads - images[..., count:, :]

    def dual_corrections(self, riesz: Array) -> Array:
        """r(p), for the residual of each state and the adjoint of each column of coordinates."""
        return np.zeros(self.states.shape[:-1] + riesz.shape[-1:])

    def derivatives(self, slopes: Thetas, functionals: Array, riesz: Array | None = None) -> Array:
        """How functionals of :attr:`states` change, for each row of slopes of the coefficients.

        With their Riesz coordinates, that includes the dual corrections.
        """
        operator = self.operator
        loads = operator.loads.at(slopes) - combine(slopes.a, self.states @ operator.a.mT)
        rows = loads.reshape(-1, self._size)
        if len(functionals) < len(rows):
            return loads @ self.adjoints(functionals).T
        return self._solve(rows, transpose=False).reshape(loads.shape) @ functionals.T

    def _factorise(self) -> list[tuple[Array, ...]]:
        operator, (mu, theta, _, _) = self.operator, self.thetas
        matrices = (
            theta.dot(operator.packed_a) if operator.is_symmetric else combine(theta, operator.a)
        )
        if self._is_stack:
            return list(map(self._factor_of, matrices, mu))
        return [self._factor_of(matrices, mu)]

    def _factor_of(self, matrix: Array, mu: Array) -> tuple[Array, ...]:
        if self.operator.is_symmetric:
            factor = lapack.dpftrf(self._size, matrix, "N", "L", _OVERWRITE)
        else:
            factor = lapack.dgetrf(matrix.T, _OVERWRITE)
        if factor[-1]:
            where = self.operator.box.describe(mu)
            raise ValueError(
                f"The form a is not coercive at {where}. Narrow the parameters' ranges."
            )
        return factor

    def _solve(self, loads: Array, transpose: bool) -> Array:
        """Solve for each row of a contiguous array, in place."""
        for index, factor in enumerate(self._factors):
            columns = (loads[index] if self._is_stack else loads).T
            if self.operator.is_symmetric:
                lapack.dpftrs(self._size, factor[0], columns, "N", "L", _OVERWRITE)
            else:
                lapack.dgetrs(factor[0], factor[1], columns, not transpose, _OVERWRITE)
        return loads

    def _images(self, rows: Array, terms: Array) -> Array:
        """The rows times Σ θ_q terms[q]."""
        theta = self.thetas.a
        if self._is_stack and rows.shape[1] <= _FEW_ROWS and self._size:
            weighted = theta[:, None, :, None] * rows[:, :, None, :]
            flat = terms.reshape(-1, terms.shape[-1])
            return weighted.reshape(-1, len(flat)).dot(flat).reshape(*rows.shape[:2], -1)
        return rows @ combine(theta, terms)

    @property
    def _residual_loads(self) -> Array:
        return self.operator.residual_loads.at(self.thetas)
