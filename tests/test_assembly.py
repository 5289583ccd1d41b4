"""The matrices of a Model against those of plain DOLFINx, for the same forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from ufl import avg, conditional, dot, dx, grad, inner, jump

import threedvar_fenicsx as tdv
from threedvar_fenicsx.core.expressions import evaluator
from threedvar_fenicsx.core.intervals import enclosure
from threedvar_fenicsx.model.affine import split
from threedvar_fenicsx.model.operators import assemble_matrix
from threedvar_fenicsx.model.parameter import assigned, parameters_in
from threedvar_fenicsx.model.trees import magnitude, scalar_tree

pytestmark = pytest.mark.mpi

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
V, y, v, x = zoo.symbols(MESH, ("DG", 1))
p, s, m = (tdv.Parameter(MESH, *given) for given in [("p", 0.5, 2), ("s", -1, 2), ("m", -3, -1)])
CELLS = np.arange(V.dofmap.list.shape[0], dtype=np.int32)
LEFT = (mesh.compute_midpoints(MESH, 2, CELLS)[:, 0] < 0.5).astype(np.int32)
AREA = dx(domain=MESH, subdomain_data=mesh.meshtags(MESH, 2, CELLS, 1 + LEFT))
STIFFNESS, MASS = inner(grad(y), grad(v)), y * v
n, NOTHING = ufl.FacetNormal(MESH), fem.Constant(MESH, 0.0)


def model(a, **more):
    correction = tdv.Correction([1.0], b=zoo.over(dx), product=zoo.over(dx))
    return tdv.Model(a=a, correction=correction, product=MASS * dx, **more)


def assert_as_dolfinx(a, tol=1e-13):
    """Compare at parameters that take every branch. Gives the operator."""
    built, whole = model(a), fem.form(a)
    for mu in built.parameters.sobol(4):
        with assigned(parameters_in(a), mu):
            difference = assemble_matrix(whole)
        size = difference.norm()
        difference.axpy(-1, built.assembled.a.assemble(mu))
        assert difference.norm() < tol * size, mu
    return built.assembled.a


def random_scalar(rng, depth, leaves):
    """A finite expression, though a branch that it does not take may be NaN."""
    if not depth:
        return leaves[rng.integers(len(leaves))]
    g, h, k = (random_scalar(rng, rng.integers(depth), leaves) for _ in range(3))
    builders = [
        lambda: g + h,
        lambda: g * h,
        lambda: g * h - k,
        lambda: g / (3 + h**2),
        lambda: magnitude(g * h),
        lambda: ufl.max_value(g * h, 0),
        lambda: ufl.min_value(g, h),
        lambda: ufl.sqrt(magnitude(g) * p),
        lambda: ufl.sin(g) * h,
        lambda: conditional(g * h > 0.013, k, h),
        lambda: conditional(g > 0.013, ufl.sqrt(g) * h, k),
        lambda: dot(ufl.as_vector([g, h]), ufl.as_vector([k, g])),
    ]
    return builders[rng.integers(len(builders))]()


def random_form(seed):
    rng = np.random.default_rng(seed)
    data = fem.Function(V)
    data.interpolate(lambda x: x[0] - 2 * x[1] ** 2 + 0.1)
    leaves = [p, s, m, x[0] - 0.41, x[1] ** 2, data, fem.Constant(MESH, 1.7)]
    places = [
        lambda c: c * STIFFNESS * AREA,
        lambda c: c * MASS * AREA(1),
        lambda c: c * y.dx(0) * v * AREA((1, 2)),
        lambda c: c * MASS * AREA(degree=1),
        lambda c: c * MASS * ufl.ds,
        lambda c: jump(c * y) * avg(v) * ufl.dS,
    ]
    chosen = rng.integers(len(places), size=3)
    return sum((places[i](random_scalar(rng, 2, leaves)) for i in chosen), p * MASS * AREA)


@pytest.mark.parametrize("seed", range(4))
def test_random_forms(seed):
    assert_as_dolfinx(random_form(seed))


def test_intervals_hold_every_value_of_random_coefficients():
    rng, ranges = np.random.default_rng(0), [p.range, s.range, m.range]
    points = rng.uniform([r.low for r in ranges], [r.high for r in ranges], (200, 3))
    trees = [scalar_tree(random_scalar(rng, 3, [p, s, m]), [p, s, m], "θ") for _ in range(200)]
    known = [(tree, limits) for tree in trees if (limits := enclosure(tree, ranges)).is_finite]
    assert len(known) > 100
    for tree, (low, high) in known:
        values = evaluator(tree)(points.T, ())
        assert low <= np.min(values) and np.max(values) <= high


def test_a_quadrature_element_sets_the_rule_of_all_terms_in_its_integral():
    data = fem.Function(fem.functionspace(MESH, basix.ufl.quadrature_element("triangle", degree=1)))
    data.x.array[:] = 1
    assert_as_dolfinx((data * STIFFNESS + p * MASS) * dx)


def test_a_tagged_integral_does_not_borrow_the_rule_of_the_whole_domain():
    step = conditional(x[0] < 0.45, 1, 100)
    assert_as_dolfinx(p * step * STIFFNESS * AREA(2) + (1 + x[0] * x[1]) ** 2 * MASS * AREA)


def test_a_branch_that_is_not_taken_may_be_nan():
    guarded = conditional(s > 0, ufl.sqrt(s) * x[0], 0) + conditional(
        x[0] > 2, p * ufl.ln(-x[0]), 1
    )
    assert not assert_as_dolfinx(guarded * MASS * dx).non_affine


@pytest.mark.parametrize(
    ("factor", "terms"),
    [
        (abs(p * n[0]) + p * n[0], 1),
        (ufl.max_value(dot(ufl.as_vector([m, 2 * m]), n), 0), 1),
        (ufl.min_value(s * n[0], 0), 2),
        (abs(m * abs(n[0])), 1),
        (ufl.sqrt(p * x[0]), 1),
        (ufl.sqrt(dot(m * x, m * x)), 1),
        (conditional(m * n[0] > 0, p, 0), 1),
        (ufl.max_value(p * n[0], NOTHING), 1),
        (abs(dot(ufl.as_vector([p, NOTHING]), n)), 1),
        (abs(p * x[0]).dx(0), 1),
        (ufl.exp(s + x[0]), 1),
        (10 ** ((x[0] - 2 * s) / 3 + p * m), 1),
    ],
)
def test_a_parameter_comes_out_of_a_function_where_it_can(factor, terms):
    found = split(factor * MASS * ufl.ds, [p, s, m])
    assert [term.factor for term in found] == [None] * terms


def test_upwinding_is_affine():
    outflow = ufl.max_value(dot(ufl.as_vector([s, s / 2]), n), 0) + abs(m * n[1])
    assert not assert_as_dolfinx(jump(outflow * y) * jump(v) * ufl.dS).non_affine


def test_a_function_of_materials_is_affine():
    own = conditional(x[0] < 0.4, p, conditional(x[1] < 0.5, 3, 2 * p))
    known = conditional(x[0] < 0.4, 1, 5)
    a = (x[1] / (own + known) + ufl.sqrt(own)) * MASS * dx
    assert not assert_as_dolfinx(a).non_affine
    contact = 1 / avg(conditional(x[0] < 0.4, p, 2)) * jump(y) * jump(v) * ufl.dS
    assert not assert_as_dolfinx(contact).non_affine
    for factor in (1 / (own + x[0]), ufl.ln(conditional(x[0] < 2, p, 0))):
        assert split(factor * MASS * dx, [p])[0].factor


def test_an_exponential_is_split_without_overflow():
    far = ufl.exp((p + 1000) - (1000 + x[0])) + 2 ** (x[1] - s / 2)
    assert not assert_as_dolfinx(far * MASS * dx, tol=1e-12).non_affine
    assert split(ufl.exp(1000 * (x[0] - s)) * MASS * dx, [s])[0].factor


def test_data_on_a_submesh_and_on_the_mesh_around_a_submesh():
    def abscissa(domain):
        data = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
        data.interpolate(lambda x: x[0])
        return data

    floor, ds = zoo.side(MESH, 1, 0)
    edge = mesh.create_submesh(MESH, 1, floor)[0]
    one = fem.Function(V)
    one.x.array[:] = 1
    assert tdv.FormSensors([abscissa(edge) * v * ds]).read(one) == pytest.approx([1 / 2])

    strip = mesh.create_submesh(MESH, 2, mesh.locate_entities(MESH, 2, lambda x: x[0] > 0.6))[0]
    W, y, w, _ = zoo.symbols(strip, ("Lagrange", 1))
    load = tdv.Correction([1.0], b=zoo.over(dx(strip)), product=zoo.over(dx(strip)))
    built = tdv.Model(a=y * w * dx, f=p * abscissa(MESH) * w * dx(strip), correction=load)
    sensors = tdv.PointSensors(W, [[0.7, 0.2], [0.95, 0.9]])
    state = tdv.TruthProblem(built, sensors).forward({"p": 2})
    assert sensors.read(state) == pytest.approx([1.4, 1.9])


def test_a_model_keeps_the_values_that_its_data_had():
    data, scale = fem.Function(V), fem.Constant(MESH, 1.0)
    data.x.array[:] = 1
    operator = model(ufl.exp(p * data * scale) * scale * MASS * dx).assembled.a
    data.x.array[:], scale.value = 3, 5
    mass = assemble_matrix(fem.form(MASS * dx))
    assert operator.assemble(np.array([0.7])).norm() == pytest.approx(np.exp(0.7) * mass.norm())
