"""Solvers for inner products, and where multigrid may be used."""

from typing import NamedTuple

import numpy as np
import ufl
from petsc4py import PETSc

from ..core.arrays import EPS, Array
from ..core.errors import ConvergenceError
from ..distributed.field_parts import FieldParts
from ..distributed.space import Space, diagonal_of
from .definiteness import has_positive_diagonal, is_definite, is_dominant
from .linear import SINGULAR, LinearSolver, can_factorise
from .spectrum import against_diagonal


class Riesz(NamedTuple):
    """The solver for an inner product X, with the largest eigenpair of X⁻¹ diag X.

    Attributes:
        condition: The eigenvalue, which is the condition number of X scaled by its diagonal.
        smoothest: The vector.
    """

    solver: LinearSolver
    condition: float
    smoothest: Array


def riesz_map(space: Space, direct: bool) -> Riesz | None:
    """For a space's product, or None unless that is positive definite.

    Where multigrid does not suit it, the solver is direct after all.
    """
    if not has_positive_diagonal(space, space.product):
        return None
    if not direct and (not _suits_elements(space) or _is_shown_indefinite(space, space.product)):
        direct = True
    solver = LinearSolver(space, space.product.copy(), direct)
    solver.factorise()
    if not direct or solver.is_positive_definite():
        condition, smoothest = against_diagonal(solver, space.diagonal)
        if condition < SINGULAR:
            return Riesz(solver, condition, smoothest)
    solver.destroy()
    return None if direct else riesz_map(space, direct=True)


def suits_multigrid(space: Space, symmetric: PETSc.Mat) -> bool:
    """Whether a matrix with this symmetric part is positive definite, as multigrid needs."""
    if can_factorise(space) or not has_positive_diagonal(space, symmetric):
        return is_definite(space, symmetric)
    if is_dominant(space, symmetric, EPS * np.abs(diagonal_of(symmetric))):
        return True
    solver = LinearSolver(space, symmetric.copy(), direct=False)
    try:
        solver.factorise()
        solver.solve(
            space.diagonal * space.masked(1 + space.scramble)
        )  # stops at a negative curvature
    except ConvergenceError:
        return False
    finally:
        solver.destroy()
    return True


def _suits_elements(space: Space) -> bool:
    """On H(div) and H(curl), the smoother cannot reach the large kernel of the derivative."""
    kinds = [part.ufl_element().sobolev_space.name for part in FieldParts(space).spaces]
    return not {ufl.HDiv.name, ufl.HCurl.name} & set(kinds)


def _is_shown_indefinite(space: Space, matrix: PETSc.Mat) -> bool:
    return can_factorise(space) and not is_definite(space, matrix)
