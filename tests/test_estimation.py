"""The search over the whole box, the evidence, and what keeps an estimate from misleading."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import optimize, stats
from ufl import ds, dx, grad, inner

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.rod import READINGS, rod
from threedvar_fenicsx.examples.thermal_block import MU_TRUE

PLACES = [[0.07], [0.19], [0.33], [0.46], [0.58], [0.71], [0.84], [0.95]]


class Bar:
    """A bar that is cooled at both ends, with an even load as its correction."""

    def __init__(self, cells=20):
        self.mesh = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.y, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)[0]
        self.sensors = tdv.PointSensors(self.V, PLACES)

    def parameter(self, *arguments):
        return tdv.Parameter(self.mesh, *arguments)

    def problem(self, load, conduction=1, cooling=1, kind=tdv.reduce):
        a = conduction * inner(grad(self.y), grad(self.v)) * dx + cooling * self.y * self.v * ds
        correction = tdv.Correction([1], b=lambda u, v: u * v * dx, product=lambda u, w: u * w * dx)
        model = tdv.Model(
            a=a, f=None if load is None else load * self.v * dx, correction=correction
        )
        return kind(model, self.sensors)


@pytest.fixture
def bar():
    return Bar()


def elimination(model, sensors):
    return tdv.TruthProblem(model, sensors, "elimination")


def clean_readings(problem, mu):
    made = problem.forward(mu)
    return made if isinstance(made, np.ndarray) else problem.sensors.read(made)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [tdv.reduce, elimination])
def test_the_screen_finds_the_minimum_that_a_local_search_misses(bar, kind):
    p = bar.parameter("p", 0, 10)
    problem = bar.problem(ufl.sin(2 * p) + 0.1 * p * bar.x, kind=kind)
    readings = clean_readings(problem, {"p": 8.7})
    local = problem.estimate(readings, lam=1e-6, start={"p": 2}, starts=1)
    assert abs(local.mu["p"] - 8.7) > 0.5
    fit = problem.estimate(readings, lam=1e-6, start={"p": 2})
    assert fit.mu["p"] == pytest.approx(8.7, abs=1e-6) and fit.converged and not fit.alternatives


@pytest.mark.parametrize("starts", [1, None])
def test_a_flat_start_is_no_minimum(bar, starts):
    rom = bar.problem(bar.parameter("current", -3, 3) ** 2)
    fit = rom.estimate(rom.forward({"current": 2}), lam=1e-6, starts=starts)
    assert abs(fit.mu["current"]) == pytest.approx(2) and not fit.undetermined


@pytest.mark.parametrize("sign", [1, -1])
def test_a_second_minimum_is_reported_and_the_start_breaks_the_tie(bar, sign):
    rom = bar.problem(bar.parameter("current", -3, 3) ** 2)
    readings = rom.forward({"current": 2}) + 0.01 * np.random.default_rng(0).normal(size=8)
    fit = rom.estimate(readings, lam=1e-6, noise=0.01, start={"current": sign})
    assert fit.mu["current"] == pytest.approx(2 * sign, abs=0.01)
    assert fit.alternatives == [{"current": pytest.approx(-fit.mu["current"])}]
    assert "SECOND MINIMUM" in repr(fit)


def test_a_flat_valley_is_undetermined_and_has_no_second_minimum(bar):
    rom = bar.problem(bar.parameter("p", 1, 4) * bar.parameter("q", 1, 4))
    fit = rom.estimate(rom.forward({"p": 2, "q": 2}), lam=1e-6)
    assert fit.undetermined == ["p", "q"] and not fit.alternatives


@pytest.mark.parametrize("starts", [1, None])
def test_an_infinite_slope_at_the_edge_is_passed(bar, starts):
    rom = bar.problem(1, cooling=1 + bar.parameter("wind", 0, 10) ** 0.8)
    for wind in (0.0, 0.01, 0.5, 8.0):
        fit = rom.estimate(rom.forward({"wind": wind}), lam=1e-6, starts=starts)
        assert fit.mu["wind"] == pytest.approx(wind, abs=1e-5) and fit.converged


def test_a_narrow_curved_valley_is_followed_to_its_end(bar):
    p, q = bar.parameter("p", -2, 2), bar.parameter("q", -1, 3)
    rom = bar.problem(1e3 * (q - p**2) * bar.x + (1 - p) * ufl.sin(6 * bar.x))  # Rosenbrock's
    fit = rom.estimate(np.zeros(8), lam=1e-6, start={"p": -1.2, "q": 1}, starts=1)
    assert fit.mu == pytest.approx({"p": 1, "q": 1}, abs=1e-5) and fit.converged


def test_a_parameter_inside_a_conditional_is_found_without_a_derivative():
    bar = Bar(40)
    edge, power = bar.parameter("edge", 0.1, 0.9), bar.parameter("power", 0.5, 2)
    truth = bar.problem(power * ufl.conditional(bar.x < edge, 1.0, 0.0), kind=elimination)
    readings = clean_readings(truth, {"edge": 0.31, "power": 1.7})
    fit = truth.estimate(readings, lam=1e-9, noise=1e-4)
    assert fit.mu == pytest.approx({"edge": 0.31, "power": 1.7}, abs=1 / 40)
    assert fit.readings == pytest.approx(readings, rel=1e-7) and not fit.undetermined
    assert 0 < fit.std.mu["edge"] < 0.01


def deviance(rom, readings, mu, lam, noise):
    """−2 log of the readings' Gaussian density, from forward solves alone."""
    mean = rom.forward(mu)
    effects = np.array([rom.forward(mu, u) - mean for u in np.eye(rom.correction_size)])
    covariance = lam * effects.T @ effects + noise**2 * np.eye(len(mean))
    return -2 * stats.multivariate_normal(mean, covariance).logpdf(readings)


