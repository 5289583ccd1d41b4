"""Array types and the few dense helpers that every layer uses.

Throughout the package a set of vectors is a 2-D array with one vector per row.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer[Any]]

EPS = float(np.finfo(float).eps)


def row_norms(rows: Array) -> Any:
    """Euclidean norms along the last axis; a float for a single vector."""
    if rows.ndim == 1:
        return float(rows.dot(rows)) ** 0.5
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def combination_norms(weights: Array, rows: Array) -> Any:
    """The norms of ``weights @ rows``, without forming long vectors for many sets of weights."""
    if weights.ndim > 1 and len(weights) > len(rows):
        rows = np.transpose(np.linalg.qr(rows.T, mode="r"))
    return row_norms(weights @ rows)


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """``numpy.linalg.svd``, thin, without the overhead that dominates at these sizes."""
    left, values, right, info = lapack.dgesvd(matrix, full_matrices=0)
    if info or not math.isfinite(values[0]):
        raise FloatingPointError("The model's response is not finite; check its coefficients.")
    return left, values, right


def first_largest(values: Array, rtol: float = 1e-6) -> int:
    """The first index within ``rtol`` of the maximum, so that round-off never breaks a tie."""
    best = values.max()
    return int(np.argmax(values >= best - rtol * abs(best)))


def first_dependent(gram: Array, rtol: float) -> int | None:
    """The first vector within a relative distance ``rtol`` of the span of the earlier ones."""
    factor, failed_at = lapack.dpotrf(gram, lower=1)
    count = failed_at - 1 if failed_at else len(gram)
    weak = np.flatnonzero(~(factor.diagonal()[:count] ** 2 > rtol**2 * gram.diagonal()[:count]))
    if len(weak):
        return int(weak[0])
    return int(count) if failed_at else None
