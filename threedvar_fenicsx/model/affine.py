"""Splitting a UFL form into a sum of θ(μ) × form."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import ufl
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.core.expr import Expr

from ..core.expressions import Tree
from ..core.parameters import ParameterBox
from .expansion import expansion_of
from .forms import snapshot_of
from .monomials import Monomial, as_tree, varying_part
from .parameter import Parameter, parameters_in
from .quadrature import separate_integrals
from .trees import Translator

_LONGEST_NAME = 120  # characters of a term in a message


class Term(NamedTuple):
    """``coefficient(μ) × form``.

    In a non-affine term the form still holds parameters, through one scalar ``factor`` that is a
    function of them and of the parameter-free ``fields``; ``name`` is that factor as text. Such a
    term is assembled again and again, so it has its own copies of all Functions and Constants.
    """

    coefficient: Tree
    form: ufl.Form
    factor: Tree | None = None
    fields: Sequence[Expr] = ()
    name: str = ""


def split(form: ufl.Form, parameters: Sequence[Parameter]) -> list[Term]:
    """The terms of a form, with those of equal coefficient merged."""
    translator = Translator(parameters)
    integrals: dict[Monomial, list[ufl.Integral]] = defaultdict(list)
    for integral in separate_integrals(form):
        for monomial, part in expansion_of(integral.integrand(), translator).items():
            integrals[monomial].append(integral.reconstruct(integrand=part))
    non_affine = [part for m, parts in integrals.items() if varying_part(m) for part in parts]
    copies = snapshot_of(*non_affine)
    fields = [ufl.replace(field, copies) for field in translator.fields] if non_affine else []
    terms = []
    for monomial, parts in integrals.items():
        varying, whole = varying_part(monomial), ufl.Form(parts)
        coefficient, factor = as_tree(monomial - varying), as_tree(varying)
        if varying:
            name = _name(translator, factor)
            terms.append(Term(coefficient, ufl.replace(whole, copies), factor, fields, name))
        else:
            terms.append(Term(coefficient, _without_parameters(whole)))
    return terms


def split_expression(
    expression: Expr, parameters: Sequence[Parameter], what: str
) -> list[tuple[Tree, Expr]]:
    """The coefficients and the parameter-free parts of an expression, which has to be affine."""
    translator = Translator(parameters)
    expansion = expansion_of(preprocess_form(expression, complex_mode=False), translator)
    for varying in filter(None, map(varying_part, expansion)):
        raise ValueError(
            f"{what} must be a sum of θ(μ) × functions of x, but has the factor "
            f"{_name(translator, as_tree(varying))}. Expand it in fixed shapes, or impose it "
            "weakly, by a Robin term in a and f."
        )
    return [(as_tree(m), _without_parameters(part)) for m, part in expansion.items()]


def _name(translator: Translator, factor: Tree) -> str:
    return textwrap.shorten(str(translator.expression(factor)), _LONGEST_NAME)


def _without_parameters(form: ufl.Form | Expr) -> ufl.Form | Expr:
    """An affine term holds parameters only where factors cancel, as in g(x, μ) / g(x, μ)."""
    values = {symbol: ParameterBox([symbol.range]).centre[0] for symbol in parameters_in(form)}
    return ufl.replace(form, values) if values else form
