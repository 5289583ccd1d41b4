"""How much of the prior's variance a part of U accounts for."""

import numpy as np

from ..core.arrays import TINY, Array
from ..distributed.space import Space
from ..inference.system import Coverage
from .discretisation import Discretisation, Forward

_PROBES = 16  # random functionals, which give what is missed to about a third
_FREQUENCY = 50.0  # at which the sines of a normal variable are as good as independent


def felt_by(problem: Discretisation, forward: Forward, mu: Array, functionals: Array) -> Array:
    """U⁻¹BᵀA⁻ᵀℓ. Its squared norm is the prior variance of ℓ(y), per unit λ."""
    adjoints = forward.at(mu).solve(problem.Y.masked(functionals.copy()), transpose=True)
    return problem.riesz_U.solve(problem.b.apply(mu, adjoints, problem.U, True))


def outside(U: Space, vectors: Array, basis: Array) -> Array:
    """What the vectors have outside the span of orthonormal rows."""
    return vectors - U.inner(basis, vectors).T @ basis


def coverage(
    problem: Discretisation, forward: Forward, mu: Array, basis: Array
) -> dict[str, Coverage]:
    """That of orthonormal corrections, for each field, by Hutchinson's estimate of a trace."""
    U, Y = problem.U, problem.Y
    felt = {"state": (felt_by(problem, forward, mu, _probes(Y)), Y.dimension)}
    if U.function_space is not None:
        felt["correction"] = problem.riesz_U.solve(_probes(U)), U.dimension
    found = {}
    for name, (vectors, nodes) in felt.items():
        whole, missed = (np.mean(U.norms(x) ** 2) for x in (vectors, outside(U, vectors, basis)))
        found[name] = Coverage(float(1 - missed / max(whole, TINY)), float(missed / nodes))
    return found


def _probes(space: Space) -> Array:
    """Rows of independent entries with unit variance, the same on any number of ranks."""
    return 2**0.5 * np.sin(_FREQUENCY * np.outer(np.arange(1, _PROBES + 1), space.gaussian))
