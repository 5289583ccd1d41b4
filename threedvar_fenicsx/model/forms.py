"""Checks on users' forms, made before the compiler sees them: it fails on one rank alone."""

import hashlib
import warnings
from collections.abc import Iterable, Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from ..distributed.cells import require_supported_mesh
from ..distributed.parallel import require_same
from .parameter import Parameter, Weights

_ARGUMENTS = ["no trial or test function", "a test function only", "a trial and a test function"]
_LINEARISE = (
    "If the model is a nonlinear F(y; v) = 0, linearise it about a known Function y0: with F "
    "written in y0, take a = ufl.derivative(F, y0) and f = ufl.action(a, y0) - F."
)
_REAL_FIELDS = "Write a complex field as two real ones: its real and imaginary parts."
_CURES = {
    (1, 0): " Write it with the TestFunction in place of the state.",
    (1, 2): " Terms with the TrialFunction belong in a.",
    (2, 0): " For an energy E of a Function y0, the residual is F = ufl.derivative(E, y0). "
    + _LINEARISE,
    (2, 1): " The state is the TrialFunction, not a Function, and terms without it belong in f. "
    + _LINEARISE,
}


def require_form(form: object, arity: int, what: str, if_nonlinear: str = "") -> None:
    """Refuse anything but a UFL form in real doubles that is linear in ``arity`` arguments."""
    refuse_blocks(form, what)
    if not isinstance(form, ufl.Form):
        cure = "Is a measure (dx) missing?"
        if isinstance(form, fem.Form | ufl.equation.Equation):
            cure = "Give it as you wrote it, without fem.form or ==."
        raise ValueError(f"{what} must be a UFL form, not {type(form).__name__}. {cure}")
    _require_doubles(form, what)
    expanded = expand_derivatives(form)
    for integral in expanded.integrals() or [None]:
        found = min(len(ufl.Form([integral]).arguments()), 2) if integral else 0
        if found != arity:
            raise ValueError(
                f"{what} has the wrong arity: each term must have {_ARGUMENTS[arity]}, but one has "
                f"{_ARGUMENTS[found]}.{_CURES.get((arity, found), '')}"
            )
    try:
        check_form_arity(remove_complex_nodes(expanded), expanded.arguments())
    except ArityMismatch:
        cure = f"Move terms without the state to f. {_LINEARISE}" if arity == 2 else if_nonlinear
        message = f"{what} is not linear in its trial and test functions. {cure}"
        raise ValueError(message.rstrip()) from None


def require_point_values(expression: Expr, domain: mesh.Mesh, what: str) -> None:
    """Refuse an expression that has no real value at a point of a cell of this mesh."""
    _require_doubles(expression, what)
    for data in extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity)):
        if ufl.domain.extract_unique_domain(data) != domain.ufl_domain():
            raise ValueError(
                f"{what} holds {data}, which is on another mesh than the state. Interpolate it "
                "into a Function on the state's mesh."
            )
    for quantity in extract_type(expression, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            f"{what} holds a {type(quantity).__name__}, which has no value at a point. Write a "
            "normal as a vector of numbers, or in terms of x on a curved wall."
        )


def refuse_blocks(given: object, what: str) -> None:
    """Refuse a form or a space that is made of blocks, each in a space of its own."""
    if _is_blocked(given):
        raise ValueError(
            f"{what} is in blocks, as on a ufl.MixedFunctionSpace, but the state must be in one "
            "space. Use a mixed element: W = fem.functionspace(mesh, basix.ufl.mixed_element("
            "[...])), with ufl.TrialFunctions(W) and ufl.TestFunctions(W), and add up the forms. "
            "For a Real part, make W with mixed_space."
        )


def _is_blocked(given: object) -> bool:
    if isinstance(given, list | tuple):
        return any(isinstance(part, ufl.Form | fem.Form) or _is_blocked(part) for part in given)
    if isinstance(given, ufl.Form):
        return any(argument.part() is not None for argument in extract_arguments(given))
    return isinstance(given, ufl.MixedFunctionSpace)


