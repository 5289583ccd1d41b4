"""From UFL to affine terms, and the refusal of forms that are no model."""

import math

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from ufl import conditional, dx, grad, inner

import threedvar_fenicsx as tdv
from threedvar_fenicsx.core.coefficients import Coefficients
from threedvar_fenicsx.core.expressions import OPERATIONS
from threedvar_fenicsx.model import parameter
from threedvar_fenicsx.model.affine import split
from threedvar_fenicsx.model.operators import assemble_matrix
from threedvar_fenicsx.model.outputs import assemble_outputs
from threedvar_fenicsx.model.trees import scalar_tree

pytestmark = pytest.mark.mpi

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
V, y, v, x = zoo.symbols(MESH, ("Lagrange", 1))
p, q = tdv.Parameter(MESH, "p", 0.2, 0.9), tdv.Parameter(MESH, "q", 1, 4, log=True)
STIFFNESS, MASS = inner(grad(y), grad(v)) * dx, y * v * dx


def correction(space=(1.0,), b=None, product=None):
    return tdv.Correction(space, b=b or zoo.over(dx), product=product or zoo.over(dx))


def model(**changes):
    return tdv.Model(
        **{"a": STIFFNESS + p * MASS, "f": v * dx, "correction": correction()} | changes
    )


def test_elasticity_has_two_terms_and_equal_coefficients_merge():
    assert len(zoo.shared(zoo.elasticity).model.assembled.a.terms) == 2
    form = 2 * p * q * MASS + 3 * q * STIFFNESS + (q * x[0]) * (y * p) * v * dx + q * p / p * MASS
    assert len(split(form, [p, q])) == 2


def test_a_term_that_vanishes_is_left_out():
    nothing = fem.Constant(MESH, 0.0)
    built = model(a=STIFFNESS + p * MASS + q * nothing * MASS, f=nothing * v * dx).assembled
    assert (len(built.a.terms), len(built.f.terms)) == (2, 1)


def test_the_terms_add_up_to_the_form():
    tensor = ufl.as_matrix([[p, 0.1 * q], [0, 1 / q]])
    switch = conditional(p > 0.5, q * x[0], 1 + p) + conditional(x[1] > 0.4, p, q) ** 2
    a = (
        inner(tensor * grad(y), grad(v)) * dx
        + (switch + ufl.sin(x[0] + p) / (q + x[1])) * y * v * dx
    )
    a += ufl.exp(q) * ufl.avg(ufl.variable(p * y)) * ufl.avg(v) * ufl.dS
    operator, whole = model(a=a).assembled.a, fem.form(a)
    for mu in np.array([[0.3, 2.0], [0.8, 3.5]]):
        with parameter.assigned([p, q], mu):
            difference = assemble_matrix(whole)
        size = difference.norm()
        difference.axpy(-1, operator.assemble(mu))
        assert difference.norm() < 1e-14 * size
    assert (p.value, q.value) == pytest.approx((0.55, 2.0))


FUNCTIONS = [
    *(f(p) * q for f in (ufl.sqrt, ufl.exp, ufl.ln, ufl.sin, ufl.cos, ufl.tan, ufl.erf, abs)),
    *(f(p / q) for f in (ufl.sinh, ufl.cosh, ufl.tanh, ufl.asin, ufl.acos, ufl.atan)),
    *(f(1, p + q) for f in (ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K)),
    *(f(p * 3, q) for f in (ufl.atan2, ufl.min_value, ufl.max_value)),
    p**q,
    conditional(ufl.And(p < q, ufl.Not(ufl.Or(p >= q, ufl.eq(p, q)))), p * q, q),
    conditional(ufl.Or(p > q, ufl.And(p <= q, ufl.ne(p, q))), p / q, q),
]


