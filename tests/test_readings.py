"""Imperfect readings, error bars, the choice of λ, batches, and estimation."""

from dataclasses import replace

import numpy as np
import pytest
import zoo
from checks import assert_bounded
from dense import Dense
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.rod import READINGS, rod
from threedvar_fenicsx.examples.thermal_block import MU_TRUE

both = pytest.mark.parametrize("problem", ["truth", "rom"], indirect=True)


@pytest.fixture
def problem(request):
    return request.getfixturevalue(request.param)


def noisy(readings, count=None, seed=0, level=0.01):
    shape = len(readings) if count is None else (count, len(readings))
    return readings + level * np.random.default_rng(seed).normal(size=shape)


@pytest.mark.mpi
@both
@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_failed_sensor_is_as_if_it_were_not_there(block, sensors, readings, problem, noise):
    values, kept = noisy(readings), [i for i in range(14) if i not in (1, 7)]
    without = tdv.TruthProblem(block.model, sensors[kept])
    expected = without.solve(values[kept], mu=MU_TRUE, lam=50, noise=noise)
    values[[1, 7]] = np.nan
    found = problem.solve(values, mu=MU_TRUE, lam=50, noise=noise)
    assert_allclose(
        [*found.correction, *found.norms], [*expected.correction, *expected.norms], rtol=1e-4
    )
    assert found.failed == ["s2", "s8"] and "β_T" in repr(found)
    beta = tdv.stability(block.model, sensors[kept], mu=MU_TRUE, lam=1).beta_T
    assert found.beta_T == pytest.approx(beta, rel=1e-6)


@pytest.mark.mpi
def test_bounds_hold_with_a_full_covariance(block, rom, truth, readings):
    mixing, values = 0.01 * np.random.default_rng(1).normal(size=(14, 20)), noisy(readings)
    values[4] = np.nan
    for lam in (1e-3, 1.0, 1e5):
        assert_bounded(rom, truth, values, mu=MU_TRUE, lam=lam, noise=mixing @ mixing.T)


@pytest.mark.parametrize(("lam", "noise"), [(100, None), (1.0, 0.01), ("auto", 0.01)])
def test_a_batch_equals_single_solves(rom, readings, lam, noise):
    rows = noisy(readings, 40)
    rows[::3, 2] = rows[::5, 9] = np.nan
    batch = rom.solve(rows, mu=MU_TRUE, lam=lam, noise=noise)
    assert len(batch) == 40 and batch.certified and "40 sets" in repr(batch)
    for index, row in enumerate(rows):
        one = rom.solve(row, mu=MU_TRUE, lam=lam, noise=noise)
        assert_allclose(batch.correction[index], one.correction, atol=1e-12)
        assert_allclose(batch.readings[index], one.readings)
        for name in ("norms", "bounds", "paper_bounds"):
            assert_allclose(np.array(getattr(batch, name))[:, index], getattr(one, name), rtol=1e-6)
        for name in ("outputs", "output_bounds"):
            assert getattr(batch, name)["hot"][index] == pytest.approx(getattr(one, name)["hot"])
        assert batch[index].lam == one.lam == np.broadcast_to(batch.lam, 40)[index]
    rows[7] = np.nan
    with pytest.raises(ValueError, match="Row 7"):
        rom.solve(rows, mu=MU_TRUE, lam=lam)


def test_predicted_scatter_at_known_parameters(rom, readings):
    options = {"mu": MU_TRUE, "lam": 0.05, "noise": 0.01}
    batch, std = rom.solve(noisy(readings, 1000), **options), rom.solve(readings, **options).std
    assert_allclose(batch.correction.std(axis=0), std.correction, rtol=0.1)
    assert {k: v.std() for k, v in batch.outputs.items()} == pytest.approx(std.outputs, rel=0.1)
    states = [rom.reconstruct(solution).state.x.array for solution in batch]
    assert_allclose(np.std(states, axis=0), std.state.x.array, rtol=0.1)


@pytest.mark.parametrize(("cost", "count"), [("misfit", 1000), ("objective", 400)])
def test_predicted_scatter_of_an_estimate(rom, readings, cost, count):
    options = {"lam": 1.0, "noise": 0.003, "cost": cost, "start": MU_TRUE, "starts": 1}
    fits = [rom.estimate(row, **options) for row in noisy(readings, count, level=0.003)]
    std = rom.estimate(readings, **options).std
    found = np.std([[*f.mu.values(), *f.correction, *f.outputs.values()] for f in fits], axis=0)
    assert_allclose(found, [*std.mu.values(), *std.correction, *std.outputs.values()], rtol=0.1)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [zoo.block, zoo.bare, zoo.boundary_field])
