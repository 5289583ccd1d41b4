"""The finite-element problem: reference values, iteration counts, options and refusals."""

import gc
import resource

from mpi4py import MPI

import numpy as np
import pytest
import zoo
from dense import Dense
from dolfinx import fem
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE, ThermalBlock

pytestmark = pytest.mark.mpi
METHODS = ["fieldsplit", "elimination"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "tol"), [("point", 1e-8), ("gaussian", 1e-5)])
def test_the_reference_values(paper_block, reference, method, kind, tol):
    V, places = paper_block.V, reference["positions"]
    sensors = (
        tdv.PointSensors(V, places) if kind == "point" else tdv.GaussianSensors(V, places, 0.01)
    )
    truth = tdv.TruthProblem(paper_block.model, sensors, method)
    for case in reference[kind]["cases"]:
        solution = truth.solve(reference[kind]["readings"], mu=case["mu"], lam=case["lam"])
        assert_allclose(solution.correction, case["correction"], atol=tol / 2)
        assert_allclose(solution.readings, case["readings"], rtol=tol)
        assert solution.norms._asdict() == pytest.approx(case["norms"], rel=tol)
        assert_allclose(sensors.read(solution.state), solution.readings, rtol=1e-13)


@pytest.mark.parametrize("cells", [32, 256])
@pytest.mark.parametrize(("solver", "most"), [("direct", 8), ("gamg", 45)])
def test_iterations_do_not_grow_with_the_mesh(reference, cells, solver, most):
    block = ThermalBlock(cells)
    sensors = tdv.PointSensors(block.V, reference["positions"])
    truth, found = tdv.TruthProblem(block.model, sensors, solver=solver), []
    for lam in (1.0, 1e8):
        found.append(truth.solve(reference["point"]["readings"], mu=MU_TRUE, lam=lam))
        assert found[-1].iterations <= most
    # The correction has converged in the mesh to these digits.
    assert_allclose(found[-1].correction, [0.5, -0.165, 0.0, 0.14], atol=0.01)


def test_multigrid_keeps_its_digits_at_a_large_lam(block, sensors, truth, readings):
    multigrid = tdv.TruthProblem(block.model, sensors, solver="gamg")
    noisy = readings + 0.01 * np.sin(np.arange(len(readings)))
    found, expected = (t.solve(noisy, mu=MU_TRUE, lam=1e8) for t in (multigrid, truth))
    assert_allclose(found.correction, expected.correction, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "options", "preconditioner"),
    [
        (
            "fieldsplit",
            {"fieldsplit_y_pc_type": "gamg", "fieldsplit_y_ksp_type": "preonly"},
            "gamg",
        ),
        (
            "fieldsplit",
            {"fieldsplit_p_pc_type": "jacobi", "fieldsplit_p_ksp_type": "cg"},
            "cholesky",
        ),
        ("fieldsplit", {"ksp_type": "gcr", "fieldsplit_u_pc_type": "lu"}, "cholesky"),
        ("elimination", {"-ksp_type": "cg", "-pc_type": "jacobi"}, "jacobi"),
    ],
)
def test_petsc_options_override_the_defaults(
    block, sensors, readings, truth, method, options, preconditioner
):
    problem = tdv.TruthProblem(block.model, sensors, method, options)
    found, expected = (t.solve(readings, mu=MU_TRUE, lam=100) for t in (problem, truth))
    assert_allclose(found.correction, expected.correction, atol=1e-8)
    assert preconditioner in repr(problem)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fieldsplit", {"ksp_max_it": 2}),
        ("fieldsplit", {"ksp_type": "preonly"}),
        (
            "fieldsplit",
            {
                "fieldsplit_y_pc_type": "jacobi",
                "fieldsplit_y_ksp_type": "cg",
                "fieldsplit_y_ksp_max_it": 2,
            },
        ),
        ("elimination", {"pc_type": "jacobi", "ksp_max_it": 2}),
        ("elimination", {"pc_type": "jacobi", "ksp_type": "preonly"}),
    ],
)
def test_a_solver_that_does_not_converge_raises(block, sensors, readings, method, options):
    with pytest.raises(tdv.ConvergenceError, match="converge"):
        tdv.TruthProblem(block.model, sensors, method, options).solve(readings, mu=MU_TRUE, lam=1)


def test_unknown_options_are_refused(block, sensors):
    with pytest.raises(ValueError, match="petsc_options"):
        tdv.TruthProblem(block.model, sensors, petsc_options={"ksp_type": "nonesuch"})
    with pytest.raises(ValueError, match="method must be one of"):
        tdv.TruthProblem(block.model, sensors, "direct")


