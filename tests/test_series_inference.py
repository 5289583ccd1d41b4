"""Estimates and posteriors over a series, against dense Gaussian conditioning."""

import pickle
from functools import cache

import numpy as np
import pytest
from rigs import TIMES, DenseSeries, built, field_source, logged, wall
from scipy import optimize, stats

import threedvar_fenicsx as tdv

NOISE, LAM = 0.02, 3.0


def known(*free):
    return {name: x for name, x in built(wall).mu.items() if name not in free}


def dense_at(c, memory=0.2, lam=LAM):
    rig = built(wall, "self")
    return DenseSeries(rig, rig.timeline(memory=memory), rig.mu | {"c": c}, lam)


@cache
def measured(memory=0.2):
    """A draw from the prior, with noise and with the gaps of `logged`."""
    dense, rng = dense_at(1.7, memory), np.random.default_rng(3)
    z = rng.multivariate_normal(np.zeros(len(dense.prior)), dense.prior, method="eigh")
    exact = dense.maps["readings"] @ np.append(1, z)
    return exact + NOISE * rng.normal(size=exact.shape) + 0 * logged()


def dense_cost(name, c):
    parts, evidence = (dense := dense_at(c)).condition(measured(), NOISE)
    u, misfit = parts["correction"][0].ravel(), (measured() - parts["readings"][0]) / NOISE
    squares = np.nansum(misfit**2)
    objective = squares + u @ np.linalg.solve(dense.prior, u)
    return {"misfit": squares, "objective": objective, "evidence": -2 * evidence}[name]


@pytest.mark.mpi
@pytest.mark.parametrize("cost", ["misfit", "objective", "evidence"])
def test_an_estimate_has_the_least_dense_cost(cost):
    rig = built(wall)
    options = {"cost": cost, "noise": NOISE, "timeline": rig.timeline(memory=0.2)}
    for problem in (rig.rom, rig.truth):
        fit = problem.estimate(measured(), lam=LAM, fixed=known("c"), starts=1, **options)
        left, middle, right = (dense_cost(cost, fit.mu["c"] + step) for step in (-1e-3, 0, 1e-3))
        assert fit.converged and not fit.undetermined
        assert abs(left - right) < 0.2 * (left - 2 * middle + right)  # within 1e-4 of the vertex
        np.testing.assert_array_equal(fit.mu["air"], rig.mu["air"])


@pytest.mark.parametrize("cost", ["misfit", "objective"])
def test_the_error_bars_of_an_estimate_follow_each_reading(cost):
    rig = built(wall)
    timeline, fixed = rig.timeline(times=TIMES[:4], memory=0.2), {"air": [0, 4, -1, 3]}
    exact = rig.rom.forward(rig.mu | fixed, timeline=timeline)

    def estimate(readings):
        options = {"cost": cost, "noise": 1e-3, "fixed": fixed, "start": known("air"), "starts": 1}
        return rig.rom.estimate(readings, lam=1e-4, timeline=timeline, **options)

    def parts(x):
        return np.concatenate([[x.mu["k"], x.mu["c"]], x.correction.ravel(), x.outputs["mean"]])

    fit, steps = estimate(exact), 1e-5 * np.eye(exact.size).reshape(-1, *exact.shape)
    responses = [100 * (parts(estimate(exact + step)) - parts(fit)) for step in steps]
    np.testing.assert_allclose(parts(fit.std), np.linalg.norm(responses, axis=0), 0.01)


