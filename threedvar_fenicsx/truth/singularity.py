"""Refusing a form that is singular, with the likely cause."""

import numpy as np
from petsc4py import PETSc

from ..distributed.cells import scalar_parts
from ..distributed.parallel import total
from ..distributed.space import Space, row_sums
from .linear import SINGULAR, LinearSolver


def require_regular(solver: LinearSolver, where: str) -> None:
    """Refuse the matrix that a solver holds if it is singular. ``where`` names the parameters."""
    space, matrix = solver.space, solver.matrix
    # On a free constant an iterative solver would run to its limit, and then blame itself.
    if (not solver.is_exact and _free_constant(space, matrix) is not None) or solver.is_singular():
        raise singular(space, matrix, where)


def singular(space: Space, matrix: PETSc.Mat, where: str) -> ValueError:
    """The refusal of a singular matrix."""
    where = "" if where == "no parameters" else f" at {where}"
    if (component := _free_constant(space, matrix)) is not None:
        return ValueError(
            f"The form a is singular{where}: a constant is left free in component {component} "
            "of the state. Fix it by a Dirichlet condition, by a Robin condition, or by a "
            "multiplier in a Real space: see mixed_space."
        )
    return ValueError(
        f"The form a is singular{where}. The likely cause is a resonance: keep the parameters' "
        "ranges clear of it, or add damping. Otherwise check that the form covers the whole mesh, "
        "that the boundary conditions hold every part still, and that mixed elements are stable."
    )


def _free_constant(space: Space, matrix: PETSc.Mat) -> int | None:
    """The first component of the state whose constants the matrix takes to zero."""
    assert space.function_space is not None
    noise = row_sums(matrix) / SINGULAR * 100  # a row has up to some hundred rounded entries
    for component, part in enumerate(scalar_parts(space.function_space)):
        entries, ones = np.ravel(part.dofmap.list), np.zeros(space.size)
        ones[entries[entries < space.size]] = 1
        image = space.apply(matrix, space.masked(ones))
        count, moved = total(space.comm, [ones.sum(), np.count_nonzero(np.abs(image) > noise)])
        if count and not moved:
            return component
    return None
