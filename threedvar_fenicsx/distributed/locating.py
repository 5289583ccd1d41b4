"""Finding points in a distributed mesh, in the same cells on any number of ranks."""

from itertools import chain
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy.spatial import KDTree

from ..core.arrays import EPS, Array, Indices, row_norms
from .cells import Cells
from .walls import walls_of

_INSIDE = 1e-9  # of a cell's size, so that the unit of length plays no part
_BULGE = 1.3  # a curved side may reach further from the cell's centre than any node
_NOWHERE = np.iinfo(np.int64).max


class Places(NamedTuple):
    """Some of the points, each with its cell on this rank and its reference coordinates there."""

    points: Indices
    cells: Indices
    reference: Array

    def take(self, which: np.ndarray | slice) -> "Places":
        """Some of them."""
        return Places(self.points[which], self.cells[which], self.reference[which])


def locate(cells: Cells, points: Array) -> tuple[Places, Indices]:
    """The points that this rank holds, and those that no rank does. Collective.

    A point that several cells share goes to the one with the lowest label. One that lies between
    the mesh and the curved wall that it stands for goes to the nearest place on the mesh.
    """
    which, near = _in_boxes(cells, points)
    reference, gaps = cells.project(near, points[which], cells.whole)
    inside = gaps <= _resolution(cells, near)
    places, lost = _chosen(cells, Places(which, near, reference).take(inside), len(points))
    if not len(lost):
        return places, lost
    snapped, still_lost = _chosen(cells, _on_walls(cells, points[lost]), len(lost))
    snapped = snapped._replace(points=lost[snapped.points])
    return Places._make(map(np.concatenate, zip(places, snapped, strict=True))), lost[still_lost]


def distance_to(cells: Cells, point: Array) -> float:
    """How far a point is from the mesh. Collective."""
    distance = row_norms(cells.nodes - point).min(initial=np.inf)
    centres, radii = _balls(cells.nodes)
    near = np.flatnonzero(row_norms(centres - point) - radii <= distance)
    for face in chain(*map(cells.faces, range(1, cells.dim + 1))):
        gaps = cells.project(near, np.tile(point, (len(near), 1)), face)[1]
        distance = gaps.min(initial=distance)
    return float(cells.comm.allreduce(distance, op=MPI.MIN))


def _in_boxes(cells: Cells, points: Array) -> tuple[Indices, Indices]:
    """All pairs of a point and a cell whose bounding box holds it."""
    centres, radii = _balls(cells.nodes)
    distances = KDTree(points).query(centres, distance_upper_bound=2 * radii.max(initial=0))[0]
    near = np.flatnonzero(distances <= radii).astype(np.int32)
    if not len(near):
        return near, near
    padding = np.max(cells.bulges(near) + _resolution(cells, near))
    boxes = geometry.bb_tree(cells.domain, cells.dim, padding=padding, entities=near)
    in_space = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    hits = geometry.compute_collisions_points(boxes, in_space)
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array.copy()


def _on_walls(cells: Cells, points: Array) -> Places:
    """For each point that is within reach of a wall, the nearest places on it."""
    tree, found = KDTree(points), []
    for face, own, reach in walls_of(cells):
        centres, radii = _balls(cells.nodes[own][:, face.vertices])
        hits = tree.query_ball_point(centres, radii + reach + cells.bulges(own))
        pieces = np.repeat(np.arange(len(own)), [len(hit) for hit in hits])
        which = np.fromiter(chain.from_iterable(hits), dtype=int)
        reference, gaps = cells.project(own[pieces], points[which], face)
        within = gaps <= reach[pieces]
        found.append((which[within], own[pieces][within], reference[within], gaps[within]))
    nothing = np.empty(0, int), np.empty(0, int), np.empty((0, cells.dim)), np.empty(0)
    which, near, reference, gaps = map(np.concatenate, zip(nothing, *found, strict=True))
    least = np.full(len(points), np.inf)
    np.minimum.at(least, which, gaps)
    cells.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    return Places(which, near, reference).take(gaps <= least[which] + _resolution(cells, near))


def _chosen(cells: Cells, places: Places, count: int) -> tuple[Places, Indices]:
    """One place for each point, on one rank; and the points that have none."""
    labels, winners = cells.labels[places.cells], np.full(count, _NOWHERE)
    np.minimum.at(winners, places.points, labels)
    cells.comm.Allreduce(MPI.IN_PLACE, winners, op=MPI.MIN)
    places = places.take(labels == winners[places.points])
    firsts = np.unique(places.points, return_index=True)[1]
    return places.take(firsts), np.flatnonzero(winners == _NOWHERE)


def _balls(nodes: Array) -> tuple[Array, Array]:
    """A centre and a radius that hold each set of nodes."""
    centres = nodes.mean(axis=1)
    reach = [row_norms(node - centres) for node in nodes.swapaxes(0, 1)]
    return centres, _BULGE * np.max(reach, axis=0)


def _resolution(cells: Cells, which: Indices) -> Array:
    """The gap that counts as none. A small cell far from the origin has few digits of its own."""
    distinct, slots = np.unique(which, return_inverse=True)
    nodes = cells.nodes[distinct]
    sizes = row_norms(nodes[:, 1:] - nodes[:, :1]).min(axis=1)
    return (_INSIDE * sizes + 16 * EPS * np.abs(nodes).max(axis=(1, 2)))[slots]
