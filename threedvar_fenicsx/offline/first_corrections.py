"""Where U_R starts."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..truth.correction_basis import as_vector, whole_basis
from ..truth.discretisation import Discretisation, Forward
from ..truth.spectrum import eigenpairs
from ..truth.stability import state_energy

_TOLERANCE = 1e-12  # of the eigensolver; so fine that U_R is the same on any number of ranks


def given_corrections(problem: Discretisation, corrections: Any) -> Array:
    """Vectors that span the user's U_R."""
    mixing = problem.mode_coefficients
    if isinstance(corrections, int | np.integer) and mixing is not None:
        if not 1 <= corrections <= len(mixing):
            raise ValueError(f"corrections must be from 1 to {len(mixing)}, the number of modes.")
        return whole_basis(problem)[:corrections]  # Gram–Schmidt kept their order
    if not isinstance(corrections, list | tuple | np.ndarray) or not len(corrections):
        raise ValueError("corrections must be a list of the corrections that span U_R.")
    return np.array([as_vector(problem, correction) for correction in corrections])


def strongest_corrections(problem: Discretisation, forward: Forward, count: int) -> Array:
    """The corrections that change the state most, at the centre of the parameters."""
    if count >= problem.U.dimension:
        return whole_basis(problem)
    centre = problem.box.centre
    energy = state_energy(problem, forward.at(centre), problem.b.assemble(centre))
    return eigenpairs(problem.riesz_U, energy, _TOLERANCE, count=count)[1]
