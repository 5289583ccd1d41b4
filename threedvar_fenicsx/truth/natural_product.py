"""An inner product that suits each field, for a form whose symmetric part is none.

A field on which the form is elliptic keeps its own block of the form. Any other gets the norm of
its element, ‖Dy‖² + ‖y‖²/ℓ², with ℓ the domain's size or, in a wave, the wavelength over 2π. A
pressure gets the L² norm.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..core.arrays import TINY, Array
from ..distributed.field_parts import FieldParts
from ..distributed.space import Space, absolute, diagonal_of, multiply, scaled
from ..model.operators import assemble_matrix, assemble_row
from .linear import can_factorise
from .riesz import riesz_map

type Expr = ufl.core.expr.Expr

# A block has derivatives if it is this many times larger on basis functions than on a constant.
_STIFFER = 3.0
# Fields are coupled at the highest order if that outweighs this share of their own blocks. For a
# coupling of lower order the share falls with h².
_COUPLED = 0.1
_CANCELLED = 1e-10  # the share of a block's diagonal below which its value on a constant is zero


class _Block(NamedTuple):
    """What the form does on one field.

    Attributes:
        trace: The sum of its diagonal.
        reaction: Its value on a constant of unit L² norm, positive if of the sign of the trace.
        is_stiff: Whether it has derivatives.
        is_elliptic: Whether it is also definite, and has no wave term.
    """

    trace: float
    reaction: float
    is_stiff: bool
    is_elliptic: bool


def natural_product(Y: Space, fields: FieldParts, A: PETSc.Mat, symmetric: PETSc.Mat) -> PETSc.Mat:
    """The product for A, whose symmetric part is given too. The fields' weights are left open."""
    V = Y.function_space
    assert V is not None
    pairs = list(
        zip(_split(ufl.TrialFunction(V), fields), _split(ufl.TestFunction(V), fields), strict=True)
    )
    mass = assemble_matrix(fem.form(sum(ufl.inner(y, v) for y, v in pairs) * ufl.dx))
    blocks = _blocks(Y, fields, symmetric, mass)
    keeps = np.array([block.is_elliptic for block in blocks])
    result = fields.diagonal_blocks(symmetric, keeps * np.sign([block.trace for block in blocks]))

    derives = _has_derivative(Y, fields, A, blocks) & ~keeps
    forms = [_seminorm(fields.spaces[i], *pairs[i]) for i in np.flatnonzero(derives)]
    rates = np.full(len(fields), float(np.linalg.norm(_extent(Y)[1])) ** -2)  # 1 / ℓ²
    if forms:
        stiffness = assemble_matrix(fem.form(sum(forms)))
        traces = fields.sums(diagonal_of(stiffness))
        for index in np.flatnonzero(derives):
            if (block := blocks[index]).is_stiff:
                waves = abs(block.reaction * traces[index] / block.trace) / rates[index]
                # A power of two, since a trace on H(curl) depends a little on the partition.
                rates[index] *= 2 ** np.round(np.log2(1 + waves))
        result.axpy(1.0, stiffness, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    weighted = scaled(mass, fields.spread(~keeps * rates))
    result.axpy(1.0, weighted, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def uneven_load(Y: Space) -> Array:
    """A functional with no symmetry that, unlike a vector of H(div), no partition can change."""
    V = Y.function_space
    assert V is not None
    v, (low, lengths) = ufl.TestFunction(V), _extent(Y)
    slopes = np.sqrt(np.arange(2.0, len(low) + 2)) / np.where(lengths > 0, lengths, np.inf)
    place = ufl.SpatialCoordinate(V.mesh) - fem.Constant(V.mesh, low)
    phase = ufl.dot(fem.Constant(V.mesh, slopes), place)
    parts = [ufl.sin((k + 2) * phase**2 + k) * v[i] for k, i in enumerate(np.ndindex(v.ufl_shape))]
    degree = V.ufl_element().embedded_superdegree + 2
    return Y.masked(assemble_row(fem.form(sum(parts) * ufl.dx(degree=degree))))


def _blocks(Y: Space, fields: FieldParts, symmetric: PETSc.Mat, mass: PETSc.Mat) -> list[_Block]:
    traces, mass_traces = (fields.sums(diagonal_of(matrix)) for matrix in (symmetric, mass))
    blocks = []
    for index, mask in enumerate(fields.masks):
        one, trace = _constant(Y, fields, index), traces[index]
        value, volume = (Y.paired(one, multiply(matrix, one)) for matrix in (symmetric, mass))
        is_zero = abs(value) < _CANCELLED * abs(Y.paired(one**2, diagonal_of(symmetric)))
        reaction = 0.0 if is_zero else float(np.sign(trace) * value / volume)
        is_stiff = bool(abs(trace) > _STIFFER * abs(reaction) * mass_traces[index])
        is_elliptic = (
            is_stiff and reaction >= 0 and _is_definite(Y, symmetric, np.sign(trace) * mask)
        )
        blocks.append(_Block(trace, reaction, is_stiff, is_elliptic))
    return blocks


def _is_definite(Y: Space, symmetric: PETSc.Mat, signs: Array) -> bool:
    """Whether the block with nonzero ``signs`` is, once multiplied by them."""
    others = np.union1d(Y.fixed, np.flatnonzero(signs == 0)).astype(PETSc.IntType)
    block = Space(Y.comm, scaled(symmetric, signs, np.abs(signs)), Y.function_space, others)
    if not block.dimension:
        return False
    if riesz := riesz_map(block, can_factorise(block)):
        riesz.solver.destroy()
    return riesz is not None


def _has_derivative(Y: Space, fields: FieldParts, A: PETSc.Mat, blocks: list[_Block]) -> Array:
    """For each field, whether its norm is to have one."""
    sizes = absolute(A)
    weights = Y.dot(fields.masks, multiply(sizes, fields.masks)) + TINY
    sizes.destroy()
    logs = np.log(weights)
    shares = logs + logs.T - logs.diagonal() - logs.diagonal()[:, None]
    is_coupled = (shares > np.log(_COUPLED)) & (weights > TINY) & ~np.eye(len(fields), dtype=bool)
    kinds = [part.ufl_element().sobolev_space.name for part in fields.spaces]
    result = []
    for block, kind, partners in zip(blocks, kinds, is_coupled, strict=True):
        # A multiplier, even a stabilised one, leaves the derivative to the field it constrains.
        is_multiplier = any(
            kinds[other] != ufl.HCurl.name
            and (blocks[other].is_elliptic or (blocks[other].is_stiff and not block.is_stiff))
            for other in np.flatnonzero(partners)
        )
        if kind in (ufl.HDiv.name, ufl.HCurl.name):
            result.append(True)
        else:
            result.append(not is_multiplier and (block.is_stiff or kind != ufl.L2.name))
    return np.array(result)


def _seminorm(space: fem.FunctionSpace, y: Expr, v: Expr) -> ufl.Form:
    """Of the element's Sobolev space; for a discontinuous element, the broken one of H¹."""
    kind, dim = space.ufl_element().sobolev_space.name, space.mesh.geometry.dim
    if derivative := {ufl.HDiv.name: ufl.div, ufl.HCurl.name: ufl.curl}.get(kind):
        rows = [range(start, start + dim) for start in range(0, len(y), dim)]
        pairs = [[derivative(ufl.as_vector([w[i] for i in row])) for w in (y, v)] for row in rows]
        return sum(ufl.inner(*pair) for pair in pairs) * ufl.dx
    form = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    if kind == ufl.L2.name and space.ufl_element().discontinuous:
        form += ufl.inner(ufl.jump(y), ufl.jump(v)) / ufl.avg(ufl.CellDiameter(space.mesh)) * ufl.dS
    return form


def _split(argument: ufl.Argument, fields: FieldParts) -> list[Expr]:
    """Each field of a trial or test function, as a flat vector."""
    components = iter([argument[index] for index in np.ndindex(argument.ufl_shape)])
    return [
        ufl.as_vector([next(components) for _ in range(part.value_size)]) for part in fields.spaces
    ]


def _constant(Y: Space, fields: FieldParts, index: int) -> Array:
    """The state that is 1 in all components of one field, Dirichlet entries included."""
    part, values = fields.spaces[index], Y.function(np.zeros(Y.size), "constant")
    target = values
    for step in part.component():
        target = target.sub(step)
    target.interpolate(lambda x: np.ones((part.value_size, x.shape[1])))
    return values.x.array[: Y.size].copy()


def _extent(Y: Space) -> tuple[Array, Array]:
    """The lowest corner of the box around the mesh, and the lengths of its sides."""
    assert Y.function_space is not None
    geometry = Y.function_space.mesh.geometry
    points = geometry.x[:, : geometry.dim]
    low = np.min(Y.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    return low, np.max(Y.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0) - low
