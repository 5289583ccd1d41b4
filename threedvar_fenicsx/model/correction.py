"""The space U of corrections, and how they act on the model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.linalg import cholesky, solve_triangular
from ufl.core.expr import Expr

from ..core.arrays import EPS, Array, first_dependent
from ..distributed.parallel import require_same, total
from ..distributed.space import Space, dense_matrix, is_symmetric
from .forms import as_expression, require_form, snapshot_of
from .operators import Operator, assemble_matrix, assemble_row
from .parameter import Parameter, Weights, refuse_parameters
from .submeshes import compiled

type FormOf = Callable[[Expr, Expr], ufl.Form]
type Mode = Expr | float | Sequence[Expr | float] | Array

# Modes closer than this, relative to their size, leave too few digits to orthonormalise them.
_DEPENDENT = 1e-6
_NONLINEAR = 1e-6  # a relative defect in superposition that round-off cannot explain
_VANISHING = 1e-24  # a diagonal entry of the product, against the largest: round-off, squared
_INTO_B = "Move the factor with the parameter into b, which may hold any."


class Correction:
    """How the model may be wrong: its right-hand side is f + b(u, ·) for an unknown u in U.

    Args:
        space: A list of UFL expressions or numbers that span U, which need not be orthonormal; or
            a DOLFINx function space, on the mesh or on a submesh of it.
        b: Makes the form b from a correction and a test function. It may hold parameters.
        product: Makes the inner product of U from two corrections.
        entity_maps: For a space on a submesh, the list that DOLFINx forms take. By default the
            map is recovered from the coordinates.
    """

    def __init__(
        self,
        space: Sequence[Mode] | fem.FunctionSpace,
        *,
        b: FormOf,
        product: FormOf,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
    ) -> None:
        for name, function in (("b", b), ("product", product)):
            if isinstance(function, ufl.Form) or not callable(function):
                raise ValueError(f"{name} must be a function, such as lambda u, v: u * v * ds(1).")
        is_list = isinstance(space, list | tuple | np.ndarray) and len(space) > 0
        if not is_list and not isinstance(space, fem.FunctionSpace):
            raise ValueError(
                "The correction space must be a function space, or a list of at least one "
                "expression, such as [1.0, x[0]]."
            )
        self.space, self.b, self.product, self.entity_maps = space, b, product, entity_maps

    def __repr__(self) -> str:
        if isinstance(self.space, fem.FunctionSpace):
            return f"<Correction in a space of {self.space.ufl_element()}>"
        noun = "expression" if len(self.space) == 1 else "expressions"
        return f"<Correction spanned by {len(self.space)} {noun}>"


class Expressions(NamedTuple):
    """The expressions that span U, with copies of their Functions, and the form b."""

    modes: list[Expr]
    form: ufl.Form


class AssembledCorrection(NamedTuple):
    """U and b. For expressions, U has an orthonormal basis, with these ``coefficients`` in them."""

    space: Space
    b: Operator
    coefficients: Array | None
    roundoff: float  # the relative error of that basis


class ModeCorrection:
    """A span of expressions. Constants weight them, so that one compiled form serves them all."""

    def __init__(self, correction: Correction, V: fem.FunctionSpace) -> None:
        self._comm = V.mesh.comm
        if any(callable(mode) and not isinstance(mode, Expr) for mode in correction.space):
            raise ValueError(
                "A correction mode is a Python function. Write it in ufl.SpatialCoordinate, or "
                "interpolate it into a Function."
            )
        modes = [as_expression(mode) for mode in correction.space]
        if len({mode.ufl_shape for mode in modes}) > 1:
            raise ValueError("The correction modes must all be scalars, or all of one shape.")
        self._weights = [Weights(V.mesh, np.zeros(len(modes))) for _ in range(2)]
        u, w = (sum(c[i] * mode for i, mode in enumerate(modes)) for c in self._weights)
        self.form = correction.b(u, ufl.TestFunction(V))
        self.product = correction.product(u, w)
        require_form(self.form, 1, "b(u, v)")
        require_form(self.product, 0, "The correction's product(u, w)")
        refuse_parameters(self.product, "A correction mode or the correction's product", _INTO_B)
        self._compile = partial(compiled, entity_maps=correction.entity_maps)
        copies = snapshot_of(*modes)
        self.expressions = Expressions([ufl.replace(mode, copies) for mode in modes], self.form)

    def assemble(self, parameters: Sequence[Parameter]) -> AssembledCorrection:
        count = len(self._weights[0].value)
        require_same(self._comm, "numbers of correction modes", count)
        self._require_bilinear(gram := self._gram(np.eye(count)))
        if (index := first_dependent(gram, _DEPENDENT)) is not None:
            raise ValueError(
                f"Correction mode {index} (counting from 0) is zero or linearly dependent on the "
                "earlier ones, in the correction's product. Remove it, and check the tag of the "
                "product's measure."
            )
        # One pass leaves modes like 1, x, …, x⁸ far from orthonormal; a second mends that.
        coefficients = _orthonormaliser(gram)
        coefficients = _orthonormaliser(self._gram(coefficients)) @ coefficients
        cancellation = float((np.abs(coefficients) @ gram.diagonal() ** 0.5).max())

        def columns(form: fem.Form) -> PETSc.Mat:
            rows = np.array([self._row(form, weights) for weights in coefficients])
            defect = self._row(form, -2 * coefficients.sum(axis=0)) + 2 * rows.sum(axis=0)
            error, size = total(self._comm, [np.sum(defect**2), np.sum(rows**2)])
            if error > _NONLINEAR**2 * size:
                raise ValueError("b(u, v) must be linear in u. Move what is known into f.")
            return dense_matrix(self._comm, rows)

        local = len(gram) if self._comm.rank == 0 else 0
        identity = PETSc.Mat().createAIJ(((local, len(gram)),) * 2, nnz=1, comm=self._comm)
        identity.assemble()
        identity.shift(1.0)
        b = Operator.from_form(self.form, parameters, columns, self._compile)
        return AssembledCorrection(
            Space(self._comm, identity), b, coefficients, 8 * EPS * cancellation
        )

    def _require_bilinear(self, gram: Array) -> None:
        """The product of two sums of modes must follow from the Gram matrix, which is symmetric."""
        if not np.isfinite(gram).all():
            raise ValueError(
                "A correction mode is NaN or infinite where the product is taken. Check its data."
            )
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        sums = np.sin(np.arange(2 * len(gram)) ** 2 + 2).reshape(2, -1) / sizes
        if np.abs(self._gram(sums) - sums @ gram @ sums.T).max() > _NONLINEAR * len(gram):
            raise ValueError(
                "The correction's product(u, w) must be symmetric, and linear in each of u and w, "
                "as u * w * dx is."
            )

    def _row(self, form: fem.Form, weights: Array) -> Array:
        self._weights[0].value = weights
        return assemble_row(form)

    def _gram(self, combinations: Array) -> Array:
        form, gram = self._compile(self.product), np.zeros((len(combinations),) * 2)
        for i, j in zip(*np.tril_indices(len(gram)), strict=True):
            self._weights[0].value, self._weights[1].value = combinations[i], combinations[j]
            gram[i, j] = gram[j, i] = fem.assemble_scalar(form)
        return total(self._comm, gram)


class FunctionSpaceCorrection:
    """A finite-element space of corrections."""

    expressions = None

    def __init__(self, correction: Correction, V: fem.FunctionSpace) -> None:
        self._space = cast(fem.FunctionSpace, correction.space)
        u = ufl.TrialFunction(self._space)
        self.form = correction.b(u, ufl.TestFunction(V))
        self.product = correction.product(u, ufl.TestFunction(self._space))
        require_form(self.form, 2, "b(u, v)")
        require_form(self.product, 2, "The correction's product(u, w)")
        refuse_parameters(self.product, "The correction's product")
        self._compile = partial(compiled, entity_maps=correction.entity_maps)

    def assemble(self, parameters: Sequence[Parameter]) -> AssembledCorrection:
        comm = self._space.mesh.comm
        space = Space(comm, assemble_matrix(self._compile(self.product)), self._space)
        largest = max(comm.allgather(space.diagonal.max(initial=0)))
        vanishes = comm.allreduce(int((space.diagonal <= _VANISHING * largest).any()))
        if vanishes or not is_symmetric(space.product, space):
            raise ValueError(
                "The correction's product is not an inner product on its whole space. For a "
                "correction on a part of the mesh or its boundary, use a space on a submesh."
            )
        b = Operator.from_form(self.form, parameters, assemble_matrix, self._compile)
        return AssembledCorrection(space, b, None, 0.0)


def prepare(
    correction: Correction, V: fem.FunctionSpace
) -> ModeCorrection | FunctionSpaceCorrection:
    """The correction's forms, checked and ready to be assembled."""
    if isinstance(correction.space, fem.FunctionSpace):
        return FunctionSpaceCorrection(correction, V)
    return ModeCorrection(correction, V)


def _orthonormaliser(gram: Array) -> Array:
    return solve_triangular(cholesky(gram, lower=True), np.eye(len(gram)), lower=True)
