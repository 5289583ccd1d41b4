"""Parametrised matrices. A linear form is a matrix of one column."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..core.arrays import Array
from ..core.coefficients import Coefficients
from ..core.expressions import leaves
from ..distributed.parallel import collectively
from ..distributed.space import Space, scaled
from .affine import Term, split
from .forms import communicator_of, require_same_text
from .parameter import Parameter, assigned
from .submeshes import compiled

type Assembler = Callable[[fem.Form], PETSc.Mat]
type Compiler = Callable[[ufl.Form], fem.Form]


class NonAffineTerm:
    """A term that has to be assembled again for each parameter."""

    def __init__(
        self, term: Term, parameters: Sequence[Parameter], compile: Compiler, assemble: Assembler
    ) -> None:
        assert term.factor is not None
        self.term, self.factor, self._parameters = term, term.factor, parameters
        self._compile, self._assemble = compile, assemble
        self._form = compile(term.form)
        self.coefficient = Coefficients([term.coefficient])

    def matrix(self, mu: Array, form: fem.Form | None = None) -> PETSc.Mat:
        """The term without its coefficient."""
        with assigned(self._parameters, mu):
            return self._assemble(form or self._form)

    def scaled(self, rows: Array) -> "NonAffineTerm":
        """The term with each owned row times a factor."""

        def assemble(form: fem.Form) -> PETSc.Mat:
            result = scaled(matrix := self._assemble(form), rows)
            matrix.destroy()
            return result

        return NonAffineTerm(self.term, self._parameters, self._compile, assemble)

    @cached_property
    def derivative_forms(self) -> dict[int, fem.Form]:
        """The derivative of the form, for each parameter that it depends on smoothly."""
        forms = {}
        for index in sorted(set(leaves(self.factor, "parameter"))):
            variable = ufl.variable(self._parameters[index])
            form = ufl.replace(self.term.form, {self._parameters[index]: variable})
            if not (form := expand_derivatives(ufl.diff(form, variable))).empty():
                forms[index] = self._compile(form)
        return forms


class Operator:
    """Σ θ_q(μ) A_q, plus any non-affine terms.

    Attributes:
        terms: The matrices A_q.
        coefficients: The functions θ_q.
        non_affine: The terms that are not of this kind.
        forms: What each of ``terms`` was assembled from, if that is known.
    """

    def __init__(
        self,
        terms: list[PETSc.Mat],
        coefficients: Coefficients,
        non_affine: Sequence[NonAffineTerm] = (),
        forms: Sequence[ufl.Form] = (),
    ) -> None:
        self.forms = forms
        self.terms, self.coefficients, self.non_affine = terms, coefficients, non_affine
        self._pattern: PETSc.Mat | None = None

    @classmethod
    def from_form(
        cls,
        form: ufl.Form,
        parameters: Sequence[Parameter],
        assemble: Assembler,
        compile: Compiler = compiled,
    ) -> "Operator":
        """Split the form, and assemble its affine terms. Those that vanish are left out."""
        with collectively(comm := communicator_of(form)):
            terms = split(form, parameters)
        require_same_text(comm, "forms", [(term.coefficient, term.factor) for term in terms])
        affine = [(term, assemble(compile(term.form))) for term in terms if term.factor is None]
        affine = [(term, matrix) for term, matrix in affine if matrix.norm() != 0] or affine[:1]
        return cls(
            [matrix for _, matrix in affine],
            Coefficients(term.coefficient for term, _ in affine),
            [NonAffineTerm(t, parameters, compile, assemble) for t in terms if t.factor],
            [term.form for term, _ in affine],
        )

    def scaled(self, rows: Array) -> "Operator":
        """The operator with each owned row times a factor."""
        result = copy(self)
        result.terms = [scaled(term, rows) for term in self.terms]
        result.non_affine = [term.scaled(rows) for term in self.non_affine]
        return result

    def unify_sparsity(self, mu: Array) -> None:
        """Give all terms one pattern, so that sums are fast and factorisations share their plan."""
        parts = self.terms + [term.matrix(mu) for term in self.non_affine]
        self._pattern = parts[0].copy()
        for part in parts[1:]:
            if part.getInfo()["nz_used"] > self._pattern.getInfo()["nz_used"]:
                self._pattern, part = part.copy(), self._pattern
            self._pattern.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.terms = [self.conform(term) for term in self.terms]
        self._pattern = self.terms[0] if self.terms else self._pattern

    def conform(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix, which is used up, in the common pattern."""
        assert self._pattern is not None
        if matrix.getInfo()["nz_used"] == self._pattern.getInfo()["nz_used"]:
            return matrix
        result = self._pattern.duplicate()
        result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix.destroy()
        return result

    def combine(self, weights: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Σ weight_q A_q, in ``out`` or in a new matrix."""
        assert self._pattern is not None
        out = self._pattern.duplicate() if out is None else out
        out.zeroEntries()
        for weight, term in zip(weights, self.terms, strict=True):
            out.axpy(weight, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return out

    def assemble(self, mu: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """The exact matrix at ``mu``."""
        out = self.combine(self.coefficients(mu), out)
        for term in self.non_affine:
            part = self.conform(term.matrix(mu))
            out.axpy(term.coefficient(mu)[0], part, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            part.destroy()
        return out

    def state_at(self, mu: Array) -> bytes:
        """What is the same for two parameter vectors only if the matrix is."""
        trees = [tree for part in self.non_affine for tree in (part.factor, part.term.coefficient)]
        used = sorted({index for tree in trees for index in leaves(tree, "parameter")})
        return self.coefficients(mu).tobytes() + mu[used].tobytes()

    def apply(self, mu: Array, rows: Array, target: Space, transpose: bool = False) -> Array:
        """The exact matrix at ``mu`` times the rows, as functionals on ``target``."""
        matrix = self.assemble(mu)
        result = target.apply(matrix, rows, transpose)
        matrix.destroy()
        return result

    def differentiate(self, mu: Array, use: Callable[[PETSc.Mat], Array]) -> Array:
        """The derivatives of ``use(A(μ))`` for a linear ``use``, with a row per parameter."""
        outer = np.multiply.outer
        slopes = zip(self.coefficients.jacobian(mu).T, self.terms, strict=True)
        result = sum((outer(slope, use(term)) for slope, term in slopes), np.zeros(()))
        for term in self.non_affine:
            unit = term.coefficient(mu)[0] * np.eye(len(mu))
            parts = [(term.coefficient.jacobian(mu)[:, 0], term.matrix(mu))]
            parts += [(unit[i], term.matrix(mu, f)) for i, f in term.derivative_forms.items()]
            for slope, matrix in parts:
                result = result + outer(slope, use(matrix))
                matrix.destroy()
        return result


def assemble_matrix(form: fem.Form) -> PETSc.Mat:
    """A bilinear form, assembled."""
    matrix = petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


def assemble_row(form: fem.Form) -> Array:
    """The owned entries of a linear form."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()
