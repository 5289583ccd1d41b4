"""Dirichlet conditions, whose values may hold parameters."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr

from ..core.arrays import Array, Indices
from ..core.coefficients import Coefficients
from ..core.expressions import ONE, Tree
from ..distributed.parallel import collectively, total
from .affine import split_expression
from .forms import as_expression, communicator_of, require_point_values, require_same_text
from .parameter import Parameter, parameter_behind


class Dirichlet:
    """Boundary values that hold parameters, such as ``speed * profile`` or ``a + b * x[0]``.

    Args:
        expression: A UFL expression in the shape of the space: a sum of functions of the
            parameters times functions of x.
        dofs: As ``fem.locate_dofs_topological`` or ``fem.locate_dofs_geometrical`` give them.
        V: The state's space, or a part of it such as ``V.sub(0)``.
    """

    def __init__(
        self, expression: Expr | float, dofs: Indices | Sequence[Indices], V: fem.FunctionSpace
    ) -> None:
        with collectively(communicator_of(V)):
            if not isinstance(V, fem.FunctionSpace):
                raise ValueError("Dirichlet takes an expression, its dofs and the state's space.")
            self.function_space = V
            self.expression = _checked_expression(expression, tuple(V.value_shape))
            require_point_values(self.expression, V.mesh, "A Dirichlet value")
            self.entries = _checked_entries(dofs, V)

    def __repr__(self) -> str:
        return f"<Dirichlet values {self.expression}>"


type Condition = fem.DirichletBC | Dirichlet


class BoundaryValues(NamedTuple):
    """The vector Σ θ_g(μ) terms[g], which is zero but for the owned entries that are ``fixed``."""

    coefficients: Coefficients
    terms: Array
    fixed: Indices


def checked_conditions(V: fem.FunctionSpace, bcs: Sequence[Condition]) -> list[Condition]:
    """The conditions as a list, if all are on the space."""
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC | Dirichlet) else list(bcs or ())
    layout = V.dofmap.index_map  # which a space shares with its subspaces alone
    for bc in bcs:
        is_condition = isinstance(bc, fem.DirichletBC | Dirichlet)
        if not is_condition or bc.function_space.dofmap.index_map is not layout:
            raise ValueError(
                "bcs must be a list of dolfinx.fem.dirichletbc or Dirichlet on the state's space."
            )
    return bcs


def parametric_values(bcs: Sequence[Condition]) -> list[Expr]:
    """The conditions' values that may hold parameters."""
    values = [bc.expression if isinstance(bc, Dirichlet) else parameter_behind(bc) for bc in bcs]
    return [value for value in values if value is not None]


def boundary_values(
    V: fem.FunctionSpace, bcs: Sequence[Condition], parameters: Sequence[Parameter]
) -> BoundaryValues:
    """The values as affine terms. Where conditions overlap the last holds, as in DOLFINx."""
    comm, size = V.mesh.comm, V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    scratch, fixed = fem.Function(V), np.zeros(size, dtype=bool)
    terms: dict[Tree, Array] = {}
    for bc in bcs:
        entries = bc.entries if isinstance(bc, Dirichlet) else bc.dof_indices()[0]
        fixed[entries := entries[entries < size]] = True
        if not comm.allreduce(len(entries)):
            warnings.warn("A Dirichlet condition holds no dofs. Check its location.", stacklevel=3)
        for term in terms.values():
            term[entries] = 0
        for tree, values in _terms(bc, entries, scratch, parameters):
            terms.setdefault(tree, np.zeros(size))[entries] += values
    sizes = total(comm, [np.abs(term).sum() for term in terms.values()])
    if not np.isfinite(sizes).all():
        raise ValueError("A Dirichlet value is NaN or infinite.")
    kept = [tree for tree, is_nonzero in zip(terms, sizes, strict=True) if is_nonzero]
    rows = np.reshape([terms[tree] for tree in kept], (len(kept), size))
    return BoundaryValues(Coefficients(kept), rows, np.flatnonzero(fixed).astype(PETSc.IntType))


def _terms(
    bc: Condition, entries: Indices, scratch: fem.Function, parameters: Sequence[Parameter]
) -> list[tuple[Tree, Array]]:
    """One condition's coefficients, each with its values at the entries."""
    if not isinstance(bc, Dirichlet):
        if (parameter := parameter_behind(bc)) is not None:
            return [(("parameter", parameters.index(parameter)), np.ones(len(entries)))]
        bc.set(scratch.x.array)
        return [(ONE, scratch.x.array[entries])]
    V, target, terms = bc.function_space, scratch, []
    with collectively(comm := V.mesh.comm):
        parts = split_expression(bc.expression, parameters, "A Dirichlet value")
    require_same_text(comm, "Dirichlet values", [tree for tree, _ in parts])
    for index in V.component():
        target = target.sub(index)
    one = fem.Constant(V.mesh, 1.0)  # gives plain numbers a mesh
    for tree, part in parts:
        target.interpolate(fem.Expression(one * part, V.element.interpolation_points, comm=comm))
        terms.append((tree, scratch.x.array[entries]))
    return terms


def _checked_expression(given: Expr | float, shape: tuple[int, ...]) -> Expr:
    try:
        expression = as_expression(given)
    except (TypeError, ValueError):
        expression = None
    if not isinstance(expression, Expr) or extract_arguments(expression):
        raise ValueError(
            "A Dirichlet value must be a UFL expression in x, Functions and parameters."
        )
    if expression.ufl_shape != shape:
        raise ValueError(
            f"A Dirichlet value has the shape {expression.ufl_shape}, but its space has {shape}. "
            "To fix one component, give V.sub(i) and its dofs."
        )
    return expression


def _checked_entries(dofs: Indices | Sequence[Indices], V: fem.FunctionSpace) -> Indices:
    """The entries of the state's vector that the dofs stand for."""
    array, width = np.asarray(dofs), V.dofmap.bs
    if array.ndim not in (1, 2) or (array.size and array.dtype.kind not in "iu"):
        raise ValueError("dofs must be as fem.locate_dofs_topological gives them.")
    # For a pair of spaces DOLFINx gives entries, and for one space blocks of them.
    entries = array[0] if array.ndim == 2 else (width * array[:, None] + np.arange(width)).ravel()
    if not np.isin(entries // width, V.dofmap.list).all():
        raise ValueError(
            "Some of the dofs are not of this space. Locate them on the same one; for a part of "
            "the state give V.sub(i), not its collapsed space."
        )
    return np.unique(entries).astype(np.int32)
