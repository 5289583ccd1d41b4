"""The corrections that the outputs feel and no sensor sees. They keep their prior variance."""

import numpy as np

from ..core.arrays import Array
from ..truth.coverage import felt_by, outside
from ..truth.discretisation import Forward
from .projector import Projector

_ACCURACY = 0.1  # of an output's unseen part, so that 1% of that variance may be missed
_MOST_POINTS, _QUIET_POINTS = 128, 8  # parameters: in all, and in a row that add nothing
_LARGEST_SHARE = 0.1  # of max_size, since each correction takes several states


def add_felt_by_outputs(
    projector: Projector, forward: Forward, terms: Array, tol: float, max_size: int
) -> bool:
    """Extend U_R until it holds what the outputs' terms feel, and say whether there was room."""
    problem, U, basis = projector.problem, projector.problem.U, projector.corrections
    seen, quiet, tried = len(basis), 0, set()
    most = min(seen + max(_LARGEST_SHARE * max_size, len(terms)), max_size)
    for mu in problem.box.sobol(_MOST_POINTS):
        if projector.is_complete or not len(terms) or quiet == _QUIET_POINTS:
            break
        if (forms := (problem.a.state_at(mu), problem.b.state_at(mu))) in tried:
            continue
        tried.add(forms)
        felt, quiet = felt_by(problem, forward, mu, terms), quiet + 1
        unseen = outside(U, felt, basis.rows[:seen])
        limits = np.maximum(_ACCURACY * U.norms(unseen), tol * U.norms(felt))
        for vector, limit in zip(unseen[:, None], limits, strict=True):
            if U.norms(outside(U, vector, basis.rows))[0] > limit:
                if len(basis) >= most:
                    return False
                projector.add_corrections(vector)
                quiet = 0
    return True
