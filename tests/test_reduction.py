"""The offline phase, and the quality of the bounds."""

import numpy as np
import pytest
import ufl
import zoo
from checks import assert_bounded
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.rod import READINGS, rod
from threedvar_fenicsx.examples.thermal_block import MU_TRUE

pytestmark = pytest.mark.mpi
quietly = pytest.mark.filterwarnings("ignore::threedvar_fenicsx.AccuracyWarning")


def draws(readings, count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        mu = dict(zip(("mu1", "mu2"), 10 ** rng.uniform(-1, 1, 2), strict=True))
        yield rng, mu, readings + 0.01 * rng.normal(size=len(readings))


def test_the_bounds_fall_with_the_tolerance(block, sensors, truth, readings):
    medians = []
    for tol in (1e-2, 1e-5, 1e-12):
        rom = tdv.reduce(block.model, sensors, tol=tol, training=121)
        found = [assert_bounded(rom, truth, m, mu=mu, lam=100) for _, mu, m in draws(readings, 9)]
        medians.append(np.median([solution.bounds for _, solution in found], axis=0))
    assert (np.diff(medians, axis=0)[0] < 0).all() and (medians[-1][:3] < 1e-10).all()


@quietly
@pytest.mark.parametrize("modes", [1, 3, [[1, 1, 0, 0], [0, 0, 0, 1]]], ids=str)
@pytest.mark.parametrize("size", [3, 600])
def test_bounds_hold_for_a_part_of_U(block, sensors, truth, readings, outputs, modes, size):
    options = {"corrections": modes, "max_size": size, "training": 25, "outputs": outputs}
    rom = tdv.reduce(block.model, sensors, tol=1e-4, **options)
    assert rom.correction_size == (modes if isinstance(modes, int) else 2)
    for rng, mu, noisy in draws(readings, 10):
        assert_bounded(rom, truth, noisy, mu=mu, lam=10 ** rng.uniform(-3, 8))


def test_bounds_hold_for_given_functions_as_U_R():
    case = zoo.shared(zoo.boundary_field)
    rom = tdv.reduce(case.model, case.sensors, 1e-4, training=25, corrections=[1.0, lambda x: x[0]])
    mu, readings = case.draw(np.random.default_rng(0))
    errors, solution = assert_bounded(rom, case.truth, readings, mu=mu, lam=10)
    assert rom.correction_size == 2 and solution.bounds.correction < 20 * errors.correction


@quietly
@pytest.mark.parametrize("tol", [1e-6, 1e-13])
def test_bounds_hold_at_round_off_on_the_rod(tol):
    model, sensors = rod()
    rom, truth = tdv.reduce(model, sensors, tol=tol), tdv.TruthProblem(model, sensors)
    readings, rng = (
        tdv.read_readings(READINGS, sensors.names).to_array()[0],
        np.random.default_rng(0),
    )
    for _ in range(20):
        mu, lam = {"h": 10 ** rng.uniform(-4, -2)}, 10 ** rng.uniform(-3, 8)
        assert_bounded(rom, truth, readings, mu=mu, lam=lam)
    flux = rom.solve(readings, mu={"h": 0.00191}, lam=1e6).correction[0]
    assert flux == pytest.approx(18.41, rel=0.01) and flux == pytest.approx(18.512, rel=1e-4)


def test_bounds_hold_with_multigrid(block, sensors, truth, readings):
    rom = tdv.reduce(block.model, sensors, tol=1e-2, training=9, solver="gamg")
    for _, mu, noisy in draws(readings, 4):
        assert_bounded(rom, truth, noisy, mu=mu, lam=1e4)


def test_a_greedy_that_falls_short_says_why(block, sensors):
    with pytest.warns(tdv.AccuracyWarning, match="max_size = 5"):
        rom = tdv.reduce(block.model, sensors, max_size=5, training=9)
    assert rom.size == 5 and rom.report.reached > 1e-3 and "NOT REACHED" in repr(rom)
    with pytest.warns(tdv.AccuracyWarning, match="round-off"):
        stalled = tdv.reduce(block.model, sensors, tol=1e-18, training=9)
    assert stalled.size < 100  # not filled up with noise, to all 272 unknowns
    with pytest.warns(tdv.AccuracyWarning, match="more training points"):
        tdv.reduce(block.model, sensors, training=[MU_TRUE])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be"),
        ({"training": []}, "training must be"),
        ({"training": [{"mu1": 1}]}, "Missing parameter"),
        ({"corrections": 5}, "from 1 to 4"),
        ({"corrections": [[1, 0, 0, 0], [2, 0, 0, 0]]}, "dependent"),
        ({"coercivity": "guess"}, "coercivity must be"),
        ({"lam": 1.0}, "go with readings"),
        ({"readings": np.ones(14)}, "lam"),
        ({"outputs": {"mean": 3}}, "Output mean"),
    ],
)
def test_bad_options_are_refused(block, sensors, options, message):
    with pytest.raises(ValueError, match=message):
        tdv.reduce(block.model, sensors, **options)