def test_the_evidence_chooses_lam_memory_and_noise_along_with_a_parameter():
    rig, times, rng = built(wall), np.linspace(0, 1, 60), np.random.default_rng(0)
    mu, u = {"k": 0.8, "c": 1.7, "air": 2 + 2 * np.sin(20 * times)}, np.zeros((60, 2))
    for row in range(60):
        u[row] = 0.85 * u[row - 1] + rng.normal(size=2)
    readings = rig.rough.forward(mu, u, timeline=tdv.Timeline(times))
    readings += NOISE * rng.normal(size=readings.shape)
    timeline, fixed = tdv.Timeline(times, "evidence"), {"k": 0.8, "air": mu["air"]}
    fit = rig.rough.estimate(
        readings, lam="evidence", cost="evidence", fixed=fixed, timeline=timeline
    )

    def deviance(logs):
        c, lam, memory, noise = np.exp(logs)
        options = {"mu": mu | {"c": c}, "timeline": tdv.Timeline(times, memory)}
        return -2 * rig.rough.solve(readings, lam=lam, noise=noise, **options).log_evidence

    limits = np.log([(1, 2.5), (0.1, 100), (0.01, 1), (0.01, 0.04)])
    best = optimize.minimize(deviance, np.log([1.7, 3, 0.1, NOISE]), bounds=limits, tol=1e-6)
    assert fit.converged and -2 * fit.log_evidence == pytest.approx(best.fun, abs=0.02)
    assert abs(fit.mu["c"] - 1.7) < 3 * fit.posterior_std.mu["c"] < 0.3
    assert fit.estimated_noise == pytest.approx(NOISE, rel=0.2) and 0.03 < fit.memory < 0.3
    assert repr(fit).count("the most likely") == 3

    constant = rig.rough.forward(mu, [2, -1], timeline=tdv.Timeline(times))
    constant += NOISE * rng.normal(size=readings.shape)
    assert rig.rough.solve(constant, mu=mu, lam="auto", timeline=timeline).memory > 100
    constant[::2, 1] += 0.1
    low = rig.rough.solve(constant, mu=mu, lam=LAM, noise=NOISE, timeline=tdv.Timeline(times))
    assert low.misfit_test.suspect == "s2" and "TOO LARGE" in repr(low)
    assert low.misfit_test.expected == pytest.approx(180 - 2, abs=0.1)


def test_the_step_error_of_a_parameter():
    rig = built(wall)
    readings = rig.rom.forward(rig.mu, timeline=rig.timeline(substeps=300))
    fit = rig.rom.estimate(
        readings, lam=1e-6, noise=NOISE, fixed=known("c"), timeline=rig.timeline(substeps=8)
    )
    assert abs(error := fit.mu["c"] - 1.7) > 1e-3
    assert fit.step_error.mu["c"] == pytest.approx(error, rel=0.1)


def test_an_estimate_where_the_truth_holds_a_part_of_U():
    rig = built(field_source)
    options = {"lam": 1.0, "noise": 1e-3, "timeline": rig.timeline(times=TIMES[:4], memory=0.2)}
    mu = {"k": 0.8, "c": 1.7, "air": 4 * np.sin(30 * TIMES[:4]) ** 2}
    readings = [rig.sensors.read(y) for y in rig.truth.forward(mu, timeline=options["timeline"])]
    fixed = {"c": 1.7, "air": mu["air"]}
    fit = rig.truth.estimate(readings, cost="objective", fixed=fixed, starts=1, **options)
    assert not fit.smoother.chain.is_complete and fit.mu["k"] == pytest.approx(0.8, rel=1e-5)
    beside = rig.truth.solve(readings, mu=mu | {"k": 0.801}, **options).smoother.cost
    curvature = beside / 1e-3**2 + 12 / (0.8 * np.log(4)) ** 2
    assert fit.posterior_std.mu["k"] == pytest.approx(curvature**-0.5, rel=0.01)


@pytest.mark.parametrize("memory", [np.inf, 0.2])
def test_a_posterior_agrees_with_quadrature(memory):
    rig, readings, nodes = built(wall), measured(memory), np.linspace(0.5, 3, 41)
    options = {"fixed": known("c"), "timeline": rig.timeline(memory=memory), "samples": 300}
    answer = rig.rom.posterior(readings, NOISE, LAM, **options)
    given = {"lam": LAM, "noise": NOISE, "timeline": options["timeline"]}
    exact = [rig.truth.solve(readings, mu=rig.mu | {"c": c}, **given) for c in nodes]
    logs = [x.log_evidence for x in exact]
    weights = np.exp(logs) / np.exp(logs).sum()
    assert answer.log_evidence == pytest.approx(np.log(np.exp(logs).sum() / 40), abs=0.1)
    mean, spread = weights @ nodes, np.sqrt(np.cov(nodes, aweights=weights, ddof=0))
    assert abs(answer.mu["c"] - mean) < 0.15 * spread
    assert answer.std.mu["c"] == pytest.approx(spread, rel=0.12)
    if memory == np.inf:  # the rest takes the same path for any memory
        return
    for name in ("correction", "readings"):
        means = np.array([getattr(x, name) for x in exact])
        spreads = np.array([getattr(x.posterior_std, name) for x in exact])
        mean = np.tensordot(weights, means, 1)
        spread = np.sqrt(np.tensordot(weights, spreads**2 + (means - mean) ** 2, 1))
        assert (abs(getattr(answer, name) - mean) < 0.15 * spread).all()
        np.testing.assert_allclose(getattr(answer.std, name), spread, 0.12)
    drawn = answer.samples["correction[1]"]
    np.testing.assert_allclose(drawn.std(axis=0), answer.std.correction[:, 1], 0.2)
    assert answer.certified and answer.bound < 1e-3 and not answer.residual_test.too_large
    assert (
        answer.mu["air"].shape == answer.quantile(0.1).outputs["mean"].shape == answer.times.shape
    )
    assert "9 rows" in repr(answer) and "c = " in repr(answer.std)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(answer)).readings, answer.readings)


