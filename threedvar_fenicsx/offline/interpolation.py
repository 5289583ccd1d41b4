"""Empirical interpolation, which makes non-affine terms affine.

After Barrault, Maday, Nguyen and Patera (2004). The basis functions are combinations of snapshots
of the term's scalar factor, so the new terms are the same combinations of assembled snapshots.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from ..core.arrays import Array, Indices, first_largest
from ..core.coefficients import Coefficients, Interpolated
from ..core.expressions import OPERATIONS, Tree, evaluator, holds, leaves
from ..core.greedy import progress
from ..distributed.space import Space
from ..model.operators import NonAffineTerm, Operator
from ..truth.discretisation import Discretisation
from ..truth.spectrum import rough_norm
from .factor_samples import sampled_fields

_MAX_TERMS = 400
_TRAINING, _TRAINING_OF_ONE = 41**2, 512**2  # budgets of ``ParameterBox.sample``
_FRESH, _WORST_FRESH = 256, 8  # parameters that test the interpolant, and its matrices
_SAFETY = 10.0  # between the largest defect that was seen, and the one that the bounds allow for
_SPOILT = 0.05  # a relative error that can make a stable form unstable; any tol / 100 is below it
_RIVALS = 64  # snapshots whose errors are brought up to date in one step
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# By a number of terms, the factor by which the error must have fallen since half as many. With a
# jump that moves it does not fall at all, and with a kink by 2; a narrow smooth peak starts late.
_GAINS_IF_ROUGH, _GAINS_IF_SMOOTH = {32: 1.5, 128: 10.0}, {128: 1.5}
_ROUGH = {"lt", "le", "gt", "ge", "eq", "ne", "abs", "min_value", "max_value"}
# The interpolation is this many times finer than the reduction, as far as round-off allows.
_FINER, _FINEST = 100, 1e-13


class Affine(NamedTuple):
    """An affine operator, and how well it stands for the real one.

    Attributes:
        slack: For each term, how much of the interpolation error it answers for.
        error: The largest relative error of a factor, at the sample points.
        failures: For each interpolation that did not converge, its error, and the cause and cure.
    """

    operator: Operator
    slack: Array
    error: float
    failures: list[tuple[float, str]]

    @property
    def is_spoilt(self) -> bool:
        """Whether the error is so large that it can make a stable form unstable."""
        return self.error >= _SPOILT


class _Interpolant(NamedTuple):
    coefficients: Interpolated
    matrices: list[PETSc.Mat]
    error: float
    defect: float  # the norm of the term's error, per unit of Σ |θ|


def make_affine(
    problem: Discretisation, operator: Operator, source: Space | None, tol: float
) -> Affine:
    """The operator from ``source`` to Y′, with its non-affine terms interpolated for ``tol``."""
    tol = max(tol / _FINER, _FINEST)
    parts = [_interpolate(problem, operator, term, source, tol) for term in operator.non_affine]
    slack = [0.0] * len(operator.terms) + [part.defect for part in parts for _ in part.matrices]
    failures = [
        (part.error, _diagnosis(term, part))
        for term, part in zip(operator.non_affine, parts, strict=True)
        if part.error > tol
    ]
    if parts:
        terms = operator.terms + [matrix for part in parts for matrix in part.matrices]
        blocks = [part.coefficients for part in parts]
        operator = Operator(terms, Coefficients(operator.coefficients.trees, blocks))
        operator.unify_sparsity(problem.box.centre)
    return Affine(operator, np.array(slack), max((p.error for p in parts), default=0.0), failures)


@contextmanager
def blaming(affine: Affine) -> Iterator[None]:
    """If the operator is refused, name the interpolation that has spoilt it."""
    try:
        yield
    except ValueError as error:
        if not affine.is_spoilt:
            raise
        raise ValueError(f"The form cannot be reduced, since {max(affine.failures)[1]}.") from error


def _diagnosis(term: NonAffineTerm, part: _Interpolant) -> str:
    if _is_rough(term.factor):
        cause = "a jump or a kink moves with the parameters. Smooth it, as by tanh over a few cells"
    else:
        cause = "a narrow feature moves far with the parameters. Widen it, narrow their ranges"
    return (
        f"the interpolation of {term.term.name} does not converge, and stopped at "
        f"{len(part.matrices)} terms with the relative error {part.error:.1e}: {cause}, or map the "
        "domain so that it stays in place"
    )


def _is_rough(tree: Tree) -> bool:
    """Whether the factor may have a jump or a kink at a place that depends on the parameters."""
    if tree[0] in _ROUGH and holds(tree, "parameter") and holds(tree, "field"):
        return True
    return tree[0] in OPERATIONS and any(map(_is_rough, tree[1:]))


def _training(problem: Discretisation, factor: Tree) -> Array:
    """Points that vary the factor's parameters alone. Any first few are spread over the box."""
    box, used = problem.box, sorted(set(leaves(factor, "parameter")))
    own = type(box)(box.ranges[index] for index in used)
    sample = own.sample(_TRAINING if len(used) > 1 else _TRAINING_OF_ONE)
    training = np.tile(box.centre, (len(sample), 1))
    training[:, used] = sample[np.argsort(np.argsort(np.arange(len(sample)) * _GOLDEN_RATIO % 1))]
    return training


