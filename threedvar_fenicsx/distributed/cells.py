"""The cells of a mesh as NumPy arrays: their geometry, and labels that no partition changes."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import common, cpp, fem, graph, mesh

from ..core.arrays import EPS, Array, Indices, row_norms

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # times 2⁶⁴: the usual multiplier of a hash
_NEWTON_STEPS = 30  # an affine cell takes two, and a curved one about five
_CONVERGED = 1e-11  # a step in reference coordinates
_OVERSHOOT = 0.5  # how far Newton's method may leave the reference cell
_POINTS_AT_ONCE = 2**15  # so that memory stays bounded


class Face(NamedTuple):
    """An edge or a facet of the reference cell, or all of it: the points origin + t @ axes.

    Each t is in [0, 1], and the first ``simplex_axes`` of them add up to at most 1.
    """

    vertices: list[int]
    origin: Array
    axes: Array
    simplex_axes: int

    def clamp(self, t: Array) -> Array:
        """The coordinates, moved into the face."""
        t = np.clip(t, 0, 1)
        leading = t[:, : self.simplex_axes]
        leading /= np.maximum(leading.sum(axis=1, keepdims=True), 1)
        return t


class Cells:
    """This rank's own cells.

    Attributes:
        nodes: The coordinates of each cell's geometry nodes, with its vertices first.
        labels: A number for each cell that is the same on any number of ranks.
        element: The Basix element of the geometry.
        whole: The reference cell as a face of itself.
    """

    def __init__(self, domain: mesh.Mesh) -> None:
        self.domain, self.comm, geometry = domain, domain.comm, domain.geometry
        self.dim, self.kind = domain.topology.dim, domain.basix_cell()
        count = domain.topology.index_map(self.dim).size_local
        self.nodes = geometry.x[:, : geometry.dim][geometry.dofmaps[0][:count]]
        self.labels = cell_labels(domain)
        shape = geometry.cmaps[0]
        variant = basix.LagrangeVariant(shape.variant)
        self.element = basix.create_element(basix.ElementFamily.P, self.kind, shape.degree, variant)
        (self.whole,) = self.faces(self.dim)

    def faces(self, dim: int) -> list[Face]:
        """The reference cell's faces of one dimension."""
        corners, faces = basix.geometry(self.kind), []
        for vertices in basix.topology(self.kind)[dim]:
            origin, *others = corners[vertices]
            axes = np.eye(dim) if dim == self.dim else np.array(others[:dim]) - origin
            is_simplex = len(vertices) == dim + 1
            is_prism = dim == 3 and self.kind == basix.CellType.prism
            faces.append(Face(vertices, origin, axes, dim if is_simplex else 2 if is_prism else 1))
        return faces

    def push_forward(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The images of some reference points per cell, and the tangents there, one per row."""
        table = tabulate(self.element, 1, reference.reshape(-1, self.dim))
        table = table.reshape(self.dim + 1, *reference.shape[:2], self.element.dim)
        values = table @ self.nodes[cells]
        return values[0], np.moveaxis(values[1:], 0, -2)

    def at_reference(self, reference: Array) -> tuple[Array, Array]:
        """Likewise for the same reference points in all cells."""
        values = tabulate(self.element, 1, reference)[:, None] @ self.nodes
        return values[0], np.moveaxis(values[1:], 0, -2)

    def bulges(self, cells: Indices) -> Array:
        """How far each cell's nodes lie from where they would be if its sides were straight."""
        straight = basix.create_element(basix.ElementFamily.P, self.kind, 1)
        weights, nodes = tabulate(straight, 0, self.element.points)[0], self.nodes[cells]
        return row_norms(nodes - weights @ nodes[:, : straight.dim]).max(axis=1)

    def project(self, cells: Indices, targets: Array, face: Face) -> tuple[Array, Array]:
        """For each target, a nearby reference point on the face of its cell, and the gap to it.

        It is the nearest, unless that lies on the border of the face.
        """
        reference, gaps = np.empty((len(cells), self.dim)), np.empty(len(cells))
        for start in range(0, len(cells), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            t = face.clamp(self._newton(cells[part], targets[part], face))
            reference[part] = face.origin + t @ face.axes
            images = self.push_forward(cells[part], reference[part, None])[0][:, 0]
            gaps[part] = row_norms(targets[part] - images)
        return reference, gaps

    def _newton(self, cells: Indices, targets: Array, face: Face) -> Array:
        dim = len(face.axes)
        t, moving = np.full((len(cells), dim), 1 / (face.simplex_axes + 1)), np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            before = t[moving]
            reference = face.origin + before @ face.axes
            images, tangents = self.push_forward(cells[moving], reference[:, None])
            gaps, tangents = targets[moving] - images[:, 0], face.axes @ tangents[:, 0]
            # Outside its cell a map may fold, so the normal equations are regularised.
            lengths = row_norms(tangents) + np.finfo(float).tiny
            units = tangents / lengths[..., None]
            normal = units @ units.mT + 4 * EPS * np.eye(dim)
            steps = np.linalg.solve(normal, units @ gaps[..., None])[..., 0] / lengths
            t[moving] = np.clip(before + steps, -_OVERSHOOT, 1 + _OVERSHOOT)
            if not len(moving := moving[row_norms(t[moving] - before) > _CONVERGED]):
                break
        return t


def require_supported_mesh(domain: mesh.Mesh) -> None:
    """Refuse a mesh whose cells or numbers the package does not handle."""
    if (dtype := domain.geometry.x.dtype) != np.float64:
        raise ValueError(f"The mesh's coordinates are {dtype}. Create it with dtype=np.float64.")
    names = [kind.name for kind in domain.topology.entity_types[-1]]
    if len(names) > 1 or names == ["pyramid"]:
        raise ValueError(
            f"A mesh of {' and '.join(names)} cells is not supported. Use intervals, triangles, "
            "quadrilaterals, tetrahedra, hexahedra or prisms, of one kind."
        )


def tabulate(element: basix.finite_element.FiniteElement, order: int, points: Array) -> Array:
    """An element's basis, by derivative, point and function; then by component, if it has any."""
    padded = np.ascontiguousarray(points if len(points) else np.zeros((1, points.shape[1])))
    table = element.tabulate(order, padded)[:, : len(points)]  # Basix needs a point
    return table if len(element.value_shape) else table[..., 0]


def node_labels(domain: mesh.Mesh) -> Indices:
    """A hash of the coordinates of each cell's nodes, for ghost cells too."""
    geometry = domain.geometry
    hashes = np.zeros(len(geometry.x), dtype=np.uint64)
    for bits in (geometry.x + 0.0).view(np.uint64).T:
        hashes ^= bits
        for _ in range(3):  # with fewer, sums over mirrored nodes collide
            hashes = (hashes ^ (hashes >> np.uint64(29))) * _GOLDEN_RATIO + _GOLDEN_RATIO
    return hashes[geometry.dofmaps[0]]


def cell_labels(domain: mesh.Mesh, ghosts: bool = False) -> Indices:
    """A hash of each owned cell's coordinates, which no partition of the mesh can change."""
    count = None if ghosts else domain.topology.index_map(domain.topology.dim).size_local
    return (node_labels(domain)[:count].sum(axis=1) >> np.uint64(8)).astype(np.int64)


def scalar_parts(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of a vector-valued or mixed space, down to those that have no subspaces."""
    return [leaf for i in range(V.num_sub_spaces) for leaf in scalar_parts(V.sub(i))] or [V]


def renumbered(V: fem.FunctionSpace, nodes: Indices, layout: common.IndexMap) -> fem.FunctionSpace:
    """V's element with other nodes in each cell, for which DOLFINx has no Python constructor."""
    links, bs = graph.adjacencylist(nodes)._cpp_object, V.dofmap.bs
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, layout, bs, links, bs)
    parts = V.mesh._cpp_object, V.element._cpp_object, dofmap
    return fem.FunctionSpace(V.mesh, V.ufl_element(), cpp.fem.FunctionSpace_float64(*parts))
