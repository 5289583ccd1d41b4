"""Integrals of many Gaussians against the basis functions, accurate whatever the cell size.

Every cell is the image of the unit cube (a simplex or a prism by collapsing it). Cells that are
large against σ are cut into boxes of that cube, only where a Gaussian reaches, and each box gets a
Gauss rule.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..core.arrays import Array, Indices, row_norms
from ..distributed.cells import Cells
from .pointwise import Pointwise

_REACH = 6.0  # in σ; the density has fallen to 2e-8 of its peak
_LONGEST_EDGE = 3.0  # in σ
_POINTS_AT_ONCE = 2048  # so that a block of the kernel stays in the cache
_POINTS_PER_SIGMA, _SPARE_POINTS = 1.3, 1.2  # per axis, for a relative error below 1e-6
_BULGE = 1.1  # a curved box reaches further from its middle than its corners do


class _Boxes(NamedTuple):
    cells: Indices
    low: Array
    size: Array

    def take(self, which: np.ndarray) -> "_Boxes":
        return _Boxes(*(field[which] for field in self))


def gaussian_entries(
    cells: Cells, quantity: Pointwise, centres: Array, sigma: float
) -> Iterator[tuple[Indices, Indices, Array]]:
    """Blocks of (sensor, entry, value), to be added up."""
    tree, peak = KDTree(centres), (2 * np.pi * sigma**2) ** (-cells.dim / 2)
    for boxes, order in _batches(cells, tree, sigma, quantity.degree):
        points, weights = _gauss_rule(order, cells.dim)
        reference, density = _to_reference(cells, boxes, points)
        images, tangents = cells.push_forward(boxes.cells, reference)
        weights = peak * weights * density * _volume(tangents) * boxes.size.prod(axis=1)[:, None]
        basis = quantity(np.repeat(boxes.cells, len(points)), reference.reshape(-1, cells.dim))
        entries, slots = np.unique(quantity.entries[boxes.cells], return_inverse=True)
        slots = np.repeat(slots.reshape(len(boxes.cells), -1), len(points), axis=0)
        weighted = sparse.csc_array(
            (
                (weights.reshape(-1, 1) * basis).ravel(),
                slots.ravel(),
                np.arange(0, basis.size + 1, basis.shape[1]),
            ),
            shape=(len(entries), len(basis)),
        )
        near = _within_reach(tree, images, sigma)
        kernel = cdist(images.reshape(len(basis), -1), centres[near], "sqeuclidean")
        kernel *= -0.5 / sigma**2
        cut = -0.5 * _REACH**2
        within = kernel > cut
        np.exp(np.maximum(kernel, cut, out=kernel), out=kernel)
        kernel *= within
        block = weighted @ kernel
        rows, columns = np.nonzero(block)
        yield near[columns], entries[rows], block[rows, columns]


def _within_reach(tree: KDTree, images: Array, sigma: float) -> Indices:
    """The Gaussians that reach the points of any box."""
    middles = images.mean(axis=1)
    radii = row_norms(images - middles[:, None]).max(axis=1) + _REACH * sigma
    # One ball around all is quickest, unless the boxes lie far apart.
    middle = middles.mean(axis=0)
    if (spread := row_norms(middles - middle).max()) <= 2 * radii.max():
        return np.array(tree.query_ball_point(middle, spread + radii.max()), dtype=np.int32)
    hits = tree.query_ball_point(middles, radii, return_sorted=False)
    return np.unique(np.fromiter(itertools.chain.from_iterable(hits), dtype=np.int32))


def _batches(cells: Cells, tree: KDTree, sigma: float, degree: int) -> Iterator[tuple[_Boxes, int]]:
    """Groups of neighbouring boxes within reach of a Gaussian, with their points per axis."""
    count, dim = len(cells.nodes), cells.dim
    if (collapsed := cells.whole.simplex_axes) > 1 or dim == 1:
        degree += collapsed  # for the Jacobian of the collapse
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=dim)))
    boxes = _Boxes(np.arange(count), np.zeros((count, dim)), np.ones((count, dim)))
    while len(boxes.cells):
        images = cells.push_forward(boxes.cells, _to_reference(cells, boxes, corners)[0])[0]
        middles = images.mean(axis=1)
        radii = _BULGE * row_norms(images - middles[:, None]).max(axis=1)
        grid = images.reshape(len(images), *[2] * dim, -1)
        edges = np.column_stack(
            [row_norms(np.diff(grid, axis=1 + k)).reshape(len(grid), -1).max(1) for k in range(dim)]
        )
        edges = np.round(edges / sigma, 6)  # so that round-off never decides a cut
        near = tree.query(middles)[0] <= radii + _REACH * sigma
        small = edges.max(axis=1) <= _LONGEST_EDGE
        orders = np.ceil(_POINTS_PER_SIGMA * edges.max(axis=1) + degree / 2 + _SPARE_POINTS)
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
    for axis in range(1, cells.whole.simplex_axes):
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
