"""Sensors against closed forms, on awkward meshes and at awkward places."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy.stats import norm

import threedvar_fenicsx as tdv

pytestmark = [pytest.mark.mpi, pytest.mark.tiny]
COMM = MPI.COMM_WORLD
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_box(cell, scale=1.0):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        msh = mesh.create_unit_interval(COMM, 4)
    elif cell in CELLS[1:3]:
        msh = mesh.create_unit_square(COMM, 4, 4, kind)
    else:
        msh = mesh.create_unit_cube(COMM, 2, 2, 2, kind)
    x = msh.geometry.x
    x[:, 0] += 0.1 * np.sin(np.pi * x[:, 0]) * (x[:, 1] + 0.3)  # so that no cell is affine
    x *= scale
    return msh


def sampled(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return function


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("cell", CELLS)
def test_points_count_once_in_any_unit(cell, scale):
    msh = unit_box(cell, scale)
    V, dim = fem.functionspace(msh, ("Lagrange", 2)), msh.geometry.dim
    vertices = np.vstack(COMM.allgather(msh.geometry.x))[:, :dim]
    points = np.vstack([vertices, scale * np.random.default_rng(0).uniform(size=(20, dim))])
    function = sampled(V, lambda x: 1 + (x.sum(axis=0) / scale) ** 2)
    expected = 1 + (points.sum(axis=1) / scale) ** 2
    assert_allclose(tdv.PointSensors(V, points).read(function), expected, rtol=1e-11)
    with pytest.raises(ValueError, match=r"Sensor far .* outside the mesh"):
        tdv.PointSensors(V, [[0.5 * scale] * dim, [1.00001 * scale] * dim], ["near", "far"])


@pytest.mark.parametrize("sigma", [1e-5, 0.03])
@pytest.mark.parametrize("cell", CELLS)
def test_gaussians_are_accurate_however_narrow(cell, sigma):
    msh = unit_box(cell)
    V, dim = fem.functionspace(msh, ("Lagrange", 2)), msh.geometry.dim
    centres = np.array([[0.37] * dim, [0.0] + [0.5] * (dim - 1)])
    found = tdv.GaussianSensors(V, centres, sigma).read(sampled(V, lambda x: 1 + x[0] + x[0] ** 2))
    halved = (1 + sigma**2) / 2 + sigma * norm.pdf(0)
    assert_allclose(found, [1 + 0.37 + 0.37**2 + sigma**2, halved], rtol=1e-6)


def test_a_gaussian_across_a_kink():
    V = fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("Lagrange", 1))
    kink = sampled(V, lambda x: np.abs(x[0] - 0.5))
    found = tdv.GaussianSensors(V, [[0.5, 0.5]], 0.01).read(kink)
    assert_allclose(found, 0.01 * np.sqrt(2 / np.pi), rtol=1e-6)


def frame():
    """A triangle with a slanted edge and a triangular hole."""
    points = np.array([[0, 0], [6, 0], [0, 6], [1, 1], [3, 1], [1, 3.0]])
    cells = np.array([[0, 1, 3], [1, 4, 3], [1, 2, 4], [2, 5, 4], [2, 0, 5], [0, 3, 5]])
    count = None if COMM.rank == 0 else 0
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return fem.functionspace(
        mesh.create_mesh(COMM, cells[:count], shape, points[:count]), ("Lagrange", 1)
    )


@pytest.mark.parametrize("place", [[3.01, 3.01], [1.9, 1.9], [1.2, 1.2]])
@pytest.mark.parametrize("kind", ["point", "gaussian"])
def test_a_sensor_beyond_a_slanted_edge_or_in_a_hole(place, kind):
    V, arguments = frame(), ([[3, 3], [2, 2], place], 0.1)[: 1 + (kind == "gaussian")]
    build = tdv.PointSensors if kind == "point" else tdv.GaussianSensors
    with pytest.raises(ValueError, match=r"Sensor lost .* outside the mesh\."):
        build(V, *arguments, names=["edge", "rim", "lost"])


def test_components_forms_and_sets():
    V, _, v, _ = zoo.symbols(unit_box("triangle"), ("Lagrange", 1, (2,)))
    function = sampled(V, lambda x: np.array([x[0], 3 * x[1]]))
    sensors = (
        tdv.PointSensors(V, [[0.3, 0.6]], component=0)
        + tdv.PointSensors(V, [[0.3, 0.6, 0.0]], component=1)
        + tdv.FormSensors([ufl.div(v) * ufl.dx], ["growth"])
    )
    assert sensors.names == ["s1", "s2", "growth"]
    assert_allclose(sensors.read(function), [0.3, 1.8, 4.0])
    assert_allclose(sensors[["growth", "s1"]].read(function), [4.0, 0.3])
    with pytest.raises(ValueError, match="component"):
        tdv.PointSensors(V, [[0.3, 0.6]])
    with pytest.raises(ValueError, match="named 'growth'"):
        sensors + tdv.PointSensors(V, [[0.1, 0.1]], ["Growth"], component=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda V: tdv.PointSensors(V, [[0.5]]), "2 coordinates"),
        (lambda V: tdv.PointSensors(V, []), "at least one"),
        (lambda V: tdv.PointSensors(V, [[0.5, np.nan]]), "NaN"),
        (lambda V: tdv.PointSensors(V, [[0.5, 0.5]], ["a", "b"]), "one per sensor"),
        (lambda V: tdv.GaussianSensors(V, [[0.5, 0.5]], 0), "positive"),
        (lambda V: tdv.FormSensors([ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx]), "arity"),
    ],
)
def test_bad_sensors_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(zoo.shared(zoo.block).V)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.2, 0.2], [0.33, 1.0]], "s2 .* Dirichlet boundary"),
    ],
)
def test_useless_sensors_are_refused_by_name(points, message):
    case = zoo.shared(zoo.block)
    for use in (tdv.TruthProblem, tdv.reduce):
        with pytest.raises(ValueError, match=message):
            use(case.model, tdv.PointSensors(case.V, points))
