"""Showing that the mass is positive semidefinite, on which all time stepping rests."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ...core.arrays import TINY, Array, Mask
from ...distributed.space import row_sums
from ...model.operators import Operator
from ..definiteness import ENTRY_ERROR, is_definite, is_dominant
from ..discretisation import Discretisation

#: The share of a row's size that is added to its diagonal, so that a singular mass passes.
_ALLOWANCE = 1e3 * ENTRY_ERROR


def is_semidefinite(problem: Discretisation, matrix: PETSc.Mat, sign: float = 1.0) -> bool:
    """Whether ± a symmetric matrix has no negative eigenvalue, beyond its round-off."""
    sizes, trial = row_sums(matrix), matrix.copy()
    trial.scale(sign)
    try:
        if is_dominant(problem.Y, trial, _ALLOWANCE * sizes):
            return True
        diagonal = trial.getDiagonal()
        largest = max(problem.comm.allgather(sizes.max(initial=TINY)))
        diagonal.array_w[:] += np.where(sizes > 0, _ALLOWANCE * sizes, largest)
        trial.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        trial.setDiagonal(diagonal)
        diagonal.destroy()
        return is_definite(problem.Y, trial)
    finally:
        trial.destroy()


class MassCheck:
    """Tests m(μ) by the signs of its terms where that will do, and else by a factorisation."""

    def __init__(self, problem: Discretisation, mass: Operator) -> None:
        self._problem, self._mass = problem, mass
        self._passed: set[bytes] = set()

    @cached_property
    def signs(self) -> Array:
        """For each affine term 1 or −1 if it is semidefinite, and 0 if it is not."""
        problem, terms = self._problem, self._mass.terms
        return np.array(
            [next((s for s in (1, -1) if is_semidefinite(problem, m, s)), 0) for m in terms], float
        )

    def is_evident(self, mu: Array) -> Mask:
        """For each row of parameters, whether every term is semidefinite by itself."""
        theta = self._mass.coefficients(mu)
        are_positive = np.all((theta * self.signs > 0) | (theta == 0), axis=1)
        return np.logical_and(are_positive, not self._mass.non_affine)

    def first_failure(self, mu: Array) -> int | None:
        """The first row of parameters at which the mass is not semidefinite."""
        for row in np.flatnonzero(~self.is_evident(mu)):
            if (key := self._mass.state_at(mu[row])) not in self._passed:
                matrix = self._mass.assemble(mu[row])
                verdict = is_semidefinite(self._problem, matrix)
                matrix.destroy()
                if not verdict:
                    return int(row)
                self._passed.add(key)
        return None


def not_semidefinite(where: str) -> str:
    return (
        f"mass is not positive semidefinite at {where}. Check its sign, or narrow the "
        "parameters' ranges."
    )
