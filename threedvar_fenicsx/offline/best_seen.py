"""The corrections that the sensors see best, for a function space U and no adjoints.

They are the leading eigenvectors of Σ Q(μ)ᵀQ(μ) / ‖Q(μ)‖² over a few parameters, by the randomised
subspace iteration of Halko, Martinsson and Tropp (2011). No array is larger than a block of them.
"""

from collections.abc import Callable

import numpy as np

from ..core.arrays import TINY, Array
from ..distributed.basis import Basis
from ..truth.correction_basis import whole_basis
from ..truth.discretisation import Discretisation, Forward
from ..truth.observation import Observation
from .bases import Points, States

_PARAMETERS = 4  # beside the centre; each costs a factorisation and two solves per vector and pass
_OVERSAMPLING = 1.25  # the spectrum falls slowly, so the last fifth of a subspace is poor
_PASSES = 2
_BLOCK = 32  # corrections whose states and readings are held at once
_NEW = 1e-13  # the least relative part of a vector outside a basis that is more than round-off

_LARGEST_SHARE = 0.25  # of max_size, for a U larger than that: each takes several states
_FIRST = 16  # corrections, from which the growth of Y_R is first judged
_FILL = 0.75  # of max_size; the rest is left for the parameters that a trial does not see
_LEAST_GROWTH = 1.1  # of U_R, for which another trial is run


def fill_with_best_seen(
    stage: States, observation: Observation, trial: Points, tol: float
) -> float:
    """Make U_R all of U if its states fit into ``max_size``, or else the part that is seen best.

    Returns:
        The effect of the best correction that is left out, beside that of the best of all.
    """
    projector, problem = stage.projector, stage.projector.problem
    is_small = problem.U.dimension <= stage.max_size
    most = problem.U.dimension if is_small else max(int(_LARGEST_SHARE * stage.max_size), 1)
    ranked, effects = best_seen(problem, stage.forward, observation, most + 1)
    if not is_small:
        most = min(most, int(np.count_nonzero(effects > tol)))
    count = most if problem.Y.dimension <= stage.max_size else min(_FIRST, most)
    while True:
        projector.add_corrections(ranked[len(projector.corrections) : count])
        if count == most or stage.run(trial, tol).shortfall:
            break
        growth = min(_FILL * stage.max_size / max(len(stage.basis), 1), 2)
        if growth < _LEAST_GROWTH:
            break
        count = min(int(growth * count), most)
    return float(effects[count]) if count < len(effects) else 0.0


def best_seen(
    problem: Discretisation, forward: Forward, observation: Observation, count: int
) -> tuple[Array, Array]:
    """Up to ``count`` orthonormal corrections, best first, and their effects beside the first's.

    There are fewer if the sensors see no more, unless ``count`` is all of U.
    """
    U, Y, box, scales = problem.U, problem.Y, problem.box, observation.scales
    points = np.unique(np.vstack([box.centre, box.sobol(_PARAMETERS)]), axis=0)

    def wanted(mu: Array, misfits: Array) -> Array:
        """Qᵀd, as functionals on U."""
        adjoints = forward.at(mu).solve(observation.spread(misfits / scales), transpose=True)
        return problem.b.apply(mu, adjoints, U, True)

    def normal(mu: Array, corrections: Array) -> Array:
        """QᵀQu."""
        states = forward.at(mu).solve(problem.b.apply(mu, corrections, Y))
        return wanted(mu, observation.read(states) / scales)

    def summed(product: Callable[[Array, Array], Array], rows: Array) -> Array:
        """Over the parameters, with each scaled to a like size."""
        result = np.zeros((len(rows), U.size))
        for mu in points:
            blocks = (rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK))
            part = np.vstack([product(mu, block) for block in blocks])
            result += part / (U.paired(part, part / U.diagonal).sum() ** 0.5 + TINY)
        return result

    rng = np.random.default_rng(0)  # the same on every rank

    def at_random(mu: Array, rows: Array) -> Array:
        """Qᵀd for as many random d as there are rows."""
        return wanted(mu, rng.standard_normal((len(rows), len(scales))))

    if (width := round(_OVERSAMPLING * count) + 4) >= U.dimension:
        images = summed(normal, corrections := whole_basis(problem))
    else:
        images = summed(at_random, np.empty((width, 0)))
        for _ in range(_PASSES):
            basis = Basis(U)
            basis.add(problem.riesz_U.solve(images), _NEW)
            if not len(basis):
                raise ValueError("The sensors see no change that any correction causes.")
            images = summed(normal, corrections := basis.rows)
    squares, mixing = U.comm.bcast(np.linalg.eigh(-U.dot(corrections, images)))
    effects = np.sqrt(np.maximum(-squares, 0) / max(-squares[0], TINY))
    return mixing.T[:count] @ corrections, effects[:count]
