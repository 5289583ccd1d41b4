"""Expanding an expression into Σ θ(μ) × part.

One walk distributes sums and products. A coefficient is kept as a monomial: a product of powers of
atoms, each a scalar function that the walk does not enter. Numbers stay in the parts, so terms
whose coefficients differ by a constant factor merge.
"""

from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from ..core.expressions import ONE, ZERO
from ..core.intervals import enclosure
from .monomials import MAX_POWER, UNIT, Monomial, as_tree, atom, limits, raised, times, varying_part
from .parameter import Parameter, Weights
from .pieces import constant_pieces
from .trees import Translator, magnitude

type Expansion = dict[Monomial, Expr]

_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor)
_LOGICAL = (classes.AndCondition, classes.OrCondition, classes.NotCondition)
_LARGEST_FACTOR = 1e30  # that is taken out of an exponential, so that nothing overflows


def expansion_of(expression: Expr, translator: Translator) -> Expansion:
    """The non-zero terms of an expression in index notation."""
    walk, plain = _Walk(translator), remove_complex_nodes(strip_variables(expression))
    try:
        return _nonzero(walk.expand(plain))
    except _FreeIndexError:
        return _nonzero(walk.expand(_written_out(plain)))


def _written_out(node: Expr, index: tuple[int, ...] = ()) -> Expr:
    """The node as lists of scalars that have no indices."""
    if len(index) == len(node.ufl_shape):
        return expand_indices(node[index] if index else node)
    length = node.ufl_shape[len(index)]
    return ufl.as_tensor([_written_out(node, (*index, i)) for i in range(length)])


def _collect(parts: Iterable[tuple[Monomial, Expr]]) -> Expansion:
    merged: Expansion = {}
    for monomial, part in parts:
        merged[monomial] = merged[monomial] + part if monomial in merged else part
    return merged


def _nonzero(expansion: Expansion) -> Expansion:
    return {m: part for m, part in expansion.items() if not isinstance(part, classes.Zero)}


def _is_zero(node: Expr) -> bool:
    """Whether the node is a Constant that stands for zero, as in max_value(flux, zero)."""
    is_fixed = isinstance(node, fem.Constant) and not isinstance(node, Parameter | Weights)
    return is_fixed and not np.any(node.value)


def _is_value(node: Expr) -> bool:
    """Whether the node is a scalar other than zero, free of the state and the correction."""
    if node.ufl_shape or node.ufl_free_indices or isinstance(node, classes.Zero):
        return False
    return not extract_type(node, (classes.Argument, Weights))


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _rebuilt(node: Expr, *operands: Expr) -> Expr:
    if isinstance(node, classes.Abs):
        return magnitude(*operands)
    return type(node)(*operands)


def _product(left: Expansion, right: Expansion) -> Expansion:
    return _collect(
        (times(m, n), classes.Product(x, y)) for m, x in left.items() for n, y in right.items()
    )


class _FreeIndexError(Exception):
    """An atom is not a scalar until the indices of the whole integrand are written out."""


