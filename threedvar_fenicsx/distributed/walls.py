"""The walls of a mesh, and how far the real wall that they stand for may lie beyond them.

A mesh makes a polygon of a curved wall. If a piece of width w turns by the angle φ against its
neighbour, an arc through their vertices rises about w φ / 8 above it. A straight wall has no room.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from ..core.arrays import Array, Indices, row_norms
from .cells import Cells, Face, node_labels

_SHARPEST_BEND = np.radians(55)  # a circle of seven segments is a curve; more is a corner
# Of w φ, per dimension of the wall. An arc rises up to 1/4 of it beside a much shorter piece, and
# a sphere 1/3 above a triangle.
_RISE = 0.3
_STRAIGHT_RISE = 1e-5  # of w: coordinates that were stored in single precision
_FLAT = 1e-3  # a bend that is round-off, even in single precision
_CURVED_RISE = 0.25  # of a curved cell's bulge, which already follows most of the wall


class Wall(NamedTuple):
    """One face of some cells, and for each how far beyond it a point is still on the wall."""

    face: Face
    cells: Indices
    reach: Array


def walls_of(cells: Cells) -> Iterator[Wall]:
    """The exterior facets, and the cells themselves if they form a shell or a wire. Collective."""
    labels = node_labels(cells.domain)[: len(cells.nodes)]
    if cells.dim > 1:
        facets = cells.faces(cells.dim - 1)
        names = np.stack([labels[:, facet.vertices].sum(axis=1) for facet in facets])
        exterior = [np.flatnonzero(row) for row in _is_unique(cells, names)]
        yield from _with_reach(cells, labels, list(zip(facets, exterior, strict=True)))
    if cells.nodes.shape[-1] > cells.dim:
        yield from _with_reach(cells, labels, [(cells.whole, np.arange(len(labels)))])


def _is_unique(cells: Cells, names: Indices) -> NDArray[np.bool_]:
    def singles(values: Indices) -> Indices:
        distinct, counts = np.unique(values, return_counts=True)
        return distinct[counts == 1]

    return np.isin(names, singles(np.concatenate(cells.comm.allgather(singles(names)))))


def _with_reach(
    cells: Cells, labels: Indices, pieces: list[tuple[Face, Indices]]
) -> Iterator[Wall]:
    dim = len(pieces[0][0].axes)
    borders = basix.topology(cells.kind)[dim - 1]
    sides = [
        [_side(cells, labels, face, own, b) for b in borders if set(b) <= set(face.vertices)]
        for face, own in pieces
    ]
    shared = cells.comm.allgather([side[:2] for group in sides for side in group])
    names, inward = map(np.concatenate, zip(*(s for rank in shared for s in rank), strict=True))
    names, slots, counts = np.unique(names, return_inverse=True, return_counts=True)
    sums = np.zeros((len(names), inward.shape[1]))
    np.add.at(sums, slots, inward)
    bends = 2 * np.arcsin(np.minimum(row_norms(sums) / 2, 1))
    is_flat = (counts == 2) & (bends < _FLAT)
    bends[(counts != 2) | (bends > _SHARPEST_BEND)] = 0
    borders_of = [np.searchsorted(names, [side.names for side in group]) for group in sides]
    rises = [
        np.max([side.widths for side in group] * (_RISE * dim * bends[own] + _STRAIGHT_RISE), 0)
        for group, own in zip(sides, borders_of, strict=True)
    ]
    # Two triangles in one plane may be the halves of a strip, of which only one touches a bend.
    lent = np.zeros(len(names))
    for own, rise in zip(borders_of, rises, strict=True):
        if len(own) == 3:
            np.maximum.at(lent, own, rise * is_flat[own])
    cells.comm.Allreduce(MPI.IN_PLACE, lent, op=MPI.MAX)
    for (face, chosen), own, rise in zip(pieces, borders_of, rises, strict=True):
        reach = np.maximum(rise, lent[own].max(axis=0))
        yield Wall(face, chosen, reach + _CURVED_RISE * cells.bulges(chosen))


class _Side(NamedTuple):
    """Pieces of wall, as seen from one of their borders."""

    names: Indices  # which the piece across that border shares
    inward: Array  # unit vectors
    widths: Array


def _side(cells: Cells, labels: Indices, face: Face, own: Indices, border: list[int]) -> _Side:
    nodes = cells.nodes[own]
    offsets = nodes[:, face.vertices] - nodes[:, border[:1]]
    if len(border) > 1:
        along = nodes[:, border[1:]] - nodes[:, border[:1]]
        offsets -= (offsets @ along.mT) * along / (along @ along.mT)
    inward = offsets.sum(axis=1)
    names = labels[own][:, border].sum(axis=1)
    return _Side(names, inward / row_norms(inward)[:, None], row_norms(offsets).max(axis=1))
