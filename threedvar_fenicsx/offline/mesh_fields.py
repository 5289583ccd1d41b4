"""Reduced bases on a distributed mesh, and their way into a file and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.io.utils import cell_perm_vtk
from scipy.spatial import KDTree

from ..core.arrays import Array
from ..core.files import FilePath
from ..distributed.cells import is_scalar_lagrange, scalar_basis, scalar_parts
from ..distributed.parallel import collectively
from ..online import archive
from ..online.contents import Contents
from ..online.fields import Drawing, Field

_LARGEST_DEFAULT = 256e6  # bytes of a basis that is saved unasked
_ANOTHER_SPACE = "The space differs from the saved one. Use the same mesh and element."

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
_VTK_CELLS = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}


@dataclass(frozen=True, eq=False)
class DistributedField(Field):
    """This rank's part of a basis. It has the ghost entries too, so Functions need no messages."""

    is_plain: ClassVar[bool] = False
    template: Any = None

    @classmethod
    def from_owned(cls, V: fem.FunctionSpace, rows: Array, offsets: Array) -> Field:
        template = fem.Function(V)
        vector, owned = template.x, rows.shape[1]
        ghosted = np.empty((len(rows) + len(offsets), len(vector.array)))
        for row, out in zip([*rows, *offsets], ghosted, strict=True):
            vector.array[:owned] = row
            vector.scatter_forward()
            out[:] = vector.array
        return cls(ghosted[: len(rows)], ghosted[len(rows) :], None, template)

    def wrap(self, vector: Array, name: str) -> fem.Function:
        function = self.template.copy()
        function.name = name
        function.x.array[:] = vector
        return function

    def gathered(self) -> Field | None:
        V = self.template.function_space
        layout, width, comm = V.dofmap.index_map, V.dofmap.index_map_bs, V.mesh.comm
        owned = layout.size_local * width
        blocks = layout.local_to_global(np.arange(self.basis.shape[1] // width, dtype=np.int32))
        numbers = (blocks[:, None] * width + np.arange(width)).ravel()
        drawing, point_numbers = _local_drawing(V)
        # Row by row, since MPI limits the size of one message.
        rows = [comm.gather(row[:owned]) for row in (*self.basis, *self.offsets)]
        mesh_parts = comm.gather(
            (drawing.points, point_numbers, point_numbers[drawing.cells], numbers[drawing.entries])
        )
        if comm.rank:
            return None
        whole = np.array([np.concatenate(parts) for parts in rows])
        places, labels, cells, entries = map(np.concatenate, zip(*mesh_parts, strict=True))
        points = np.empty((labels.max() + 1, 3))
        points[labels] = places
        drawing = drawing._replace(points=points, cells=cells, entries=entries)
        return Field(whole[: len(self.basis)], whole[len(self.basis) :], drawing)

    def once(self, action: Callable[[], None]) -> None:
        comm = self.template.function_space.mesh.comm
        with collectively(comm):
            if comm.rank == 0:
                action()

    def is_saved_by_default(self) -> bool:
        V = self.template.function_space
        entries = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        return _is_drawable(V) and bool(8 * len(self.basis) * entries <= _LARGEST_DEFAULT)


def _is_drawable(V: fem.FunctionSpace) -> bool:
    is_lagrange = all(map(is_scalar_lagrange, scalar_parts(V)))
    return is_lagrange and V.mesh.topology.cell_name() in _VTK_CELLS


def _local_drawing(V: fem.FunctionSpace) -> tuple[Drawing, Any]:
    """The drawing of this rank's own cells, and the global numbers of its points."""
    if not _is_drawable(V):
        raise ValueError("Only Lagrange fields can be saved or drawn. Save with fields=False.")
    domain, parts = V.mesh, scalar_parts(V)
    elements, entries = zip(*(scalar_basis(V, index) for index in range(len(parts))), strict=True)
    degree = max(domain.geometry.cmaps[0].degree, *(element.degree for element in elements))
    display = basix.ufl.element(
        "Lagrange",
        domain.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=any(element.discontinuous for element in elements),
    )
    W, nodes = fem.functionspace(domain, display), display.basix_element.points
    order = np.argsort(cell_perm_vtk(domain.topology.cell_type, len(nodes)))
    shape = np.concatenate(
        [
            element.tabulate(0, nodes[order])[0].transpose(1, 0, 2) * unit
            for element, unit in zip(elements, np.eye(len(parts)), strict=True)
        ]
    )
    count = domain.topology.index_map(domain.topology.dim).size_local
    drawing = Drawing(
        W.tabulate_dof_coordinates(),
        W.dofmap.list[:count, order],
        _VTK_CELLS[domain.topology.cell_name()][degree > 1],
        np.hstack(entries)[:count],
        shape,
    )
    indices = np.arange(len(drawing.points), dtype=np.int32)
    return drawing, W.dofmap.index_map.local_to_global(indices)


def read_onto(path: FilePath, function_space: Any, correction_space: Any) -> Contents:
    """A saved model, with its fields spread over the given spaces."""
    spaces = {"states": function_space, "corrections": correction_space}
    spaces = {name: V for name, V in spaces.items() if V is not None}
    if not all(isinstance(V, fem.FunctionSpace) for V in spaces.values()):
        raise ValueError("function_space and correction_space must be DOLFINx function spaces.")
    with collectively(next(iter(spaces.values())).mesh.comm):
        contents = archive.read(path)
    spread: Any = {name: _spread(getattr(contents, name), V) for name, V in spaces.items()}
    return contents._replace(**spread)


def _spread(field: Field | None, V: fem.FunctionSpace) -> Field:
    """Find each of this rank's cells in the saved mesh, and take its entries from there."""
    if field is None or (saved := field.drawing) is None:
        raise ValueError("The file has no mesh for this space. Save the model with fields=True.")
    local, vector = _local_drawing(V)[0], fem.Function(V).x
    layout, width = V.dofmap.index_map, V.dofmap.index_map_bs
    with collectively(V.mesh.comm):
        is_alike = local.shape.shape == saved.shape.shape and np.allclose(local.shape, saved.shape)
        if not is_alike or layout.size_global * width != field.basis.shape[1]:
            raise ValueError(_ANOTHER_SPACE)
        entries = _saved_entries(local, saved)
    # An entry's owner need not own any of its cells, so the ranks that do report it.
    sources = np.zeros(len(vector.array))
    sources[local.entries] = entries + 1
    sums = []
    for values in (sources, sources > 0):
        vector.array[:] = values
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        sums.append(vector.array.copy())
    index = (sums[0] / sums[1]).round().astype(int) - 1
    return DistributedField(field.basis[:, index], field.offsets[:, index], None, fem.Function(V))


def _saved_entries(local: Drawing, saved: Drawing) -> Any:
    """For each of the local cells' entries, its number in the saved field."""
    nodes, saved_nodes = local.points[local.cells], saved.points[saved.cells]
    match = KDTree(saved_nodes.mean(axis=1)).query(nodes.mean(axis=1))[1]
    saved_nodes, entries = saved_nodes[match], saved.entries[match]
    # The cells of a submesh are oriented by the partition, so their nodes may be in another order.
    orders = np.empty(nodes.shape[:2], dtype=int)
    for node in range(nodes.shape[1]):
        distances = np.abs(saved_nodes - nodes[:, node, None]).max(axis=2)
        if (distances.min(axis=1) > 1e-10 * np.abs(saved.points).max()).any():
            raise ValueError(_ANOTHER_SPACE)
        orders[:, node] = distances.argmin(axis=1)
    size = len(local.shape)
    distinct, labels = np.unique(orders, axis=0, return_inverse=True)
    for label, order in enumerate(distinct):
        turned = KDTree(saved.shape[:, order].reshape(size, -1))
        cells = labels.ravel() == label
        entries[cells] = entries[cells][:, turned.query(local.shape.reshape(size, -1))[1]]
    return entries