@pytest.mark.mpi
def test_each_reading_is_predicted_from_all_others():
    rig, noise = built(wall), NOISE**2 * (np.eye(3) + 0.5)
    timeline = rig.timeline(memory=0.2)
    answer = rig.truth.posterior(measured(), noise, LAM, rig.mu, timeline=timeline, samples=50)
    dense = dense_at(1.7)
    seen = dense.maps["readings"].reshape(measured().size, -1)
    covariance = seen[:, 1:] @ dense.prior @ seen[:, 1:].T + np.kron(np.eye(len(TIMES)), noise)
    for index in (0, 10, 13, 23):  # of which one lies in the gap
        others = ~np.isnan(measured().ravel()) & (np.arange(len(seen)) != index)
        gain = np.linalg.solve(covariance[others][:, others], covariance[others, index])
        mean = seen[index, 0] + gain @ (measured().ravel() - seen[:, 0])[others]
        variance = covariance[index, index] - gain @ covariance[others, index]
        assert answer.leave_one_out.mean.flat[index] == pytest.approx(mean, 1e-7)
        assert answer.leave_one_out.std.flat[index] == pytest.approx(variance**0.5, 1e-6)


def test_sampled_scales_agree_with_integrated_ones():
    rig, readings = built(wall), measured(np.inf)
    one, *others = (
        rig.rough.posterior(readings, fixed=rig.mu, timeline=rig.timeline(**x), samples=300)
        for x in ({}, {"memory": 1e12}, {"uncertain": [1e-9]})
    )
    for other in others:
        assert other.log_evidence == pytest.approx(one.log_evidence, abs=0.15)
        assert other.noise == pytest.approx(one.noise, rel=0.05)
        assert other.lam == pytest.approx(one.lam, rel=0.3)


def test_noise_groups_and_a_chosen_memory():
    rig, times = built(wall), np.linspace(0, 1, 25)
    mu, levels = {"k": 0.8, "c": 1.7, "air": 1.0}, np.array([0.01, 0.01, 0.2])
    readings = rig.rough.forward(mu, [2, -1], timeline=tdv.Timeline(times))
    readings += stats.norm(0, levels).rvs(readings.shape, random_state=1)
    options = {"lam": LAM, "fixed": mu, "samples": 100}
    answer = rig.rough.posterior(
        readings, noise_groups=["a", "a", "b"], timeline=tdv.Timeline(times), **options
    )
    assert answer.noise == pytest.approx({"a": 0.01, "b": 0.2}, rel=0.35)
    timeline = tdv.Timeline(times, "evidence")
    answer = rig.rough.posterior(readings, relative_noise=levels, timeline=timeline, **options)
    assert answer.memory > 100 and answer.noise == pytest.approx(1, rel=0.25)


@pytest.mark.mpi
def test_what_is_refused():
    rig = built(wall)
    for arguments, message in [
        ({"readings": np.nan * logged()}, "Every reading is NaN"),
        ({"fixed": {"air": np.where(TIMES == 0.57, 9, 1)}}, "Row 3: Parameter air = 9"),
        ({"fixed": {"wind": TIMES}}, "Unknown parameter 'wind'"),
        ({"timeline": None, "readings": logged()[0]}, "air must be a number"),
    ]:
        options = {
            "readings": logged(),
            "fixed": known("c"),
            "timeline": rig.timeline(),
        } | arguments
        with pytest.raises(ValueError, match=message):
            rig.truth.estimate(lam="evidence", **options)
        with pytest.raises(ValueError, match=message):
            rig.truth.posterior(**options)
