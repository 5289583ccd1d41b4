"""Any finite-element space as arrays, from which NumPy alone can draw its functions."""

from collections.abc import Sequence

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.utils import cell_perm_vtk

from ..core.arrays import Array, Indices
from ..distributed.cells import Cells, scalar_parts
from ..online.fields import CellMaps, Drawing

# VTK's numbers for the linear cell and for the Lagrange cell of any degree.
_VTK_CELLS = {
    "point": (1, 1),
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (13, 73),
}
_LOOSE_POINTS = 2  # VTK's poly-vertex
_CONTINUOUS = (basix.SobolevSpace.H1, basix.SobolevSpace.H2, basix.SobolevSpace.H3)


def vtk_cell(kind: basix.CellType, degree: int) -> tuple[int, Array, Indices]:
    """VTK's number for a cell, its nodes on the reference cell, and their numbers in Basix."""
    if kind == basix.CellType.point:
        return _VTK_CELLS["point"][0], np.zeros((1, 0)), np.zeros(1, dtype=int)
    nodes = _lagrange(kind, degree).basix_element.points
    if kind == basix.CellType.prism and degree > 2:  # DOLFINx does not know their order
        return _LOOSE_POINTS, nodes, np.arange(len(nodes))
    order = np.argsort(cell_perm_vtk(mesh.CellType[kind.name], len(nodes)))
    return _VTK_CELLS[kind.name][degree > 1], nodes[order], order


def drawing_degree(V: fem.FunctionSpace) -> int:
    """The degree of the Lagrange cell whose nodes tell the space's functions apart."""
    degrees = [V.mesh.geometry.cmaps[0].degree]
    for part in scalar_parts(V):
        if not part.ufl_element().is_quadrature:
            element = part.element.basix_element
            pieces = 2 if element.polyset_type == basix.PolysetType.macroedge else 1
            degrees.append(pieces * max(element.degree, element.embedded_superdegree))
    return max(degrees)


def local_drawing(V: fem.FunctionSpace, names: Sequence[str] = ()) -> tuple[Drawing, Indices]:
    """The drawing of this rank's own cells, and the global numbers of its points. Collective.

    Args:
        V: The space.
        names: Of the parts of a mixed space; by default their numbers.
    """
    cells, parts, degree = Cells(V.mesh), scalar_parts(V), drawing_degree(V)
    cell_type, nodes, order = vtk_cell(cells.kind, degree)
    if rules := [p.ufl_element() for p in parts if p.ufl_element().is_quadrature]:
        cell_type, nodes = _LOOSE_POINTS, rules[0].custom_quadrature()[0]
    count = len(cells.nodes)
    if not rules and all(p.element.basix_element.sobolev_space in _CONTINUOUS for p in parts):
        W = fem.functionspace(V.mesh, _lagrange(cells.kind, degree))
        points, corners = W.tabulate_dof_coordinates(), W.dofmap.list[:count, order]
        numbers = W.dofmap.index_map.local_to_global(np.arange(len(points), dtype=np.int32))
    else:
        points = in_space(cells.at_reference(nodes)[0])
        corners = np.arange(len(points)).reshape(count, len(nodes))
        numbers = (cells.comm.exscan(len(points)) or 0) + corners.ravel()
    drawing = Drawing(
        points,
        corners,
        cell_type,
        np.hstack([part.dofmap.list[:count] for part in parts]),
        np.moveaxis(_block_diagonal([_reference_values(part, nodes) for part in parts]), 0, 1),
        _cell_maps(parts, cells, nodes),
        _named_parts(V, names),
    )
    return drawing, numbers


def in_space(points: Array) -> Array:
    """Points as rows of three coordinates."""
    return np.pad(points.reshape(-1, dim := points.shape[-1]), [(0, 0), (0, 3 - dim)])


def _lagrange(kind: basix.CellType, degree: int) -> basix.ufl._ElementBase:
    return basix.ufl.element("P", kind, degree, lagrange_variant=basix.LagrangeVariant.equispaced)


def _named_parts(V: fem.FunctionSpace, names: Sequence[str]) -> tuple[tuple[str, int], ...]:
    count = V.num_sub_spaces if V.ufl_element().is_mixed else 0
    widths = [sum(part.value_size for part in scalar_parts(V.sub(i))) for i in range(count)]
    return tuple(zip(names or map(str, range(count)), map(int, widths), strict=True))


def _reference_values(part: fem.FunctionSpace, nodes: Array) -> Array:
    """By node, basis function and component."""
    if part.ufl_element().is_quadrature:
        return np.eye(len(nodes))[..., None]
    return part.element.basix_element.tabulate(0, np.ascontiguousarray(nodes))[0]


def _cell_maps(parts: Sequence[fem.FunctionSpace], cells: Cells, nodes: Array) -> CellMaps | None:
    if not any(part.element.needs_dof_transformations or _is_mapped(part) for part in parts):
        return None
    topology = cells.domain.topology
    topology.create_entity_permutations()
    codes = topology.get_cell_permutation_info()[: len(cells.nodes)]
    codes, orientations = np.unique(codes, return_inverse=True)
    turns = _block_diagonal([_turns(part, codes) for part in parts])
    is_affine = cells.element.dim == cells.dim + 1
    jacobians = cells.at_reference(nodes[:1] if is_affine else nodes)[1].mT
    return CellMaps(turns, orientations, _block_diagonal([_piola(p, jacobians) for p in parts]))


def _is_mapped(part: fem.FunctionSpace) -> bool:
    return part.ufl_element().map_type != basix.MapType.identity


def _turns(part: fem.FunctionSpace, codes: Indices) -> Array:
    size = part.dofmap.list.shape[1]
    turns = np.tile(np.eye(size), (len(codes), 1, 1))
    if part.element.needs_dof_transformations and len(codes):
        part.element.T_apply(turns.reshape(-1), codes, size)
    return turns


def _piola(part: fem.FunctionSpace, jacobians: Array) -> Array:
    """For each Jacobian, the images of the unit reference values."""
    size, leading = part.ufl_element().reference_value_size, jacobians.shape[:2]
    if not _is_mapped(part) or not jacobians.size:
        return np.tile(np.eye(size, part.value_size), (*leading, 1, 1))
    J = np.ascontiguousarray(jacobians.reshape(-1, *jacobians.shape[2:]))
    if J.shape[1] == J.shape[2]:
        determinants, inverses = np.linalg.det(J), np.linalg.inv(J)
    else:
        determinants, inverses = np.linalg.det(J.mT @ J) ** 0.5, np.linalg.pinv(J)
    units = np.tile(np.eye(size), (len(J), 1, 1))
    images = part.element.basix_element.push_forward(units, J, determinants, inverses)
    return np.reshape(images, (*leading, size, -1))


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """Along the last two axes."""
    ends = np.cumsum([block.shape[-2:] for block in blocks], axis=0)
    whole = np.zeros((*blocks[0].shape[:-2], *ends[-1]))
    for block, (row, column) in zip(blocks, ends, strict=True):
        whole[..., row - block.shape[-2] : row, column - block.shape[-1] : column] = block
    return whole