@pytest.mark.parametrize("noise", [0.03, None])
@pytest.mark.parametrize("lam", [0.5, "evidence"])
def test_the_evidence_is_maximised(rom, readings, lam, noise):
    values = readings + 0.03 * np.random.default_rng(3).normal(size=14)
    fit = rom.estimate(values, lam=lam, noise=noise, cost="evidence")
    found = np.log([*fit.mu.values(), fit.lam, noise or fit.estimated_noise])
    is_sought = np.array([True, True, lam == "evidence", noise is None])

    def dense(shift):
        mu1, mu2, *scales = np.exp(found + is_sought * shift)
        return deviance(rom, values, {"mu1": mu1, "mu2": mu2}, *scales)

    best = optimize.minimize(dense, np.full(4, 0.1), method="BFGS")
    assert fit.converged and not fit.on_edge and dense(np.zeros(4)) < best.fun + 1e-6
    assert np.abs(is_sought * best.x).max() < 1e-2
    again = rom.solve(values, mu=fit.mu, lam=lam, noise=noise or (None if lam != 0.5 else 0.03))
    assert again.lam == pytest.approx(fit.lam, rel=1e-4)


@pytest.mark.mpi
def test_truth_and_reduced_model_have_one_most_likely_answer(rom, truth, readings):
    values = readings + 0.03 * np.random.default_rng(3).normal(size=14)
    values[5] = np.nan
    ours, exact = (x.estimate(values, lam="evidence", cost="evidence") for x in (rom, truth))
    assert [*ours.mu.values(), ours.lam, ours.estimated_noise] == pytest.approx(
        [*exact.mu.values(), exact.lam, exact.estimated_noise], rel=1e-3
    )


def test_a_parameter_that_lam_can_stand_in_for_is_undetermined(bar):
    k = bar.parameter("k", 0.5, 2)
    rom = bar.problem(None, conduction=k, cooling=k)
    readings = rom.forward({"k": 1}, [3.0]) + 0.01 * np.random.default_rng(0).normal(size=8)
    assert rom.estimate(readings, lam="evidence", cost="evidence", noise=0.01).undetermined == ["k"]


def test_the_rod_needs_no_number_from_the_user():
    rom = tdv.reduce(*rod())
    readings = tdv.read_readings(READINGS, rom.sensors.names).to_array()[0]
    fit = rom.estimate(readings, lam="evidence", cost="evidence")
    assert fit.correction[0] == pytest.approx(18.41, abs=0.02)
    # The published 0.2397 divides by L − 2; the likelihood integrates out only the flux.
    assert fit.estimated_noise == pytest.approx(0.2397 * (13 / 14) ** 0.5, rel=2e-3)
    assert fit.residuals[0].rms == pytest.approx(np.sqrt(np.mean((readings - fit.readings) ** 2)))
    assert "residual" in repr(fit) and "WARNING" not in repr(fit)
    assert "cannot confirm" in str(fit.misfit_test)


def test_a_fit_that_is_worse_than_the_mean_says_so(rom, readings):
    assert "worse than the readings' own mean" in repr(
        rom.solve(readings + 5, mu=MU_TRUE, lam=1e-9)
    )
    with pytest.warns(tdv.AccuracyWarning, match="own mean"):
        rom.estimate(readings[::-1] - 50, lam="auto", noise=1e-3, fixed=MU_TRUE)


def test_a_noise_that_lam_was_tuned_to_is_not_endorsed(bar):
    V = bar.V
    smooth = tdv.Correction(
        V, b=lambda u, v: u * v * dx, product=lambda u, w: (u * w + inner(grad(u), grad(w))) * dx
    )
    a = inner(grad(bar.y), grad(bar.v)) * dx + bar.y * bar.v * ds
    places = np.linspace(0.025, 0.975, 20)
    truth = elimination(tdv.Model(a=a, correction=smooth), tdv.PointSensors(V, places[:, None]))
    readings = 1 + np.sin(3 * places) + 0.05 * np.random.default_rng(0).normal(size=20)
    fair, low = (truth.solve(readings, lam="auto", noise=x) for x in (0.05, 0.005))
    assert "cannot confirm" in str(fair.misfit_test) and "tuned" not in repr(fair)
    assert "TOO LOW" in repr(low) and low.misfit_test.chi_squared == pytest.approx(20)


def test_posterior_std_warns_away_from_the_mode(bar):
    k = bar.parameter("k", 0.1, 10, True)
    rom = bar.problem(None, conduction=k, cooling=k)
    readings = rom.forward({"k": 5}, [1.0])
    with pytest.warns(tdv.AccuracyWarning, match="not centred"):
        assert rom.estimate(readings, lam=1.0, noise=1e-3).posterior_std
    centred = rom.estimate(readings, lam=1.0, noise=1e-3, cost="evidence")
    assert centred.mu["k"] == pytest.approx(5, rel=1e-3) and centred.posterior_std.mu["k"] > 0


@pytest.mark.parametrize("lam", [np.inf, "auto"])
def test_the_evidence_needs_a_prior_variance(rom, readings, lam):
    with pytest.raises(ValueError, match="prior variance"):
        rom.estimate(readings, lam=lam, cost="evidence")
