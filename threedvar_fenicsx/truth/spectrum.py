"""Extreme eigenvalues of symmetric operators, relative to an inner product, by SLEPc."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..core.arrays import Array
from ..core.errors import ConvergenceError
from ..distributed.parallel import total
from ..distributed.space import diagonal_of, row_sums
from .linear import LinearSolver
from .shell import Action

type Symmetric = Callable[[Array], Array]

_ROUGH = 1e-4


class Lowest(NamedTuple):
    """A bracket of the lowest eigenvalue, whose upper end is the quotient of a unit vector."""

    bound: float
    value: float
    vector: Array


def eigenpairs(
    riesz: LinearSolver,
    operator: Symmetric,
    tol: float,
    start: Array | None = None,
    count: int = 1,
    restarts: int = 300,
    scale: float = 0,
) -> tuple[Array, Array]:
    """The largest eigenvalues, with residuals below ``tol × scale``, and their vectors."""
    Y = riesz.space
    start = Y.scramble if start is None else start
    start = start / Y.norms(start)
    image = operator(start)
    scale = scale or float(np.sqrt(abs(Y.paired(image, riesz.solve(image))))) or 1.0
    # Dirichlet rows get an eigenvalue that is known not to be the largest, in place of a false 1.
    harmless = float(Y.paired(start, image)) / scale - 1
    diagonal = diagonal_of(riesz.matrix)[Y.fixed]

    def padded(x: Array) -> Array:
        result = operator(Y.masked(x.copy())) / scale
        result[Y.fixed] = harmless * diagonal * x[Y.fixed]
        return result

    def invert(x: Array) -> Array:
        result = riesz.solve(Y.masked(x.copy()), verify=False)
        result[Y.fixed] = x[Y.fixed] / diagonal
        return result

    shell, vector = Action(padded).matrix(Y, Y), riesz.matrix.createVecRight()
    vector.array_w[:] = start
    solver = SLEPc.EPS().create(Y.comm)
    try:
        solver.setOperators(shell, riesz.matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setDimensions(count, min(2 * count + 22, riesz.matrix.getSize()[0]))
        solver.setTolerances(tol, restarts)
        solver.setPurify(False)
        solver.setInitialSpace([vector])
        Action(invert).precondition(solver.getST().getKSP())
        solver.solve()
        if solver.getConverged() < count:
            raise ConvergenceError(
                f"The eigensolver did not converge in {restarts} restarts. Try solver='direct'."
            )
        values, vectors = np.empty(count), np.empty((count, Y.size))
        for index in range(count):
            values[index] = solver.getEigenpair(index, vector).real * scale
            vectors[index] = vector.array_r
        return values, Y.masked(vectors)
    finally:
        for handle in (solver, shell, vector):
            handle.destroy()


def largest(riesz: LinearSolver, operator: Symmetric) -> float:
    """The largest eigenvalue: to 1e-9, or to 1e-4 where the spectrum accumulates there."""
    (value,), (vector,) = eigenpairs(riesz, operator, _ROUGH, restarts=2000)
    for tol, restarts in ((_ROUGH, 2000), (1e-9, 40)):
        try:
            found = eigenpairs(riesz, operator, tol, vector, restarts=restarts, scale=abs(value))
        except ConvergenceError:
            if tol == _ROUGH:
                raise
        else:
            (value,), (vector,) = found
    return float(value)


def lowest(riesz: LinearSolver, matrix: PETSc.Mat, rtol: float, atol: float) -> Lowest:
    """The lowest eigenvalue of a symmetric matrix, bracketed to within ``rtol`` or ``atol``.

    With a direct solver the lower end is proved: the matrix less that multiple of the inner
    product has no negative pivot. The same factorisation then sharpens the upper end by shift and
    invert. With multigrid the lower end rests on the Lanczos method having found the right pair.
    """
    Y = riesz.space

    def refine(operator: Symmetric, tol: float, start: Array, scale: float = 0) -> Lowest:
        vector = eigenpairs(riesz, operator, tol, start, scale=scale)[1][0]
        vector /= Y.norms(vector)
        image = Y.apply(matrix, vector)
        value = float(Y.paired(vector, image))
        defect = image - value * Y.apply(Y.product, vector)
        return Lowest(
            value - abs(float(Y.paired(defect, riesz.solve(defect)))) ** 0.5, value, vector
        )

    def negated(x: Array) -> Array:
        return -Y.apply(matrix, x)

    pair = refine(negated, 1e-2 if riesz.is_exact else 1e-3, Y.scramble)
    if not riesz.is_exact:
        if abs(pair.value) > pair.value - pair.bound:
            pair = refine(negated, max(rtol, _ROUGH), pair.vector, scale=abs(pair.value))
        return pair._replace(bound=pair.bound - max(rtol * abs(pair.value) / 2, atol))

    gap = pair.value - pair.bound
    for _ in range(60):
        gap = max(gap, width := max(rtol * abs(pair.value), atol))
        shift = pair.value - gap
        shifted = shifted_solver(riesz, matrix, shift)
        try:
            if not shifted.is_positive_definite():
                gap *= 8
                continue
            if gap > width:
                pair = refine(_inverted(shifted), 1e-3, pair.vector)
            if gap <= width or pair.value - shift <= width:
                return pair._replace(bound=shift)
            gap = (pair.value - shift) / 500
        finally:
            shifted.destroy()
    raise ConvergenceError("The lowest eigenvalue could not be bracketed.")


def _inverted(shifted: LinearSolver) -> Symmetric:
    Y = shifted.space
    return lambda x: Y.apply(Y.product, shifted.solve(Y.apply(Y.product, x), verify=False))


def shifted_solver(riesz: LinearSolver, matrix: PETSc.Mat, shift: float) -> LinearSolver:
    """A factorisation of ``matrix − shift × X``."""
    shifted = matrix.copy()
    shifted.axpy(-shift, riesz.space.product, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    solver = LinearSolver(riesz.space, shifted, direct=True)
    solver.factorise()
    return solver


def is_semidefinite(riesz: LinearSolver, matrix: PETSc.Mat, slack: float) -> bool:
    """Whether no eigenvalue of a symmetric matrix is below ``−slack``."""
    Y = riesz.space
    diagonal, sums = Y.masked(diagonal_of(matrix)), Y.masked(row_sums(matrix))
    if total(Y.comm, np.count_nonzero(diagonal < -slack * Y.diagonal)):
        return False
    if not total(Y.comm, np.count_nonzero(sums > 2 * diagonal * (1 + 1e-14))):
        return True  # by Gershgorin's discs
    if not riesz.is_exact:
        return bool(eigenpairs(riesz, lambda x: -Y.apply(matrix, x), _ROUGH)[0][0] <= slack)
    solver = shifted_solver(riesz, matrix, -slack)
    verdict = solver.is_positive_definite()
    solver.destroy()
    return verdict


def operator_norm(
    source: LinearSolver, target: LinearSolver, matrix: PETSc.Mat, without: Array | None = None
) -> float:
    """The norm of a matrix from one space to the dual of another, given their Riesz solvers.

    With orthonormal rows ``without``, it is a slight overestimate of the norm on their complement.
    """
    U, Y = source.space, target.space
    left_out = np.empty((0, U.size)) if without is None else without
    duals = U.apply(U.product, left_out)

    def loads(u: Array) -> Array:
        return Y.apply(matrix, u - U.dot(u, duals) @ left_out)

    if U.function_space is None:
        rows = loads(U.identity())
        return float(np.linalg.eigvalsh(Y.dot(rows, target.solve(rows)))[-1].clip(0)) ** 0.5
    # The floor keeps the eigensolver from working on round-off where the complement has no effect.
    image = Y.apply(matrix, left_out)
    floor = 1e-8 * float(Y.paired(image, target.solve(image)).max(initial=0))

    def squared(u: Array) -> Array:
        back = U.apply(matrix, target.solve(loads(u)), True)
        return back - U.dot(back, left_out) @ duals + floor * U.apply(U.product, u)

    return max(largest(source, squared), 0.0) ** 0.5
