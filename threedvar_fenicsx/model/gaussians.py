"""Integrals of many Gaussians against the basis functions, accurate whatever the cell size.

Every cell is the image of the unit cube (a simplex by collapsing it). Cells that are large against
σ are cut into boxes of that cube, only where a Gaussian reaches, and each box gets a Gauss rule.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..core.arrays import Array, Indices, row_norms
from ..distributed.cells import Cells, tabulate

_REACH = 6.0  # in σ; the density has fallen to 2e-8 of its peak
_LONGEST_EDGE = 3.0  # in σ
_POINTS_AT_ONCE = 2048


class _Boxes(NamedTuple):
    cells: Indices
    low: Array
    size: Array

    def take(self, which: Any) -> "_Boxes":
        return _Boxes(*(field[which] for field in self))


def gaussian_entries(
    cells: Cells, element: Any, dofs: Indices, centres: Array, sigma: float
) -> Iterator[tuple[Indices, Indices, Array]]:
    """Blocks of (sensor, entry, value), to be added up."""
    tree, peak = KDTree(centres), (2 * np.pi * sigma**2) ** (-cells.dim / 2)
    for boxes, order in _batches(cells, tree, sigma, element.embedded_superdegree):
        points, weights = _gauss_rule(order, cells.dim)
        reference, density = _to_reference(cells, boxes, points)
        images, tangents = cells.push_forward(boxes.cells, reference)
        weights = peak * weights * density * _volume(tangents) * boxes.size.prod(axis=1)[:, None]
        basis = tabulate(element, 0, reference.reshape(-1, cells.dim))[0]
        entries, slots = np.unique(dofs[boxes.cells], return_inverse=True)
        slots = np.repeat(slots.reshape(len(boxes.cells), -1), len(points), axis=0)
        weighted = sparse.csc_array(
            (
                (weights.reshape(-1, 1) * basis).ravel(),
                slots.ravel(),
                np.arange(0, basis.size + 1, basis.shape[1]),
            ),
            shape=(len(entries), len(basis)),
        )
        images = images.reshape(len(basis), -1)
        middle = images.mean(axis=0)
        radius = row_norms(images - middle).max() + _REACH * sigma
        near = np.array(tree.query_ball_point(middle, radius), dtype=np.int32)
        kernel = cdist(images, centres[near], "sqeuclidean")
        kernel *= -0.5 / sigma**2
        cut = -0.5 * _REACH**2
        within = kernel > cut
        np.exp(np.maximum(kernel, cut, out=kernel), out=kernel)
        kernel *= within
        block = weighted @ kernel
        rows, columns = np.nonzero(block)
        yield near[columns], entries[rows], block[rows, columns]


def _batches(cells: Cells, tree: KDTree, sigma: float, degree: int) -> Iterator[tuple[_Boxes, int]]:
    """Groups of neighbouring boxes within reach of a Gaussian, with their points per axis."""
    count, dim = len(cells.nodes), cells.dim
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=dim)))
    boxes = _Boxes(np.arange(count), np.zeros((count, dim)), np.ones((count, dim)))
    while len(boxes.cells):
        images = cells.push_forward(boxes.cells, _to_reference(cells, boxes, corners)[0])[0]
        middles = images.mean(axis=1)
        radii = 1.1 * row_norms(images - middles[:, None]).max(axis=1)
        grid = images.reshape(len(images), *[2] * dim, -1)
        edges = np.column_stack(
            [row_norms(np.diff(grid, axis=1 + k)).reshape(len(grid), -1).max(1) for k in range(dim)]
        )
        edges = np.round(edges / sigma, 6)  # so that round-off never decides a cut
        near = tree.query(middles)[0] <= radii + _REACH * sigma
        small = edges.max(axis=1) <= _LONGEST_EDGE
        orders = np.ceil(1.3 * edges.max(axis=1) + (degree + dim * cells.is_simplex) / 2 + 1.2)
        for order in np.unique(orders[near & small]).astype(int):
            chosen = np.flatnonzero(near & small & (orders == order))
            chosen = chosen[KDTree(middles[chosen]).indices]
            step = max(1, _POINTS_AT_ONCE // order**dim)
            for start in range(0, len(chosen), step):
                yield boxes.take(chosen[start : start + step]), order
        large = boxes.take(near & ~small)
        half = large.size * np.eye(dim)[edges[near & ~small].argmax(axis=1)] / 2
        low = np.vstack([large.low, large.low + half])
        boxes = _Boxes(np.tile(large.cells, 2), low, np.tile(large.size - half, (2, 1)))


@cache
def _gauss_rule(order: int, dim: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.indices([order] * dim).reshape(dim, -1).T
    return (nodes[index] + 1) / 2, (weights[index] / 2).prod(axis=1)


def _to_reference(cells: Cells, boxes: _Boxes, points: Array) -> tuple[Array, Array]:
    """Points of the unit cube in each box, in reference coordinates, and the Jacobian there."""
    reference = boxes.low[:, None] + boxes.size[:, None] * points
    density = np.ones(reference.shape[:2])
    if cells.is_simplex:
        for axis in range(1, cells.dim):
            room = 1 - reference[..., :axis].sum(axis=-1)
            reference[..., axis] *= room
            density *= room
    return reference, density


def _volume(tangents: Array) -> Array:
    """The measure of the parallelepiped that each set of tangents spans."""
    if tangents.shape[-2:] == (2, 2):
        (a, b), (c, d) = np.moveaxis(tangents, (-2, -1), (0, 1))
        return np.abs(a * d - b * c)
    return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(-1, -2))))
