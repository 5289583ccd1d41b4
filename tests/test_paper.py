"""The paper's figures, at the paper's size."""

import numpy as np
import pytest
from checks import assert_bounded

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE

# From Tables 1 and 2 (b) of the paper, for λ = 1, 10, 100 and 1000.
ESTIMATES = {
    "objective": [(4.7545, 0.2173), (6.0571, 0.2666), (6.8618, 0.2952), (6.9896, 0.2997)],
    "readings": [(3.2061, 0.2370), (5.6337, 0.2928), (6.8335, 0.2997), (6.9876, 0.3001)],
    "misfit": [(5.6402, 0.2513), (6.9380, 0.2980), (7.0038, 0.3002), (7.0047, 0.3002)],
}
SCATTER = {"objective": (2.1314e-2, 2.6575e-2), "readings": (1.3379e-2, 2.5363e-2)}


@pytest.fixture(scope="module")
def rom(paper_block):
    return tdv.reduce(paper_block.model, tdv.Placement(paper_block.library(), pairs=True))


@pytest.fixture(scope="module")
def readings(paper_block, rom):
    return rom.sensors.read(paper_block.true_state())


def distance(first, second):
    return np.linalg.norm(np.log10([first[name] / second[name] for name in first]))


def test_the_numbers_of_sensors_and_of_basis_functions(rom):
    assert rom.placement.history[5] > 0.5 and rom.placement.beta_T_lb > 0.5
    assert rom.placement.beta > 0.5 and len(rom.sensors) <= 18
    assert rom.size <= 159 and rom.report.reached <= 1e-5


@pytest.mark.parametrize("cost", ESTIMATES)
def test_table_1(paper_block, rom, readings, cost):
    truth = tdv.TruthProblem(paper_block.model, rom.sensors, "elimination")
    for lam, expected in zip((1, 10, 100, 1000), ESTIMATES[cost], strict=True):
        fit = rom.estimate(readings, lam=lam, cost=cost, starts=1)
        assert tuple(fit.mu.values()) == pytest.approx(expected, rel=0.03)
        assert distance(fit.mu, truth.estimate(readings, lam=lam, cost=cost).mu) < 1e-6
        assert fit.evaluations <= 30
    assert distance(fit.mu, MU_TRUE) < 3e-3


@pytest.mark.parametrize("cost", SCATTER)
def test_the_scatter_of_table_2(rom, readings, cost):
    draws = readings + 0.01 * np.random.default_rng(0).normal(size=(100, len(readings)))
    for lam, expected in zip((1, 1000), SCATTER[cost], strict=True):
        clean = rom.estimate(readings, lam=lam, cost=cost).mu
        fits = [rom.estimate(row, lam=lam, cost=cost, starts=1) for row in draws]
        found = np.mean([distance(fit.mu, clean) for fit in fits])
        assert found == pytest.approx(expected, rel=0.07)


def test_the_state_bound_is_sharp(paper_block, rom, readings):
    truth, rng = tdv.TruthProblem(paper_block.model, rom.sensors), np.random.default_rng(0)
    ratios = []
    for mu in map(rom.parameters.named, rom.parameters.sobol(16, seed=5)):
        noisy = readings + 0.01 * rng.normal(size=len(readings))
        errors, solution = assert_bounded(rom, truth, noisy, mu=mu, lam=100)
        ratios.append(solution.bounds.state / errors.state)
    assert np.median(ratios) < 10


def test_the_second_reduction_halves_the_model(paper_block, rom, readings):
    small = rom.condense(readings, lam=100, tol=1e-3)
    assert small.size <= rom.size / 2 and small.report.reached < 2e-3
    truth = tdv.TruthProblem(paper_block.model, rom.sensors, "elimination")
    for mu in map(rom.parameters.named, rom.parameters.grid(3)):
        _, solution = assert_bounded(small, truth, readings, mu=mu, lam=100)
        assert solution.bounds.state <= 1e-3 * solution.norms.state
        assert_bounded(small, truth, readings[::-1], mu=mu, lam=1e5)
