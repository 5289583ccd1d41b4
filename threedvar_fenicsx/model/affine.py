"""Splitting a UFL form into a sum of θ(μ) × form.

One walk over each integrand distributes sums and products. A coefficient is kept as a monomial: a
product of powers of atoms, each a scalar function that the walk does not enter. Numbers stay in
the form, so terms whose coefficients differ by a constant factor merge.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.transformer import strip_variables

from ..core.expressions import ONE, OPERATIONS, Tree, leaves
from .forms import tags_of
from .parameter import Parameter, Weights, parameters_in

type Expr = Any
type Monomial = frozenset[tuple[Tree, int]]
type Expansion = dict[Monomial, Expr]

_UNIT: Monomial = frozenset()
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)


class Term(NamedTuple):
    """``coefficient(μ) × form``.

    In a non-affine term the form still holds parameters, through one scalar ``factor`` that is a
    function of them and of the parameter-free ``fields``.
    """

    coefficient: Tree
    form: ufl.Form
    factor: Tree | None = None
    fields: Sequence[Expr] = ()


def split(form: ufl.Form, parameters: Sequence[Parameter]) -> list[Term]:
    """The terms of a form, with those of equal coefficient merged."""
    walk = _Walk(parameters)
    integrals: dict[Monomial, list[ufl.Integral]] = defaultdict(list)
    for integral in _with_pinned_quadrature(_with_shared_tags(expand_derivatives(form))):
        integrand = strip_variables(integral.integrand())
        try:
            expansion = walk.expand(integrand)
        except _FreeIndexError:
            expansion = walk.expand(expand_indices(integrand))
        for monomial, part in expansion.items():
            if not isinstance(part, classes.Zero):
                integrals[monomial].append(integral.reconstruct(integrand=part))
    terms = []
    for monomial, parts in integrals.items():
        spatial = frozenset(item for item in monomial if _has_fields(item[0]))
        factor = _as_tree(spatial) if spatial else None
        assert factor or not parameters_in(ufl.Form(parts)), "a parameter would be frozen"
        terms.append(Term(_as_tree(monomial - spatial), ufl.Form(parts), factor, walk.fields))
    return terms


def scalar_tree(expression: Expr, parameters: Sequence[Parameter], what: str) -> Tree:
    """A scalar function of the parameters, as a tree."""
    walk = _Walk(parameters)
    if not expression.ufl_shape and set(parameters_in(expression)) <= set(parameters):
        tree = walk.tree(expand_indices(strip_variables(expand_derivatives(expression))))
        if not walk.fields:
            return tree
    raise ValueError(f"{what} must be a scalar that depends on the model's parameters alone.")


def _with_shared_tags(form: ufl.Form) -> list[ufl.Integral]:
    """The integrals, each with the tags that DOLFINx would lend it from another of its type."""
    integrals = []
    for integral in form.integrals():
        if len(tags := tags_of(integral, form)) > 1:
            raise ValueError("Two measures of one kind have different mesh tags. Use one set.")
        integrals.append(integral.reconstruct(subdomain_data=tags[0]) if tags else integral)
    return integrals


def _with_pinned_quadrature(integrals: Sequence[ufl.Integral]) -> Iterable[ufl.Integral]:
    """The integrals with the rule that they get in the whole form, which splitting would lower."""

    def place(integral: ufl.Integral) -> tuple[Any, ...]:
        return integral.integral_type(), integral.subdomain_id(), str(integral.metadata())

    def reaches(other: ufl.Integral, integral: ufl.Integral) -> bool:
        kind, _, metadata = place(integral)
        return place(other) in (place(integral), (kind, "everywhere", metadata))

    degrees = [estimate_total_polynomial_degree(integral.integrand()) for integral in integrals]
    for integral in integrals:
        degree = max(d for d, i in zip(degrees, integrals, strict=True) if reaches(i, integral))
        degree += compute_integrand_scaling_factor(integral)[1]
        yield integral.reconstruct(metadata={"quadrature_degree": degree, **integral.metadata()})


def _has_fields(tree: Tree) -> bool:
    return next(leaves(tree, "field"), None) is not None


def _as_tree(monomial: Monomial) -> Tree:
    def product(factors: list[Tree]) -> Tree:
        return reduce(lambda x, y: ("product", x, y), factors) if factors else ONE

    atoms = sorted(monomial, key=repr)
    above = product([atom for atom, power in atoms for _ in range(power)])
    below = product([atom for atom, power in atoms for _ in range(-power)])
    return above if below == ONE else ("division", above, below)


def _times(left: Monomial, right: Monomial, sign: int = 1) -> Monomial:
    powers = Counter(dict(left))
    powers.update({atom: sign * power for atom, power in right})
    return frozenset(item for item in powers.items() if item[1])


def _collect(parts: Iterable[tuple[Monomial, Expr]]) -> Expansion:
    merged: Expansion = {}
    for monomial, part in parts:
        merged[monomial] = merged[monomial] + part if monomial in merged else part
    return merged


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


class _FreeIndexError(Exception):
    """An atom is not a scalar until the indices of the whole integrand are written out."""


class _Walk:
    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._index = {parameter.count(): i for i, parameter in enumerate(parameters)}
        self._dependence: dict[Expr, tuple[bool, bool]] = {}
        self.fields: list[Expr] = []

    def _depends(self, node: Expr) -> tuple[bool, bool]:
        """Whether the node holds a parameter, and whether it varies in space."""
        if node._ufl_is_terminal_:
            uniform = isinstance(
                node, classes.Constant | classes.ConstantValue | classes.MultiIndex
            )
            return isinstance(node, Parameter), not uniform or isinstance(node, Weights)
        if node not in self._dependence:
            parametric, spatial = zip(*map(self._depends, node.ufl_operands), strict=True)
            self._dependence[node] = any(parametric), any(spatial)
        return self._dependence[node]

    def expand(self, node: Expr) -> Expansion:
        parametric, spatial = self._depends(node)
        operands = node.ufl_operands
        if not parametric:
            return {_UNIT: node}
        is_number = not (spatial or node.ufl_shape or node.ufl_free_indices)
        if isinstance(node, classes.Product):
            return self._product(*map(self.expand, operands))
        if isinstance(node, classes.Division):
            if len(below := self.expand(operands[1])) > 1:
                below = self._whole(operands[1])
            ((divisor, scale),) = below.items()
            above = self.expand(operands[0])
            return {_times(m, divisor, -1): part / scale for m, part in above.items()}
        if isinstance(node, classes.Power) and operands[1] in (2, 3, 4):
            return reduce(self._product, [self.expand(operands[0])] * int(operands[1]))
        if isinstance(node, _LINEAR):
            inner = self.expand(operands[0]).items()
            return {m: node._ufl_expr_reconstruct_(part, *operands[1:]) for m, part in inner}
        if is_number:
            return self._whole(node)
        if isinstance(node, classes.Sum):
            return _collect(item for operand in operands for item in self.expand(operand).items())
        if isinstance(node, classes.ListTensor):
            return self._by_slot(operands, node._ufl_expr_reconstruct_)
        if isinstance(node, classes.Conditional):
            return self._conditional(*operands)
        return self._whole(node)

    def _whole(self, node: Expr) -> Expansion:
        """The node as one atom. If it varies in space, it also stays in the form."""
        return {self._atom(node): node if self._depends(node)[1] else ufl.as_ufl(1.0)}

    def _product(self, left: Expansion, right: Expansion) -> Expansion:
        return _collect(
            (_times(m, n), classes.Product(x, y)) for m, x in left.items() for n, y in right.items()
        )

    def _by_slot(self, slots: Sequence[Expr], build: Callable[..., Expr]) -> Expansion:
        """Expand a node that is linear in each of several operands."""
        parts = [self.expand(slot) for slot in slots]
        return {
            m: build(*(part.get(m, _zero_like(s)) for part, s in zip(parts, slots, strict=True)))
            for m in dict.fromkeys(m for part in parts for m in part)
        }

    def _conditional(self, condition: Expr, *branches: Expr) -> Expansion:
        parametric, spatial = self._depends(condition)
        if not parametric:
            return self._by_slot(branches, lambda x, y: ufl.conditional(condition, x, y))
        parts = []
        for branch, values in zip(branches, [(1.0, 0.0), (0.0, 1.0)], strict=True):
            switch = ufl.conditional(condition, *values)
            for monomial, part in self.expand(branch).items():
                parts.append(
                    (_times(monomial, self._atom(switch)), switch * part if spatial else part)
                )
        return _collect(parts)

    def _atom(self, node: Expr) -> Monomial:
        if node.ufl_shape or node.ufl_free_indices:
            raise _FreeIndexError
        return frozenset({(self.tree(expand_indices(node)), 1)})

    def tree(self, node: Expr) -> Tree:
        parametric, spatial = self._depends(node)
        if spatial and not parametric and not isinstance(node, classes.Condition):
            if node not in self.fields:
                self.fields.append(node)
            return ("field", self.fields.index(node))
        if isinstance(node, Parameter):
            return ("parameter", self._index[node.count()])
        if isinstance(node, classes.Constant | classes.ConstantValue):
            return ("number", float(node))
        if isinstance(node, classes.Indexed) and hasattr(node.ufl_operands[0], "value"):
            constant, indices = node.ufl_operands
            return ("number", float(constant.value[tuple(map(int, indices))]))
        if isinstance(node, classes.Conj | classes.Real | classes.Restricted):
            return self.tree(node.ufl_operands[0])
        if (name := node._ufl_handler_name_) not in OPERATIONS:
            raise ValueError(
                f"A parameter stands inside {type(node).__name__}, which is not supported. "
                "Move it outside."
            )
        return (name, *map(self.tree, node.ufl_operands))
