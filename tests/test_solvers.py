"""The truth's solvers: what they accept, what they refuse, and what they leave behind."""

import gc
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import zoo
from dolfinx import mesh
from ufl import dx, grad, inner

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE
from threedvar_fenicsx.truth.linear import LinearSolver

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
LOAD = tdv.Correction([1.0], b=zoo.over(dx), product=zoo.over(dx))


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("fieldsplit", "ksp_rtoll"),
        ("fieldsplit", "fieldsplit_y_pc_tpye"),
        ("elimination", "fieldsplit_y_pc_type"),
    ],
)
def test_an_option_that_petsc_never_read_is_named(block, sensors, readings, method, option):
    named = option.removeprefix("fieldsplit_y_") if method == "fieldsplit" else option
    with pytest.warns(UserWarning, match=f"never read these petsc_options: {named}\\."):
        truth = tdv.TruthProblem(block.model, sensors, method, {option: 1, "ksp_type": "gmres"})
        truth.solve(readings, mu=MU_TRUE, lam=1)


@pytest.mark.parametrize(
    ("method", "prefix"), [("fieldsplit", "fieldsplit_y_"), ("elimination", "")]
)
def test_options_that_are_read_late_give_no_warning(block, sensors, readings, method, prefix):
    options = {f"{prefix}pc_type": "bjacobi", f"{prefix}sub_pc_type": "icc"}
    with warnings.catch_warnings(action="error"):
        tdv.TruthProblem(block.model, sensors, method, options).solve(readings, mu=MU_TRUE, lam=1)


@pytest.mark.parametrize("method", ["fieldsplit", "elimination"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_convergence_test": "skip", "ksp_max_it": 2},
        {"ksp_norm_type": "none", "ksp_max_it": 2},
        {"ksp_atol": 1e30},
        {"ksp_rtol": 0.9},
    ],
    ids=str,
)
def test_no_option_passes_an_unconverged_solve(block, sensors, truth, readings, method, options):
    if method == "elimination":
        options = options | {"pc_type": "jacobi"}
    try:
        problem = tdv.TruthProblem(block.model, sensors, method, options)
        found = problem.solve(readings, mu=MU_TRUE, lam=100).correction
    except tdv.ConvergenceError:
        return
    assert found == pytest.approx(truth.solve(readings, mu=MU_TRUE, lam=100).correction, abs=1e-4)


def test_a_factorisation_of_the_whole_system_is_refused(block, sensors):
    with pytest.raises(ValueError, match="prefix the options with 'fieldsplit_y_'"):
        tdv.TruthProblem(block.model, sensors, petsc_options={"pc_type": "lu"})


def test_an_accurate_solve_at_high_contrast_is_accepted():
    msh = mesh.create_unit_interval(COMM, 400)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    k = tdv.Parameter(msh, "k", 1, 1e7, log=True)
    a, bcs = ufl.conditional(x[0] > 0.5, k, 1) * inner(grad(y), grad(v)) * dx, zoo.side(msh, 0, 0)
    model = tdv.Model(a=a, f=v * dx, correction=LOAD, bcs=[zoo.held(V, bcs[0])])
    end = tdv.PointSensors(V, [1.0])
    state = tdv.TruthProblem(model, end, "elimination").forward({"k": 1e7})
    assert end.read(state) == pytest.approx(3 / 8, rel=1e-3)


@pytest.mark.parametrize("noise", [1e-4, 1e-7])
def test_the_default_solver_does_not_stall_where_precise_sensors_see_a_near_kernel(noise):
    msh = mesh.create_unit_square(COMM, 5, 5)
    V, y, v, x = zoo.symbols(msh, ("N1curl", 1))
    a, product = (inner(ufl.curl(y), ufl.curl(v)) + 1e-4 * inner(y, v)) * dx, zoo.over(dx)
    modes = [ufl.as_vector([1, 0]), ufl.as_vector([0, x[0]])]
    correction = tdv.Correction(modes, b=product, product=product)
    model = tdv.Model(a=a, correction=correction, bcs=[zoo.held(V, zoo.boundary(msh), zero)])
    sensors = tdv.PointSensors(V, zoo.POINTS, component=0)
    readings = noise * np.cos(np.arange(6))
    first, second = (
        tdv.TruthProblem(model, sensors, method).solve(readings, lam=1e3, noise=noise)
        for method in ("fieldsplit", "elimination")
    )
    assert first.correction == pytest.approx(second.correction, rel=1e-6, abs=0)