@pytest.mark.parametrize("problem", ["truth", "rom"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"readings": np.ones(3)}, "Expected 14 readings"),
        ({"readings": np.full(14, np.inf)}, "infinite"),
        ({"readings": np.full(14, np.nan)}, "at least one sensor"),
        ({"readings": {"s1": 1.0}}, "lack the sensor"),
        ({"mu": {"mu1": 1}}, "Missing parameter mu2"),
        ({"mu": {"mu1": 1, "mu2": 1, "k": 1}}, "Unknown parameter 'k'"),
        ({"mu": {"mu1": 11, "mu2": 1}}, "mu1 = 11 is outside"),
        ({"mu": {"mu1": np.nan, "mu2": 1}}, "outside"),
        ({"mu": [1, 1]}, "map names"),
        ({"lam": 0}, "positive"),
        ({"lam": np.nan}, "positive"),
        ({"noise": -1.0}, "positive"),
        ({"noise": np.ones((14, 14))}, "positive definite"),
        ({"noise": [1.0, 2.0]}, "shape"),
    ],
)
def test_bad_arguments_are_refused(request, readings, problem, changes, message):
    with pytest.raises(ValueError, match=message):
        request.getfixturevalue(problem).solve(
            **{"readings": readings, "mu": MU_TRUE, "lam": 1} | changes
        )


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_readings_that_differ_between_ranks_are_refused(truth, readings):
    with pytest.raises(ValueError, match="differ between the MPI ranks"):
        truth.solve(readings + MPI.COMM_WORLD.rank, mu=MU_TRUE, lam=1)


@pytest.mark.tiny
def test_the_forward_solve():
    case, mu = zoo.shared(zoo.block), {"mu1": 1, "mu2": 1}
    expected = fem.Function(case.V)
    expected.interpolate(lambda x: 3 * (1 - x[1]))
    assert_allclose(case.truth.forward(mu, [2, 0, 0]).x.array, expected.x.array, atol=1e-12)
    field = zoo.shared(zoo.boundary_field)
    state = field.truth.forward(mu, lambda x: 2 + 0 * x[0])
    assert_allclose(field.sensors.read(state), case.sensors.read(expected), atol=1e-12)
    with pytest.raises(ValueError, match="3 numbers"):
        case.truth.forward(mu, [1.0])


def test_a_shift_of_the_temperature_scale_leaves_the_correction():
    celsius, kelvin = zoo.shared(zoo.lifted), zoo.lifted(MPI.COMM_WORLD, shift=273.15)
    mu, readings = celsius.draw(np.random.default_rng(0))
    expected = celsius.truth.solve(readings, mu=mu, lam=50)
    rom = tdv.reduce(kelvin.model, kelvin.sensors, tol=1e-9, training=25)
    shifted = [p.solve(readings + 273.15, mu=mu, lam=50) for p in (kelvin.truth, rom)]

    def values(state):
        """In the order of their places, since the two meshes need not be partitioned alike."""
        rows = np.column_stack([state.function_space.tabulate_dof_coordinates(), state.x.array])
        rows = np.vstack(MPI.COMM_WORLD.allgather(rows[: state.x.index_map.size_local]))
        return rows[np.lexsort(rows[:, :3].round(9).T), 3]

    for solution in (shifted[0], rom.reconstruct(shifted[1])):
        assert_allclose(solution.correction, expected.correction, rtol=1e-8)
        assert_allclose(values(solution.state), values(expected.state) + 273.15, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_noise_and_a_failed_sensor_match_the_dense_system(method):
    case, rng = zoo.shared(zoo.advection), np.random.default_rng(0)
    (mu, readings), mixing = case.draw(rng), 0.01 * rng.normal(size=(6, 9))
    readings[2], covariance = np.nan, mixing @ mixing.T
    correction, seen, norms = Dense(zoo.serial(zoo.advection), mu).solve(readings, 2.0, covariance)
    truth = tdv.TruthProblem(case.model, case.sensors, method)
    solution = truth.solve(readings, mu=mu, lam=2.0, noise=covariance)
    assert_allclose(
        [*solution.correction, *solution.readings, *solution.norms],
        [*correction, *seen, *norms],
        rtol=1e-8,
    )


def test_the_constants_match_the_reference(paper_block, reference):
    sensors, case = (
        tdv.PointSensors(paper_block.V, reference["positions"]),
        reference["point"]["cases"],
    )
    for entry in (case[0], case[3]):
        found = tdv.stability(paper_block.model, sensors, mu=entry["mu"], lam=entry["lam"])
        values = {name: getattr(found, name) for name in entry["stability"]}
        assert values == pytest.approx(entry["stability"], rel=1e-8)


@pytest.mark.skipif(zoo.MPI.COMM_WORLD.size > 1, reason="one rank shows a leak as well")
def test_many_solves_keep_memory_flat():
    case, rng = zoo.shared(zoo.bare), np.random.default_rng(0)
    truths, peaks = [tdv.TruthProblem(case.model, case.sensors, m) for m in METHODS], []
    gc.collect()
    for count in (200, 1500):
        for index in range(count):
            truths[index % 2].solve(rng.normal(size=2), lam=1.0 + index)
        with open("/proc/self/statm") as status:  # noqa: PTH123
            peaks.append(int(status.read().split()[1]) * resource.getpagesize())
    assert peaks[1] - peaks[0] < 1.5e6


def test_the_distance_is_in_the_norms_of_the_solution():
    """With no source and no readings the solution is zero, so the distance to it is the norm."""
    case = zoo.shared(zoo.bare)
    solution, zero = (case.truth.solve(values, lam=30.0) for values in ([1.0, -2.0], [0.0, 0.0]))
    found, norms = (
        case.truth.distance(solution, zero),
        Dense(zoo.serial(zoo.bare), {}).solve(np.array([1.0, -2.0]), 30.0)[2],
    )
    assert_allclose([found.correction, found.state, found.adjoint], norms[[0, 1, 3]], rtol=1e-9)
    seen = Dense(zoo.serial(zoo.bare), {}).observation()[0] @ solution.readings
    assert found.misfit == pytest.approx(np.linalg.norm(seen))
