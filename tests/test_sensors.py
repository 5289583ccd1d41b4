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
CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]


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


@pytest.mark.parametrize(("place", "distance"), [([3.3, 3.3], "0.424"), ([-3, -4], "5")])
def test_a_sensor_outside_is_refused_with_its_distance(place, distance):
    with pytest.raises(ValueError, match=rf"s1 at .* is {distance} outside the mesh"):
        tdv.PointSensors(frame(), [place])


def ball(cell, scale):
    """The mesh of a cube, bent into a ball whose wall is a polygon."""
    kind = getattr(mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        msh = mesh.create_unit_square(COMM, 6, 6, kind)
    else:
        msh = mesh.create_unit_cube(COMM, 4, 4, 4, kind)
    z = 2 * msh.geometry.x[:, : msh.geometry.dim] - 1
    radii = np.maximum(np.linalg.norm(z, axis=1), 1e-9)
    msh.geometry.x[:, : z.shape[1]] = scale * z * (np.abs(z).max(axis=1) / radii)[:, None]
    return msh


def directions(count, dim):
    points = np.random.default_rng(0).normal(size=(count, dim))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("cell", CELLS[1:])
def test_points_on_a_curved_wall_snap_to_the_mesh(cell, scale):
    V = fem.functionspace(msh := ball(cell, scale), ("Lagrange", 1))
    points = directions(200, dim := msh.geometry.dim)
    found = tdv.PointSensors(V, scale * points).read(sampled(V, lambda x: x[0] / scale))
    assert_allclose(found, points[:, 0], atol=0.015 if dim == 2 else 0.06)
    with pytest.raises(ValueError, match="199 more are outside"):
        tdv.PointSensors(V, (1.05 if dim == 2 else 1.25) * scale * points)


def test_points_snap_to_a_quarter_of_a_pipe_up_to_its_planes_of_symmetry():
    msh = mesh.create_box(COMM, [[0.04, 0, 0], [0.05, np.pi / 2, 2]], [1, 6, 2])
    radii, angles, _ = msh.geometry.x.T.copy()
    msh.geometry.x[:, :2] = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    V = fem.functionspace(msh, ("Lagrange", 1))
    angles, heights = np.random.default_rng(0).uniform(0, [np.pi / 2, 2], (100, 2)).T
    points = np.column_stack([0.05 * np.cos(angles), 0.05 * np.sin(angles), heights])
    assert_allclose(tdv.PointSensors(V, points).read(sampled(V, lambda x: x[2])), heights)
    with pytest.raises(ValueError, match="99 more are outside"):
        tdv.PointSensors(V, points * [1.06, 1.06, 1])


def test_points_snap_to_a_shell():
    solid = ball("tetrahedron", 1.0)
    V = fem.functionspace(mesh.create_submesh(solid, 2, zoo.boundary(solid))[0], ("Lagrange", 1))
    points = directions(200, 3)
    found = tdv.PointSensors(V, points).read(sampled(V, lambda x: x[2]))
    assert_allclose(found, points[:, 2], atol=0.06)
    with pytest.raises(ValueError, match="outside the mesh"):
        tdv.PointSensors(V, [[0.1, 0.2, 0.3]])


def test_a_sector_of_second_order_cells():
    r, t = np.meshgrid([1, 1.5, 2], np.linspace(-0.3, 1.2, 5))
    nodes = np.column_stack([(r * np.cos(t)).ravel(), (r * np.sin(t)).ravel()])
    cells = np.array([0, 2, 6, 8, 1, 3, 5, 7, 4]) + np.array([[0], [6]])
    count = None if COMM.rank == 0 else 0
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,)))
    V = fem.functionspace(mesh.create_mesh(COMM, cells[:count], shape, nodes[:count]), ("Q", 2))
    r, t = np.meshgrid([1, 1.3, 1.99, 2], np.linspace(-0.3, 1.2, 31))
    sensors = tdv.PointSensors(V, np.stack([r * np.cos(t), r * np.sin(t)], axis=-1))
    errors = sensors.read(sampled(V, lambda x: x[0])).reshape(r.shape) - r * np.cos(t)
    assert np.abs(errors[:, 1:3]).max() < 1e-12 and np.abs(errors).max() < 2e-3


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("RT", 2)),
        ("quadrilateral", ("RTCF", 2)),
        ("tetrahedron", ("N1curl", 2)),
        ("hexahedron", ("NCE", 2)),
        ("tetrahedron", ("Lagrange", 3, (3,))),
        ("triangle", ("Lagrange", 1, (2, 2), True)),
    ],
)
def test_components_of_any_element_are_those_of_dolfinx(cell, element):
    V = fem.functionspace(msh := unit_box(cell), element)
    function = fem.Function(V)
    function.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(function.x.array))
    function.x.scatter_forward()
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    inner = np.array([[0.2, 0.3, 0.1][: msh.topology.dim]])

    def everywhere(expression):
        values = fem.Expression(expression, inner, comm=COMM).eval(msh, cells)[:, 0]
        return np.concatenate(COMM.allgather(values))

    points, values = everywhere(ufl.SpatialCoordinate(msh)), everywhere(function)
    values = values[:, *np.tril_indices(2)] if values.ndim == 3 else values
    for component, expected in enumerate(values.T):
        found = tdv.PointSensors(V, points, component=component).read(function)
        assert_allclose(found, expected, atol=1e-9)
    slopes = tdv.PointSensors(
        V, points, expression=lambda y: ufl.div(y)[(0,) * (y.ufl_shape == (2, 2))]
    )
    assert_allclose(
        slopes.read(function),
        everywhere(ufl.div(function)).reshape(len(points), -1)[:, 0],
        atol=1e-8,
    )


