"""Splitting a UFL form into a sum of θ(μ) × form.

One walk over each integrand distributes sums and products. A coefficient is kept as a monomial: a
product of powers of atoms, each a scalar function that the walk does not enter. Numbers stay in
the form, so terms whose coefficients differ by a constant factor merge.
"""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr

from ..core.expressions import ONE, ZERO, Tree
from ..core.intervals import enclosure
from ..core.parameters import ParameterBox
from .forms import snapshot_of
from .monomials import MAX_POWER, UNIT, Monomial, as_tree, atom, limits, raised, times, varying_part
from .parameter import Parameter, Weights, parameters_in
from .quadrature import separate_integrals
from .trees import Translator, magnitude

type Expansion = dict[Monomial, Expr]

_LINEAR = (classes.Indexed, classes.IndexSum, classes.ComponentTensor)
_LOGICAL = (classes.AndCondition, classes.OrCondition, classes.NotCondition)
_LONGEST_NAME = 120  # characters of a term in a message


class Term(NamedTuple):
    """``coefficient(μ) × form``.

    In a non-affine term the form still holds parameters, through one scalar ``factor`` that is a
    function of them and of the parameter-free ``fields``; ``name`` is that factor as text. Such a
    term is assembled again and again, so it has its own copies of all Functions and Constants.
    """

    coefficient: Tree
    form: ufl.Form
    factor: Tree | None = None
    fields: Sequence[Expr] = ()
    name: str = ""


def split(form: ufl.Form, parameters: Sequence[Parameter]) -> list[Term]:
    """The terms of a form, with those of equal coefficient merged."""
    translator = Translator(parameters)
    walk = _Walk(translator, parameters)
    integrals: dict[Monomial, list[ufl.Integral]] = defaultdict(list)
    for integral in separate_integrals(form):
        integrand = strip_variables(integral.integrand())
        try:
            expansion = walk.expand(integrand)
        except _FreeIndexError:
            expansion = walk.expand(expand_indices(integrand))
        for monomial, part in _nonzero(expansion).items():
            integrals[monomial].append(integral.reconstruct(integrand=part))
    non_affine = [part for m, parts in integrals.items() if varying_part(m) for part in parts]
    copies = snapshot_of(*non_affine)
    fields = [ufl.replace(field, copies) for field in translator.fields] if non_affine else []
    terms = []
    for monomial, parts in integrals.items():
        varying, whole = varying_part(monomial), ufl.Form(parts)
        coefficient, factor = as_tree(monomial - varying), as_tree(varying)
        if varying:
            name = _name(translator, factor)
            terms.append(Term(coefficient, ufl.replace(whole, copies), factor, fields, name))
        else:
            terms.append(Term(coefficient, _without_parameters(whole)))
    return terms


def split_expression(
    expression: Expr, parameters: Sequence[Parameter], what: str
) -> list[tuple[Tree, Expr]]:
    """The coefficients and the parameter-free parts of an expression, which has to be affine."""
    translator = Translator(parameters)
    lowered = strip_variables(preprocess_form(expression, complex_mode=False))
    expansion = _nonzero(_Walk(translator, parameters).expand(_written_out(lowered)))
    for varying in filter(None, map(varying_part, expansion)):
        raise ValueError(
            f"{what} must be a sum of θ(μ) × functions of x, but has the factor "
            f"{_name(translator, as_tree(varying))}. Expand it in fixed shapes, or impose it "
            "weakly, by a Robin term in a and f."
        )
    return [(as_tree(m), _without_parameters(part)) for m, part in expansion.items()]


def _written_out(node: Expr, index: tuple[int, ...] = ()) -> Expr:
    """The node as lists of scalars that have no indices."""
    if len(index) == len(node.ufl_shape):
        return expand_indices(node[index] if index else node)
    length = node.ufl_shape[len(index)]
    return ufl.as_tensor([_written_out(node, (*index, i)) for i in range(length)])


def _name(translator: Translator, factor: Tree) -> str:
    return textwrap.shorten(str(translator.expression(factor)), _LONGEST_NAME)


def _without_parameters(form: ufl.Form | Expr) -> ufl.Form | Expr:
    """An affine term holds parameters only where factors cancel, as in g(x, μ) / g(x, μ)."""
    values = {symbol: ParameterBox([symbol.range]).centre[0] for symbol in parameters_in(form)}
    return ufl.replace(form, values) if values else form


def _collect(parts: Iterable[tuple[Monomial, Expr]]) -> Expansion:
    merged: Expansion = {}
    for monomial, part in parts:
        merged[monomial] = merged[monomial] + part if monomial in merged else part
    return merged


def _nonzero(expansion: Expansion) -> Expansion:
    return {m: part for m, part in expansion.items() if not isinstance(part, classes.Zero)}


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

    def __init__(self, translator: Translator, parameters: Sequence[Parameter]) -> None:
        self._translator = translator
        self._ranges = [parameter.range for parameter in parameters]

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
        if isinstance(node, classes.Sqrt | classes.Power):
            return self._power(node)
        return self._whole(node)

    def _whole(self, node: Expr) -> Expansion:
        """The node as one atom."""
        if node.ufl_shape or node.ufl_free_indices:
            raise _FreeIndexError
        part = node if self._translator.dependence(node).space else ufl.as_ufl(1.0)
        return {atom(self._translator.tree(node)): part}

    def _quotient(self, above: Expr, below: Expr) -> Expansion:
        if len(divisors := _nonzero(self.expand(below))) != 1:
            divisors = self._whole(below)
        ((divisor, scale),) = divisors.items()
        return {times(m, divisor, -1): part / scale for m, part in self.expand(above).items()}

    def _restricted(self, node: Expr, side: str) -> Expansion:
        return {
            frozenset((self._translator.restricted(tree, side), n) for tree, n in m): part(side)
            for m, part in self.expand(node).items()
        }

    def _side_by_side(self, nodes: Sequence[Expr]) -> dict[Monomial, list[Expr]]:
        """For each monomial that occurs in any of the nodes, its part in each."""
        expansions = [_nonzero(self.expand(node)) for node in nodes]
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
