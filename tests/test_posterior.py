"""The posterior against quadrature on a grid, its bound against the truth, and its coverage."""

import warnings
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import zoo
from brute_force import Grid, block_matrices, lam_nodes, midpoints, noise_nodes, responses
from scipy import stats

import threedvar_fenicsx as tdv
from threedvar_fenicsx.core.parameters import unit_sobol

POINTS = [*zoo.POINTS, [0.1, 0.0], [0.5, 0.02], [0.9, 0.0], [0.3, 0.3], [0.6, 0.6], [0.9, 0.45]]
MU, NOISE, LAM = {"mu1": 2.0, "mu2": 0.7}, 0.04, 0.1
EYE, KNOWN = np.eye(len(POINTS)), {"noise": NOISE, "lam": LAM}


@cache
def watched(kind, comm="world"):
    """The case with twelve sensors, so that noise and correction can be told apart."""
    case = kind(MPI.COMM_WORLD if comm == "world" else MPI.COMM_SELF)
    case.sensors = tdv.PointSensors(case.V, POINTS)
    return case


@cache
def problems(kind, **options):
    case = watched(kind)
    outputs = tdv.PointSensors(case.V, [POINTS[3]], ["spot"])
    with warnings.catch_warnings(action="ignore", category=tdv.AccuracyWarning):
        rom = tdv.reduce(case.model, case.sensors, outputs=outputs, training=49, **options)
    return rom, tdv.TruthProblem(case.model, case.sensors, "elimination", outputs=outputs)


def tables(kind, points):
    """The readings, the corrections and the states that are not held, for each parameter."""
    matrices = block_matrices(watched, kind, "self")
    states, root = responses(matrices, np.asarray(points, dtype=float))
    corrections = np.tile(np.pad(root, [(0, 0), (1, 0)]), (len(states), 1, 1))
    return matrices[0].G @ states, corrections, states


@cache
def measured():
    exact = tables(zoo.block, [[*MU.values()]])[0][0] @ [1, 0.4, -0.3, 0.2]
    return np.random.default_rng(1).normal(exact, NOISE)


def units(readings, points, kind=zoo.block):
    """Those of the default priors, as the manual defines them."""
    known = ~np.isnan(readings)
    seen = tables(kind, points)[0][:, known]
    square = np.median(np.sum((readings[known] - seen[..., 0]) ** 2, axis=1))
    return np.sqrt(square / known.sum()), square / np.median(np.sum(seen[..., 1:] ** 2, (1, 2)))


def on_a_grid(kind, readings, noise="unknown", lam="unknown", fixed=(), prior=None):
    """The grid, its parameters and their tables. mu2 has no weight outside the range taken here."""
    axes = [midpoints(0.1, 10, 28), midpoints(0.4, 1.2, 22)]
    masses = [np.full(len(nodes), width / np.log(100)) for nodes, width in axes]
    typical = np.tile([*MU.values()], (16, 1))
    free = [index for index, name in enumerate(MU) if name not in fixed]
    typical[:, free] = 0.1 * 100 ** unit_sobol(len(free), 16) if free else 0
    if prior:
        (nodes, width), cut = axes[0], np.diff(prior["mu1"].cdf([0.1, 10]))
        masses[0] = prior["mu1"].pdf(nodes) * nodes * width / cut
    for index in {0, 1} - set(free):
        axes[index], masses[index] = ([typical[0, index]],), [1.0]
    points = np.array([(x, y) for x in axes[0][0] for y in axes[1][0]])
    noise_unit, lam_unit = units(readings, typical, kind)
    if isinstance(noise, str):
        levels, shares = noise_nodes(noise_unit)
        noises = levels[:, None, None] ** 2 * EYE, shares
    else:
        noises = [noise if np.ndim(noise) == 2 else noise**2 * EYE], [1.0]
    lams = lam_nodes(lam_unit) if lam == "unknown" else ([lam], [1.0])
    found = tables(kind, points)
    return Grid(found[0], readings, np.outer(*masses).ravel(), lams, noises), points, found


def assert_close(mean, std, wanted):
    """To a tenth of a standard deviation, and a tenth of it."""
    assert np.all(np.abs(np.ravel(mean) - wanted[0]) <= 0.1 * wanted[1] + 1e-12)
    np.testing.assert_allclose(np.ravel(std), wanted[1], 0.1, 1e-12)