def _require_doubles(form: ufl.Form | Expr, what: str) -> None:
    for argument in extract_arguments(form):
        if not isinstance(V := argument.ufl_function_space(), fem.FunctionSpace):
            raise ValueError(f"{what} needs a space from dolfinx.fem.functionspace.")
        require_supported_mesh(V.mesh)
    for data in (*extract_coefficients(form), *extract_constants(form)):
        if not isinstance(data, fem.Function | fem.Constant):
            raise ValueError(f"{what} holds {data}, which is no DOLFINx Function or Constant.")
        if (dtype := np.dtype(data.dtype)) != np.float64:
            cure = _REAL_FIELDS if dtype.kind == "c" else "Use float64."
            raise ValueError(f"{what} holds {data}, of type {dtype}. {cure}")
    if extract_type(form, ufl.classes.ComplexValue):
        raise ValueError(f"{what} holds a complex number. {_REAL_FIELDS}")


def as_expression(value: object) -> Expr:
    """A number, an expression, or nested lists of those, as one expression."""
    is_listed = isinstance(value, list | tuple | np.ndarray)
    return ufl.as_tensor(value) if is_listed else ufl.as_ufl(value)


def snapshot_of(*expressions: Expr | ufl.Integral) -> dict[Expr, Expr]:
    """For ``ufl.replace``: copies of the Functions and Constants, which users may change later."""
    originals = {
        data
        for expression in expressions
        for data in (*extract_coefficients(expression), *extract_constants(expression))
        if not isinstance(data, Parameter | Weights)
    }
    return {
        data: data.copy()
        if isinstance(data, fem.Function)
        else fem.Constant(data.ufl_domain(), data.value.copy())
        for data in sorted(originals, key=lambda data: data.count())
    }


def communicator_of(*inputs: object) -> MPI.Comm:
    """The communicator of the first input that lives on a mesh; this rank's own if none does."""
    return next(_communicators(inputs), MPI.COMM_SELF)


def _communicators(inputs: Iterable[object]) -> Iterator[MPI.Comm]:
    for item in inputs:
        if isinstance(item, list | tuple):
            yield from _communicators(item)
        elif isinstance(item, fem.FunctionSpace):
            yield item.mesh.comm
        elif isinstance(item, fem.DirichletBC):
            yield item.function_space.mesh.comm
        elif isinstance(item, ufl.Form | Expr):
            is_form = isinstance(item, ufl.Form)
            domains = item.ufl_domains() if is_form else ufl.domain.extract_domains(item)
            yield from (domain.ufl_cargo().comm for domain in domains if domain.ufl_cargo())


def require_same_text(comm: MPI.Comm, what: str, value: object) -> None:
    """Refuse a value whose ``repr`` differs between the ranks."""
    require_same(comm, what, list(hashlib.sha256(repr(value).encode()).digest()))


def tags_of(integral: ufl.Integral, form: ufl.Form) -> list[mesh.MeshTags]:
    """The distinct mesh tags of the form's integrals of this type, which DOLFINx shares."""
    given = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
    return list({id(tags): tags for tags in given if tags is not None}.values())


def warn_of_empty_integrals(comm: MPI.Comm, forms: Iterable[tuple[str, ufl.Form]]) -> None:
    """DOLFINx takes an integral over a tag that does not exist as zero. Collective."""
    missing = []
    for what, form in forms:
        for integral in form.integrals():
            wanted, given = integral.subdomain_id(), tags_of(integral, form)
            if isinstance(wanted, str) or not all(isinstance(t, mesh.MeshTags) for t in given):
                continue
            cause = "nothing has that tag" if given else "its measure has no subdomain_data"
            missing += [
                f"{what} integrates over the tag {tag}, but {cause}: that term is zero."
                for tag in (wanted if isinstance(wanted, tuple) else [wanted])
                if not any((tags.values == tag).any() for tags in given)
            ]
    for message in sorted(set.intersection(*comm.allgather(set(missing)))):
        warnings.warn(message, stacklevel=1)
