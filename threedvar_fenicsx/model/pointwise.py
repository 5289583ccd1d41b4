"""Linear expressions of the state, evaluated at any points of the mesh.

DOLFINx compiles an expression for fixed points of the reference cell, but each sensor has its own.
So UFL lowers the expression to the reference cell, and NumPy evaluates it there.
"""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from ..core.arrays import Array, Indices
from ..core.expressions import ZERO, Tree, evaluator
from ..distributed.cells import Cells, scalar_parts, tabulate
from ..distributed.parallel import collectively
from .trees import OPERATION_NAMES

type _Component = tuple[int, ...]


class _Source(NamedTuple):
    """A derivative on the reference cell of one component of the state, a Function, or x."""

    terminal: Expr
    part: int  # among the spaces of a single element
    component: int  # of that element
    derivative: tuple[int, ...]  # how often along each axis


class Pointwise:
    """A scalar expression that is linear in one test or trial function. Collective.

    Attributes:
        entries: For each cell, the entries of a state's vector that the expression depends on.
        degree: The highest polynomial degree of their basis functions.
    """

    def __init__(self, expression: Expr, cells: Cells) -> None:
        self._cells, self._sources = cells, dict[_Source, int]()
        self._spaces = cache(lambda terminal: scalar_parts(terminal.ufl_function_space()))
        with collectively(cells.comm):
            self._evaluate = evaluator(self._tree(_lowered(expression), (), {}))
            parts = {
                source.part: self._spaces(source.terminal)[source.part]
                for source in self._sources
                if isinstance(source.terminal, classes.Argument)
            }
            if not parts:
                raise ValueError("The expression is zero on every state.")
        self.entries = np.hstack([part.dofmap.list for part in parts.values()])
        self.degree = max(p.element.basix_element.embedded_superdegree for p in parts.values())
        ends = np.cumsum([part.dofmap.list.shape[1] for part in parts.values()])
        self._columns = dict(zip(parts, map(slice, [0, *ends], ends), strict=False))
        functions = [
            s.terminal for s in self._sources if isinstance(s.terminal, classes.FormArgument)
        ]
        if any(f.ufl_function_space().element.needs_dof_transformations for f in functions):
            cells.domain.topology.create_entity_permutations()

    def __call__(self, cells: Indices, reference: Array) -> Array:
        """At one reference point in each of the cells, the weights of that cell's entries."""
        order = max((sum(source.derivative) for source in self._sources), default=0)

        @cache
        def table(terminal: Expr, part: int) -> Array:
            if isinstance(terminal, classes.SpatialCoordinate):
                return tabulate(self._cells.element, order, reference)
            return _basis(self._spaces(terminal)[part], order, cells, reference)

        values = [self._values(source, table, cells) for source in self._sources]
        with np.errstate(all="ignore"):
            weights = self._evaluate((), values)
        return np.broadcast_to(weights, (len(cells), self.entries.shape[1]))

    def _values(
        self, source: _Source, table: Callable[[Expr, int], Array], cells: Indices
    ) -> Array:
        """A row per point: for the state a weight per entry, and otherwise one number."""
        terminal, part, component, derivative = source
        basis = table(terminal, part)[basix.index(*derivative)]
        if isinstance(terminal, classes.SpatialCoordinate):
            return np.vecdot(basis, self._cells.nodes[cells, :, component])[:, None]
        basis = basis[..., component]
        if isinstance(terminal, fem.Function):
            entries = self._spaces(terminal)[part].dofmap.list[cells]
            return np.vecdot(basis, terminal.x.array[entries])[:, None]
        if len(self._columns) == 1:
            return basis
        weights = np.zeros((len(cells), self.entries.shape[1]))
        weights[:, self._columns[part]] = basis
        return weights

    def _tree(self, node: Expr, component: _Component, indices: Mapping[ufl.Index, int]) -> Tree:
        """One component of the node, for given values of its free indices."""
        operands = node.ufl_operands
        if isinstance(node, classes.Indexed):
            chosen = tuple(indices[i] if i in indices else int(i) for i in operands[1])
            return self._tree(operands[0], chosen, indices)
        if isinstance(node, classes.ComponentTensor):
            bound = dict(zip(operands[1], component, strict=True))
            return self._tree(operands[0], (), {**indices, **bound})
        if isinstance(node, classes.ListTensor):
            return self._tree(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            choices = [{**indices, node.index(): k} for k in range(node.dimension())]
            terms = [self._tree(operands[0], component, choice) for choice in choices]
            return reduce(lambda x, y: ("sum", x, y), terms)
        if isinstance(node, classes.Variable):
            return self._tree(operands[0], component, indices)
        if type(node) in OPERATION_NAMES:
            parts = [self._tree(x, component if _has_shape(x) else (), indices) for x in operands]
            return (OPERATION_NAMES[type(node)], *parts)
        if isinstance(node, classes.Zero):
            return ZERO
        if isinstance(node, fem.Constant):
            return ("number", float(node.value[component]))
        if isinstance(node, classes.ConstantValue):
            return ("number", float(node[component] if component else node))
        source = self._source(node, component)
        return ("field", self._sources.setdefault(source, len(self._sources)))

    def _source(self, node: Expr, component: _Component) -> _Source:
        axes = []
        while isinstance(node, classes.ReferenceGrad | classes.Jacobian):
            axes.append(component[-1])
            is_jacobian, component = isinstance(node, classes.Jacobian), component[:-1]
            node = (
                ufl.SpatialCoordinate(self._cells.domain) if is_jacobian else node.ufl_operands[0]
            )
        derivative = tuple(axes.count(axis) for axis in range(self._cells.dim))
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, classes.SpatialCoordinate):
            return _Source(node, 0, flat, derivative)
        if not isinstance(node, classes.ReferenceValue):
            raise ValueError(
                f"{type(node).__name__} has no value at a point. Write the expression with x, "
                "Functions and Constants, and a normal as a vector of numbers; or use FormSensors."
            )
        (terminal,) = node.ufl_operands
        spaces = self._spaces(terminal)
        if any(space.ufl_element().is_quadrature for space in spaces):
            raise ValueError(f"{terminal} is on a quadrature element, so has no value at a point.")
        sizes = [space.element.basix_element.value_size for space in spaces]
        part, own = [(i, k) for i, size in enumerate(sizes) for k in range(size)][flat]
        return _Source(terminal, part, own, derivative)


def _has_shape(node: Expr) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)


def _lowered(expression: Expr) -> Expr:
    """The expression in terms of the reference cell, by the passes that the form compiler makes."""
    expression = apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expression)))
    expression = apply_function_pullbacks(expression)
    for _ in range(2):  # derivatives bring in new geometry
        expression = apply_derivatives(apply_geometry_lowering(expression, (classes.Jacobian,)))
    return expression


def _basis(space: fem.FunctionSpace, order: int, cells: Indices, reference: Array) -> Array:
    """The basis by derivative, point, function and component, oriented as in each cell."""
    table = tabulate(space.element.basix_element, order, reference)
    table = table if table.ndim == 4 else table[..., None]
    if not (space.element.needs_dof_transformations and len(cells)):
        return table
    orientations = space.mesh.topology.get_cell_permutation_info()[cells]
    for values in (table := np.ascontiguousarray(table)):
        space.element.T_apply(values.reshape(-1), orientations, table.shape[-1])
    return table
