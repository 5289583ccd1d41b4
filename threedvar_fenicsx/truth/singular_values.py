"""The inf-sup constant β of a matrix on Y: its least singular value in the inner product."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Array
from ..distributed.space import Space, shifted
from .linear import LinearSolver
from .spectrum import eigenpairs, largest

_ROUGH = 1e-2  # the tolerance for 1 / β² where a proof is to follow


class Weakest(NamedTuple):
    """A unit state v with the least image, and ‖Av‖, which is at least β."""

    value: float
    vector: Array


def inf_sup(riesz: LinearSolver, solver: LinearSolver) -> float:
    """β for the matrix that ``solver`` holds, as a figure to report."""
    return float(largest(riesz, lambda v: _inverse_squared(solver, v)) ** -0.5)


def weakest(riesz: LinearSolver, solver: LinearSolver, load: Array) -> Weakest:
    """The same to a per cent, by SLEPc, which starts from the response to a load."""
    Y, start = riesz.space, solver.solve(load)
    start = riesz.solve(_inverse_squared(solver, start))  # so the tolerance has the right scale
    vector = eigenpairs(riesz, lambda v: _inverse_squared(solver, v), _ROUGH, start)[1][0]
    # One more step takes out the errors that A would magnify.
    load = Y.apply(Y.product, left := solver.solve(Y.apply(Y.product, vector), transpose=True))
    size = float(Y.norms(vector := solver.solve(load)))
    return Weakest(float(Y.norms(left)) / size, vector / size)


def _inverse_squared(solver: LinearSolver, v: Array) -> Array:
    """X A⁻¹ X A⁻ᵀ X v."""
    Y = solver.space
    left = solver.solve(Y.apply(Y.product, v), transpose=True)
    return Y.apply(Y.product, solver.solve(Y.apply(Y.product, left)))


def exceeds(Y: Space, matrix: PETSc.Mat, level: float, symmetric: bool) -> bool:
    """Whether β > σ, the level, is shown by Sylvester's law of inertia.

    A symmetric A has no eigenvalue in [−σ, σ] if A − σX and A + σX have as many negative pivots.
    In general [[−σX, A], [Aᵀ, −σX]] has the eigenvalues −σ ± each singular value, so exactly half
    of its pivots must be negative.
    """
    if symmetric:
        below, above = (_negatives(Y, shifted(matrix, s, Y.product)) for s in (-level, level))
        return below is not None and below == above
    diagonal, transposed = Y.product.copy(), matrix.transpose(PETSc.Mat())
    diagonal.scale(-level)
    nest = PETSc.Mat().createNest([[diagonal, matrix], [transposed, diagonal]], comm=Y.comm)
    whole = nest.convert("aij", PETSc.Mat())
    for part in (nest, diagonal, transposed):
        part.destroy()
    doubled = Space(Y.comm, whole, fixed=np.concatenate([Y.fixed, Y.fixed + Y.size]))
    return _negatives(doubled, whole) == Y.dimension


def _negatives(space: Space, matrix: PETSc.Mat) -> int | None:
    """The count of negative pivots. The matrix is used up."""
    solver = LinearSolver(space, matrix, direct=True)
    try:
        solver.factorise()
        return solver.negative_pivots()
    finally:
        solver.destroy()