def test_coefficients_and_their_derivatives_follow_ufl():
    trees = [scalar_tree(function, [p, q], "θ") for function in FUNCTIONS]
    assert all(f"'{name}'" in repr(trees) for name in OPERATIONS)
    theta, mu = Coefficients(trees), np.array([0.4, 1.7])
    expected = [float(ufl.replace(f, {p: 0.4, q: 1.7})((0.0, 0.0))) for f in FUNCTIONS]
    assert_allclose(theta(mu), expected, rtol=1e-13)
    assert_allclose(theta(np.array([mu, mu]))[1], expected, rtol=1e-13)
    slopes = [(theta(mu + h) - theta(mu - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(theta.jacobian(mu), slopes, atol=1e-8)


def other_space():
    return fem.functionspace(MESH, ("Lagrange", 2))


def blocks():
    W = ufl.MixedFunctionSpace(V, other_space())
    return sum(y * v * dx for y, v in zip(ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True))


def one_cell(kind, nodes):
    nodes = np.array(nodes, dtype=float)
    shape = ufl.Mesh(basix.ufl.element("P", kind, 1, shape=nodes.shape[1:]))
    cell = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(nodes))[None], shape, nodes)
    return zoo.symbols(cell, ("Lagrange", 1))


def with_data_on(nodes):
    W, _, w, _ = one_cell("triangle", [[0, 0], [1, 0], [0, 1]])
    return fem.Function(one_cell("triangle", nodes)[0]) * w * dx(W.mesh)


def single_precision():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32)
    _, y, v, _ = zoo.symbols(line, ("Lagrange", 1))
    return y * v * dx


def on_pyramids():
    _, y, v, _ = one_cell("pyramid", [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0, 0, 1]])
    return y * v * dx


def corner_condition(value, space=V):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(space, lambda x: x[0] < 0.1), space)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(a=v * dx), "a has the wrong arity"),
        (lambda: model(a=MASS - v * dx), "a has the wrong arity"),
        (lambda: model(a=y * v), "must be a UFL form"),
        (lambda: model(a=fem.form(MASS)), "without fem.form"),
        (lambda: model(a=fem.Function(V) * v * dx), "TrialFunction, not a Function"),
        (lambda: model(a=(1 + y**2) * inner(grad(y), grad(v)) * dx), "a is not linear"),
        (lambda: model(a=(y - 20) * v * dx), "a is not linear"),
        (lambda: tdv.Parameter(V, "k", 1, 2), "takes a mesh"),
        (lambda: model(f=MASS), "f has the wrong arity"),
        (lambda: model(f=ufl.TestFunction(other_space()) * dx), "state's space"),
        (lambda: model(product=p * MASS), "must not depend on a parameter"),
        (lambda: model(a=MASS + tdv.Parameter(MESH, "p", 0, 1) * p * MASS), "named 'p'"),
        (lambda: model(a=STIFFNESS + ufl.ln(p - 0.5) * MASS), "not finite at p = "),
        (lambda: model(bcs=[corner_condition(0.0, other_space())]), "state's space"),
        (lambda: model(correction=correction([1.0, x[0], 2 - x[0]])), "mode 2 .* dependent"),
        (lambda: model(correction=correction([p])), "must not depend on a parameter.* into b"),
        (lambda: model(correction=correction([lambda x: x[0]])), "is a Python function"),
        (lambda: model(correction=correction([ufl.ln(x[0] - 0.5)])), "mode is NaN"),
        (lambda: model(correction=correction(product=lambda u, w: u * u * dx)), "each of u and w"),
        (lambda: model(correction=correction(b=lambda u, v: u * u * v * dx)), "linear in u"),
        (lambda: model(correction=correction(b=lambda u, v: u * y * v * dx)), "wrong arity"),
        (lambda: model(correction=correction(V, product=zoo.over(ufl.ds))), "submesh"),
        (lambda: model(a=(1 + y) ** 2 * v * dx), "linearise it about a known Function"),
        (lambda: model(a=ufl.exp(fem.Function(V)) * v * dx), "linearise it about a known"),
        (lambda: model(a=blocks()), "MixedFunctionSpace.* Use a mixed element"),
        (lambda: model(a=ufl.extract_blocks(blocks())), "in blocks.* Use a mixed element"),
        (lambda: tdv.PointSensors(ufl.MixedFunctionSpace(V, V), [0, 0]), "Use a mixed element"),
        (lambda: model(a=fem.Function(V) ** 4 * dx), "For an energy.* linearise"),
        (lambda: model(a=STIFFNESS + 1j * p * y * v * dx), "complex number.* two real"),
        (lambda: tdv.FormSensors([with_data_on([[0, 0], [2, 0], [0, 1]])]), "another mesh"),
        (lambda: tdv.FormSensors([with_data_on([[1, 0], [0, 1], [0, 0]])]), "another mesh"),
        (lambda: model(a=fem.Function(V, dtype=np.complex128) * y * v * dx), "complex128"),
        (lambda: model(a=single_precision()), "float32"),
        (lambda: model(a=on_pyramids()), "pyramid cells is not supported"),
        (lambda: correction([]), "at least one"),
        (lambda: correction(b=v * dx), "must be a function"),
        (lambda: tdv.Parameter(MESH, "k", 2, 1), "low < high"),
        (lambda: tdv.Parameter(MESH, "k", 0, 1, log=True), "must be positive"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"a": STIFFNESS}, "constant is left free"),
        ({"product": STIFFNESS}, "not positive definite"),
    ],
)
def test_a_form_that_is_not_definite_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        tdv.TruthProblem(model(**changes), tdv.PointSensors(V, [[0.5, 0.5]]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: model(a=MASS + y * v * zoo.side(MESH, 0, 0)[1](7)), "tag 7, but nothing has"),
        (lambda: model(f=v * dx + v * ufl.ds(1)), "f integrates .* no subdomain_data"),
        (lambda: model(bcs=[zoo.held(V, zoo.side(MESH, 0, 2)[0])]), "holds no dofs"),
        (lambda: model(a=math.exp(p) * MASS), "Parameter p is turned into a number"),
    ],
)
def test_what_would_vanish_in_silence_gets_a_warning(build, message):
    with pytest.warns(UserWarning, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda bad: model(a=v * dx if bad else MASS),
        lambda bad: model(f=MASS if bad else v * dx),
        lambda bad: model(bcs=[None] if bad else []),
        lambda bad: model(correction=correction([p] if bad else [1.0])),
        lambda bad: model(a=ufl.ln(p - 0.5 * bad) * MASS),
        lambda bad: tdv.Parameter(MESH, "k", 3 * bad, 2),
        lambda bad: assemble_outputs(model(), {"mean": MASS if bad else v * dx}),
    ],
)
def test_input_that_is_bad_on_one_rank_raises_on_all(build):
    with pytest.raises(ValueError):
        build(MESH.comm.rank == MESH.comm.size - 1)


