"""Coefficients as products of powers of atoms, so that equal ones are recognised."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

from ..core.expressions import ONE, Tree, holds
from ..core.intervals import Interval, enclosure
from ..core.parameters import Range

type Monomial = frozenset[tuple[Tree, int]]

UNIT: Monomial = frozenset()
MAX_POWER = 4  # up to which a power is written out as a product


def atom(tree: Tree) -> Monomial:
    """The monomial of one tree."""
    return frozenset({(tree, 1)})


def times(left: Monomial, right: Monomial, power: int = 1) -> Monomial:
    """``left`` times a power of ``right``."""
    powers = Counter(dict(left))
    powers.update({tree: power * own for tree, own in right})
    return frozenset(item for item in powers.items() if item[1])


def raised(monomial: Monomial, sign: int, power: float, ranges: Sequence[Range]) -> Monomial:
    """(sign × monomial)^power, in the same atoms where that is possible."""
    if sign > 0 and all(
        (own * power).is_integer()
        and abs(own * power) <= MAX_POWER
        and (power.is_integer() or enclosure(tree, ranges).sign > 0)
        for tree, own in monomial
    ):
        return frozenset((tree, int(own * power)) for tree, own in monomial if power)
    return atom(("power", as_tree(monomial, sign), ("number", power)))


def varying_part(monomial: Monomial) -> Monomial:
    """The atoms that vary in space, and make a term non-affine."""
    return frozenset(item for item in monomial if holds(item[0], "field"))


def limits(monomial: Monomial, ranges: Sequence[Range]) -> Interval:
    """Limits on the monomial's value over the box."""
    powers = [("power", tree, ("number", float(power))) for tree, power in monomial]
    return enclosure(_product(powers), ranges)


def as_tree(monomial: Monomial, sign: int = 1) -> Tree:
    """sign × monomial, with the atoms in an order that is the same on every rank."""
    atoms = sorted(monomial, key=repr)
    above = _product([tree for tree, power in atoms for _ in range(power)])
    below = _product([tree for tree, power in atoms for _ in range(-power)])
    whole = above if below == ONE else ("division", above, below)
    return whole if sign > 0 else ("product", ("number", -1.0), whole)


def _product(factors: list[Tree]) -> Tree:
    return reduce(lambda x, y: ("product", x, y), factors) if factors else ONE
