"""Both ends of a spectrum from one run of the Lanczos method, with a stated risk.

The argument is that of van Dorsselaer, Hochstenbach and van der Vorst (2000). After k steps the
unit vector is p_k(T) v, for the start v and a polynomial whose roots are the Ritz values. So
|p_k(λ)| ≤ 1 / |(w, v)| for each eigenpair (λ, w), and beyond the roots |p_k| only grows. We start
from v ∝ X⁻¹D^½g, with g standard normal and a diagonal D ≥ X. Then (w, X⁻¹D^½g) is normal with a
variance of at least 1, and smaller than RISK with a probability below RISK.

SLEPc restarts its Lanczos method, which loses that polynomial.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ..core.arrays import TINY, Array, Indices
from ..core.errors import ConvergenceError
from ..distributed.space import row_sums
from .definiteness import RISK
from .linear import LinearSolver

_STEPS = 1000  # a margin m takes at most some 18 / √m
_CHECK_EVERY = 4
_OFF_ROUND = 0.87  # of a grid's step: eigenvalues are often round numbers, where a floor would jump


def enclose(
    riesz: LinearSolver, operators: Callable[[Array, Indices], Array], count: int, margin: float
) -> Array:
    """For each of some symmetric operators, an interval that holds its spectrum against X.

    Each end is wrong with a probability below RISK. It lies on a grid, so that round-off seldom
    moves it, and overshoots by about ``margin`` times the largest eigenvalue's size.

    Args:
        riesz: The solver for X.
        operators: Takes rows, and for each the index of its operator, and gives functionals.
        count: The number of operators.
        margin: The relative overshoot.
    """
    Y = riesz.space
    load = np.sqrt(row_sums(Y.product)) * Y.gaussian
    size = math.sqrt(Y.paired(load, start := riesz.solve(load)))
    ends, running = np.empty((count, 2)), np.arange(count)
    vectors, previous = np.tile(start / size, (count, 1)), np.zeros((count, Y.size))
    diagonals, couplings = np.zeros((count, _STEPS)), np.zeros((count, _STEPS))
    for step in range(_STEPS):
        images = operators(vectors, running)
        diagonals[running, step] = diagonal = Y.paired(vectors, images)
        rest = riesz.solve(images) - diagonal[:, None] * vectors
        rest -= couplings[running, step - 1, None] * previous
        couplings[running, step] = coupling = np.maximum(Y.norms(rest), TINY)
        previous, vectors = vectors, rest / coupling[:, None]
        if (step + 1) % _CHECK_EVERY:
            continue
        is_open = np.ones(len(running), dtype=bool)
        for row, index in enumerate(running):
            known = couplings[index, : step + 1]
            roots = eigvalsh_tridiagonal(diagonals[index, : step + 1], known[:-1])
            ends[index] = _widened(roots, margin)
            growth = np.log(np.abs(ends[index, :, None] - roots)).sum(axis=1) - np.log(known).sum()
            is_open[row] = np.abs(roots).max() > 2 * TINY and growth.min() < math.log(size / RISK)
        if not len(running := running[is_open]):
            return ends
        vectors, previous = vectors[is_open], previous[is_open]
    raise ConvergenceError("The Lanczos method could not enclose a spectrum.")


def _widened(roots: Array, margin: float) -> tuple[float, float]:
    size = max(float(np.abs(roots).max()), TINY / margin)
    unit = 2.0 ** math.floor(math.log2(size * margin) + 1 - _OFF_ROUND)
    low, high = roots[0] / unit - _OFF_ROUND, roots[-1] / unit + _OFF_ROUND
    return math.floor(low) * unit, math.ceil(high) * unit
