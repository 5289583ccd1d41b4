"""Showing that a symmetric operator is positive definite: by its discs, its pivots, or a trial."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.arrays import EPS, Array
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of, row_sums
from .linear import LinearSolver, can_factorise

type Symmetric = Callable[[Array], Array]

#: The probability that one random trial passes an operator that is not positive definite.
RISK = 1e-12
#: What round-off may leave in a row of an assembled matrix, as a share of its size.
ENTRY_ERROR = 32 * EPS

# With the diagonal as preconditioner a trial takes some 5 √n steps in 2D, and fewer in 3D.
_STEPS, _STEPS_PER_ROOT = 2000, 30


def has_positive_diagonal(space: Space, matrix: PETSc.Mat) -> bool:
    """On the free entries."""
    return not total(
        space.comm, np.count_nonzero(~(np.delete(diagonal_of(matrix), space.fixed) > 0))
    )


def is_dominant(space: Space, matrix: PETSc.Mat, allowance: Array) -> bool:
    """Whether Gershgorin's discs show that ``matrix + diag(allowance)`` is semidefinite."""
    free = matrix.copy()
    free.zeroRowsColumns(space.fixed + matrix.getOwnershipRange()[0], 0.0)
    diagonal = diagonal_of(free)
    margins = diagonal + allowance - (row_sums(free) - np.abs(diagonal))
    free.destroy()
    return not total(space.comm, np.count_nonzero(~(space.masked(margins) >= 0)))


def is_definite(space: Space, matrix: PETSc.Mat) -> bool:
    """Whether a symmetric matrix is shown to have no negative eigenvalue on the free entries.

    Where a factorisation fits, its pivots decide, by Sylvester's law of inertia. Elsewhere the
    discs may, and then a random trial, whose True is wrong with a probability below RISK.
    """
    if not has_positive_diagonal(space, matrix):
        return False
    if not can_factorise(space):
        diagonal = diagonal_of(matrix)
        diagonal[space.fixed] = 1.0
        # Not multigrid: on an indefinite matrix it can be indefinite too, and hide the fault.
        return is_dominant(space, matrix, EPS * diagonal) or passes_trial(
            space, lambda x: space.apply(matrix, x), lambda r: r / diagonal, diagonal
        )
    solver = LinearSolver(space, matrix.copy(), direct=True)
    try:
        solver.factorise()
        return solver.is_positive_definite()
    finally:
        solver.destroy()


def passes_trial(space: Space, operator: Symmetric, precondition: Symmetric, scale: Array) -> bool:
    """Whether conjugate gradients solve for a random load, and meet only positive curvature.

    The preconditioner must be positive definite, and ``scale`` is any positive diagonal D. The load
    is b = D^½ g, with g standard normal. If the operator is not positive definite, then once
    preconditioned it has an eigenvector w whose eigenvalue is at most 0. While all curvatures are
    positive, so are the roots of the residual polynomial, and the residual r keeps |wᵀr| ≥ |wᵀb|.
    But wᵀb / ‖D^½ w‖ is standard normal. So ‖D^−½ r‖ falls below RISK with probability < RISK.

    PETSc's own CG accepts a curvature that is always negative, and tests another norm.
    """
    residual = np.sqrt(scale) * space.gaussian
    direction, previous = np.zeros(space.size), 1.0
    for _ in range(_STEPS + int(_STEPS_PER_ROOT * space.dimension**0.5)):
        smoothed = precondition(residual)
        energy, left = space.dot(np.array([smoothed, residual / scale]), residual)
        if left <= RISK**2:
            return True
        direction = smoothed + energy / previous * direction
        image = operator(direction)
        if not (curvature := space.paired(direction, image)) > 0:
            return False
        residual, previous = residual - energy / curvature * image, energy
    return False