def assert_agrees(answer, grid, points, found):
    assert answer.log_evidence == pytest.approx(grid.log_evidence, abs=0.1)
    of_mu = grid.moments(points[:, None, None])
    assert_close([*answer.mu.values()], [*answer.std.mu.values()], of_mu)
    normals = grid.normals(found[0])
    mean, std = grid.moments(*normals)
    assert_close(answer.readings, answer.std.readings, (mean, std))
    assert_close(answer.outputs["spot"], answer.std.outputs["spot"], (mean[3], std[3]))
    assert grid.below(answer.quantile(0.9).readings, *normals) == pytest.approx(0.9, abs=0.02)
    if isinstance(answer.correction, np.ndarray):
        wanted = grid.moments(*grid.normals(found[1]))
        assert_close(answer.correction, answer.std.correction, wanted)


CORRELATED = NOISE**2 * 0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(len(POINTS))]))
ARGUMENTS = {
    "nothing known": {},
    "noise known": {"noise": NOISE},
    "lam known": {"lam": LAM},
    "both known": KNOWN,
    "correlated noise": {"noise": CORRELATED},
    "a prior": {"prior": {"mu1": stats.norm(4, 3)}, "noise": NOISE},
    "no free parameter": {"fixed": MU},
}


@pytest.mark.parametrize("arguments", ARGUMENTS.values(), ids=ARGUMENTS)
def test_it_agrees_with_quadrature(arguments):
    readings = measured().copy()
    readings[4] = np.nan
    answer = problems(zoo.block)[0].posterior(readings, **arguments)
    grid, points, found = on_a_grid(zoo.block, readings, **arguments)
    assert_agrees(answer, grid, points, found)
    assert answer.effective_samples >= 1000 and answer.certified and answer.bound < 1e-3
    for name, nodes, axes in (
        ("lam", grid.lam[:, 0], (0, 2)),
        ("noise", np.sqrt(grid.noise[:, 0, 0]), (0, 1)),
    ):
        if name in arguments:
            assert name not in answer.samples
            continue
        weights, logs = grid.weights.sum(axes), np.log(answer.samples[name])
        mean = weights @ np.log(nodes)
        std = np.sqrt(weights @ (np.log(nodes) - mean) ** 2)
        assert abs(logs.mean() - mean) < 0.2 * std and logs.std() == pytest.approx(std, rel=0.15)
        assert np.mean(logs < np.log(getattr(answer, name))) == pytest.approx(0.5, abs=0.04)


def test_the_truth_agrees_with_quadrature():
    arguments = {"fixed": {"mu1": MU["mu1"]}}
    answer = problems(zoo.block)[1].posterior(measured(), samples=300, **arguments)
    assert_agrees(answer, *on_a_grid(zoo.block, measured(), **arguments))
    assert answer.bound == 0


@pytest.mark.mpi
def test_a_function_space_gives_sensors_and_outputs_their_whole_variance():
    """The output is at a sensor that has failed, so it feels what no other one does."""
    readings = measured().copy()
    readings[3] = np.nan
    answer = problems(zoo.boundary_field)[0].posterior(readings, noise=NOISE)
    assert_agrees(answer, *on_a_grid(zoo.boundary_field, readings, noise=NOISE))
    assert 0.9 < answer.covered["state"] <= 1 and 0.1 < answer.covered["correction"] < 1
    assert "covers" in str(answer)


@pytest.mark.parametrize("kind", [zoo.block, zoo.boundary_field])
@pytest.mark.parametrize("which", [0, 1], ids=["reduced", "truth"])
def test_the_state_and_its_spread(kind, which):
    answer = problems(kind)[which].posterior(measured(), fixed=MU, noise=NOISE)
    grid, _, found = on_a_grid(kind, measured(), fixed=MU, noise=NOISE)
    free = block_matrices(watched, kind, "self")[0].free
    mean, std = grid.moments(*grid.normals(found[2]))
    found_mean, found_std = answer.state.x.array[free], answer.std.state.x.array[free]
    if answer.covered["state"] == 1:
        assert_close(found_mean, found_std, (mean, std))
    else:  # only the spread lacks something
        assert (abs(found_mean - mean) < 0.1 * std).all() and (found_std < 1.05 * std).all()
        assert np.median(found_std / std) > 0.95


def test_groups_have_their_own_noise():
    groups, rng = np.array(6 * ["fine", "coarse"]), np.random.default_rng(0)
    readings = rng.normal(measured(), 0.3 * (groups == "coarse"))
    answer = problems(zoo.block)[0].posterior(readings, lam=LAM, fixed=MU, noise_groups=groups)
    points = np.array([[*MU.values()]])
    (fine, of_fine), (coarse, of_coarse) = (
        noise_nodes(units(np.where(groups == name, readings, np.nan), points)[0], 60)
        for name in ("fine", "coarse")
    )
    pairs = np.array([(x, y) for x in fine for y in coarse])
    noises = np.tile(pairs, 6)[:, None] ** 2 * EYE, np.outer(of_fine, of_coarse).ravel()
    found = tables(zoo.block, points)
    grid = Grid(found[0], readings, [1.0], ([LAM], [1.0]), noises)
    assert_agrees(answer, grid, points, found)
    mean, std = grid.moments(np.log(pairs))
    assert (abs(np.log([*answer.noise.values()]) - mean) < 0.3 * std).all()


