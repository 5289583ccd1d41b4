"""What a mass asks of a model, and what it allows: a body that is insulated all round."""

import numpy as np
from petsc4py import PETSc

from ..core.arrays import Array
from ..core.parameters import ParameterBox
from ..distributed.cells import scalar_parts
from ..distributed.parallel import total
from ..distributed.space import Space, diagonal_of, is_symmetric, row_sums
from .operators import Operator

_NO_ENERGY = 1e-14  # of a constant, against the sum of the entries' sizes: round-off


def require_symmetric_mass(mass: Operator, Y: Space, box: ParameterBox) -> None:
    """Refuse a mass that is not symmetric, or that is plainly negative."""
    probes = [term.matrix(mu) for term in mass.non_affine for mu in box.sobol(2)]
    if not all(is_symmetric(matrix, Y) for matrix in mass.terms + probes):
        raise ValueError("mass must be symmetric, as in rho * c * y * v * dx.")
    if total(Y.comm, np.count_nonzero(Y.masked(diagonal_of(mass.assemble(box.centre))) < 0)):
        raise ValueError(
            f"mass is not positive semidefinite at {box.describe(box.centre)}. Check its sign."
        )


def holds_constants(Y: Space, stiffness: PETSc.Mat, mass: PETSc.Mat) -> bool:
    """Whether a constant in any one component of the state has energy, if it has inertia."""
    assert Y.function_space is not None
    sizes = row_sums(stiffness)
    for part in scalar_parts(Y.function_space):
        entries, ones = np.ravel(part.dofmap.list), np.zeros(Y.size)
        ones[entries[entries < Y.size]] = 1
        images = [Y.apply(matrix, Y.masked(ones)) for matrix in (stiffness, mass)]
        energy, inertia, scale = Y.dot(np.array([*images, sizes]), ones)
        if inertia > 0 and abs(energy) <= _NO_ENERGY * scale:
            return False
    return True


def with_mass(Y: Space, mass: PETSc.Mat) -> Space:
    """The space with a multiple of the mass added to its product, like that of its slowest mode.

    That rate is estimated as the least Rayleigh quotient of the centred coordinates.
    """
    V = Y.function_space
    assert V is not None
    rates = [np.inf]
    for slope in _coordinates(Y):
        ones = np.ones(Y.size)
        moment, whole = Y.dot(np.array([slope, ones]), Y.apply(mass, ones))
        slope = Y.masked(slope - moment / (whole or 1.0))
        energy, inertia = Y.dot(np.array([Y.apply(m, slope) for m in (Y.product, mass)]), slope)
        if energy > 0 and inertia > 0:
            rates.append(energy / inertia)
    product = Y.product.copy()
    rate = min(rates) if len(rates) > 1 else product.norm() / mass.norm()
    product.axpy(rate, mass, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return Space(Y.comm, product, V, Y.fixed)


def _coordinates(Y: Space) -> Array:
    """For each axis, the position of each owned entry; nothing for a mixed space."""
    V = Y.function_space
    assert V is not None
    if V.ufl_element().is_mixed or not V.element.interpolation_ident:
        return np.empty((0, Y.size))
    points = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]
    return np.repeat(points, V.dofmap.index_map_bs, axis=0)[: Y.size].T