def test_the_posterior_is_that_of_bayes(kind):
    case = zoo.shared(kind)
    mu, values = case.draw(np.random.default_rng(0))
    dense = Dense(zoo.serial(kind), mu)
    effect = dense.G @ np.linalg.solve(dense.A, dense.B)
    expected = np.diag(np.linalg.inv(dense.U / 3.0 + effect.T @ effect / 0.1**2)) ** 0.5
    found = case.truth.solve(values, mu=mu, lam=3.0, noise=0.1).posterior_std.correction
    if isinstance(case.space, list):
        rom = tdv.reduce(case.model, case.sensors, tol=1e-8, training=25)
        reduced = rom.solve(values, mu=mu, lam=3.0, noise=0.1).posterior_std.correction
        assert_allclose([found, reduced], [expected] * 2, rtol=1e-6)
    else:
        owned = np.concatenate(
            case.V.mesh.comm.allgather(found.x.array[: case.model.assembled.U.size])
        )
        assert_allclose(np.sort(owned), np.sort(expected), rtol=1e-6)


def test_error_bars_need_the_noise(rom, readings):
    with pytest.raises(ValueError, match="noise="):
        _ = rom.solve(readings, mu=MU_TRUE, lam=1).std


@both
def test_a_drifting_sensor_is_flagged(problem, readings):
    values = noisy(readings)
    assert not problem.solve(values, mu=MU_TRUE, lam=1, noise=0.01).misfit_test.too_large
    values[9] += 0.1
    for solution in (
        problem.solve(values, mu=MU_TRUE, lam=1, noise=0.01),
        problem.estimate(values, lam=1, noise=0.01),
    ):
        assert solution.misfit_test.suspect == "s10" and "TOO LARGE" in repr(solution)


def test_false_alarms_are_rare(rom, readings):
    batch = rom.solve(noisy(readings, 1000), mu=MU_TRUE, lam=1, noise=0.01)
    tests = [solution.misfit_test for solution in batch]
    assert sum(test.too_large for test in tests) <= 5
    assert np.mean([test.chi_squared for test in tests]) == pytest.approx(
        tests[0].expected, rel=0.05
    )


@both
def test_the_discrepancy_principle(problem, readings):
    solution = problem.solve(noisy(readings), mu=MU_TRUE, lam="auto", noise=0.01)
    assert solution.norms.misfit**2 == pytest.approx(14)


@pytest.mark.parametrize("cost", ["objective", "misfit"])
def test_the_discrepancy_principle_with_estimated_parameters(rom, readings, cost):
    fit = rom.estimate(noisy(readings), lam="auto", noise=0.01, cost=cost)
    assert fit.converged and fit.norms.misfit**2 == pytest.approx(14, rel=1e-2)
    assert fit.mu == rom.estimate(noisy(readings), lam=fit.lam, noise=0.01, cost=cost).mu
    assert "(chosen" in repr(fit) and f"{fit.std.mu['mu1']:.3g}" in repr(fit)


class Labelled:
    """As much of a pandas Series or DataFrame as the package sees."""

    def __init__(self, values, *axes):
        self.values, self.axes = values, axes

    def __array__(self, dtype, copy):
        return np.array(self.values, dtype)


def test_labels_and_masks_are_honoured(rom, readings):
    names, levels = rom.sensors.names, np.linspace(0.01, 0.05, 14)

    def solve(values, noise=levels):
        return np.ravel(rom.solve(values, mu=MU_TRUE, lam=1.0, noise=noise).correction)

    expected, back = solve(readings), slice(None, None, -1)
    for values in (
        Labelled(readings[back], names[back]),
        Labelled(readings, range(14)),
        Labelled([readings[back]], ["noon"], names[back]),
        Labelled(readings[back, None], names[back], ["noon"]),
        [dict(zip(names[back], readings[back], strict=True))],
    ):
        assert_allclose(solve(values), expected)
    covariance = Labelled(np.diag(levels[back] ** 2), names[back], names[back])
    assert_allclose(solve(readings, covariance), expected)
    with pytest.raises(ValueError, match="unknown sensor 'S1'"):
        solve(Labelled(readings, [name.upper() for name in names]))

    masked = np.ma.masked_array(readings, np.arange(14) == 1)
    assert rom.solve(masked, mu=MU_TRUE, lam=1.0).failed == [names[1]]


def test_a_function_is_no_set_of_readings(rom, block):
    with pytest.raises(ValueError, match=r"sensors\.read"):
        rom.solve(block.true_state(), mu=MU_TRUE, lam=1.0)


def test_cross_validation_picks_the_best_predictor(rom, readings):
    values, sizes = noisy(readings, level=0.05), rom.system.projection.gram.diagonal()

    def score(lam):
        left_out = np.where(np.eye(14, dtype=bool), np.nan, values)
        return np.sum(
            (rom.solve(left_out, mu=MU_TRUE, lam=lam).readings.diagonal() - values) ** 2 / sizes
        )

    chosen = rom.solve(values, mu=MU_TRUE, lam="auto").lam
    assert score(chosen) <= 1.01 * min(map(score, np.logspace(-3, 6, 28)))


