"""Parameters in Dirichlet values. The zoo has them too, against a dense solve."""

import gc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from checks import assert_bounded
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv

pytestmark = pytest.mark.mpi

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
COARSER = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
V, y, v, x = zoo.symbols(MESH, ("Lagrange", 1))
p, q = tdv.Parameter(MESH, "p", 1, 3), tdv.Parameter(MESH, "q", -1, 1)
WALL = zoo.boundary(MESH)
DOFS = fem.locate_dofs_topological(V, 1, WALL)


def laplace(space, bcs):
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    correction = tdv.Correction(
        [1.0], b=lambda u, v: u * (v[0] if v.ufl_shape else v) * dx, product=zoo.over(dx)
    )
    return tdv.Model(a=inner(grad(y), grad(v)) * dx, correction=correction, bcs=bcs)


def test_an_unknown_wall_temperature_has_the_error_bar_of_a_mean(shared_path):
    """The state is the wall's temperature everywhere, so each sensor reads just that."""
    bcs = [fem.dirichletbc(tdv.Parameter(MESH, "wall", 250, 350), DOFS, V)]
    gc.collect()  # the condition alone keeps its parameter
    model, sensors = laplace(V, bcs), tdv.PointSensors(V, zoo.POINTS[:4])
    outputs = {"mean": v * dx}
    tdv.reduce(model, sensors, outputs=outputs).save(shared_path / "rom.npz")
    loaded = tdv.load(shared_path / "rom.npz", function_space=V)
    for problem in (tdv.TruthProblem(model, sensors, outputs=outputs), loaded):
        fit = problem.estimate([291.0, 292, 293, 294], lam=1e-10, noise=0.5)
        assert_allclose([fit.mu["wall"], fit.outputs["mean"]], 292.5, rtol=1e-7)
        assert_allclose([fit.std.mu["wall"], fit.std.outputs["mean"]], 0.25, rtol=1e-4)
        assert_allclose(fit.std.state.x.array, 0.25, rtol=1e-4)
    assert_allclose(loaded.reconstruct(fit).state.x.array, 292.5, rtol=1e-7)


def test_a_sensor_on_the_wall_measures_its_unknown_temperature():
    model = laplace(V, [fem.dirichletbc(p, DOFS, V)])
    sensors = tdv.PointSensors(V, [[0.0, 0.4], [0.5, 0.5]])
    truth, rom = tdv.TruthProblem(model, sensors), tdv.reduce(model, sensors)
    for problem in (truth, rom):  # the correction is free to explain the other sensor
        fit = problem.estimate([1.7, 5.0], lam=1e10, noise=0.1)
        assert_allclose([fit.mu["p"], fit.std.mu["p"]], [1.7, 0.1], rtol=1e-4)
        assert problem.estimate([1.7, 5.0], lam=1e10).mu["p"] == pytest.approx(1.7, rel=1e-4)
    assert_bounded(rom, truth, [1.7, 5.0], mu={"p": 2}, lam=10)


def test_sweeps_outputs_and_estimates():
    case = zoo.shared(zoo.boundary_parameters)
    outputs = {"heat": case.parameters[0] * ufl.TestFunction(case.V) * dx}
    truth = tdv.TruthProblem(case.model, case.sensors, outputs=outputs)
    rom = tdv.reduce(case.model, case.sensors, outputs=outputs, tol=1e-7, training=36)
    mu, walls = {"k": 1.7, "wall": 12.0}, np.array([11.0, 25.0, 29.0])
    readings = case.sensors.read(truth.forward(mu, [3.0, -2.0]))
    sweep = rom.solve(readings, mu=mu | {"wall": walls}, lam=100)
    for index, wall in enumerate(walls):
        _, alone = assert_bounded(rom, truth, readings, mu=mu | {"wall": wall}, lam=100)
        exact = truth.solve(readings, mu=mu | {"wall": wall}, lam=100)
        assert_allclose(alone.norms, exact.norms, rtol=1e-6)
        assert_allclose(sweep.readings[index], exact.readings, rtol=1e-6)
        assert_allclose(sweep.norms.state[index], exact.norms.state, rtol=1e-6)
        assert_allclose(sweep.output_bounds["heat"][index], alone.output_bounds["heat"], rtol=0.1)
    for problem in (truth, rom):
        assert problem.estimate(readings, lam=1e9).mu == pytest.approx(mu, rel=1e-4)
    small = rom.condense(readings, lam=100, tol=1e-6, training=16)
    state = small.reconstruct(small.solve(readings, mu=mu, lam=100)).state
    assert_allclose(state.x.array, truth.solve(readings, mu=mu, lam=100).state.x.array, rtol=1e-4)


@pytest.mark.parametrize("kind", ["vector", "components", "mixed", "pair"])
def test_a_linear_field_is_set_on_any_part_of_a_space(kind):
    vector = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    is_mixed = kind in ("mixed", "pair")
    W = fem.functionspace(
        MESH, basix.ufl.mixed_element([vector, V.ufl_element()]) if is_mixed else vector
    )
    field = ufl.as_matrix([[p, 1], [q / p, 0]]) * x + ufl.as_vector([0, ufl.exp(q)])
    parts = {"vector": [(field, W)], "components": [(field[0], W.sub(0)), (field[1], W.sub(1))]}
    bcs = []
    for value, space in parts.get(kind, [(field, W.sub(0)), (2, W.sub(1))]):
        where = (space, space.collapse()[0]) if kind == "pair" else space
        bcs.append(tdv.Dirichlet(value, fem.locate_dofs_topological(where, 1, WALL), space))
    point = [[0.3, 0.6]]
    sensors = tdv.PointSensors(W, point, component=0) + tdv.PointSensors(W, point, component=1)
    state = tdv.TruthProblem(laplace(W, bcs), sensors).forward({"p": 2.5, "q": 0.5})
    assert_allclose(sensors.read(state), [2.5 * 0.3 + 0.6, 0.2 * 0.3 + np.exp(0.5)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ufl.sin(p * x[0]), DOFS, V), r"has the factor sin\("),
        ((ufl.ln(q), DOFS, V), "Dirichlet values is not finite at q"),
        ((p * ufl.ln(x[0]), DOFS, V), "NaN or infinite"),
        ((p * x, DOFS, V), r"shape \(2,\), but its space has \(\)"),
        ((p * v, DOFS, V), "must be a UFL expression"),
        ((lambda x: x[0], DOFS, V), "must be a UFL expression"),
        ((p * ufl.FacetNormal(MESH)[0], DOFS, V), "Write a normal as a vector"),
        ((p * fem.Function(zoo.symbols(COARSER, ("Lagrange", 1))[0]), DOFS, V), "another mesh"),
        ((p * fem.Constant(MESH, np.float32(1)), DOFS, V), "float32. Use float64"),
        ((p, [0.5], V), "dofs must be"),
        ((p, [10**6], V), "not of this space"),
    ],
)
def test_bad_values_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        laplace(V, [tdv.Dirichlet(*arguments)])
