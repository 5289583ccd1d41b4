"""Checks on users' forms, made before the compiler sees them: it fails on one rank alone."""

import warnings
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

_ARGUMENTS = ["no trial or test function", "a test function only", "a trial and a test function"]
_CURES = {
    (1, 0): " Write it with the TestFunction in place of the state.",
    (1, 2): " Terms with the TrialFunction belong in a.",
    (2, 1): " The state is the TrialFunction, not a Function, and terms without it belong in f.",
}


def require_form(form: Any, arity: int, what: str) -> None:
    """Refuse anything but a UFL form that is linear in each of ``arity`` arguments. Collective."""
    if not isinstance(form, ufl.Form):
        cure = "Is a measure (dx) missing?"
        if isinstance(form, fem.Form | ufl.equation.Equation):
            cure = "Give it as you wrote it, without fem.form or ==."
        raise ValueError(f"{what} must be a UFL form, not {type(form).__name__}. {cure}")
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
        raise ValueError(
            f"{what} is not linear in its trial and test functions. Linearise the model about a "
            "known state, and move terms without the state to f."
        ) from None
    _warn_of_empty_integrals(form, what)


def tags_of(integral: ufl.Integral, form: ufl.Form) -> list[Any]:
    """The distinct mesh tags of the form's integrals of this type, which DOLFINx shares."""
    given = form.subdomain_data()[integral.ufl_domain()][integral.integral_type()]
    return list({id(tags): tags for tags in given if tags is not None}.values())


def _warn_of_empty_integrals(form: ufl.Form, what: str) -> None:
    """DOLFINx takes an integral over a tag that does not exist as zero."""
    for integral in form.integrals():
        domain, wanted = integral.ufl_domain(), integral.subdomain_id()
        given = tags_of(integral, form)
        if isinstance(wanted, str) or not all(isinstance(tags, mesh.MeshTags) for tags in given):
            continue
        for tag in wanted if isinstance(wanted, tuple) else [wanted]:
            exists = any((tags.values == tag).any() for tags in given)
            if not domain.ufl_cargo().comm.allreduce(exists, op=MPI.LOR):
                cause = "nothing has that tag" if given else "its measure has no subdomain_data"
                message = f"{what} integrates over the tag {tag}, but {cause}: that term is zero."
                warnings.warn(message, stacklevel=1)