@pytest.mark.mpi
@pytest.mark.parametrize("cost", ["objective", "readings", "misfit"])
def test_reduced_and_truth_estimates_agree(rom, truth, readings, cost):
    reduced, exact = (p.estimate(readings, lam=10, cost=cost, starts=1) for p in (rom, truth))
    assert reduced.mu == pytest.approx(exact.mu, rel=1e-6)
    assert reduced.converged and max(reduced.evaluations, exact.evaluations) <= 30
    simplex = rom.estimate(readings, lam=10, cost=cost, optimiser="nelder-mead")
    assert simplex.mu == pytest.approx(reduced.mu, rel=1e-5) and simplex.evaluations > 100

    def value(mu):
        s = rom.solve(readings, mu=mu, lam=10)
        costs = (
            s.norms.correction**2 + 10 * s.norms.misfit**2,
            np.sum((s.readings - readings) ** 2),
            s.norms.misfit**2,
        )
        return dict(zip(["objective", "readings", "misfit"], costs, strict=True))[cost]

    nearby = [reduced.mu | {k: v * f} for k, v in reduced.mu.items() for f in (0.999, 1.001)]
    assert value(reduced.mu) < min(map(value, nearby))


def test_what_an_estimate_says_of_itself(rom, readings):
    edge = rom.estimate(rom.forward({"mu1": 10, "mu2": 0.3}) * 1.0, lam=1e-6, starts=3)
    assert edge.on_edge == ["mu1"] and not edge.undetermined and "on the edge" in repr(edge)
    assert rom.estimate(readings, lam=100, fixed={"mu1": 5}).mu["mu1"] == 5
    assert rom.estimate(noisy(readings), lam="auto", noise=0.01).converged
    few = np.where(np.arange(14) < 1, readings, np.nan)
    assert rom.estimate(few, lam=1.0).undetermined == ["mu1", "mu2"]
    with pytest.raises(ValueError, match="cost must be"):
        rom.estimate(readings, lam=1, cost="J1")


@pytest.mark.mpi
def test_the_measured_rod():
    model, sensors = rod()
    values = tdv.read_readings(READINGS, sensors.names).to_array()[0]
    for problem in (tdv.reduce(model, sensors, tol=1e-6), tdv.TruthProblem(model, sensors)):
        plain = problem.estimate(values, lam=1e6, cost="readings")
        assert (plain.correction[0], plain.mu["h"]) == pytest.approx((18.41, 0.00191), rel=0.03)
        fit = problem.estimate(values, lam=1e6, noise=0.2397)
        assert (fit.correction[0], fit.mu["h"]) == pytest.approx((18.41485, 1.914322e-3), rel=1e-4)
        for std in (fit.std, fit.posterior_std):
            assert (std.correction[0], std.mu["h"]) == pytest.approx((0.139, 1.39e-5), rel=0.01)


def test_the_posterior_covers_a_parameter_that_no_sensor_sees():
    msh = zoo.mesh.create_unit_interval(zoo.MPI.COMM_SELF, 8)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 1))
    k, (_, end) = tdv.Parameter(msh, "k", 1, 10, log=True), zoo.side(msh, 0, 1)
    a = zoo.conditional(x[0] > 0.5, k, 1) * y.dx(0) * v.dx(0) * zoo.dx
    sensors, bcs = tdv.PointSensors(V, [0.25, 0.5]), [zoo.held(V, zoo.side(msh, 0, 0)[0])]
    model = zoo.Case(V, a, None, [1.0], zoo.over(end), zoo.over(end), sensors, [k], bcs).model
    truth = tdv.TruthProblem(model, sensors, outputs={"tip": v * end})
    fit = truth.estimate([0.25, 0.5], lam=100, noise=1e-4)
    # The tip reads 0.5 + 0.5 / k.
    spread = np.std(0.5 / np.logspace(0, 1, 999))
    assert fit.undetermined == ["k"]
    assert fit.posterior_std.outputs["tip"] == pytest.approx(spread, rel=0.25)


def test_a_misfit_at_the_noise_level_is_never_too_large():
    case, mu = zoo.shared(zoo.domain_field), {"k": 0.4, "angle": 0.0}
    sensors = tdv.PointSensors(case.V, np.random.default_rng(0).uniform(0.1, 0.9, (25, 2)))
    values = np.random.default_rng(1).normal(size=25)
    case = replace(case, space=case.V)
    solution = tdv.TruthProblem(case.model, sensors).solve(values, mu=mu, lam="auto", noise=1e-3)
    assert solution.misfit_test.p_value < 1e-3 and not solution.misfit_test.too_large


def test_the_simplex_does_not_stick_to_a_limit(rom, readings):
    for cost in ("readings", "objective"):
        found, expected = (
            rom.estimate(readings, lam=1, cost=cost, optimiser=name).mu
            for name in ("nelder-mead", "gauss-newton")
        )
        assert found == pytest.approx(expected, rel=1e-5)
