"""Mixed spaces with a Real part, which Basix's mixed element does not yet allow.

A Real part is made as a piecewise constant one, and its unknowns in all cells get the same numbers.
"""

from collections.abc import Sequence

import basix.ufl
import numpy as np
from dolfinx import common, fem, la, mesh
from ufl.finiteelement import AbstractFiniteElement

from ..distributed.cells import renumbered

_TAG = 1203  # any will do for the messages by which the ranks find their neighbours


def mixed_space(msh: mesh.Mesh, elements: Sequence[AbstractFiniteElement]) -> fem.FunctionSpace:
    """The space of a mixed element, whose parts may be ``basix.ufl.real_element``. Collective.

    A Real part is one number for the whole mesh. As a multiplier it fixes a constant that the form
    leaves free, such as the mean of a pressure.

    Args:
        msh: The mesh.
        elements: The parts, as for ``basix.ufl.mixed_element``.
    """
    parts, reals = [], []
    for index, part in enumerate(elements):
        if not isinstance(part, AbstractFiniteElement):
            raise ValueError(f"The parts must be elements from basix.ufl, not {part!r}.")
        if part.is_real:
            reals.append(index)
            shape = part.reference_value_shape or None
            part = basix.ufl.element("DG", msh.basix_cell(), 0, shape=shape)
        parts.append(part)
    V = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    return _merged(V, np.hstack([V.sub(i).dofmap.list for i in reals])) if reals else V


def _merged(V: fem.FunctionSpace, entries: np.ndarray) -> fem.FunctionSpace:
    """V with one unknown for each column of ``entries``, which has a row per cell."""
    comm, old, count = V.mesh.comm, V.dofmap.index_map, entries.shape[1]
    kept = np.setdiff1d(np.arange(old.size_local + old.num_ghosts), entries)
    own, ghosts = kept[kept < old.size_local], kept[kept >= old.size_local]
    cells = np.array(comm.allgather(V.mesh.topology.index_map(V.mesh.topology.dim).size_local))
    owner, sizes = int(cells.argmax()), np.array(comm.allgather(len(own)))
    sizes[owner] += count
    ends, size = np.cumsum(sizes), int(sizes[comm.rank])

    across = la.vector(old, dtype=np.int64)
    across.array[own] = ends[comm.rank] - size + np.arange(len(own))
    across.scatter_forward()
    borrowed = across.array[ghosts]
    if comm.rank != owner and len(entries):
        borrowed = np.append(borrowed, ends[owner] - count + np.arange(count))
    lenders = np.searchsorted(ends, borrowed, side="right").astype(np.int32)

    local = np.empty(old.size_local + old.num_ghosts, dtype=np.int32)
    local[own], local[ghosts] = np.arange(len(own)), size + np.arange(len(ghosts))
    local[entries] = (len(own) if comm.rank == owner else len(kept)) + np.arange(count)
    layout = common.IndexMap(comm, size, borrowed, lenders, _TAG)
    return renumbered(V, local[V.dofmap.list], layout)
