"""Sensors that depend on each other: twins, several in a cell, and cameras."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import zoo
from checks import assert_bounded
from dense import Dense
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv

pytestmark = pytest.mark.mpi
MU = {"mu1": 3.0, "mu2": 0.4}


def with_sensors(case, points):
    return replace(case, sensors=tdv.PointSensors(case.V, points))


def pixels(count):
    axis = np.linspace(0.01, 0.95, count)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def noisy_readings(case, noise):
    exact = case.sensors.read(case.truth.forward(MU, [0.5, -1, 0.3]))
    return exact + noise * np.random.default_rng(0).normal(size=len(exact))


def problems(case, **options):
    rom = tdv.reduce(case.model, case.sensors, 1e-9, training=25, **options)
    return case.truth, tdv.TruthProblem(case.model, case.sensors), rom


@pytest.mark.parametrize("noise", [None, 0.01])
def test_twins_are_one_sensor_with_less_noise(noise):
    single = zoo.shared(zoo.block)
    twins = with_sensors(single, [*zoo.POINTS, zoo.POINTS[0]])
    values = noisy_readings(twins, 0.05)
    merged, levels = (
        [values[[0, -1]].mean(), *values[1:-1]],
        noise and [noise / 2**0.5] + [noise] * 5,
    )
    expected = single.truth.solve(merged, mu=MU, lam=10, noise=levels)
    for problem in problems(twins):
        found = problem.solve(values, mu=MU, lam=10, noise=noise)
        assert_allclose(found.correction, expected.correction, rtol=1e-7)
        assert found.beta_T == pytest.approx(expected.beta_T)
        assert problem.solve(values, mu=MU, lam="auto", noise=noise).lam > 0


def test_without_noise_more_sensors_than_unknowns_are_fitted_by_least_squares():
    case = with_sensors(zoo.shared(zoo.block), points := pixels(12))
    values, dense = (
        noisy_readings(case, 0.05),
        Dense(with_sensors(zoo.serial(zoo.block), points), MU),
    )
    state = np.linalg.lstsq(dense.G, values)[0]  # T is all of Y, so the misfit is measured in X
    uncorrected, effect = np.linalg.solve(dense.A, dense.f), np.linalg.solve(dense.A, dense.B)
    normal = dense.U / 10 + effect.T @ dense.X @ effect
    expected = np.linalg.solve(normal, effect.T @ dense.X @ (state - uncorrected))
    for problem in problems(case):
        assert_allclose(problem.solve(values, mu=MU, lam=10).correction, expected, rtol=1e-7)


@pytest.mark.parametrize("adjoints", [True, False])
def test_bounds_hold_for_all_but_dependent_sensors(adjoints):
    case = zoo.shared(zoo.block)
    case = replace(case, sensors=tdv.GaussianSensors(case.V, pixels(9), 0.25))
    rom = tdv.reduce(case.model, case.sensors, 1e-2, training=16, adjoints=adjoints)
    for noise in (None, 0.01):
        assert_bounded(rom, case.truth, noisy_readings(case, 1e-4), mu=MU, lam=10, noise=noise)


@pytest.mark.parametrize("count", [6, 33])
def test_a_grid_takes_images_and_may_reach_the_dirichlet_boundary(count, shared_path):
    axis = np.linspace(0, 1, count)
    case = with_sensors(zoo.shared(zoo.block), np.stack(np.meshgrid(axis, axis), axis=-1))
    inner = replace(case, sensors=case.sensors[:-1, :])
    image = noisy_readings(case, 0.01).reshape(count, count)
    tdv.reduce(case.model, case.sensors, 1e-9, training=25).save(shared_path / "grid.npz")
    rom = tdv.load(shared_path / "grid.npz")
    for noise in [0.01, None] if count == 6 else [0.01]:
        expected = inner.truth.solve(image[:-1], mu=MU, lam=10, noise=noise)
        for problem in (case.truth, rom):
            found = problem.solve(image, mu=MU, lam=10, noise=noise)
            assert_allclose(found.correction, expected.correction, rtol=1e-6)
    coarse = tdv.reduce(case.model, case.sensors, 1e-2, training=9)
    for noise in [0.01, None] if count == 6 else [0.01]:
        assert_bounded(coarse, case.truth, image, mu=MU, lam=10, noise=noise)
    with pytest.raises(ValueError, match="Dirichlet boundary"):
        tdv.TruthProblem(case.model, case.sensors[-1:, :])


def test_an_installed_twin_stays_installed():
    case = zoo.shared(zoo.block)
    installed = tdv.PointSensors(case.V, [[0.3, 0.3], [0.3, 0.3]], ["one", "other"])
    library = tdv.PointSensors(case.V, pixels(6))
    request = tdv.Placement(library, 0.3, installed=installed, training=9)
    rom = tdv.reduce(case.model, request, 1e-3, training=16)
    assert rom.sensors.names[:2] == ["one", "other"] and rom.placement.reached
    assert len(rom.placement.history) == len(rom.sensors) == 2 + len(rom.placement.chosen)


@pytest.fixture(scope="module")
def camera():
    """More pixels than have a Gram matrix, each with its own noise, and some of them dead."""
    case = with_sensors(zoo.shared(zoo.block), pixels(80))
    noise = np.linspace(0.01, 0.03, len(case.sensors))
    values = noisy_readings(case, noise)
    values[::97] = np.nan
    return case, values, noise


def test_a_camera_gives_the_answer_of_bayes(camera):
    case, values, noise = camera
    serial, live = with_sensors(zoo.serial(zoo.block), pixels(80)), ~np.isnan(values)
    dense = Dense(serial, MU)
    W = (dense.G / noise[:, None])[live]
    Q, r = W @ np.linalg.solve(dense.A, dense.B), (values / noise)[live]
    r -= W @ np.linalg.solve(dense.A, dense.f)
    covariance = np.linalg.inv(dense.U / 2 + Q.T @ Q)
    u = covariance @ Q.T @ r
    gamma_W = np.linalg.norm(W @ np.linalg.inv(np.linalg.cholesky(dense.X)).T, 2)
    for problem in problems(case):
        found = problem.solve(values, mu=MU, lam=2, noise=noise)
        assert_allclose(found.correction, u, rtol=1e-7)
        assert_allclose(found.posterior_std.correction, np.diag(covariance) ** 0.5, rtol=1e-7)
        assert found.misfit_test.chi_squared == pytest.approx(np.sum((r - Q @ u) ** 2))
        assert found.misfit_test.expected == pytest.approx(live.sum() - 3, abs=0.1)
        assert gamma_W <= found.setting.data.metric.norm <= 3 * gamma_W
        assert len(repr(found)) < 1500 and len(repr(problem)) < 1000
        with pytest.raises(ValueError, match="Give noise"):
            problem.solve(values, mu=MU, lam=2)


def test_by_default_a_cameras_bound_is_far_below_its_error_bar(camera):
    case, values, noise = camera
    solution = tdv.reduce(case.model, case.sensors).solve(values, mu=MU, lam=1.0, noise=noise)
    assert solution.bounds.correction < 0.01 * np.linalg.norm(solution.posterior_std.correction)


def test_a_camera_is_certified_and_takes_no_square_matrix(camera, shared_path):
    case, values, noise = camera
    tracemalloc.start()
    rom = tdv.reduce(case.model, case.sensors, 1e-3, training=16)
    for lam in (1e-6, 1.0, np.inf):
        assert_bounded(rom, case.truth, values, mu=MU, lam=lam, noise=noise)
    rom.save(shared_path / "camera.npz")
    fit = tdv.load(shared_path / "camera.npz").estimate(values, lam=1.0, noise=noise)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(values) ** 2 / 4
    assert all(abs(fit.mu[name] - value) < 4 * fit.std.mu[name] for name, value in MU.items())
    assert fit.std.mu["mu2"] < 0.01

    hot = values + np.where(np.arange(len(values)) == 1234, 1.0, 0)
    assert rom.solve(hot, mu=MU, lam=1.0, noise=noise).misfit_test.suspect == "s1235"
