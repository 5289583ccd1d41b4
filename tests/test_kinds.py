"""Every kind of model goes through truth, stability, placement, reduction and estimation."""

import numpy as np
import pytest
import zoo
from checks import assert_bounded
from dense import Dense
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.inference.costs import PaperCost, Sought

pytestmark = pytest.mark.mpi


@pytest.fixture(
    scope="module",
    params=[pytest.param(k, marks=[pytest.mark.tiny] * (k is zoo.bare)) for k in zoo.KINDS],
    ids=lambda kind: kind.__name__,
)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def case(kind):
    return zoo.shared(kind)


@pytest.fixture(scope="module")
def reduced(case):
    return tdv.reduce(case.model, case.sensors, tol=1e-6, training=64)


@pytest.mark.parametrize("method", ["fieldsplit", "elimination"])
def test_truth_matches_the_dense_block_system(kind, case, method):
    mu, readings = case.draw(np.random.default_rng(1))
    dense, truth = Dense(zoo.serial(kind), mu), tdv.TruthProblem(case.model, case.sensors, method)
    for lam in case.lam / 100 * np.array([1e-3, 1, 1e4, 1e8]):
        correction, seen, norms = dense.solve(readings, lam)
        solution = truth.solve(readings, mu=mu, lam=lam)
        assert_allclose(solution.readings, seen, rtol=1e-8)
        assert_allclose(solution.norms[:2], norms[:2], rtol=1e-8)
        # Where all readings can be met, the misfit is a small difference of large numbers.
        assert_allclose(solution.norms[2:], norms[2:], rtol=1e-8 + 1e-11 * lam / case.lam)
        if isinstance(case.space, list):
            assert_allclose(solution.correction, correction, atol=1e-8 * abs(correction).max())
        if method == "fieldsplit":
            assert solution.iterations <= min(len(correction), len(readings)) + 4


def test_multigrid_gives_the_same(case):
    mu, readings = case.draw(np.random.default_rng(2))
    truth = tdv.TruthProblem(case.model, case.sensors, solver="gamg")
    for lam in case.lam * np.array([1, 1e6]):
        expected, found = (t.solve(readings, mu=mu, lam=lam) for t in (case.truth, truth))
        assert_allclose(found.norms[:2], expected.norms[:2], rtol=1e-6)


def test_stability_matches_dense_eigensolves(kind, case):
    mu, readings = case.draw(np.random.default_rng(3))
    found = tdv.stability(case.model, case.sensors, mu=mu, lam=case.lam)
    for name, expected in Dense(zoo.serial(kind), mu).constants(case.lam).items():
        assert getattr(found, name) == pytest.approx(expected, rel=1e-6, abs=0), name

    slack = 1 + 1e-7
    assert found.alpha_a <= found.beta_B * slack
    assert found.beta_b / found.gamma_a <= found.eta_min * slack
    assert found.eta_min <= found.beta_b / found.alpha_a * slack
    assert found.eta_max <= found.gamma_b / found.alpha_a * slack
    assert 1 / (1 + found.eta_max**2) <= found.alpha_A_lb * slack
    assert found.alpha_A_lb <= found.alpha_A0 * slack <= max(1, case.lam) * slack**2
    if not case.truth.system.problem.is_lifted:
        norms = case.truth.solve(readings, mu=mu, lam=case.lam).norms
        primal, adjoint = found.a_priori_bounds(readings)
        assert np.hypot(norms.correction, norms.state) <= primal and norms.adjoint <= adjoint


@pytest.mark.filterwarnings("ignore::threedvar_fenicsx.AccuracyWarning")
@pytest.mark.parametrize("options", [{"max_size": 2}, {"tol": 0.1}, {"tol": 1e-12}], ids=str)
def test_no_bound_is_below_its_error(kind, case, options):
    rom, rng = (
        tdv.reduce(case.model, case.sensors, training=25, **options),
        np.random.default_rng(4),
    )
    for trial in range(8):
        mu, readings = case.draw(rng)
        lam, noise = case.lam * 10 ** rng.uniform(-5, 6), None
        if trial % 2:
            lam, noise = lam * 1e-2, 0.05 * np.abs(readings) + 0.01 * np.abs(readings).mean()
        if trial % 4 > 1:
            readings[trial % len(readings)] = np.nan
        _, solution = assert_bounded(rom, case.truth, readings, mu=mu, lam=lam, noise=noise)
        assert np.isfinite(solution.bounds).all()
        assert solution.certified == (kind is not zoo.non_affine)


