"""What is worth its cost: the adjoints, the tolerance, and the reduction itself.

All is judged from sizes and not from a clock, so that the answers are the same on every run.
"""

from ..online.projection import Projection
from ..truth.discretisation import Discretisation

# The work on adjoints grows as N (Q_a + L / 8). This much of it takes some ten seconds on a small
# mesh, and is twice that of the paper's thermal block.
_MOST_ADJOINT_WORK, _SENSORS_PER_TERM = 1200, 8
#: For a function space U only adjoints give useful bounds, so they are kept for so many sensors.
FEW_SENSORS = 64
#: A smaller model solves in less time than the truth's overhead, whatever its mesh.
LARGE_SIZE = 200

USUAL_TOL = 1e-5
# With so many sensors at 1% noise, that bounds the correction to some 0.5% of its error bar.
_SENSORS_FOR_USUAL_TOL = 100

# Nanoseconds on one core, from the benchmarks. Only their ratios count.
_PER_STORED_NUMBER, _PER_OPERATION = 0.7, 0.03
_TRUTH_OVERHEAD, _PER_MATRIX_ENTRY, _SOLVES_PER_FACTORISATION = 1e6, 150, 20
_SURELY = 2  # how far these estimates may be off


def default_tol(problem: Discretisation, sensors: int) -> float:
    """Error bars fall as the root of the number of sensors, and the bounds have to keep below them.

    For a function space U it is the part outside U_R that sets the bounds, and not the tolerance.
    """
    if sensors <= _SENSORS_FOR_USUAL_TOL or problem.U.function_space is not None:
        return USUAL_TOL
    return float(f"{USUAL_TOL * (_SENSORS_FOR_USUAL_TOL / sensors) ** 0.5:.0e}")


def are_adjoints_cheap(size: float, terms: int, sensors: int) -> bool:
    """For a Y_R that would have this size with them, and so many terms in a."""
    return size * (terms + sensors / _SENSORS_PER_TERM) <= _MOST_ADJOINT_WORK


def why_it_does_not_pay(problem: Discretisation, projection: Projection) -> str | None:
    """Whether N is near the number of unknowns, or a solve with bounds slower than the truth's."""
    terms, size, width = projection.residual_a.shape
    if 2 * size > problem.Y.dimension:
        return f"dim Y_R = {size} is near the mesh's {problem.Y.dimension} unknowns"
    modes, sensors = projection.b.shape[1], len(projection.sensors)
    loads = 1 + modes + (sensors if projection.has_adjoints else 0)
    reduced = _PER_STORED_NUMBER * terms * size * (size + width)
    reduced += _PER_OPERATION * (size**3 / 3 + 2 * loads * size * (size + width))
    entries, solves = problem.Y.product.getInfo()["nz_used"], min(problem.U.dimension, sensors)
    truth = _TRUTH_OVERHEAD + _PER_MATRIX_ENTRY * entries * (1 + solves / _SOLVES_PER_FACTORISATION)
    if reduced > _SURELY * truth:
        return (
            f"with dim Y_R = {size} and {terms} terms in a, a solve with bounds is likely to be "
            "slower than the truth's"
        )
    return None
