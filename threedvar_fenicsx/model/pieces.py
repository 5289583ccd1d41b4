"""Functions of material data that are constant in each of a few regions, such as 1 / k(x)."""

from collections.abc import Iterator, Sequence
from itertools import islice

import ufl
from ufl.core.expr import Expr

from ..core.expressions import OPERATIONS, Tree, holds
from ..core.intervals import enclosure
from .parameter import Parameter
from .trees import Translator

_MOST_PIECES = 16  # each is compiled, and every region that overlaps the others doubles them


def constant_pieces(scalar: Expr, parameters: Sequence[Parameter]) -> Expr | None:
    """The scalar as Σ θ(μ) × indicator, if x enters only through conditions free of parameters."""
    translator = Translator(parameters, opens_conditionals=True)
    ranges = [parameter.range for parameter in parameters]
    pieces = list(islice(_pieces(translator.tree(scalar), []), _MOST_PIECES + 1))
    if not 1 < len(pieces) <= _MOST_PIECES or any(
        holds(value, "field") or not enclosure(value, ranges).is_finite for value, _ in pieces
    ):
        return None
    total = ufl.as_ufl(0)
    for value, conditions in pieces:
        term = translator.expression(value)
        for condition in conditions:
            term *= ufl.conditional(translator.expression(condition), 1.0, 0.0)
        total += term
    return total


def _pieces(tree: Tree, conditions: list[Tree]) -> Iterator[tuple[Tree, list[Tree]]]:
    """The tree in each region, with the conditions that hold there."""
    if (region := next(_regions(tree), None)) is None:
        yield tree, conditions
        return
    yield from _pieces(_decided(tree, region, True), [*conditions, region])
    yield from _pieces(_decided(tree, region, False), [*conditions, ("not_condition", region)])


def _regions(tree: Tree) -> Iterator[Tree]:
    """The conditions on x alone, outermost first."""
    if tree[0] == "conditional" and holds(tree[1], "field") and not holds(tree[1], "parameter"):
        yield tree[1]
    elif tree[0] in OPERATIONS:
        for operand in tree[1:]:
            yield from _regions(operand)


def _decided(tree: Tree, region: Tree, is_inside: bool) -> Tree:
    if tree[:2] == ("conditional", region):
        return _decided(tree[2 if is_inside else 3], region, is_inside)
    if tree[0] in OPERATIONS:
        return (tree[0], *(_decided(operand, region, is_inside) for operand in tree[1:]))
    return tree
