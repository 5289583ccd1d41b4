"""Forms that are not coercive: flow, waves and coupled fields, against dense linear algebra."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import zoo
from basix.ufl import element, mixed_element, real_element
from checks import assert_bounded
from dense import Dense
from dolfinx import mesh
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.inference.costs import PaperCost, Sought
from threedvar_fenicsx.offline import inf_sup
from threedvar_fenicsx.offline.term_spectra import Spectra

every_kind = pytest.mark.parametrize("kind", zoo.INDEFINITE_KINDS, ids=lambda kind: kind.__name__)
METHODS = {
    zoo.brinkman: "saddle-point",
    zoo.darcy: "saddle-point",
    zoo.between_resonances: "natural-norm",
    zoo.absorbing: "natural-norm",
}


@cache
def reduced(kind, **options):
    case = zoo.shared(kind)
    return tdv.reduce(case.model, case.sensors, **{"tol": 1e-2, "training": 49} | options)


def dense_beta(kind, mu):
    return Dense(zoo.serial(kind), mu).constants(1.0)["beta_a"]


@pytest.mark.mpi
@every_kind
def test_truth_and_stability_match_dense_solves(kind):
    case = zoo.shared(kind)
    mu, readings = case.draw(np.random.default_rng(1))
    dense, truth = Dense(zoo.serial(kind), mu), tdv.TruthProblem(case.model, case.sensors)
    for problem, lam in ((truth, 1.0), (truth, 1e6), (case.truth, 1e3)):
        correction, seen, norms = dense.solve(readings, lam)
        solution = problem.solve(readings, mu=mu, lam=lam)
        assert_allclose(solution.correction, correction, atol=1e-8 * abs(correction).max())
        assert_allclose(solution.readings, seen, rtol=1e-8)
        assert_allclose(solution.norms, norms, rtol=1e-7)
    found = tdv.stability(case.model, case.sensors, mu=mu, lam=case.lam)
    for name, expected in dense.constants(case.lam).items():
        assert getattr(found, name) == pytest.approx(expected, rel=1e-4, abs=1e-12), name


@pytest.mark.mpi
@every_kind
def test_no_bound_is_below_its_error(kind, shared_path):
    case, rom, rng = zoo.shared(kind), reduced(kind), np.random.default_rng(2)
    for trial in range(6):
        mu, readings = case.draw(rng)
        noise = 0.05 * np.abs(readings) if trial % 2 else None
        readings[trial] *= np.nan if trial % 3 == 2 else 1
        lam = 10 ** rng.uniform(-2, 6)
        assert assert_bounded(rom, case.truth, readings, mu=mu, lam=lam, noise=noise)[1].certified
    rom.save(shared_path / "model.npz")
    whole = zoo.serial(kind)
    loaded = tdv.load(shared_path / "model.npz", whole.V)
    _, solution = assert_bounded(loaded, whole.truth, readings, mu=mu, lam=lam)
    assert_allclose(solution.bounds, rom.solve(readings, mu=mu, lam=lam).bounds, rtol=1e-6)


@pytest.mark.parametrize("kind", METHODS, ids=lambda kind: kind.__name__)
def test_the_lower_bound_is_between_a_quarter_of_beta_and_beta(kind):
    box, rom = zoo.shared(kind).model.parameters, reduced(kind)
    assert rom.system.projection.coercivity.method == METHODS[kind]
    for point in np.vstack([box.grid(3), box.sobol(8, seed=77)]):
        beta = dense_beta(kind, mu := box.named(point))
        assert beta / 4 <= rom.stability(mu).alpha_lb <= beta


@pytest.mark.parametrize("kind", [zoo.brinkman, zoo.absorbing], ids=lambda kind: kind.__name__)
def test_the_state_bound_is_sharp_and_the_correction_quadratic(kind):
    case, rom, rng, ratios = zoo.shared(kind), reduced(kind), np.random.default_rng(3), []
    for _ in range(7):
        mu, readings = case.draw(rng)
        errors, solution = assert_bounded(rom, case.truth, readings, mu=mu, lam=1e3)
        relative = np.divide(solution.bounds, solution.norms)
        ratios.append([solution.bounds.state / errors.state, relative[0]])
    sharpness, of_correction = np.median(ratios, axis=0)
    assert sharpness < 20 and of_correction < 10 * rom.report.tol**2


@pytest.mark.filterwarnings("ignore::threedvar_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("adjoints", [True, False])
@pytest.mark.parametrize("kind", [zoo.darcy, zoo.between_resonances], ids=lambda k: k.__name__)
def test_a_tiny_basis_is_stable_and_its_derivatives_are_exact(kind, adjoints):
    case, rom = zoo.shared(kind), reduced(kind, max_size=3, adjoints=adjoints)
    box, (mu, readings) = case.model.parameters, case.draw(np.random.default_rng(4))
    _, one = assert_bounded(rom, case.truth, readings, mu=mu, lam=1e3)

    # A least residual never exceeds the load, where Galerkin's has poles.
    sweep = box.grid(200)
    residuals = rom.system.respond(sweep).factor.state_residuals[:, 0]
    source = np.linalg.norm(rom.system.projection.residual_f)
    assert np.linalg.norm(residuals, axis=1).max() <= source * (1 + 1e-12)
    batch = rom.solve(readings, mu={"k": [mu["k"], sweep[0, 0]]}, lam=1e3)
    assert_allclose(batch.readings[0], one.readings, rtol=1e-9)
    assert_allclose(np.array(batch.bounds)[:, 0], one.bounds, rtol=1e-9)

    data, point = rom.system.weigh(readings, None), box.vector(mu)
    objective = PaperCost(Sought(rom.system, data, point, np.arange(1)), "readings", 1e3)
    x = box.to_unit(point)
    slopes = (objective.residual(x + 1e-6) - objective.residual(x - 1e-6)) / 2e-6
    assert_allclose(objective.jacobian(x)[:, 0], slopes, atol=1e-7 * np.abs(slopes).max())


@every_kind
def test_estimates_posteriors_and_condensed_models(kind):
    case, rom = zoo.shared(kind), reduced(kind)
    mu = case.draw(np.random.default_rng(8))[0]
    (name, actual), *known = mu.items()
    readings = case.sensors.read(case.truth.forward(mu))
    arguments = {"lam": 1e-8, "noise": 1e-2 * np.abs(readings), "fixed": dict(known)}
    assert rom.estimate(readings, **arguments).mu[name] == pytest.approx(actual, rel=1e-2)
    posterior = rom.posterior(readings, **arguments)
    assert abs(posterior.mu[name] - actual) < posterior.std.mu[name] < actual / 2
    assert_bounded(rom.condense(readings, lam=1.0, tol=0.1), case.truth, readings, mu=mu, lam=1.0)


@pytest.mark.parametrize("adjoints", [True, False])
def test_a_wave_with_a_source_of_no_fixed_shape(adjoints):
    case = zoo.shared(zoo.between_resonances)
    case = replace(case, space=case.V)
    rom = tdv.reduce(case.model, case.sensors, 1e-2, training=25, adjoints=adjoints)
    mu, readings = case.draw(np.random.default_rng(9))
    solution = assert_bounded(rom, case.truth, readings, mu=mu, lam=10.0)[1]
    assert solution.certified and solution.bounds.state < 0.1 * solution.norms.state


def test_a_hole_in_the_lower_bound_is_reported():
    case = zoo.shared(zoo.between_resonances)
    hole = case.model.parameters.sobol(256, seed=10)[5, 0]  # one that validation meets
    with pytest.warns(tdv.AccuracyWarning, match="bounds are infinite near k = "):
        rom = tdv.reduce(
            case.model, case.sensors, 0.5, coercivity=lambda mu: (mu["k"] != hole) / 99
        )
    assert not rom.solve(np.ones(6), mu={"k": hole}, lam=1.0).certified


@pytest.mark.parametrize("coercivity", ["auto", "inf-sup", 1e-3])
def test_bounds_in_time_never_rest_on_the_inf_sup_constant(coercivity):
    case = zoo.shared(zoo.insulated)
    mass = ufl.TrialFunction(case.V)[0] * ufl.TestFunction(case.V)[0] * ufl.dx
    correction = tdv.Correction(case.space, b=case.b, product=case.product_U)
    model = tdv.Model(a=case.a, mass=mass, correction=correction)
    with pytest.raises(ValueError, match="not coercive"):
        tdv.reduce(model, case.sensors, timescales=(0.1, 1), coercivity=coercivity)


@pytest.mark.mpi
def test_placement_estimation_and_posterior_for_a_wave():
    case, mu = zoo.shared(zoo.between_resonances), {"k": 5.7}
    library = tdv.PointSensors(case.V, np.random.default_rng(5).uniform(size=(30, 2)))
    request = tdv.Placement(library, beta=0.3, training=9)
    rom = tdv.reduce(case.model, request, tol=1e-5, training=9 * 9)
    exact = tdv.stability(case.model, rom.sensors, mu=mu, lam=1.0).beta_T
    assert 0.25 < rom.stability(mu).beta_T_lb <= exact
    readings = rom.sensors.read(case.truth.forward(mu))
    assert rom.estimate(readings, lam=1.0, cost="objective").mu == pytest.approx(mu, rel=1e-5)
    posterior = rom.posterior(readings, noise=1e-4, lam=1e-6)
    assert abs(posterior.mu["k"] - 5.7) < 3 * posterior.std.mu["k"] < 0.1 and posterior.bound < 0.1


@pytest.mark.mpi
@pytest.mark.parametrize("coercivity", ["auto", 1e-3])
def test_a_resonance_between_the_training_points_is_refused(coercivity):
    case = zoo.between_resonances(MPI.COMM_WORLD, band=(1, 6))
    with pytest.raises(ValueError, match=r"singular at k = .*resonance") as refusal:
        tdv.reduce(case.model, case.sensors, training=[{"k": 2.0}], coercivity=coercivity)
    k = float(str(refusal.value).split()[8].rstrip("."))
    assert dense_beta(zoo.between_resonances, {"k": k}) < 1e-5


def test_a_narrow_dip_of_beta_is_covered():
    case = zoo.absorbing(MPI.COMM_WORLD, absorption=1e-4, band=(4, 5))
    rom = tdv.reduce(case.model, case.sensors, tol=0.5)
    bound, thetas = rom.system.projection.coercivity, rom.system.projection.theta_a
    points = case.model.parameters.grid(20_000)
    bounds = np.concatenate([bound(part, thetas(part)) for part in np.split(points, 20)])
    beta = Dense(case, {"k": points[bounds.argmin(), 0]}).constants(1.0)["beta_a"]
    assert 0 < bounds.min() <= beta < 1e-3


def test_an_anchor_whose_beta_is_lost_in_round_off_is_refused():
    problem = zoo.shared(zoo.between_resonances).truth.system.problem
    spectra, mu = Spectra(problem, problem.a), problem.box.centre
    anchors = inf_sup._Natural(spectra)
    state = anchors.states.at(mu)
    missed = state._replace(value=50 * state.value)  # as if the eigensolver had missed β
    assert 0 < anchors.proved(mu, missed) < state.value
    spectra.resolutions += state.value
    with pytest.raises(tdv.ConvergenceError, match="could not be bounded at k = "):
        anchors.proved(mu, missed)


def test_the_users_own_bound_on_beta():
    mu = {"k": 5.0}
    assert reduced(zoo.between_resonances, coercivity=0.01).stability(mu).alpha_lb > 0.0099
    with pytest.raises(ValueError, match="at most"):
        reduced(zoo.between_resonances, coercivity=0.3)


@pytest.mark.mpi
def test_an_equations_unit_changes_only_its_adjoint():
    cases = zoo.shared(zoo.thermoelastic), zoo.thermoelastic(MPI.COMM_WORLD, heat_unit=1e7)
    mu, readings = cases[0].draw(np.random.default_rng(6))
    arguments = {"mu": mu, "lam": 1.0, "noise": 0.1 * np.abs(readings)}
    first, second = (case.truth.solve(readings, **arguments) for case in cases)
    assert_allclose(second.correction, first.correction, rtol=1e-9)
    seen = cases[0].sensors.read(first.adjoint)
    expected = seen * np.repeat([1e-7, 1], 3)
    assert_allclose(cases[1].sensors.read(second.adjoint), expected, rtol=1e-8)
    rom = tdv.reduce(cases[1].model, cases[1].sensors, tol=1e-8, training=9)
    solution = rom.reconstruct(rom.solve(readings, **arguments))
    assert_allclose(cases[1].sensors.read(solution.adjoint), expected, rtol=1e-6)


@pytest.mark.mpi
@pytest.mark.tiny
def test_real_parts_are_one_number_each_on_any_partition():
    msh, h = mesh.create_unit_interval(MPI.COMM_WORLD, 2), 0.5
    reals = [real_element("interval", shape) for shape in ((2,), ())]
    V = tdv.mixed_space(msh, [reals[0], element("Lagrange", "interval", 2), reals[1]])
    assert V.dofmap.index_map.size_global == 2 + 5 + 1
    (pair, y, c), (other, v, d) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    x, load = ufl.SpatialCoordinate(msh)[0], zoo.source_in(2)
    a = (y.dx(0) * v.dx(0) + c * v + y * d + ufl.dot(pair, other)) * ufl.dx
    f = (x * v + 3 * d + x**2 * other[1]) * ufl.dx
    model = tdv.Model(a=a, f=f, correction=tdv.Correction([x], b=load, product=zoo.over(ufl.dx)))
    sensors = [tdv.PointSensors(V, [0, h, 1], component=index) for index in range(4)]
    state = tdv.TruthProblem(model, sensors[2]).forward()
    # −y″ = x − ½ with the mean 3
    expected = [[0] * 3, [1 / 3] * 3, [3 - 1 / 24, 3, 3 + 1 / 24], [0.5] * 3]
    assert_allclose([part.read(state) for part in sensors], expected, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "prefix"), [("fieldsplit", "fieldsplit_y_"), ("elimination", "")]
)
def test_a_schur_fieldsplit_nests_in_a_block(method, prefix):
    case = zoo.shared(zoo.brinkman)
    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "gamg",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "jacobi",
    }
    options = {prefix + key: value for key, value in options.items()}
    truth = tdv.TruthProblem(case.model, case.sensors, method, options)
    mu, readings = case.draw(np.random.default_rng(7))
    found, exact = (each.solve(readings, mu=mu, lam=1e3) for each in (truth, case.truth))
    assert_allclose(found.correction, exact.correction, rtol=1e-7)
    assert truth.system.forward.solver.iterations > 3


@pytest.mark.mpi
def test_multigrid_is_not_used_on_a_saddle_point():
    case = zoo.shared(zoo.brinkman)
    mu, readings = case.draw(np.random.default_rng(7))
    with pytest.warns(UserWarning, match="Multigrid needs a coercive form"):
        truth = tdv.TruthProblem(case.model, case.sensors, solver="gamg")
    found, exact = (each.solve(readings, mu=mu, lam=1e3) for each in (truth, case.truth))
    assert_allclose(found.correction, exact.correction, rtol=1e-7)


@pytest.mark.mpi
def test_seepage_through_rock_in_si_units_is_not_taken_for_singular():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    parts = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
    V, y, v, x = zoo.symbols(msh, mixed_element(parts))
    (flux, head), (w, r) = ufl.split(y), ufl.split(v)
    k = tdv.Parameter(msh, "k", 1e-17, 1e-15, log=True)
    a = (1e-3 / k * ufl.inner(flux, w) - head * ufl.div(w) - ufl.div(flux) * r) * ufl.dx
    well = tdv.Correction([1.0], b=lambda u, v: u * v[2] * ufl.dx, product=zoo.over(ufl.dx))
    model = tdv.Model(a=a, f=-1e-7 * x[0] * r * ufl.dx, correction=well)
    sensors = tdv.PointSensors(V, zoo.POINTS[:2], component=2)
    rom, truth = tdv.reduce(model, sensors, training=9), tdv.TruthProblem(model, sensors)
    _, solution = assert_bounded(rom, truth, [1e5, 2e5], mu={"k": 3e-16}, lam=1e-14, noise=1e3)
    assert solution.certified and solution.bounds.state < 1e-4 * solution.norms.state


def test_the_pressure_of_an_enclosed_flow_is_named_as_free():
    case = zoo.brinkman(MPI.COMM_WORLD)
    case.bcs = [zoo.held_part(case.V, 0, zoo.boundary(case.V.mesh))]
    with pytest.raises(ValueError, match=r"constant is left free in component 2.*Real"):
        tdv.reduce(case.model, case.sensors)
