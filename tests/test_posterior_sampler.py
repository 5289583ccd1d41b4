"""The sampler on densities whose moments and integrals are known in closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from threedvar_fenicsx.inference.sampling.particles import move_particles
from threedvar_fenicsx.inference.sampling.sampler import sample
from threedvar_fenicsx.inference.sampling.weights import Cloud, normalised


def sampled(log_density, dimension, seed=0):
    rng = np.random.default_rng(seed)
    cloud, _ = sample(lambda x: log_density(x)[:, None], dimension, 1000, rng, False)
    assert cloud.effective > 250
    return cloud.points, normalised(cloud.log_weights), cloud.log_integral


def assert_standard(values, weights, slack=0.1):
    mean = weights @ values
    assert np.abs(mean).max() < slack
    np.testing.assert_allclose(np.sqrt(weights @ (values - mean) ** 2), 1, slack)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "widths", [(0.02, 0.02, 0.02), (1e-4, 1e-4, 1e-4), (0.02, 0.002, 0.005)], ids=str
)
def test_every_mode_gets_its_share(widths, seed):
    centres, shares = np.array([[0.2, 0.3], [0.8, 0.25], [0.55, 0.85]]), np.array([0.6, 0.3, 0.1])

    def parts(x):
        logs = stats.norm.logpdf(x[:, None], centres, np.array(widths)[:, None])
        return logs.sum(axis=2) + np.log(shares)

    points, weights, log_integral = sampled(lambda x: logsumexp(parts(x), axis=1), 2, seed)
    found = np.bincount(parts(points).argmax(axis=1), weights, 3)
    assert found == pytest.approx(shares, abs=0.04) and abs(log_integral) < 0.1


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_a_curved_valley(width):
    def straightened(x):
        along = (x[:, 0] - 0.5) / 0.1
        return np.column_stack([along, (x[:, 1] - 0.2 - 0.04 * along**2) / width])

    points, weights, log_integral = sampled(lambda x: -np.sum(straightened(x) ** 2, 1) / 2, 2)
    assert_standard(straightened(points), weights)
    assert log_integral == pytest.approx(np.log(2 * np.pi * 0.1 * width), abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_among_ripples(seed):
    """A wave of unknown frequency, phase and noise. The truth has one alias, as good as itself."""
    t, noise = np.linspace(0, 1, 15), np.random.default_rng(0).normal(0, 0.02, 15)

    def log_density(x):
        misfits = np.sin(60 * x[:, :1] * t + 6 * x[:, 1:]) - np.sin(33 * t + 2) + noise
        return -7.5 * np.log(np.sum(misfits**2, axis=1))

    axis = np.linspace(-0.02, 0.02, 201)
    near = np.stack(np.meshgrid(0.55 + axis, 1 / 3 + axis), axis=-1).reshape(-1, 2)
    exact = logsumexp(log_density(near)) + np.log(2 * (axis[1] - axis[0]) ** 2)
    assert sampled(log_density, 2, seed)[2] == pytest.approx(exact, abs=0.1)


def test_mass_in_a_corner():
    rates = np.array([30.0, 1e3, 1e5])
    points, weights, log_integral = sampled(lambda x: -x @ rates, 3)
    assert_standard(points * rates - 1, weights)
    assert log_integral == pytest.approx(-np.log(rates).sum(), abs=0.1)


def test_ten_correlated_dimensions():
    turn = stats.ortho_group.rvs(10, random_state=0) / np.geomspace(1e-4, 0.1, 10)
    points, weights, log_integral = sampled(lambda x: -np.sum(((x - 0.5) @ turn) ** 2, 1) / 2, 10)
    assert_standard((points - 0.5) @ turn, weights, 0.12)
    exact = 5 * np.log(2 * np.pi) - np.linalg.slogdet(turn)[1]
    assert log_integral == pytest.approx(exact, abs=0.15)


def test_particles_alone_find_a_ring():
    def across(x):
        return (np.linalg.norm(x - 0.5, axis=1, keepdims=True) - 0.3) / 0.002

    def target(x):
        return -(across(x) ** 2) / 2

    rng = np.random.default_rng(0)
    points = rng.random((1000, 2))
    prior = Cloud(points, target(points), np.full(1000, -np.log(1000)), 0.0, 1000)
    cloud = move_particles(target, prior, 1000, rng)
    assert_standard(
        np.hstack([across(cloud.points), (cloud.points - 0.5) / 0.3 * 2**0.5]),
        normalised(cloud.log_weights),
        0.15,
    )
    exact = np.log(2 * np.pi * 0.3 * 0.002 * np.sqrt(2 * np.pi))
    assert cloud.log_integral == pytest.approx(exact, abs=0.2)
