"""The steady problem for a + σm, whose terms are all that time steps need."""

from copy import copy
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Mask
from ...core.coefficients import Coefficients
from ...core.expressions import ZERO
from ...model.operators import Operator
from ...model.pde import Model
from ...truth.discretisation import Discretisation


def shifted_operator(problem: Discretisation, shift: float) -> Operator:
    """a + σm, in which the terms of a come before those of m."""
    assert problem.mass is not None
    a, mass = problem.a, problem.mass.scaled(np.full(problem.Y.size, shift))
    result = Operator(
        [term.copy() for term in a.terms] + mass.terms,
        Coefficients(a.coefficients.trees + mass.coefficients.trees),
        [*a.non_affine, *mass.non_affine],
        [*a.forms, *(shift * form for form in mass.forms)],
    )
    result.unify_sparsity(problem.box.centre)
    return result


def terms_of_mass(problem: Discretisation, interpolated: Coefficients) -> Mask:
    """Which terms of that operator belong to m, once it has been made affine."""
    exact = np.arange(len(interpolated.trees)) >= len(problem.a.terms)
    blocks = enumerate(interpolated.interpolated)
    others = [np.full(len(x.mixing), index >= len(problem.a.non_affine)) for index, x in blocks]
    return np.concatenate([exact, *others])


def shifted_model(model: Model, problem: Discretisation, shift: float) -> Model:
    """The model with a + σm in place of a, on the same spaces."""
    result, a = copy(model), shifted_operator(problem, shift)
    result.assembled = replace(problem.model, a=a, has_default_product=False)
    return result


def with_offsets(problem: Discretisation, shapes: Array) -> Discretisation:
    """The problem with more terms in its lifting, whose coefficients are zero."""
    result, Y = copy(problem), problem.Y
    result.lifts = np.vstack([problem.lifts, shapes])
    result.theta_g = Coefficients(problem.theta_g.trees + (ZERO,) * len(shapes))
    result.lift_gram = Y.inner(result.lifts, result.lifts)
    weighted = Y.paired(shapes, Y.diagonal * shapes) / problem.condition
    scales = np.sqrt(np.maximum(weighted, Y.norms(shapes) ** 2))
    result.lift_scales = np.append(problem.lift_scales, scales)
    return result
