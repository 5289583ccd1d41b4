"""From scalar UFL expressions to coefficient trees, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import has_type
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.transformer import strip_variables
from ufl.core.expr import Expr
from ufl.utils.formatting import camel2underscore

from ..core.expressions import OPERATIONS, Tree
from .parameter import Parameter, Weights, parameters_in

#: The name in a tree of each of UFL's scalar operations.
OPERATION_NAMES = {
    kind: name
    for kind in classes.all_ufl_classes
    if (name := camel2underscore(kind.__name__)) in OPERATIONS
}
_CLASSES = {name: kind for kind, name in OPERATION_NAMES.items()}


class Dependence(NamedTuple):
    """What an expression varies with."""

    parameters: bool
    space: bool


class Translator:
    """Translates the expressions of one form.

    Args:
        parameters: In the order in which the trees number them.
        opens_conditionals: Whether no field is to hold a conditional.

    Attributes:
        fields: The functions of x, free of parameters, that the trees refer to by number. On an
            interior facet each is taken from one side.
    """

    def __init__(self, parameters: Sequence[Parameter], opens_conditionals: bool = False) -> None:
        self.parameters = list(parameters)
        self._opened = [classes.Restricted] + [classes.Conditional] * opens_conditionals
        self._dependence: dict[Expr, Dependence] = {}
        self.fields: list[Expr] = []

    def dependence(self, node: Expr) -> Dependence:
        """Whether the node holds a parameter, and whether it varies in space."""
        if isinstance(node, classes.Terminal):
            uniform = isinstance(
                node, classes.Constant | classes.ConstantValue | classes.MultiIndex
            )
            return Dependence(isinstance(node, Parameter), not uniform or isinstance(node, Weights))
        if node not in self._dependence:
            parametric, spatial = zip(*map(self.dependence, node.ufl_operands), strict=True)
            self._dependence[node] = Dependence(any(parametric), any(spatial))
        return self._dependence[node]

    def tree(self, scalar: Expr) -> Tree:
        """A scalar or a condition, as a tree."""
        return self._tree(expand_indices(scalar))

    def expression(self, tree: Tree) -> Expr:
        """The inverse of :meth:`tree`."""
        kind, *operands = tree
        if kind == "number":
            return ufl.as_ufl(operands[0])
        if kind in ("parameter", "field"):
            return (self.fields if kind == "field" else self.parameters)[operands[0]]
        build = magnitude if kind == "abs" else _CLASSES[kind]
        return build(*map(self.expression, operands))

    def restricted(self, tree: Tree, side: str) -> Tree:
        """The tree with its fields taken from one side of an interior facet."""
        kind, *operands = tree
        if kind in OPERATIONS:
            return (kind, *(self.restricted(operand, side) for operand in operands))
        return self._field(self.fields[operands[0]](side)) if kind == "field" else tree

    def _field(self, node: Expr) -> Tree:
        if node not in self.fields:
            self.fields.append(node)
        return ("field", self.fields.index(node))

    def _tree(self, node: Expr) -> Tree:
        if isinstance(node, classes.Restricted):
            return self.restricted(self._tree(node.ufl_operands[0]), node.side())
        is_field = self.dependence(node) == Dependence(parameters=False, space=True)
        if is_field and not (
            isinstance(node, classes.Condition) or any(has_type(node, k) for k in self._opened)
        ):
            return self._field(node)
        if isinstance(node, Parameter):
            return ("parameter", self.parameters.index(node))
        if isinstance(node, classes.Constant | classes.ConstantValue):
            return ("number", float(node))
        if isinstance(node, classes.Indexed) and hasattr(node.ufl_operands[0], "value"):
            constant, indices = node.ufl_operands
            return ("number", float(constant.value[tuple(map(int, indices))]))
        if type(node) not in OPERATION_NAMES:
            raise ValueError(
                f"A parameter stands inside {type(node).__name__}, in {node}, which is not "
                "supported. Move it outside."
            )
        return (OPERATION_NAMES[type(node)], *map(self._tree, node.ufl_operands))


def magnitude(node: Expr) -> Expr:
    """``abs``, which in UFL turns a node that is an Abs already into its own operand."""
    return node if isinstance(node, classes.Abs) else abs(node)


def scalar_tree(expression: Expr, parameters: Sequence[Parameter], what: str) -> Tree:
    """A scalar function of the parameters, as a tree."""
    translator = Translator(parameters)
    if not expression.ufl_shape and set(parameters_in(expression)) <= set(parameters):
        tree = translator.tree(strip_variables(preprocess_form(expression, complex_mode=False)))
        if not translator.fields:
            return tree
    raise ValueError(f"{what} must be a scalar that depends on the model's parameters alone.")
