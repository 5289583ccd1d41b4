"""The reduced step of implicit Euler and its residual, for one parameter or for a stack.

A state has the coordinates ξ: first N in the basis of Y_R, and then one for each offset. The
offsets are the terms of the Dirichlet lifting, and after them the shapes of initial states. So a
boundary value that changes, or a start that ignores it, needs no case of its own.

The greedy, the smoother, its bounds and the filter all come here.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Array, Mask, combine
from ..galerkin import ReducedOperator, Thetas


class Forms(NamedTuple):
    """a and m on each coordinate of ξ, b on each correction, and f, as rows of functionals on Y.

    The columns are values on the basis of Y_R, or Riesz coordinates. For the affine terms each
    array has one more axis in front.
    """

    a: Array
    mass: Array
    b: Array
    f: Array

    def at(self, thetas: "Weights") -> "Forms":
        return Forms(*map(combine, thetas, self))

    def loads(self, corrections: Array, is_state: Array) -> Array:
        """Bu for rows of corrections, plus f in those that belong to a state and not a change."""
        return corrections @ self.b + is_state[:, None] * self.f[..., None, :]

    def defect(self, loads: Array, before: Array, after: Array, rate: Array | float) -> Array:
        """loads − a(after, ·) − rate m(after − before, ·)."""
        return loads - after @ self.a - rate * (after - before) @ self.mass

    def matrix(self, rate: Array | float) -> Array:
        """A + rate M, on Y_R."""
        size = self.a.shape[-1]
        return self.a[..., :size, :] + rate * self.mass[..., :size, :]

    def advance(
        self,
        inverse: Array,
        loads: Array,
        before: Array,
        offsets: Array,
        rate: Array | float,
        is_first: bool = False,
    ) -> Array:
        """The rows ξ after a step that ends with these offsets, given the inverse of the matrix.

        In the first step the offsets jump, and the defect is so large that it takes a second pass.
        """
        size, after = inverse.shape[-1], before.copy()
        after[..., size:] = offsets
        # Solving for the change keeps the digits of a state that changes little.
        for _ in range(2 if is_first else 1):
            after[..., :size] += self.defect(loads, before, after, rate) @ inverse
        return after


class Weights(NamedTuple):
    """The coefficients of the terms of :class:`Forms`: a vector of each, or a row for each μ."""

    a: Array
    mass: Array
    b: Array
    f: Array

    def take(self, rows: int | slice) -> Self:
        return type(self)(*(theta[rows] for theta in self))


class Evolution:
    """The terms of a reduced operator for a + σm, taken apart into a and m.

    Args:
        operator: Its liftings are the offsets.
        is_mass: Which of its terms belong to σm.
        shift: σ.
        offsets: Their number.
    """

    def __init__(
        self, operator: ReducedOperator, is_mass: Mask, shift: float, offsets: int
    ) -> None:
        self._operator, self._is_mass, self._shift = operator, is_mass, shift
        self.size, self.modes, self.offsets = operator.a.shape[1], operator.b.shape[1], offsets
        self._sources = len(operator.f) - offsets * len(is_mass)

    def weights(self, thetas: Thetas) -> Weights:
        a, mass = thetas.a[..., ~self._is_mass], thetas.a[..., self._is_mass]
        return Weights(a, mass, thetas.b, thetas.f[..., : self._sources])

    @cached_property
    def galerkin(self) -> Forms:
        """The terms on the basis of Y_R."""
        operator = self._operator
        return self._forms(operator.a.mT, operator.b, operator.f)

    @cached_property
    def riesz(self) -> Forms:
        """The terms in Riesz coordinates, so that a dual norm is a row's norm."""
        operator = self._operator
        return self._forms(operator.residual_a, operator.residual_b, operator.residual_f)

    @cached_property
    def transposed(self) -> Forms:
        """Like :attr:`riesz`, for the adjoint equation. It has no offsets and no loads."""
        operator, is_mass = self._operator, self._is_mass
        terms = operator.residual_a if operator.is_symmetric else operator.residual_transposed
        assert terms is not None
        b, f = self.riesz.b[:, :0], 0 * self.riesz.f
        return Forms(terms[~is_mass], terms[is_mass] / self._shift, b, f)

    def _forms(self, on_basis: Array, b: Array, f: Array) -> Forms:
        on_offsets = -f[self._sources :].reshape(self.offsets, len(on_basis), f.shape[1])
        terms = np.concatenate([on_basis, on_offsets.swapaxes(0, 1)], axis=1)
        mass = terms[self._is_mass] / self._shift
        return Forms(terms[~self._is_mass], mass, b, f[: self._sources])


def inverted(matrix: Array) -> Array:
    """The inverse of a step's matrix, or of each in a stack."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "A time step has no solution. Take more substeps, or narrow the parameters' ranges."
        ) from None
