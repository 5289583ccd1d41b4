"""Lower bounds are proved, also where an eigensolver is misled or no factorisation fits."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
import zoo
from dense import Dense
from dolfinx import mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv
from threedvar_fenicsx.distributed.space import shifted
from threedvar_fenicsx.truth import definiteness, element_matrices, linear, observation, spectrum
from threedvar_fenicsx.truth.discretisation import Discretisation

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD


@pytest.fixture
def nothing_fits(monkeypatch):
    """Every mesh counts as too large to factorise."""
    monkeypatch.setattr(linear, "_LARGEST_DIRECT", {1: 0, 2: 0, 3: 0})
    # A case keeps its truth, and other tests need the accuracy of a factorisation from theirs.
    for name in ("shared", "serial"):
        monkeypatch.setattr(zoo, name, cache(getattr(zoo, name).__wrapped__))


@pytest.fixture(params=[True, False], ids=["inertia", "trial"])
def either_proof(request):
    if not request.param:
        request.getfixturevalue("nothing_fits")


def alpha_of(case, mu):
    dense = Dense(case, mu)
    return scipy.linalg.eigh(dense.A + dense.A.T, 2 * dense.X, eigvals_only=True)[0]


def rod(comm, form, ranges, cells=400):
    msh = mesh.create_unit_interval(comm, cells)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    parameters = [tdv.Parameter(msh, *limits) for limits in ranges]
    a, bcs = form(y, v, x[0], *parameters) * dx, [zoo.held(V, zoo.side(msh, 0, 0)[0])]
    sensors, product = tdv.PointSensors(V, [0.3, 0.8]), inner(grad(y), grad(v)) * dx
    load = zoo.over(dx)
    return zoo.Case(V, a, v * dx, [1.0], load, load, sensors, parameters, bcs, product)


def test_one_low_eigenvalue_below_a_crowd_is_not_missed(either_proof):
    def form(y, v, x, k, c):
        return (1 + k * ufl.max_value(x - 0.5, 0)) * y.dx(0) * v.dx(0) - c * y * v

    case, whole = (rod(c, form, [("k", 2e3, 3e3), ("c", 2, 2.7)]) for c in (COMM, MPI.COMM_SELF))
    rom = tdv.reduce(case.model, case.sensors, 0.1, solver="gamg", training=9)
    mu = {"k": 2600, "c": 2.7}
    assert 0.5 < rom.stability(mu).alpha_lb / alpha_of(whole, mu) <= 1


def test_the_constraints_constant_converges_at_high_contrast():
    def form(y, v, x, k):
        return (1 + k * ufl.max_value(x - 0.5, 0)) * y.dx(0) * v.dx(0)

    case, whole = (rod(c, form, [("k", 1, 1e5)]) for c in (COMM, MPI.COMM_SELF))
    found = tdv.stability(case.model, case.sensors, mu={"k": 1e5}, lam=1).beta_B
    assert found == pytest.approx(Dense(whole, {"k": 1e5}).constants(1.0)["beta_B"], rel=1e-3)


def test_a_wrong_eigenpair_cannot_raise_the_bound(either_proof, monkeypatch):
    case, mu = zoo.shared(zoo.block), {"mu1": 0.1, "mu2": 10}
    problem = Discretisation.of(case.model, "gamg")
    calls, honest = [], spectrum._quotient

    def misled(*arguments):
        calls.append(pair := honest(*arguments))
        return pair._replace(bound=1.0, value=1.0) if len(calls) == 1 else pair

    monkeypatch.setattr(spectrum, "_quotient", misled)
    matrix = problem.a.assemble(case.model.parameters.vector(mu))
    assert spectrum.lowest(problem.riesz, matrix, 1e-3, 1e-12).bound <= 0.1 + 1e-12


def test_the_trial_tells_the_two_sides_of_an_eigenvalue_apart(nothing_fits):
    case, mu = zoo.shared(zoo.elasticity), {"E": 1e11, "nu": 0.4}
    alpha, parts = alpha_of(zoo.serial(zoo.elasticity), mu), case.model.assembled
    matrix = parts.a.assemble(parts.box.vector(mu))
    for factor in (1 - 1e-6, 1 + 1e-6):
        lowered = shifted(matrix, factor * alpha, parts.Y.product)
        assert definiteness.is_definite(parts.Y, lowered) == (factor < 1)


def test_a_term_that_is_nearly_skew_is_not_dropped():
    """Its symmetric part is −p y v / 100, which on this mesh is below round-off on the diagonal."""
    msh = mesh.create_unit_interval(COMM, 100_000)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    p, load = tdv.Parameter(msh, "p", 1, 900, log=True), zoo.over(dx)
    a = (y.dx(0) * v.dx(0) + p * (1 + 0.02 * x[0]) * y.dx(0) * v) * dx
    sensors, bcs = tdv.PointSensors(V, [0.5]), [zoo.held(V, zoo.boundary(msh))]
    case = zoo.Case(V, a, v * dx, [1.0], load, load, sensors, [p], bcs)
    with pytest.raises(ValueError, match="min-θ does not apply, since a term lowers"):
        tdv.reduce(case.model, sensors, coercivity="min-theta")


@pytest.mark.parametrize("kind", [zoo.elasticity, zoo.hexahedra, zoo.two_fields])
def test_large_models_of_the_usual_kind_are_proved_by_structure(kind, nothing_fits, monkeypatch):
    monkeypatch.setattr(element_matrices, "_ENTRIES", 700)
    monkeypatch.setattr(definiteness, "passes_trial", lambda *_: pytest.fail("a trial was needed"))
    case = zoo.shared(kind)
    rom = tdv.reduce(case.model, case.sensors, 0.5, training=4, coercivity="min-theta")
    mu, readings = case.draw(np.random.default_rng(0))
    assert 0.3 < rom.stability(mu).alpha_lb / alpha_of(zoo.serial(kind), mu) <= 1
    assert rom.solve(readings, mu=mu, lam=case.lam).certified


def test_element_matrices_prove_only_what_is_so():
    parts = zoo.shared(zoo.sign_change).model.assembled

    def proves(form, matrix, sign=1):
        return element_matrices.is_sum_of_semidefinite(parts.Y, form, sign, matrix, 1e-14)

    found = [proves(*pair) for pair in zip(parts.a.forms, parts.a.terms, strict=True)]
    assert sorted(found) == [False, True, True]  # the term in s is indefinite
    first, second = np.flatnonzero(found)
    assert not proves(parts.a.forms[first], parts.a.terms[second])
    assert not proves(parts.a.forms[first], -parts.a.terms[first], -1)


def test_the_norm_of_a_camera_is_bounded_even_if_the_eigensolver_falls_short(monkeypatch):
    case = zoo.shared(zoo.block)
    monkeypatch.setattr(observation, "MOST_FOR_GRAM", 0)
    monkeypatch.setattr(observation, "largest", lambda *given: 0.9 * spectrum.largest(*given))
    seen = observation.Observation(Discretisation.of(case.model), case.sensors)
    assert 0.8 < np.linalg.eigvalsh(seen.gram / np.outer(seen.scales, seen.scales))[-1] <= 1


def test_the_norm_of_b_is_bounded_even_if_the_eigensolver_falls_short(monkeypatch):
    case = zoo.shared(zoo.domain_field)
    problem, mu = Discretisation.of(case.model), {"k": 1, "angle": 0}
    exact = Dense(zoo.serial(zoo.domain_field), mu).constants(1.0)["gamma_b"]
    arguments = problem.riesz_U, problem.riesz, problem.b.terms[0]
    assert exact <= spectrum.norm_bound(*arguments) <= 1.01 * exact
    monkeypatch.setattr(spectrum, "largest", lambda *_: 0.9 * exact**2)
    assert exact <= spectrum.norm_bound(*arguments) <= 1.1 * exact
