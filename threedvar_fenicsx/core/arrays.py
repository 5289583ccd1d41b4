"""Array types and the few dense helpers that every layer uses.

Throughout the package a set of vectors is a 2-D array with one vector per row. For many parameters
at once, an array has one more axis in front, and is called a stack.
"""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]
type Times = NDArray[np.float64 | np.datetime64 | np.timedelta64]
#: One number, or one for each of many parameters or sets of readings.
type Numbers = Any

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
ASYMMETRY = 1e-10  # relative; what a covariance may have from its round-off


class Function(Protocol):
    """A DOLFINx Function, for the modules that must not import DOLFINx."""

    name: str

    @property
    def function_space(self) -> object: ...


def row_norms(rows: Array) -> Numbers:
    """Euclidean norms along the last axis; a float for a single vector."""
    if rows.ndim == 1:
        return float(rows.dot(rows)) ** 0.5
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def frobenius(matrix: Array) -> Numbers:
    """A cheap upper bound on the operator norm of a matrix, or of each in a stack."""
    if matrix.ndim == 2:
        return math.sqrt(np.vdot(matrix, matrix))
    return row_norms(matrix.reshape(*matrix.shape[:-2], -1))


def times(rows: Array, matrix: Array) -> Array:
    """Rows times one matrix, or each row times its own matrix of a stack."""
    if matrix.ndim == 2:
        return rows.dot(matrix)
    return (rows[..., None, :] @ matrix)[..., 0, :]


def combine(theta: Array, terms: Array) -> Array:
    """Σ θ_q terms[q], for one θ or for each row."""
    if theta.shape == (1,):
        return theta[0] * terms[0]
    return theta.dot(terms.reshape(len(terms), -1)).reshape(theta.shape[:-1] + terms.shape[1:])


def combination_norms(weights: Array, rows: Array) -> Numbers:
    """The norms of ``times(weights, rows)``, without long vectors for many sets of weights."""
    if weights.ndim == rows.ndim == 2 and len(weights) > len(rows):
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    return row_norms(times(weights, rows))


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """``numpy.linalg.svd``, thin, without the overhead that dominates for one small matrix."""
    if matrix.ndim == 2:
        left, values, right, info = lapack.dgesvd(matrix, 1, 0)  # with vectors, and thin
        if not info and math.isfinite(values[0]):
            return left, values, right
    elif np.isfinite(matrix).all():
        return np.linalg.svd(matrix, full_matrices=False)
    raise FloatingPointError("The model's response is not finite; check its coefficients.")


def first_largest(values: Array, rtol: float = 1e-6) -> int:
    """The first index within ``rtol`` of the maximum, so that round-off never breaks a tie."""
    best = values.max()
    return int(np.argmax(values >= best - rtol * abs(best)))


def tall_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin Q and R of a tall matrix, which is overwritten.

    LAPACK's recursive form works in matrix products, where its usual one goes column by column.
    """
    width = matrix.shape[1]
    reflectors, mixing, _ = lapack.dgeqrt(width, matrix, overwrite_a=1)
    top = reflectors[:width]
    triangle, top[:] = np.triu(top), np.tril(top, -1) + np.eye(width)
    # Q = I − V T Vᵀ, of which only the first columns are wanted.
    basis = blas.dtrmm(-1.0, np.triu(mixing) @ top.T, reflectors, side=1, overwrite_b=1)
    basis[:width] += np.eye(width)
    return basis, triangle


def first_dependent(gram: Array, rtol: float) -> int | None:
    """The first vector within a relative distance ``rtol`` of the span of the earlier ones."""
    factor, failed_at = lapack.dpotrf(gram, lower=1)
    count = failed_at - 1 if failed_at else len(gram)
    weak = np.flatnonzero(~(factor.diagonal()[:count] ** 2 > rtol**2 * gram.diagonal()[:count]))
    if len(weak):
        return int(weak[0])
    return int(count) if failed_at else None
