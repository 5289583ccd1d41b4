"""The cells of a mesh as NumPy arrays: their geometry, their basis, and the points within them."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from ..core.arrays import EPS, Array, Indices, row_norms

_INSIDE = 1e-9  # in reference coordinates, so that the unit of length plays no part
_NOWHERE = np.iinfo(np.int64).max


class Cells:
    """This rank's own cells.

    Attributes:
        nodes: The coordinates of each cell's geometry nodes.
        labels: A number for each cell that is the same on any number of ranks.
    """

    def __init__(self, domain: mesh.Mesh) -> None:
        self.comm, geometry = domain.comm, domain.geometry
        self.dim, self.kind = domain.topology.dim, domain.basix_cell()
        count = domain.topology.index_map(self.dim).size_local
        self.nodes = geometry.x[:, : geometry.dim][geometry.dofmaps[0][:count]]
        self.labels = cell_labels(domain)
        self.is_simplex = len(basix.geometry(self.kind)) == self.dim + 1
        shape = geometry.cmaps[0]
        variant = basix.LagrangeVariant(shape.variant)
        self._shape = basix.create_element(basix.ElementFamily.P, self.kind, shape.degree, variant)

    def push_forward(self, cells: Indices, reference: Array) -> tuple[Array, Array]:
        """The images of some reference points per cell, and the tangents there, one per row."""
        table = tabulate(self._shape, 1, reference.reshape(-1, self.dim))
        values = (
            table.reshape(self.dim + 1, *reference.shape[:2], self._shape.dim) @ self.nodes[cells]
        )
        return values[0], np.moveaxis(values[1:], 0, -2)

    def locate(self, points: Array) -> tuple[Indices, Indices, Array, Any]:
        """Which points this rank holds, their cells and reference coordinates, and which are lost.

        A point that several cells share goes to the one with the lowest label.
        """
        cells, which = self._candidates(points)
        reference, inside = self._pull_back(cells, points[which])
        winner = np.full(len(points), _NOWHERE)
        np.minimum.at(winner, which[inside], self.labels[cells[inside]])
        self.comm.Allreduce(MPI.IN_PLACE, winner, op=MPI.MIN)
        mine = inside & (self.labels[cells] == winner[which])
        return which[mine], cells[mine], reference[mine], winner == _NOWHERE

    def _candidates(self, points: Array) -> tuple[Indices, Indices]:
        centres = self.nodes.mean(axis=1)
        reach = [row_norms(node - centres) for node in self.nodes.swapaxes(0, 1)]
        radii = 1.3 * np.max(reach, axis=0)  # curved sides bulge
        tree = KDTree(points)
        near = np.flatnonzero(tree.query(centres)[0] <= radii)
        hits = tree.query_ball_point(centres[near], radii[near])
        which = np.array([point for hit in hits for point in hit], dtype=int)
        return np.repeat(near, [len(hit) for hit in hits]), which

    def _pull_back(self, cells: Indices, targets: Array) -> tuple[Array, Any]:
        """Newton's method for the reference coordinates, and whether they are inside the cell."""
        reference = np.tile(basix.geometry(self.kind).mean(axis=0), (len(cells), 1))
        gap, size, moving = np.empty(len(cells)), np.empty(len(cells)), np.arange(len(cells))
        for _ in range(30):
            images, tangents = self.push_forward(cells[moving], reference[moving, None])
            gaps, lengths = targets[moving] - images[:, 0], row_norms(tangents[:, 0])
            gap[moving], size[moving] = row_norms(gaps), lengths.min(axis=1)
            # Outside its cell a map may fold, so the normal equations are regularised.
            lengths += np.finfo(float).tiny
            units = tangents[:, 0] / lengths[..., None]
            normal = units @ units.mT + 4 * EPS * np.eye(self.dim)
            steps = np.linalg.solve(normal, units @ gaps[..., None])[..., 0] / lengths
            before = reference[moving]
            reference[moving] = np.clip(before + steps, -0.5, 1.5)
            if not len(moving := moving[row_norms(reference[moving] - before) > _INSIDE / 100]):
                break
        # A small cell far from the origin has few digits of its own.
        slack = _INSIDE + 16 * EPS * np.abs(targets).max(axis=1) / size
        upper = reference.sum(axis=1) if self.is_simplex else reference.max(axis=1)
        inside = (reference.min(axis=1) >= -slack) & (upper <= 1 + slack)
        return reference, inside & (gap <= slack * size)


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


def tabulate(element: Any, order: int, points: Array) -> Array:
    """A scalar element's basis and its derivatives, by derivative, point and function."""
    padded = np.ascontiguousarray(points if len(points) else np.zeros((1, points.shape[1])))
    return element.tabulate(order, padded)[:, : len(points), :, 0]  # Basix needs a point


def cell_labels(domain: mesh.Mesh) -> Indices:
    """A hash of each owned cell's coordinates, which no partition of the mesh can change."""
    geometry, count = domain.geometry, domain.topology.index_map(domain.topology.dim).size_local
    hashes = np.zeros(len(geometry.x), dtype=np.uint64)
    for bits in (geometry.x + 0.0).view(np.uint64).T:
        for _ in range(2):
            hashes = (hashes ^ bits ^ (hashes >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
            bits = bits >> np.uint64(32)
    return (hashes[geometry.dofmaps[0][:count]].sum(axis=1) >> np.uint64(8)).astype(np.int64)


def scalar_parts(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of a vector-valued or mixed space, down to single components."""
    return [leaf for i in range(V.num_sub_spaces) for leaf in scalar_parts(V.sub(i))] or [V]


def is_scalar_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether the basis on every cell is that of the reference cell."""
    return not V.value_shape and not V.element.needs_dof_transformations


def scalar_basis(V: fem.FunctionSpace, component: int | None) -> tuple[Any, Indices]:
    """The Basix element of one component of a Lagrange space, and its entries on each cell."""
    if not isinstance(V, fem.FunctionSpace) or len(V.component()):
        raise ValueError("Sensors need the state's function space; choose a part by component=.")
    parts = scalar_parts(V)
    if component is None and len(parts) == 1:
        component = 0
    if not isinstance(component, int | np.integer) or not 0 <= component < len(parts):
        raise ValueError(
            f"component must be one of {list(range(len(parts)))} for this space, not {component!r}."
        )
    part = parts[component]
    if not is_scalar_lagrange(part):
        raise ValueError("Point and Gaussian sensors need Lagrange elements. Use FormSensors.")
    return part.element.basix_element, np.array(part.dofmap.list)
