"""Scalar functions of the parameters as data: trees that can be saved and differentiated.

A tree is ``("number", value)``, ``("parameter", index)``, ``("field", index)`` or
``(operation, *operands)``. A field is an array of values at points of the domain; only the
coefficients of non-affine terms have them.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .arrays import Array

type Tree = tuple[Any, ...]
type Value = Any  # a float or an array, as NumPy broadcasts them
type Values = Sequence[Value] | Array
type Evaluator = Callable[[Values, Values], Value]

ZERO: Tree = ("number", 0.0)
ONE: Tree = ("number", 1.0)


class _Operation(NamedTuple):
    value: Callable[..., Value]
    partials: Sequence[Callable[..., Value] | None]  # one per operand; None stands for zero


def _step(value: Callable[..., Value], operands: int = 2) -> _Operation:
    return _Operation(lambda *x: value(*x) * 1.0, [None] * operands)


def _bessel(value: Callable[..., Value], slope: Callable[..., Value]) -> _Operation:
    return _Operation(value, [None, slope])


# The names are UFL's own, so that its nodes translate without a second table.
OPERATIONS = {
    "sum": _Operation(operator.add, [lambda x, y: 1.0, lambda x, y: 1.0]),
    "product": _Operation(operator.mul, [lambda x, y: y, lambda x, y: x]),
    "division": _Operation(operator.truediv, [lambda x, y: 1 / y, lambda x, y: -x / y**2]),
    "power": _Operation(np.power, [lambda x, y: y * x ** (y - 1), lambda x, y: x**y * np.log(x)]),
    "abs": _Operation(np.abs, [np.sign]),
    "sqrt": _Operation(np.sqrt, [lambda x: 0.5 / np.sqrt(x)]),
    "exp": _Operation(np.exp, [np.exp]),
    "ln": _Operation(np.log, [lambda x: 1 / x]),
    "sin": _Operation(np.sin, [np.cos]),
    "cos": _Operation(np.cos, [lambda x: -np.sin(x)]),
    "tan": _Operation(np.tan, [lambda x: np.cos(x) ** -2]),
    "sinh": _Operation(np.sinh, [np.cosh]),
    "cosh": _Operation(np.cosh, [np.sinh]),
    "tanh": _Operation(np.tanh, [lambda x: 1 - np.tanh(x) ** 2]),
    "asin": _Operation(np.arcsin, [lambda x: (1 - x**2) ** -0.5]),
    "acos": _Operation(np.arccos, [lambda x: -((1 - x**2) ** -0.5)]),
    "atan": _Operation(np.arctan, [lambda x: 1 / (1 + x**2)]),
    "atan2": _Operation(
        np.arctan2, [lambda y, x: x / (x**2 + y**2), lambda y, x: -y / (x**2 + y**2)]
    ),
    "erf": _Operation(special.erf, [lambda x: 2 / np.sqrt(np.pi) * np.exp(-(x**2))]),
    "bessel_j": _bessel(special.jv, special.jvp),
    "bessel_y": _bessel(special.yv, special.yvp),
    "bessel_i": _bessel(special.iv, special.ivp),
    "bessel_k": _bessel(special.kv, special.kvp),
    "min_value": _Operation(np.minimum, [np.less_equal, np.greater]),
    "max_value": _Operation(np.maximum, [np.greater_equal, np.less]),
    "conditional": _Operation(np.where, [None, lambda c, x, y: c, lambda c, x, y: 1 - c]),
    "lt": _step(np.less),
    "le": _step(np.less_equal),
    "gt": _step(np.greater),
    "ge": _step(np.greater_equal),
    "eq": _step(np.equal),
    "ne": _step(np.not_equal),
    "and_condition": _step(np.logical_and),
    "or_condition": _step(np.logical_or),
    "not_condition": _step(np.logical_not, 1),
}


def evaluator(tree: Tree) -> Evaluator:
    """A function of ``(mu, fields)`` for the tree. The entries of both may be arrays."""
    kind, *operands = tree
    if kind == "number":
        number = np.float64(operands[0])
        return lambda mu, fields: number
    if kind == "parameter":
        return lambda mu, fields: mu[tree[1]]
    if kind == "field":
        return lambda mu, fields: fields[tree[1]]
    function, parts = OPERATIONS[kind].value, [evaluator(operand) for operand in operands]

    def evaluate(mu: Values, fields: Values) -> Value:
        return function(*[part(mu, fields) for part in parts])

    # Both branches are evaluated, and the one that is not taken may be NaN.
    return np.errstate(all="ignore")(evaluate) if kind == "conditional" else evaluate


def differentiate(tree: Tree, index: int, mu: Values, fields: Values) -> tuple[Value, Value | None]:
    """The value, and the derivative with respect to parameter ``index`` or None for zero."""
    kind, *operands = tree
    if kind not in OPERATIONS:
        return evaluator(tree)(mu, fields), 1.0 if tree == ("parameter", index) else None
    values, slopes = zip(*[differentiate(x, index, mu, fields) for x in operands], strict=True)
    total = None
    for partial, slope in zip(OPERATIONS[kind].partials, slopes, strict=True):
        if partial is not None and slope is not None:
            factor = partial(*values)
            # A branch that a conditional discards may be NaN.
            term = np.where(factor == 0, 0.0, factor * slope)
            total = term if total is None else total + term
    return OPERATIONS[kind].value(*values), total


def leaves(tree: Tree, kind: str) -> Iterator[int]:
    """The indices of the tree's parameters, or of its fields."""
    if tree[0] == kind:
        yield tree[1]
    elif tree[0] in OPERATIONS:
        for operand in tree[1:]:
            yield from leaves(operand, kind)


def holds(tree: Tree, kind: str) -> bool:
    """Whether the tree has a parameter, or a field."""
    return next(leaves(tree, kind), None) is not None


def parse(data: object, parameters: int, fields: int) -> Tree:
    """A tree from its JSON form. Anything but known operations and valid leaves is refused."""
    match data:
        case ["number", int() | float() as number]:
            return ("number", float(number))
        case ["parameter", int(index)] if 0 <= index < parameters:
            return ("parameter", index)
        case ["field", int(index)] if 0 <= index < fields:
            return ("field", index)
        case [str(kind), *operands] if kind in OPERATIONS:
            if len(operands) == len(OPERATIONS[kind].partials):
                return (kind, *(parse(operand, parameters, fields) for operand in operands))
    raise ValueError(f"{str(data)[:60]} is not a coefficient function")
