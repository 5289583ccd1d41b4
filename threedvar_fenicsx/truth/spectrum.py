"""Extreme eigenvalues of symmetric operators, relative to an inner product, by SLEPc."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..core.arrays import Array
from ..core.errors import ConvergenceError
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of, shifted
from .definiteness import Symmetric, has_positive_diagonal, is_definite, passes_trial
from .linear import LinearSolver, can_factorise
from .shell import Action, own_errors

# Tolerances for an eigenvalue: where its size will do, where it starts a bracket, where the
# spectrum accumulates at its end, and where it stands alone.
_SIZE, _FIRST, _ROUGH, _FINE = 0.1, 1e-2, 1e-4, 1e-9
_EXTRA_VECTORS, _FEW_VECTORS = 22, 5  # of the Krylov space
_MANY_RESTARTS, _FEW_RESTARTS = 2000, 40
_ATTEMPTS = 60  # at a bracket, each of which widens or narrows it several times over
_WIDER, _NARROWER = 8, 500  # after a shift that was too high, and after shift and invert
_TRIAL_MARGIN = 0.03  # below an eigenvalue; a trial's steps grow as its inverse square root
_NORM_MARGIN = 2e-3  # above an eigenvalue that is known to _ROUGH
_NOISE = 1e-8  # the share of a squared norm below which its remainder is round-off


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
    start = start / np.sqrt(abs(Y.paired(start, Y.apply(riesz.matrix, start))))
    image = operator(start)
    if not scale:  # a rough one will do, and a shifted matrix may have few digits left
        scale = float(np.sqrt(abs(Y.paired(image, riesz.solve(image, verify=False))))) or 1.0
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

    with _eigensolver(Y, padded, start, riesz.matrix) as (solver, vector):
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        width = 2 * count + (_FEW_VECTORS if tol >= _SIZE else _EXTRA_VECTORS)
        solver.setDimensions(count, min(width, riesz.matrix.getSize()[0]))
        solver.setTolerances(tol, restarts)
        solver.setPurify(False)
        Action(invert).precondition(solver.getST().getKSP())
        _solve(solver, count)
        values, vectors = np.empty(count), np.empty((count, Y.size))
        for index in range(count):
            values[index] = solver.getEigenpair(index, vector).real * scale
            vectors[index] = vector.array_r
        return values, Y.masked(vectors)


@contextmanager
def _eigensolver(
    space: Space, operator: Symmetric, start: Array, product: PETSc.Mat | None = None
) -> Iterator[tuple[SLEPc.EPS, PETSc.Vec]]:
    """SLEPc's solver for the largest eigenvalues, and a vector to take its results."""
    shell, vector = Action(operator).matrix(space, space), space.product.createVecRight()
    vector.array_w[:] = start
    solver, kinds = SLEPc.EPS().create(space.comm), SLEPc.EPS.ProblemType
    try:
        solver.setOperators(shell, product)
        solver.setProblemType(kinds.HEP if product is None else kinds.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setInitialSpace([vector])
        yield solver, vector
    finally:
        for handle in (solver, shell, vector):
            handle.destroy()


def _solve(solver: SLEPc.EPS, count: int) -> None:
    try:
        with own_errors():
            solver.solve()
    except PETSc.Error as error:  # as when the inner product turns out not to be one
        raise ConvergenceError("The eigensolver broke down. Try solver='direct'.") from error
    if solver.getConverged() < count:
        raise ConvergenceError(
            f"The eigensolver did not converge in {solver.getIterationNumber()} restarts. "
            "Try solver='direct'."
        )


def largest(riesz: LinearSolver, operator: Symmetric) -> float:
    """The largest eigenvalue: to 1e-9, or to 1e-4 where the spectrum accumulates there."""
    (value,), (vector,) = eigenpairs(riesz, operator, _ROUGH, restarts=_MANY_RESTARTS)
    # Only now is the eigenvalue's own size known, to which the tolerance should refer.
    (value,), (vector,) = eigenpairs(riesz, operator, _ROUGH, vector, 1, _MANY_RESTARTS, abs(value))
    with suppress(ConvergenceError):
        (value,), _ = eigenpairs(riesz, operator, _FINE, vector, 1, _FEW_RESTARTS, abs(value))
    return float(value)


def against_diagonal(riesz: LinearSolver, diagonal: Array) -> tuple[float, Array]:
    """The largest eigenvalue of X⁻¹D to a tenth, and its vector; infinite if X cannot be solved."""
    space, root = riesz.space, np.sqrt(riesz.space.masked(diagonal.copy()))
    if not total(space.comm, np.count_nonzero(root)):
        return 0.0, space.scramble

    def operator(x: Array) -> Array:
        return root * riesz.solve(root * x, verify=False)

    try:
        start = operator(1 + space.scramble)
        scale = float(np.sqrt(space.paired(start, start) / space.dimension))
        with _eigensolver(space, lambda x: operator(x) / scale, start / scale) as (solver, vector):
            solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            solver.setDimensions(1, min(_FEW_VECTORS, riesz.matrix.getSize()[0]))
            solver.setTolerances(_SIZE, _FEW_RESTARTS)
            _solve(solver, 1)
            value = abs(solver.getEigenpair(0, vector)) * scale
            return value, space.masked(vector.array_r / np.where(root > 0, root, np.inf))
    except ConvergenceError:
        return np.inf, space.scramble


def lowest(riesz: LinearSolver, matrix: PETSc.Mat, rtol: float, atol: float) -> Lowest:
    """The lowest eigenvalue of a symmetric matrix S against the inner product X.

    The upper end is a Rayleigh quotient. The lower end σ never rests on the eigensolver, which can
    miss an eigenvalue: S − σX is shown to be positive definite. Where a factorisation fits, the
    two are within ``rtol`` or ``atol``; elsewhere within a few per cent.
    """
    if can_factorise(riesz.space):
        return _bracketed(riesz, matrix, rtol, atol)
    pair = _estimated(riesz, matrix, _FIRST)
    margin, gap = _TRIAL_MARGIN, max(pair.value - pair.bound, atol)
    for _ in range(_ATTEMPTS):
        if (shift := pair.value / (1 + margin)) <= gap:  # not clearly positive
            shift = pair.value - margin * max(abs(pair.value), gap / _TRIAL_MARGIN)
        lowered = shifted(matrix, shift, riesz.space.product)
        is_below = is_definite(riesz.space, lowered)
        lowered.destroy()
        if is_below:
            return pair._replace(bound=shift)
        margin *= _WIDER
    raise ConvergenceError("The lowest eigenvalue could not be bracketed. Try solver='direct'.")


def lowest_value(riesz: LinearSolver, matrix: PETSc.Mat, atol: float) -> float:
    """The lowest eigenvalue as a figure to report, on which no bound rests."""
    if can_factorise(riesz.space):
        return _bracketed(riesz, matrix, _FINE, atol).value
    return _estimated(riesz, matrix, _ROUGH).value


def _bracketed(riesz: LinearSolver, matrix: PETSc.Mat, rtol: float, atol: float) -> Lowest:
    """Each factorisation that proves a lower end also sharpens the upper, by shift and invert."""
    Y = riesz.space
    pair = _quotient(riesz, matrix, eigenpairs(riesz, lambda x: -Y.apply(matrix, x), _FIRST)[1][0])
    gap = pair.value - pair.bound
    for _ in range(_ATTEMPTS):
        gap = max(gap, width := max(rtol * abs(pair.value), atol))
        shift = pair.value - gap
        solver = LinearSolver(Y, shifted(matrix, shift, Y.product), direct=True)
        try:
            solver.factorise()
            if not solver.is_positive_definite():
                gap *= _WIDER
                continue
            if gap > width:
                pair = _quotient(
                    riesz, matrix, _inverse_iteration(solver, _FIRST / 10, pair.vector)
                )
            if gap <= width or pair.value - shift <= width:
                return pair._replace(bound=shift)
            gap = (pair.value - shift) / _NARROWER
        finally:
            solver.destroy()
    raise ConvergenceError("The lowest eigenvalue could not be bracketed.")


def _estimated(riesz: LinearSolver, matrix: PETSc.Mat, tol: float) -> Lowest:
    """Without a factorisation: by multigrid for the matrix itself, if that is positive definite.

    The Lanczos method on X⁻¹S would need steps in proportion to the root of the contrast.
    """
    Y = riesz.space
    if has_positive_diagonal(Y, matrix):
        solver = LinearSolver(Y, matrix.copy(), direct=False)
        try:
            solver.factorise()
            pair = _quotient(riesz, matrix, _inverse_iteration(solver, tol, Y.scramble))
            return pair._replace(bound=pair.value * (1 - tol))
        except ConvergenceError:
            pass
        finally:
            solver.destroy()
    vectors = eigenpairs(riesz, lambda x: -Y.apply(matrix, x), tol / 10, restarts=_MANY_RESTARTS)[1]
    return _quotient(riesz, matrix, vectors[0])


def _inverse_iteration(solver: LinearSolver, tol: float, start: Array) -> Array:
    """The vector of the lowest eigenvalue of the positive definite matrix that a solver holds."""
    Y = solver.space
    # A start that is an eigenvector of another eigenvalue would hide the lowest.
    start = start / Y.norms(start) + tol * Y.scramble / Y.norms(Y.scramble)
    start = solver.solve(Y.apply(Y.product, start), verify=False)
    return eigenpairs(solver, lambda x: Y.apply(Y.product, x), tol, start)[1][0]


def _quotient(riesz: LinearSolver, matrix: PETSc.Mat, vector: Array) -> Lowest:
    """A vector's Rayleigh quotient, and that less its residual: a guess at the lower end."""
    Y = riesz.space
    vector = vector / Y.norms(vector)
    image = Y.apply(matrix, vector)
    value = float(Y.paired(vector, image))
    defect = image - value * Y.apply(Y.product, vector)
    return Lowest(value - abs(float(Y.paired(defect, riesz.solve(defect)))) ** 0.5, value, vector)


def operator_norm(
    source: LinearSolver, target: LinearSolver, matrix: PETSc.Mat, without: Array | None = None
) -> float:
    """The norm of a matrix from one space to the dual of another, given their Riesz solvers.

    With orthonormal rows ``without``, it is a slight overestimate of the norm on their complement.
    """
    U, squared = source.space, _squared(source.space, target, matrix, without)
    if U.function_space is None:
        rows = U.identity()
        return float(np.linalg.eigvalsh(U.dot(rows, squared(rows)))[-1].clip(0)) ** 0.5
    return max(largest(source, squared), 0.0) ** 0.5


def rough_norm(source: LinearSolver, target: LinearSolver, matrix: PETSc.Mat) -> float:
    """:func:`operator_norm` to a tenth, in a few solves."""
    U, squared = source.space, _squared(source.space, target, matrix, None)
    if U.function_space is None:
        return operator_norm(source, target, matrix)
    # One step first, so that the tolerance refers to about the right size.
    if not U.norms(start := source.solve(squared(U.scramble))):
        return 0.0
    return float(abs(eigenpairs(source, squared, _SIZE, start)[0][0]) ** 0.5)


def norm_bound(
    source: LinearSolver, target: LinearSolver, matrix: PETSc.Mat, without: Array | None = None
) -> float:
    """An upper bound on :func:`operator_norm`, which does not rest on the eigensolver."""
    U, norm = source.space, operator_norm(source, target, matrix, without)
    if U.function_space is None or norm == 0:
        return norm
    return proved_above(source, _squared(U, target, matrix, without), norm**2) ** 0.5


def proved_above(riesz: LinearSolver, operator: Symmetric, estimate: float) -> float:
    """A bound c on the largest eigenvalue, from a positive estimate: cX − T passes a trial."""
    space, margin = riesz.space, _NORM_MARGIN

    def excess(x: Array) -> Array:
        return space.apply(space.product, x) - operator(x) / (estimate * (1 + margin))

    for _ in range(_ATTEMPTS):
        if passes_trial(space, excess, lambda x: riesz.solve(x, verify=False), space.diagonal):
            return estimate * (1 + margin)
        margin *= _WIDER
    raise ConvergenceError("The norm of an operator could not be bounded.")


def _squared(U: Space, target: LinearSolver, matrix: PETSc.Mat, without: Array | None) -> Symmetric:
    """BᵀX⁻¹B, on the complement of the rows ``without``."""
    Y = target.space
    left_out = np.empty((0, U.size)) if without is None else without
    duals, image = U.apply(U.product, left_out), Y.apply(matrix, left_out)
    # The floor keeps the eigensolver from working on round-off where the complement has no effect.
    floor = _NOISE * float(Y.paired(image, target.solve(image)).max(initial=0))
    floor = 0.0 if U.function_space is None else floor

    def squared(u: Array) -> Array:
        loads = Y.apply(matrix, u - U.dot(u, duals) @ left_out)
        back = U.apply(matrix, target.solve(loads), True)
        return back - U.dot(back, left_out) @ duals + floor * U.apply(U.product, u)

    return squared
