"""The best-knowledge model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..core.arrays import Array
from ..core.coefficients import Coefficients
from ..core.expressions import ONE
from ..core.parameters import ParameterBox
from ..core.text import describe
from ..distributed.parallel import collectively, prepare_process
from ..distributed.space import Space, dense_matrix, is_symmetric, symmetric_part
from .correction import Correction, Expressions, prepare
from .dirichlet import (
    BoundaryValues,
    Condition,
    boundary_values,
    checked_conditions,
    parametric_values,
)
from .forms import communicator_of, require_form, require_same_text, warn_of_empty_integrals
from .inertia import holds_constants, require_symmetric_mass, with_mass
from .operators import Operator, assemble_matrix, assemble_row
from .parameter import (
    Parameter,
    parameters_in,
    refuse_parameters,
    require_real_scalars,
)
from .submeshes import compiled

_PROBES = 64  # parameters at which the coefficients must be finite


@dataclass(frozen=True, eq=False)
class AssembledModel:
    """A model as matrices: all that the truth and the offline phase know of it.

    Attributes:
        symbols: The parameters as they stand in the forms, in the order of ``box``.
        boundary: The Dirichlet values.
        modes: The expressions that span U, unless it is a function space.
        mode_coefficients: U's orthonormal basis in terms of them.
        mode_roundoff: The relative error of that basis.
    """

    box: ParameterBox
    symbols: list[Parameter]
    Y: Space
    U: Space
    a: Operator
    b: Operator
    f: Operator
    boundary: BoundaryValues
    modes: Expressions | None
    mode_coefficients: Array | None
    mode_roundoff: float
    has_default_product: bool  # the symmetric part of a, with no mass added
    has_users_product: bool
    mass: Operator | None


class Model:
    """A linear PDE with a correction: m(∂y/∂t, v) + a(y, v) = f(v) + b(u, v) for all v.

    The forms are split into affine terms and assembled here, so later changes to their Constants
    and Functions, or to the Dirichlet values, need a new model.

    Args:
        a: A bilinear form, which need be neither symmetric nor coercive.
        f: A linear form, or None for no source.
        correction: The space U and the form b.
        bcs: Dirichlet conditions, with any values. A value may be a :class:`Parameter`; for an
            expression in parameters, see :class:`Dirichlet`.
        product: The inner product of the state space Y, in which the misfit and the errors are
            measured. By default it is the symmetric part of ``a`` at the centre of the parameters.
        mass: The form m, symmetric and positive semidefinite. It acts only with a timeline.
        parts: For a mixed element, a name for each part, such as ``["velocity", "pressure"]``.
            Pictures use them; by default the parts are numbered.

    Attributes:
        function_space: The space of the state.
        parameters: The names and ranges of the parameters in the forms.
        parts: The names that were given.
    """

    def __init__(
        self,
        *,
        a: ufl.Form,
        f: ufl.Form | None = None,
        correction: Correction,
        bcs: Sequence[Condition] = (),
        product: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        parts: Sequence[str] = (),
    ) -> None:
        require_real_scalars()
        prepare_process()
        with collectively(comm := communicator_of(a, f, product, bcs)):
            V = self.function_space = _space_of(a, 2, "a")
            if not isinstance(correction, Correction):
                raise ValueError("correction must be a Correction(space, b=..., product=...).")
            self.parts = _checked_parts(V, parts)
            prepared = prepare(correction, V)
            forms = {"a": a, "b(u, v)": prepared.form}
            if has_source := not _is_zero(f):
                _space_of(f, 1, "f", V)
                forms["f"] = f
            if mass is not None:
                _space_of(mass, 2, "mass", V)
                forms["mass"] = mass
            bcs = checked_conditions(V, bcs)
            symbols = parameters_in(*forms.values(), *parametric_values(bcs))
            if product is not None:
                _space_of(product, 2, "product", V)
                refuse_parameters(product, "product")
                forms["product"] = product
        box = self.parameters = ParameterBox(symbol.range for symbol in symbols)
        require_same_text(comm, "parameters, forms or conditions", (box.ranges, [*forms], len(bcs)))
        warn_of_empty_integrals(comm, [*forms.items(), ("The correction", prepared.product)])
        boundary = boundary_values(V, bcs, symbols)
        _require_finite("the Dirichlet values", boundary.coefficients, box)

        def column(form: fem.Form) -> PETSc.Mat:
            return dense_matrix(comm, assemble_row(form)[None])

        A = Operator.from_form(a, symbols, assemble_matrix)
        U, B, mode_coefficients, mode_roundoff = prepared.assemble(symbols)
        if has_source:
            F = Operator.from_form(f, symbols, column)
        else:
            zero = dense_matrix(comm, np.zeros((1, boundary.terms.shape[1])))
            F = Operator([zero], Coefficients([ONE]))
        M = None if mass is None else Operator.from_form(mass, symbols, assemble_matrix)
        for name, operator in (("a", A), ("b", B), ("f", F), ("mass", M)):
            if operator is not None:
                operator.unify_sparsity(box.centre)
                _require_values(name, operator, box)

        if is_energy := product is None:
            matrix = symmetric_part(A.assemble(box.centre))
        else:
            matrix = assemble_matrix(compiled(product))
        Y = Space(comm, matrix, V, boundary.fixed)
        if not Y.dimension:
            raise ValueError("The Dirichlet conditions fix every unknown. Refine the mesh.")
        if not is_symmetric(matrix, Y):
            raise ValueError("product must be symmetric, as an inner product is.")
        if M is not None:
            require_symmetric_mass(M, Y, box)
            if is_energy and not holds_constants(Y, matrix, inertia := M.assemble(box.centre)):
                Y, is_energy = with_mass(Y, inertia), False
        self.assembled = AssembledModel(
            box=box,
            symbols=symbols,
            Y=Y,
            U=U,
            a=A,
            b=B,
            f=F,
            boundary=boundary,
            modes=prepared.expressions,
            mode_coefficients=mode_coefficients,
            mode_roundoff=mode_roundoff,
            has_default_product=is_energy,
            has_users_product=product is not None,
            mass=M,
        )

    def __repr__(self) -> str:
        def terms(operator: Operator) -> str:
            if operator.non_affine:
                return f"{len(operator.terms)} + {len(operator.non_affine)} non-affine"
            return str(len(operator.terms))

        parts = self.assembled
        return describe(
            "Model",
            {
                "parameters": str(self.parameters),
                "state": f"{parts.Y.dimension} unknowns",
                "correction": f"{parts.U.dimension} unknowns",
                "terms": f"a: {terms(parts.a)}, b: {terms(parts.b)}, f: {terms(parts.f)}",
            },
        )


def _checked_parts(V: fem.FunctionSpace, parts: Sequence[str]) -> tuple[str, ...]:
    count = V.num_sub_spaces if V.ufl_element().is_mixed else 0
    is_list = isinstance(parts, list | tuple) and all(isinstance(p, str) and p for p in parts)
    if not is_list or (parts and not len(parts) == len(set(parts)) == count):
        raise ValueError(
            f"parts must be a list of {count} different names, one per part of the mixed element."
            if count
            else "parts names the parts of a mixed element, but the state has none. Leave it out."
        )
    return tuple(parts)


def _require_finite(name: str, coefficients: Coefficients, box: ParameterBox) -> None:
    probes = np.vstack([box.centre, box.sample(_PROBES)])
    with np.errstate(all="ignore"):
        finite = np.isfinite(coefficients(probes)).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"A coefficient of {name} is not finite at {box.describe(probes[finite.argmin()])}."
            " Narrow the parameter's range."
        )


def _require_values(name: str, operator: Operator, box: ParameterBox) -> None:
    """Refuse a form that is not finite, or that vanishes where it must not."""
    _require_finite(name, operator.coefficients, box)
    matrices = operator.terms + [term.matrix(box.centre) for term in operator.non_affine]
    size = sum(matrix.norm() for matrix in matrices)
    if not np.isfinite(size):
        raise ValueError(f"The form {name} is NaN or infinite somewhere. Check its data.")
    if size == 0 and name != "f" and not operator.non_affine:
        raise ValueError(f"The form {name} is zero. Does its measure name a tag that exists?")


def _is_zero(f: object) -> bool:
    if isinstance(f, ufl.Form):
        return all(isinstance(i.integrand(), ufl.classes.Zero) for i in f.integrals())
    return f is None or isinstance(f, ufl.ZeroBaseForm) or (isinstance(f, int | float) and f == 0)


def _space_of(
    form: ufl.Form, arity: int, what: str, expected: fem.FunctionSpace | None = None
) -> fem.FunctionSpace:
    require_form(form, arity, what)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if any(space != (expected or spaces[0]) for space in spaces):
        raise ValueError(f"The trial and test functions of {what} must be of the state's space.")
    return spaces[0]
