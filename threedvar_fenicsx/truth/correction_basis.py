"""Corrections as users write them, and as vectors of U."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import solve_triangular

from ..core.arrays import Array
from ..distributed.parallel import total
from .discretisation import Discretisation

_ALWAYS, _AT_MOST = 64, 2000  # unknowns of U: so few are cheap on any mesh, and more on none
_MOST_ENTRIES = 2e7  # in all their states, which take 160 MB


def fits_densely(problem: Discretisation) -> bool:
    """Whether one forward solve per unknown of U is affordable."""
    M, N = problem.U.dimension, problem.Y.dimension
    is_small = M <= _ALWAYS or (M <= _AT_MOST and M * N <= _MOST_ENTRIES)
    return problem.U.function_space is None or is_small


def whole_basis(problem: Discretisation) -> Array:
    """An orthonormal basis of U."""
    units = problem.U.identity()
    if problem.U.function_space is None:
        return units
    factor = np.linalg.cholesky(problem.U.inner(units, units))
    return solve_triangular(factor, np.eye(len(units)), lower=True) @ units


def in_user_terms(problem: Discretisation, corrections: Array) -> Array:
    """Vectors of U as coefficients of the user's expressions, or else as they are."""
    if problem.mode_coefficients is None:
        return corrections
    return total(problem.comm, corrections @ problem.mode_coefficients[: problem.U.size])


def as_vector(problem: Discretisation, correction: Any) -> Array:
    """Coefficients of the expressions, or anything that can be interpolated, as a vector of U."""
    U, mixing = problem.U, problem.mode_coefficients
    if mixing is not None:
        values = np.array(() if isinstance(correction, ufl.core.expr.Expr) else correction, ndmin=1)
        if values.shape != (len(mixing),) or values.dtype.kind not in "fi":
            raise ValueError(f"A correction must be {len(mixing)} numbers, one per expression.")
        vector = np.linalg.solve(mixing.T, values)[: U.size]
    elif isinstance(correction, fem.Function) and correction.function_space == U.function_space:
        vector = correction.x.array[: U.size]
    else:
        vector = _interpolated(U.function(np.zeros(U.size), ""), correction).x.array[: U.size]
    if not np.isfinite(total(problem.comm, vector.sum())):
        raise ValueError("A correction is NaN or infinite.")
    return vector


def _interpolated(target: fem.Function, source: Any) -> fem.Function:
    space = target.function_space
    if isinstance(source, int | float):
        target.x.array[:] = source
    elif isinstance(source, fem.Function) or not isinstance(source, ufl.core.expr.Expr):
        if not callable(source):
            raise ValueError(
                "A correction must be a Function, a UFL expression or a function of x."
            )
        if isinstance(source, fem.Function) and source.function_space.mesh is not space.mesh:
            raise ValueError("A correction must be a Function on the correction space's own mesh.")
        target.interpolate(source)
    else:
        target.interpolate(fem.Expression(source, space.element.interpolation_points))
    return target
