"""The best minimum in the whole unit cube, its rivals, and what the cost leaves undetermined."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask, row_norms
from ...core.errors import ConvergenceError
from ...core.parameters import unit_sobol
from .descent import Minimum, Optimiser, Squares, descend, past_rough_spots

log = logging.getLogger(__name__)

#: The step, as a share of the range, over which a rough coordinate's slope is taken.
WIDE_STEP = 0.1
_APART = 0.02  # in some coordinate; nearer ends are one minimum
_EDGE = 1e-6
_MOST_ROUGH = 3  # minima from which a search without derivatives goes on
_TIE = 1e-8  # relative; what a solver's tolerance does to a cost
_EXACT, _NEARLY_EXACT = 1e-22, 1e-8  # of a typical cost: round-off, and a reduced model's error
_ODDS = 6.0  # a rise of χ² that makes a minimum 20 times less likely
_LEAST_PART = (
    1e-3  # a coordinate with this part in a direction that the cost ignores is undetermined
)


class Effort(NamedTuple):
    """How many points are screened, and from how many of them at most a descent starts."""

    points: int
    descents: int

    @classmethod
    def usual(cls, dimension: int, is_cheap: bool) -> "Effort":
        if is_cheap:
            return cls(min(64 * 2**dimension, 2048), min(4 + 2 * dimension, 16))
        return cls(min(8 * 2**dimension, 128), 3)

    def grid(self, dimension: int) -> Array:
        return unit_sobol(dimension, self.points)


class Screen(NamedTuple):
    """A cost at points all over the cube."""

    points: Array
    costs: Array

    @property
    def typical(self) -> float:
        """By how much a bad fit exceeds a good one."""
        known = self.costs[np.isfinite(self.costs)]
        return float(np.median(known) - known.min() if len(known) else 0.0)

    def hollows(self, most: int, least: int = 0) -> Array:
        """The points that are lower than all their neighbours, the lowest first."""
        from scipy.spatial import KDTree

        around = min(2 * self.points.shape[1] + 3, len(self.points))
        neighbours = KDTree(self.points).query(self.points, around)[1]
        is_hollow = self.costs <= self.costs[neighbours].min(axis=1)
        order = np.lexsort([self.costs, ~is_hollow])
        order = order[np.isfinite(self.costs[order])]
        return self.points[order[: max(min(np.count_nonzero(is_hollow), most), least)]]


def minima(
    squares: Squares, starts: Sequence[Array], optimiser: Optimiser, typical: float = 0.0
) -> list[Minimum]:
    """The distinct ends of descents from the starts, the best first.

    Of equally good ones, the earliest start's is the best. ``typical`` is the cost of a bad fit.
    """
    ends = [descend(squares, starts[0], optimiser)]
    for start in starts[1:]:
        try:
            ends.append(descend(squares, start, optimiser))
        except (ValueError, ConvergenceError) as error:
            log.info("A descent from a screened point was given up: %s", error)
    ends = _ranked(ends, typical)
    ends[0] = past_rough_spots(squares, first := ends[0])
    if ends[0].rough or ends[0].cost < first.cost:
        ends[1:_MOST_ROUGH] = [past_rough_spots(squares, end) for end in ends[1:_MOST_ROUGH]]
    return _ranked(ends, typical)


def _ranked(ends: list[Minimum], typical: float) -> list[Minimum]:
    tied = (1 + _TIE) * min(end.cost for end in ends) + _EXACT * typical
    distinct: list[Minimum] = []
    for end in sorted(ends, key=lambda end: (max(end.cost, tied), not end.converged)):
        if all(np.abs(end.x - other.x).max() > _APART for other in distinct):
            distinct.append(end)
    return distinct


def on_edge(x: Array) -> Mask:
    return np.minimum(x, 1 - x) < _EDGE


def undetermined(squares: Squares, best: Minimum, unnoticed: float) -> Mask:
    """The coordinates that can cross the cube while the residual changes by ``unnoticed``."""
    x, local, slopes = best.x, squares.near(best.x), squares.jacobian(best.x).T.copy()
    here = local.residual(x)
    for index in best.rough:
        secants = [local.secant(x, here, index, step) for step in (WIDE_STEP, -WIDE_STEP)]
        slopes[index] = min(secants, key=row_norms)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(slopes.T, mode="r"))
    strengths = np.pad(strengths, (0, len(x) - len(strengths)))
    ratios = np.maximum(strengths / unnoticed if unnoticed else strengths, _LEAST_PART)
    return row_norms(directions.T / ratios) > 1


def rivals(
    squares: Squares, found: list[Minimum], determined: Mask, variance: float, typical: float
) -> list[Minimum]:
    """The other minima that fit about as well, for residuals with that variance."""
    kept, limit = found[:1], found[0].cost + _ODDS * variance + _NEARLY_EXACT * typical

    def is_behind_a_ridge(end: Minimum, other: Minimum) -> bool:
        is_apart = (np.abs(end.x - other.x)[determined] > _APART).any()
        ridge = (1 + _TIE) * max(end.cost, other.cost) + _EXACT * typical
        return bool(is_apart) and squares.cost((end.x + other.x) / 2) > ridge

    for end in found[1:]:
        if end.converged and end.cost <= limit and all(is_behind_a_ridge(end, x) for x in kept):
            kept.append(end)
    return kept[1:]