def _interpolate(
    problem: Discretisation,
    operator: Operator,
    term: NonAffineTerm,
    source: Space | None,
    tol: float,
) -> _Interpolant:
    box, fields, factor = problem.box, sampled_fields(term), evaluator(term.factor)

    def snapshots(points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values = factor(points.T[..., None], fields) + np.zeros((len(points), 1))
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(
                f"The factor {term.term.name} is not finite at "
                f"{box.describe(points[finite.argmin()])}. Narrow the parameters' ranges."
            )
        sizes = np.abs(values).max(axis=1)
        sizes[sizes == 0] = 1
        return values / sizes[:, None], sizes

    values, sizes = snapshots(training := _training(problem, term.factor))
    gains = _GAINS_IF_ROUGH if _is_rough(term.factor) else _GAINS_IF_SMOOTH
    rows, columns, basis, weights = _cross_approximation(values, tol, gains, problem.comm.rank == 0)

    # Snapshot j is Σ weights[j, i] × basis function i, for i ≤ j; so are their matrices.
    matrices: list[PETSc.Mat] = []
    for row, shares in zip(rows, weights, strict=True):
        matrix = operator.conform(term.matrix(training[row]))
        matrix.scale(1 / sizes[row])
        for share, earlier in zip(shares, matrices, strict=False):
            matrix.axpy(-share, earlier, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.scale(1 / shares[len(matrices)])
        matrices.append(matrix)
    mixing = solve_triangular(basis[:, columns], np.eye(len(rows)), unit_diagonal=True)

    fresh = box.sobol(_FRESH, seed=2)
    values, sizes = snapshots(fresh)
    shares = values[:, columns] @ mixing
    errors = np.abs(values - shares @ basis).max(axis=1)
    defect = 0.0
    for index in np.argsort(-errors, kind="stable")[:_WORST_FRESH]:
        difference = operator.conform(term.matrix(fresh[index]))
        difference.scale(1 / sizes[index])
        for share, matrix in zip(shares[index], matrices, strict=True):
            difference.axpy(-share, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        scale = np.abs(shares[index]).sum() or 1.0
        defect = max(defect, _SAFETY * _rough_norm(problem, difference, source) / scale)
        difference.destroy()
    tree = ("product", term.term.coefficient, term.factor)
    coefficients = Interpolated(tree, fields[:, columns], mixing)
    return _Interpolant(coefficients, matrices, float(errors.max()), defect)


def _cross_approximation(
    values: Array, tol: float, gains: dict[int, float], show: bool
) -> tuple[list[int], list[int], Array, Array]:
    """The greedy's snapshots, its points, its basis, and the snapshots' weights in that basis.

    A snapshot's error is brought up to date only when it seems the largest. The greedy gives up
    if the error does not fall by ``gains``.
    """
    rows: list[int] = []
    columns: list[int] = []
    basis, errors = np.empty((_MAX_TERMS, values.shape[1])), np.abs(values).max(axis=1)
    weights = np.zeros((_MAX_TERMS, _MAX_TERMS))
    checkpoints, history = {*gains, *(count // 2 for count in gains)}, dict[int, float]()

    def residuals(which: Indices) -> tuple[Array, Array]:
        known = basis[: len(rows)]
        shares = solve_triangular(
            known[:, columns], values[which][:, columns].T, "T", unit_diagonal=True
        ).T
        return values[which] - shares @ known, shares

    with progress("Interpolation", show) as bar:
        while len(rows) < _MAX_TERMS:
            rivals = np.argsort(-errors, kind="stable")[:_RIVALS]
            is_checkpoint = (count := len(rows)) in checkpoints - history.keys()
            if errors[rivals[0]] <= tol or is_checkpoint:
                rivals = np.arange(len(errors))
            residual, shares = residuals(rivals)
            errors[rivals] = np.abs(residual).max(axis=1)
            best = first_largest(errors[rivals])
            if rows and errors[rivals[best]] <= tol and len(rivals) == len(errors):
                break
            if is_checkpoint:
                history[count] = errors.max()
                if count in gains and gains[count] * history[count] > history[count // 2]:
                    break
            if errors[rivals[best]] < max(errors.max() / 2, tol) and errors.max() > 0:
                continue
            column = first_largest(np.abs(residual[best]))
            pivot = residual[best, column] or 1.0
            basis[count], weights[count, : count + 1] = (
                residual[best] / pivot,
                [*shares[best], pivot],
            )
            rows.append(int(rivals[best]))
            columns.append(column)
            bar.update()
    return rows, columns, basis[: len(rows)], weights[: len(rows)]


def _rough_norm(problem: Discretisation, matrix: PETSc.Mat, source: Space | None) -> float:
    """The norm from ``source`` to Y′, to a tenth; of the one column if None."""
    if source is None:
        return problem.dual_norm(problem.Y.apply(matrix, problem.unit))
    riesz = problem.riesz if source is problem.Y else problem.riesz_U
    return rough_norm(riesz, problem.riesz, matrix)