def test_a_flux_of_a_mixed_state_with_data_in_its_expression():
    msh = unit_box("quadrilateral")
    parts = [basix.ufl.element("Q", "quadrilateral", 2, shape=shape) for shape in [(2,), None]]
    V, _, v, x = zoo.symbols(msh, basix.ufl.mixed_element(parts))
    state = fem.Function(V)
    state.sub(0).interpolate(lambda x: np.array([x[1], x[0] * x[1]]))
    state.sub(1).interpolate(lambda x: x[0] ** 2)
    k = sampled(fem.functionspace(msh, ("Q", 1)), lambda x: 1 + x[0])
    flow, heat = ufl.split(v)
    along = fem.Constant(msh, [0.6, 0.8])
    flux = ufl.dot(ufl.conditional(x[1] > 0.5, 2, 1) * flow - k * ufl.grad(heat), along)
    X, Y = (points := np.array([[0.31, 0.27], [0.63, 0.72]])).T
    expected = [1, 2] * (0.6 * Y + 0.8 * X * Y) - (1 + X) * 1.2 * X
    assert_allclose(tdv.PointSensors(V, points, expression=flux).read(state), expected)
    blurred = tdv.GaussianSensors(V, points, 1e-4, expression=flux)
    assert_allclose(blurred.read(state), expected, rtol=1e-5)
    curvature = tdv.PointSensors(V, points, expression=ufl.div(ufl.grad(heat)))
    assert_allclose(curvature.read(state), 2)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (ufl.grad, "one scalar"),
        (lambda y: y * ufl.dx, "no measure"),
        (lambda y: y**2, "not linear"),
        (lambda y: y - 273.15, "not linear.* offset from the readings"),
        (lambda y: y * fem.Function(frame()), "on another mesh"),
        (lambda y: fem.Function(y.ufl_function_space()), "must hold the test function"),
        (lambda y: y * tdv.Parameter(y.ufl_function_space().mesh, "k", 1, 2), "k. .* mixed"),
        (lambda y: y * ufl.FacetNormal(y.ufl_function_space().mesh)[0], "no value at a point"),
        (lambda y: y * ufl.ln(-1 - ufl.SpatialCoordinate(y.ufl_function_space().mesh)[0]), "NaN"),
    ],
)
def test_bad_expressions_are_refused(expression, message):
    with pytest.raises(ValueError, match=message):
        tdv.PointSensors(zoo.shared(zoo.block).V, [[0.5, 0.5]], expression=expression)


def test_a_camera_keeps_its_grid():
    V = zoo.shared(zoo.block).V
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 200), np.linspace(0, 1, 150)), axis=-1)
    camera, state = tdv.PointSensors(V, grid), sampled(V, lambda x: x[0] + 2 * x[1])
    image = grid @ [1, 2]
    assert camera.shape == (150, 200) and len(repr(camera)) < 200
    assert_allclose(camera.read(state), image.ravel(), atol=1e-13)
    crop = camera[10:20, ::50]
    assert crop.shape == (10, 4)
    assert_allclose(crop.read(state), image[10:20, ::50].ravel())
    assert_allclose(camera[image > 2.9].read(state), image[image > 2.9])


@pytest.mark.parametrize(
    "build",
    [
        lambda V, bad: tdv.PointSensors(V, None if bad else [[0.5, 0.5]]),
        lambda V, bad: tdv.PointSensors(V, [[0.5, 0.5]], ["a", "b"] if bad else None),
        lambda V, bad: tdv.PointSensors(V, [[0.5, 0.5]] * 2, ["a", "a" if bad else "b"]),
        lambda V, bad: tdv.PointSensors(V, [[0.5, 0.5]], component=int(bad)),
        lambda V, bad: tdv.GaussianSensors(V, [[0.5, 0.5]], -1 if bad else 0.1),
        lambda V, bad: tdv.FormSensors([ufl.TestFunction(V) * (1 if bad else ufl.dx)]),
        lambda V, bad: tdv.PointSensors(V, [[0.5, 0.5]]).read([fem.Function(V), None][bad]),
    ],
)
def test_sensors_that_are_bad_on_one_rank_raise_on_all(build):
    with pytest.raises(ValueError):
        build(zoo.shared(zoo.block).V, COMM.rank == COMM.size - 1)