def test_outputs_with_parameters_and_dirichlet_values():
    case = zoo.shared(zoo.lifted)
    v, cooled, h = ufl.TestFunction(case.V), zoo.side(case.V.mesh, 0, 1)[1], case.parameters[1]
    outputs = {"loss": h * v * cooled, "wall": tdv.PointSensors(case.V, [[0.0, 1.0, 0.5]])}
    rom = tdv.reduce(case.model, case.sensors, tol=0.1, training=9, outputs=outputs)
    truth = tdv.TruthProblem(case.model, case.sensors, outputs=outputs)
    mu, readings = case.draw(np.random.default_rng(0))
    _, solution = assert_bounded(rom, truth, readings, mu=mu, lam=10)
    area = tdv.FormSensors([v * cooled]).read(solution.state)[0]
    assert solution.outputs == pytest.approx({"loss": mu["h"] * area, "wall": 35.0})


def test_the_limit_of_large_lam(block, sensors, truth, rom, readings):
    noisy = next(draws(readings, 1))[2]
    _, limit = assert_bounded(rom, truth, noisy, mu=MU_TRUE, lam=np.inf)
    large = tdv.TruthProblem(block.model, sensors).solve(noisy, mu=MU_TRUE, lam=1e12)
    assert_allclose(limit.correction, large.correction, atol=1e-8)
    assert limit.norms.adjoint == pytest.approx(large.norms.adjoint / 1e12, rel=1e-4)
    assert limit.certified and limit.bounds.state < 1e-4 and np.isinf(limit.paper_bounds).all()
    noisy[3:] = np.nan
    for problem in (truth, rom):
        with pytest.raises(ValueError, match="β_T = 0"):
            problem.solve(noisy, mu=MU_TRUE, lam=np.inf)
    part = tdv.reduce(block.model, sensors, tol=0.1, training=9, corrections=2)
    assert not part.solve(readings, mu=MU_TRUE, lam=np.inf).certified


@pytest.mark.parametrize("kind", [zoo.block, zoo.domain_field])
def test_the_greedy_for_known_readings(kind):
    case, rng = zoo.shared(kind), np.random.default_rng(0)
    known = np.array([case.draw(rng)[1] for _ in range(2)])
    rom = tdv.reduce(case.model, case.sensors, 1e-2, readings=known, lam=10, training=25)
    assert rom.report.shortfall is None and rom.report.reached < 0.1
    box = case.model.parameters
    for mu in map(box.named, box.sample(25)[::4]):
        _, solution = assert_bounded(rom, case.truth, known[1], mu=mu, lam=10)
        assert solution.bounds.state <= 1e-2 * solution.norms.state
        assert_bounded(rom, case.truth, case.draw(rng)[1], mu=mu, lam=1e4)


def test_a_model_prints_what_it_is(rom, readings):
    assert f"dim Y_R = {rom.size}" in repr(rom)
    assert "bounds" in repr(rom.solve(readings, mu=MU_TRUE, lam=1))
    case = zoo.shared(zoo.non_affine)
    rough = tdv.reduce(case.model, case.sensors, tol=0.1, training=9)
    mu, values = case.draw(np.random.default_rng(0))
    assert "NOT CERTIFIED" in repr(rough) and "interpolated" in repr(
        rough.solve(values, mu=mu, lam=1)
    )
