"""Interval arithmetic on coefficient trees: what is certain on the whole box of parameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .expressions import OPERATIONS, Tree
from .parameters import Range

# Monotone in each operand while the others are fixed, so that the extremes are at the corners.
_MONOTONE = {
    *("sum", "product", "min_value", "max_value", "sqrt", "exp", "ln", "erf"),
    *("sinh", "tanh", "asin", "acos", "atan"),
}
_ORDERINGS = {"lt", "le", "gt", "ge", "and_condition", "or_condition", "not_condition"}


class Interval(NamedTuple):
    """Limits on a value. They are NaN where it may be undefined, or nothing is known."""

    low: float
    high: float

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def sign(self) -> int:
        """1 if no value is negative, -1 if none is positive, and otherwise 0."""
        if self.low >= 0:
            return 1
        return -1 if self.high <= 0 else 0


_UNKNOWN, _EITHER = Interval(math.nan, math.nan), Interval(0.0, 1.0)


def enclosure(tree: Tree, ranges: Sequence[Range]) -> Interval:
    """An interval that holds the tree's value for all parameters in their ranges."""
    kind, *operands = tree
    if kind == "number":
        return Interval(operands[0], operands[0])
    if kind == "parameter":
        return Interval(ranges[operands[0]].low, ranges[operands[0]].high)
    if kind == "field":
        return _UNKNOWN
    parts = [enclosure(operand, ranges) for operand in operands]
    if kind == "conditional":
        condition, if_true, if_false = parts
        return _hull([if_true if truth else if_false for truth in condition])
    is_defined = all(part.is_finite for part in parts)
    if kind in ("eq", "ne"):
        left, right = parts
        is_decided = left.high < right.low or right.high < left.low or len({*left, *right}) == 1
        return _extremes(kind, parts) if is_defined and is_decided else _EITHER
    if kind in _ORDERINGS:
        return _extremes(kind, parts) if is_defined else _EITHER
    points = _critical_points(kind, parts) if is_defined else None
    return _UNKNOWN if points is None else _extremes(kind, points)


def _critical_points(kind: str, parts: list[Interval]) -> Sequence[Sequence[float]] | None:
    """For each operand, values among which the operation has its extremes; None if unknown."""
    first, last = parts[0], parts[-1]
    nearest_to_zero = min(max(0.0, first.low), first.high)
    if kind in _MONOTONE or all(part.low == part.high for part in parts):
        return parts
    if kind == "division" and last.excludes_zero:
        return parts
    if kind in ("abs", "cosh"):
        return [[*first, nearest_to_zero]]
    if kind == "power" and (first.low >= 0 or last.low == last.high):
        return [[*first, nearest_to_zero], last]
    if kind in ("sin", "cos"):
        quarters = math.ceil(first.low / (math.pi / 2)) + np.arange(4)
        return [[*first, *np.minimum(quarters * math.pi / 2, first.high)]]
    return None


def _extremes(kind: str, points: Sequence[Sequence[float]]) -> Interval:
    with np.errstate(all="ignore"):
        values = OPERATIONS[kind].value(*np.meshgrid(*points))
    return _hull(values)


def _hull(values: Sequence[Sequence[float]]) -> Interval:
    if not np.isfinite(values).all():
        return _UNKNOWN
    return Interval(float(np.min(values)), float(np.max(values)))