@pytest.mark.parametrize("outlier", [0.0, 1.0])
def test_each_sensor_is_predicted_as_if_it_had_failed(outlier):
    readings, arguments = measured() + outlier * EYE[2], {"fixed": {"mu1": MU["mu1"]}, "lam": LAM}
    checked = problems(zoo.block)[0].posterior(readings, **arguments).leave_one_out
    assert checked.outliers == (["s3"] if outlier else [])
    for index in (2, 7):
        others = np.where(EYE[index], np.nan, readings)
        grid, _, found = on_a_grid(zoo.block, others, **arguments)
        means, variances = grid.normals(found[0])
        mean, std = grid.moments(means, variances + grid.noise.diagonal(axis1=1, axis2=2))
        assert abs(checked.mean[index] - mean[index]) < 0.15 * std[index]
        assert checked.std[index] == pytest.approx(std[index], rel=0.15)


@pytest.mark.parametrize("kind", [zoo.block, zoo.boundary_field])
@pytest.mark.parametrize("adjoints", [True, False])
@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-5])
def test_the_bound_is_never_below_the_real_difference(kind, adjoints, tol):
    """With all else known, the evidence is the likelihood."""
    rom, rng = problems(kind, tol=tol, adjoints=adjoints)[0], np.random.default_rng(0)
    ratios = []
    for mu, lam, noise in 10 ** rng.uniform([-1, -3, -2.5], [1, 2, 0], (25, 3)):
        mu = {"mu1": mu, "mu2": 10 ** rng.uniform(-1, 1)}
        seen = tables(kind, [[*mu.values()]])[0]
        u = np.sqrt(lam) * rng.normal(size=seen.shape[2] - 1)
        readings = rng.normal(seen[0] @ np.append(1, u), noise * rng.choice([1, 10]))
        exact = Grid(seen, readings, [1.0], ([lam], [1.0]), ([noise**2 * EYE], [1.0]))
        answer = rom.posterior(readings, noise, lam, mu, samples=50)
        ratios.append(abs(answer.log_evidence - exact.log_evidence) / (answer.bound + 1e-10))
    assert max(ratios) <= 1
    if tol > 0.1 or answer.bound > 1e-6:  # a finer basis may leave nothing but round-off
        assert max(ratios) > 1e-3  # so there was an error to bound


def test_the_bound_holds_at_every_sample_and_a_large_one_is_called_so():
    answer = problems(zoo.block, tol=0.3, adjoints=False)[0].posterior(measured(), samples=100)
    rom, samples, errors = problems(zoo.block, tol=0.3, adjoints=False)[0], answer.samples, []
    for mu1, mu2, noise, lam in zip(*map(samples.get, [*MU, "noise", "lam"]), strict=True):
        seen = tables(zoo.block, [[mu1, mu2]])[0]
        exact = Grid(seen, measured(), [1.0], ([lam], [1.0]), ([noise**2 * EYE], [1.0]))
        reduced = rom.posterior(measured(), noise, lam, {"mu1": mu1, "mu2": mu2}, samples=50)
        errors.append(abs(reduced.log_evidence - exact.log_evidence))
        assert reduced.bound <= answer.bound * (1 + 1e-9)
    assert 1e-3 < max(errors) <= answer.bound and "TOO LARGE" in str(answer)


@pytest.mark.parametrize("arguments", [KNOWN, {}], ids=["known", "unknown"])
def test_intervals_cover_what_was_drawn_from_the_prior(arguments):
    rom, rng, inside = problems(zoo.block)[0], np.random.default_rng(0), []
    points = 10 ** rng.uniform(-1, 1, (40, 2))
    for seed, (mu, seen, corrections, _) in enumerate(
        zip(points, *tables(zoo.block, points), strict=True)
    ):
        u = np.append(1, rng.normal(0, np.sqrt(LAM), 3))
        answer = rom.posterior(rng.normal(seen @ u, NOISE), seed=seed, samples=200, **arguments)
        low, high = ([*x.mu.values(), *x.correction] for x in answer.quantile([0.1, 0.9]))
        actual = np.append(mu, corrections @ u)
        inside.append((low < actual) & (actual < high))
    assert np.mean(inside) == pytest.approx(0.8, abs=0.08)