class _Walk:
    """Expands a node into Σ monomial × part. Atoms that vary in space also stay in the part."""

    def __init__(self, translator: Translator) -> None:
        self._translator = translator
        self._ranges = [parameter.range for parameter in translator.parameters]

    def expand(self, node: Expr) -> Expansion:
        parametric, spatial = self._translator.dependence(node)
        operands = node.ufl_operands
        if not parametric:
            return {UNIT: node}
        if isinstance(node, classes.Product):
            return _product(*map(self.expand, operands))
        if isinstance(node, classes.Division):
            return self._quotient(*operands)
        if isinstance(node, classes.Power) and operands[1] in range(2, MAX_POWER + 1):
            return reduce(_product, [self.expand(operands[0])] * int(operands[1]))
        if isinstance(node, _LINEAR):
            inner = self.expand(operands[0]).items()
            return {m: _rebuilt(node, part, *operands[1:]) for m, part in inner}
        if isinstance(node, classes.Restricted):
            return self._restricted(operands[0], node.side())
        if not (spatial or node.ufl_shape or node.ufl_free_indices):
            return self._whole(node)
        if isinstance(node, classes.Sum):
            return _collect(item for operand in operands for item in self.expand(operand).items())
        if isinstance(node, classes.ListTensor):
            return {m: _rebuilt(node, *parts) for m, parts in self._side_by_side(operands).items()}
        if isinstance(node, classes.Conditional):
            return self._conditional(*operands)
        if isinstance(node, classes.Abs | classes.MinValue | classes.MaxValue):
            return self._homogeneous(node)
        if self._is_exponential(node):
            return self._exponential(node)
        if isinstance(node, classes.Sqrt | classes.Power):
            return self._power(node)
        return self._whole(node)

    def _whole(self, node: Expr) -> Expansion:
        """A node that cannot be entered: region by region if that is affine, else as one atom."""
        return self._by_region(node) or self._atom(node)

    def _by_region(self, node: Expr) -> Expansion | None:
        if not _is_value(node) or not all(self._translator.dependence(node)):
            return None
        pieces = constant_pieces(node, self._translator.parameters)
        return None if pieces is None else self.expand(pieces)

    def _atom(self, node: Expr) -> Expansion:
        if node.ufl_shape or node.ufl_free_indices:
            raise _FreeIndexError
        part = node if self._translator.dependence(node).space else ufl.as_ufl(1.0)
        return {atom(self._translator.tree(node)): part}

    def _quotient(self, above: Expr, below: Expr) -> Expansion:
        if len(divisors := _nonzero(self.expand(below))) != 1:
            if quotient := self._by_region(above / below):  # fewer terms than the product has
                return quotient
            if inverse := self._by_region(1 / below):
                return _product(self.expand(above), inverse)
            divisors = self._atom(below)
        ((divisor, scale),) = divisors.items()
        return {times(m, divisor, -1): part / scale for m, part in self.expand(above).items()}

    def _restricted(self, node: Expr, side: str) -> Expansion:
        return {
            frozenset((self._translator.restricted(tree, side), n) for tree, n in m): part(side)
            for m, part in self.expand(node).items()
        }

    def _side_by_side(self, nodes: Sequence[Expr]) -> dict[Monomial, list[Expr]]:
        """For each monomial that occurs in any of the nodes, its part in each."""
        expansions = [{} if _is_zero(node) else _nonzero(self.expand(node)) for node in nodes]
        return {
            m: [e.get(m, _zero_like(node)) for e, node in zip(expansions, nodes, strict=True)]
            for m in dict.fromkeys(m for expansion in expansions for m in expansion) or [UNIT]
        }

    def _common_factor(self, nodes: Sequence[Expr]) -> tuple[Monomial, list[Expr]] | None:
        """θ and the g_i, if each node is θ(μ) g_i(x)."""
        (theta, parts), *others = self._side_by_side(nodes).items()
        return None if others or varying_part(theta) else (theta, parts)

    def _homogeneous(self, node: Expr) -> Expansion:
        """h(θ g) = max(θ, 0) h(g) + max(−θ, 0) h(−g), for h = abs, min_value or max_value."""
        if not (common := self._common_factor(node.ufl_operands)):
            return self._whole(node)
        theta, parts = common
        signed = {sign: _rebuilt(node, *(sign * part for part in parts)) for sign in (1, -1)}
        if sign := limits(theta, self._ranges).sign:
            return {theta: sign * signed[sign]}
        if isinstance(node, classes.Abs):
            return {atom(("abs", as_tree(theta))): signed[1]}
        return {atom(("max_value", as_tree(theta, s), ZERO)): h for s, h in signed.items()}

    def _power(self, node: Expr) -> Expansion:
        """(θ g)^p = (±θ)^p (±g)^p, for a fixed p that is whole, or a θ of known sign."""
        base, *exponent = node.ufl_operands
        tree = self._translator.tree(exponent[0]) if exponent else ("number", 0.5)
        power, largest = enclosure(tree, self._ranges)
        if power == largest and (common := self._common_factor([base])):
            theta, (part,) = common
            if sign := 1 if power.is_integer() else limits(theta, self._ranges).sign:
                coefficient = raised(theta, sign, power, self._ranges)
                return {coefficient: _rebuilt(node, sign * part, *exponent)}
        return self._whole(node)

    def _is_exponential(self, node: Expr) -> bool:
        if isinstance(node, classes.Power):
            return not any(self._translator.dependence(node.ufl_operands[0]))
        return isinstance(node, classes.Exp)

    def _exponential(self, node: Expr) -> Expansion:
        """c^(θ + g) = c^(θ − t) c^(t + g), where t is the middle of θ's values."""
        *base, exponent = node.ufl_operands
        translator, terms = self._translator, self.expand(exponent)
        field = terms.pop(UNIT, 0)
        if any(translator.dependence(part).space for part in terms.values()):
            return self._whole(node)
        theta = ufl.as_ufl(sum(translator.expression(as_tree(m)) * c for m, c in terms.items()))
        if not (values := enclosure(translator.tree(theta), self._ranges)).is_finite:
            return self._whole(node)
        middle = (values.low + values.high) / 2
        factor = translator.tree(ufl.as_ufl(_rebuilt(node, *base, theta - middle)))
        if not enclosure(factor, self._ranges).high < _LARGEST_FACTOR:
            return self._whole(node)
        return {atom(factor): _rebuilt(node, *base, ufl.as_ufl(middle + field))}

    def _cancelled(self, condition: Expr) -> Expr:
        """The condition without a factor of strict sign on both sides, as in θ g(x) > 0."""
        if not all(self._translator.dependence(condition)):
            return condition
        if isinstance(condition, _LOGICAL):
            return _rebuilt(condition, *map(self._cancelled, condition.ufl_operands))
        if common := self._common_factor(condition.ufl_operands):
            theta, sides = common
            if (interval := limits(theta, self._ranges)).excludes_zero:
                return _rebuilt(condition, *(interval.sign * side for side in sides))
        return condition

    def _conditional(self, condition: Expr, if_true: Expr, if_false: Expr) -> Expansion:
        condition = self._cancelled(condition)
        always, ever = enclosure(self._translator.tree(condition), self._ranges)
        if always or not ever:
            return self.expand(if_true if always else if_false)
        if all(self._translator.dependence(condition)) and all(map(_is_value, (if_true, if_false))):
            # One factor to interpolate, not two whose errors would leave gaps between them.
            return self._whole(ufl.conditional(condition, if_true, if_false))
        return _collect(
            self._guarded(guard, monomial, part)
            for guard, branch in ((condition, if_true), (ufl.Not(condition), if_false))
            for monomial, part in self.expand(branch).items()
        )

    def _guarded(self, condition: Expr, monomial: Monomial, part: Expr) -> tuple[Monomial, Expr]:
        """A term that is zero where the condition fails, even if it would be NaN there."""
        parametric, spatial = self._translator.dependence(condition)
        test = self._translator.tree(condition)
        varying = varying_part(monomial)
        uniform = monomial - varying
        may_be_nan = parametric and not limits(uniform, self._ranges).is_finite
        if may_be_nan and spatial:  # no function of μ alone can guard it
            part = self._translator.expression(as_tree(uniform)) * part
            uniform, varying = UNIT, monomial
        elif may_be_nan:
            uniform = atom(("conditional", test, as_tree(uniform), ZERO))
        elif not spatial:
            uniform = times(uniform, atom(("conditional", test, ONE, ZERO)))
        if varying or (parametric and spatial):
            varying = atom(("conditional", test, as_tree(varying), ZERO))
        if varying or spatial:
            part = ufl.conditional(condition, part, _zero_like(part))
        return times(uniform, varying), part