def zero(x):
    return 0 * x[:2]


@pytest.mark.parametrize("solver", ["direct", "gamg"])
@pytest.mark.parametrize("has_product", [False, True])
@pytest.mark.filterwarnings("ignore:Multigrid needs")
def test_a_constant_left_free_is_refused_though_the_source_suits_it(has_product, solver):
    msh = mesh.create_unit_square(COMM, 6, 6)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    k, stiffness = tdv.Parameter(msh, "k", 0.1, 10), inner(grad(y), grad(v)) * dx
    product = stiffness + y * v * dx if has_product else None
    model = tdv.Model(a=k * stiffness, f=(x[0] - 0.5) * v * dx, correction=LOAD, product=product)
    with pytest.raises(ValueError, match=r"singular at k = .*constant is left free"):
        tdv.TruthProblem(model, tdv.PointSensors(V, zoo.POINTS), solver=solver).forward({"k": 1})


def test_a_resonance_is_refused_and_its_neighbourhood_is_not():
    msh, h = mesh.create_unit_interval(COMM, 20), 1 / 20
    V, y, v, _ = zoo.symbols(msh, ("Lagrange", 1))
    c, stiffness = tdv.Parameter(msh, "c", 0, 50), inner(grad(y), grad(v)) * dx
    bcs = [zoo.held(V, zoo.boundary(msh))]
    model = tdv.Model(
        a=stiffness - c * y * v * dx, f=v * dx, correction=LOAD, bcs=bcs, product=stiffness
    )
    middle = tdv.PointSensors(V, [0.5])
    truth, cosine = tdv.TruthProblem(model, middle), np.cos(2 * np.pi * h)
    second = 6 / h**2 * (1 - cosine) / (2 + cosine)  # whose mode the source does not excite
    with pytest.raises(ValueError, match=r"singular at c = 39\.8.*resonance"):
        truth.forward({"c": second})
    state = truth.forward({"c": second * (1 + 1e-6)})
    assert middle.read(state) == pytest.approx(-2 / second, rel=1e-5)


def test_a_problem_still_solves_after_an_interrupt(block, sensors, readings, monkeypatch):
    truth, solve = tdv.TruthProblem(block.model, sensors), LinearSolver.solve
    expected = truth.solve(readings, mu=MU_TRUE, lam=100).correction
    for moment in (1, 4, 9):
        calls = iter(range(moment))

        def interrupted(*arguments, calls=calls, **options):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return solve(*arguments, **options)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(LinearSolver, "solve", interrupted)
            truth.solve(readings, mu={"mu1": moment, "mu2": 1}, lam=100)
        assert truth.solve(readings, mu=MU_TRUE, lam=100).correction == pytest.approx(expected)


def free_communicators():
    """How many more MPI can give, up to a limit that MPICH does not reach."""
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(COMM.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.skipif(COMM.size == 1, reason="one rank frees its objects at once")
@pytest.mark.parametrize("new_mesh", [False, True])
def test_problems_and_meshes_give_their_communicators_back(new_mesh):
    case, free = zoo.bare(COMM), []
    for count in (3, 25):
        for index in range(count):
            if index == count - 1:
                gc.collect()
            case = zoo.bare(COMM) if new_mesh else case
            tdv.TruthProblem(case.model, case.sensors).solve(np.ones(2), lam=10)
        free.append(free_communicators())
    # On conda-forge's DOLFINx each mesh keeps one, whatever is done with it.
    for _ in range(25 * new_mesh):
        mesh.create_unit_interval(COMM, 12)
    kept_by_meshes = free[1] - free_communicators()
    assert free[0] - free[1] - kept_by_meshes < 10
