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


def constraint_inf_sup(
    riesz: LinearSolver, riesz_U: LinearSolver, A: PETSc.Mat, B: PETSc.Mat
) -> float:
    """The same for [A, −B]: the root of the lowest eigenvalue of C = AX⁻¹Aᵀ + BU⁻¹Bᵀ.

    Where it fits, a saddle point whose Schur complement is C is factorised. The Lanczos method on C
    itself takes steps in proportion to the contrast.
    """
    Y, U = riesz.space, riesz_U.space

    def negated(p: Array) -> Array:
        through_u = Y.apply(B, riesz_U.solve(U.apply(B, p, True)))
        return -Y.apply(A, riesz.solve(Y.apply(A, p, True))) - through_u

    if not riesz.is_exact:
        return float((-largest(riesz, negated)) ** 0.5)
    At, Bt, zero = A.transpose(PETSc.Mat()), B.transpose(PETSc.Mat()), Y.product.duplicate()
    space = _joined([[zero, A, B], [At, Y.product, None], [Bt, None, U.product]], [Y, Y, U])
    solver = LinearSolver(space, space.product, direct=True)

    def inverse(p: Array) -> Array:
        load = np.pad(Y.apply(Y.product, p), (0, Y.size + U.size))
        return -Y.apply(Y.product, solver.solve(load, verify=False)[: Y.size])

    try:
        solver.factorise()
        return float(largest(riesz, inverse) ** -0.5)
    finally:
        for handle in (solver, At, Bt, zero):
            handle.destroy()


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
    doubled = _joined([[diagonal, matrix], [transposed, diagonal]], [Y, Y])
    diagonal.destroy()
    transposed.destroy()
    return _negatives(doubled, doubled.product) == Y.dimension


def _joined(blocks: list[list[PETSc.Mat | None]], spaces: list[Space]) -> Space:
    """Some spaces end to end, with the matrix of these blocks in the place of a product."""
    comm, starts = spaces[0].comm, np.cumsum([0, *(space.size for space in spaces[:-1])])
    nest = PETSc.Mat().createNest(blocks, comm=comm)
    whole = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    fixed = np.concatenate([x.fixed + start for x, start in zip(spaces, starts, strict=True)])
    return Space(comm, whole, fixed=fixed.astype(PETSc.IntType))


def _negatives(space: Space, matrix: PETSc.Mat) -> int | None:
    """The count of negative pivots. The matrix is used up."""
    solver = LinearSolver(space, matrix, direct=True)
    try:
        solver.factorise()
        return solver.negative_pivots()
    finally:
        solver.destroy()
