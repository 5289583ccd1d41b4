"""Reading the sign of a form from its element matrices, which needs no solve at any size."""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import common, fem
from petsc4py import PETSc

from ..core.arrays import Array, Indices
from ..distributed.cells import renumbered
from ..distributed.parallel import total
from ..distributed.space import Space

_ENTRIES = 10_000_000  # of element matrices held at once
_AGREEMENT = 1e-13  # of two assemblies that add the same numbers in another order


def is_sum_of_semidefinite(
    space: Space, form: ufl.Form, sign: float, matrix: PETSc.Mat, allowance: float
) -> bool:
    """Whether each element matrix of ``sign × form`` has a semidefinite symmetric part.

    Each may add ``allowance`` times its diagonal. Their sum must be ``matrix``, which it is not if
    the form couples cells, or if its data have changed since.
    """
    V = space.function_space
    assert V is not None
    if any(i.integral_type() not in ("cell", "exterior_facet") for i in form.integrals()):
        return False
    if len(ufl.domain.extract_domains(form)) > 1:
        return False
    probe = space.function(space.gaussian, "probe").x.array
    failures, energy, size = 0, 0.0, 0.0
    for entries, blocks in _element_matrices(V, form):
        blocks = sign / 2 * (blocks + blocks.mT)
        energies = np.einsum("ci,cij,cj->c", probe[entries], blocks, probe[entries])
        energy, size = energy + energies.sum(), size + np.abs(energies).sum()
        diagonals = np.einsum("cii->ci", blocks)
        diagonals += allowance * np.abs(diagonals) + np.finfo(float).tiny
        try:
            np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            failures += 1
    expected = space.paired(space.gaussian, space.apply(matrix, space.gaussian))
    failed, found, scale = total(space.comm, [failures, energy, size])
    return bool(not failed and abs(found - expected) <= _AGREEMENT * scale)


def _element_matrices(V: fem.FunctionSpace, form: ufl.Form) -> Iterator[tuple[Indices, Array]]:
    """For some owned cells at a time, their entries of V and their matrices. Collective.

    The form is assembled on a space in which these cells share no unknowns, while all others share
    one set. The element is the same, so nothing is compiled.
    """
    comm, nodes, bs = V.mesh.comm, V.dofmap.list, V.dofmap.bs
    owned, width = V.mesh.topology.index_map(V.mesh.topology.dim).size_local, nodes.shape[1]
    step = max(_ENTRIES // (width * bs) ** 2, 1)
    for start in range(0, max(comm.allgather(owned)), step):
        cells = np.arange(start, min(start + step, owned))
        slots = np.full(len(nodes), len(cells))
        slots[cells] = np.arange(len(cells))
        numbers = (slots[:, None] * width + np.arange(width)).astype(np.int32)
        broken = renumbered(V, numbers, common.IndexMap(comm, (len(cells) + 1) * width))
        arguments = {old: ufl.Argument(broken, old.number()) for old in form.arguments()}
        matrix = fem.assemble_matrix(fem.form(ufl.replace(form, arguments)))
        cells = cells[np.diff(matrix.indptr[::width])[: len(cells)] > 0]  # those with an integral
        blocks = matrix.data[: len(cells) * (width * bs) ** 2].reshape(-1, width, width, bs, bs)
        entries = (nodes[cells, :, None] * bs + np.arange(bs)).reshape(-1, width * bs)
        yield entries, blocks.swapaxes(2, 3).reshape(-1, width * bs, width * bs)