def test_the_tolerance_is_reached(case, reduced):
    assert reduced.report.reached < 1e-5
    mu, readings = case.draw(np.random.default_rng(5))
    _, solution = assert_bounded(reduced, case.truth, readings, mu=mu, lam=case.lam)
    assert solution.bounds.state < 1e-3 * solution.norms.state


def test_the_coercivity_bound_holds(kind, case, reduced):
    rng = np.random.default_rng(6)
    for _ in range(3):
        mu = case.draw(rng)[0]
        alpha = Dense(zoo.serial(kind), mu).constants(1.0)["alpha_a"]
        assert alpha / 20 < reduced.stability(mu).alpha_lb <= alpha


@pytest.mark.parametrize("cost", ["objective", "readings", "misfit"])
def test_sensitivities_agree_with_finite_differences(case, reduced, cost):
    mu, readings = case.draw(np.random.default_rng(7))
    box = case.model.parameters
    if not len(box):
        assert reduced.estimate(readings, lam=case.lam, cost=cost).evaluations == 1
        return
    point, every = box.vector(mu), np.arange(len(box))
    for problem in (case.truth, reduced):
        data = problem.system.weigh(readings, None)
        objective = PaperCost(Sought(problem.system, data, point, every), cost, case.lam)
        x, steps = box.to_unit(point), 1e-5 * np.eye(len(box))
        slopes = [(objective.residual(x + h) - objective.residual(x - h)) / 2e-5 for h in steps]
        assert_allclose(objective.jacobian(x).T, slopes, atol=1e-6 * np.abs(slopes).max())


def test_estimation_recovers_a_parameter(case, reduced):
    mu = case.draw(np.random.default_rng(8))[0]
    readings, known = case.sensors.read(case.truth.forward(mu)), dict(list(mu.items())[1:])
    for problem in (case.truth, reduced):
        fit = problem.estimate(readings, lam=case.lam / 100, cost="objective", fixed=known)
        assert fit.converged and fit.mu == pytest.approx(mu, rel=1e-4)


def test_placement_reaches_its_target(kind, case):

    size = np.array([0.2, 0.1] if kind is zoo.elasticity else [1.0] * case.V.mesh.geometry.dim)
    places = np.random.default_rng(9).uniform(size=(60, len(size))) * size
    library = tdv.PointSensors(case.V, places, component=0)
    if case.V.value_size > 1:
        library += tdv.PointSensors(case.V, places, component=1)
    request = tdv.Placement(library, beta=0.3, training=9, modes=3)
    rom = tdv.reduce(case.model, request, tol=1e-3, training=25)
    assert rom.placement.reached and 0.25 < rom.placement.beta_T_lb <= rom.placement.beta
    if isinstance(case.space, list):
        mu = case.model.parameters.named(case.model.parameters.sample(9)[0])
        exact = tdv.stability(case.model, rom.sensors, mu=mu, lam=1.0).beta_T
        assert rom.placement.beta_T_lb <= exact
        assert rom.stability(mu).beta_T_lb <= exact <= rom.stability(mu).beta_T + 1e-2


def test_a_saved_model_gives_the_same(kind, case, reduced, shared_path):
    mu, readings = case.draw(np.random.default_rng(10))
    reduced.save(shared_path / "model.npz")
    whole = zoo.serial(kind)
    U = None if isinstance(case.space, list) else whole.space
    loaded = tdv.load(shared_path / "model.npz", whole.V, U)
    found, expected = (m.solve(readings, mu=mu, lam=case.lam) for m in (loaded, reduced))
    assert_allclose(found.bounds, expected.bounds, rtol=1e-6)
    assert_allclose(found.norms, expected.norms, rtol=1e-12)
    assert_bounded(loaded, whole.truth, readings, mu=mu, lam=case.lam)
    assert_allclose(
        whole.sensors.read(loaded.reconstruct(found).state), expected.readings, rtol=1e-9
    )