def test_a_form_that_vanishes_at_the_end_of_a_range_is_refused():
    built = model(a=tdv.Parameter(MESH, "c", 0, 1) * MASS)
    with pytest.raises(ValueError, match="a is zero at c = 0"):
        tdv.reduce(built, tdv.PointSensors(V, [[0.3, 0.4]]))


def test_the_advice_on_linearising_gives_a_newton_step():
    (y0 := fem.Function(V)).x.array[:] = 2
    F = (y0**3 - 20) * v * dx + inner(grad(y0), grad(v)) * dx
    a = ufl.derivative(F, y0)
    sensors = tdv.PointSensors(V, [[0.5, 0.5]])
    state = tdv.TruthProblem(model(a=a, f=ufl.action(a, y0) - F), sensors).forward()
    assert_allclose(sensors.read(state), 2 - (2**3 - 20) / (3 * 2**2))


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr(parameter, "default_scalar_type", np.complex128)
    with pytest.raises(ValueError, match="complex"):
        model()


def test_a_model_prints_its_parts():
    assert "p in [0.2, 0.9]" in repr(model()) and "a: 2, b: 1, f: 1" in repr(model())


def test_a_divisor_of_several_terms_and_tags_lent_by_another_integral():
    flow, ds = ufl.as_vector([p, q]), zoo.side(MESH, 0, 0)[1]
    streamline = ufl.dot(flow, grad(y)) * ufl.dot(flow, grad(v)) / ufl.dot(flow, flow) * dx
    a = streamline + y * v * ds + p * y * v * ufl.ds(1, domain=MESH)
    operator, mu = model(a=a).assembled.a, np.array([0.3, 3.5])
    with parameter.assigned([p, q], mu):
        difference = assemble_matrix(fem.form(streamline + (1 + p) * y * v * ds))
    difference.axpy(-1, operator.assemble(mu))
    assert difference.norm() < 1e-13 and not operator.non_affine


def test_awkward_modes_give_the_answer_of_good_ones():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 20)
    V, y, v, x = zoo.symbols(line, ("Lagrange", 1))
    gain, sensors = tdv.Parameter(line, "gain", 0, 2), tdv.PointSensors(V, np.linspace(0, 1, 9))

    def solve(modes, b):
        a = (inner(grad(y), grad(v)) + y * v) * dx
        built = tdv.Model(a=a, correction=tdv.Correction(modes, b=b, product=zoo.over(dx)))
        return tdv.TruthProblem(built, sensors).solve(np.arange(9) % 3, mu={"gain": 1}, lam=1e3)

    def b(u, v):
        return (u + gain * u) * v * dx

    poor, good = (solve([t**k for k in range(9)], b) for t in (x[0], 2 * x[0] - 1))
    assert_allclose(poor.norms, good.norms, rtol=1e-9)
    assert solve([1.0], b).norms.correction > 0
