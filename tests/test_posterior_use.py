"""The posterior in use: hard cases, checks on the model, files and pictures, and mistakes."""

import io
import pickle
import subprocess
import sys
import tracemalloc
from functools import cache

from mpi4py import MPI

import matplotlib.image
import meshio
import numpy as np
import pytest
import ufl
import zoo
from dolfinx import mesh
from scipy import stats
from test_posterior import KNOWN, MU, NOISE, measured, problems
from tqdm import tqdm
from ufl import dx, sin

import threedvar_fenicsx as tdv
from threedvar_fenicsx.core import greedy
from threedvar_fenicsx.examples.rod import READINGS, rod
from threedvar_fenicsx.inference.sampling import sampler

X = np.linspace(0.03, 0.97, 24)


@cache
def waves(count=None):
    """y = a² sin πx + (b − c²) sin 2πx + u sin 3πx."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 32)
    V, y, v, x = zoo.symbols(msh, ("Lagrange", 3))
    a, b, c = (tdv.Parameter(msh, name, -2, 2) for name in "abc")
    first, second, third = (sin(k * ufl.pi * x[0]) for k in (1, 2, 3))
    correction = tdv.Correction([third], b=zoo.over(dx), product=zoo.over(dx))
    f = (a**2 * first + (b - c**2) * second) * v * dx
    sensors = tdv.PointSensors(V, X if count is None else np.linspace(0, 1, count))
    return tdv.reduce(tdv.Model(a=y * v * dx, f=f, correction=correction), sensors, training=30)


def wave(amplitudes, noise=0.01, x=X):
    shapes = np.sin(np.pi * np.outer(np.arange(1, len(amplitudes) + 1), x))
    return np.random.default_rng(0).normal(amplitudes @ shapes, noise)


@pytest.fixture(scope="module")
def answer():
    return problems(zoo.block)[0].posterior(measured(), samples=300)


def test_the_rod_gives_the_published_flux_and_its_noise():
    rom = tdv.reduce(*rod())
    found = rom.posterior(tdv.read_readings(READINGS, rom.sensors).to_array()[0])
    assert found.correction[0] == pytest.approx(18.41, abs=0.03)
    assert found.mu["h"] == pytest.approx(1.914e-3, abs=3e-6)
    assert found.noise == pytest.approx(0.24, abs=0.015)


def test_two_modes():
    a = waves().posterior(wave([1, 0.5, 0.3]), fixed={"c": 0}).samples["a"]
    assert np.mean(a > 0) == pytest.approx(0.5, abs=0.07) and np.abs(np.abs(a) - 1).max() < 0.01


def test_a_curved_valley():
    b, c = map(waves().posterior(wave([1, 0.5, 0.3]), fixed={"a": 1}).samples.get, "bc")
    assert np.abs(b - c**2 - 0.5).max() < 0.02
    assert stats.kstest(c, stats.uniform(-(1.5**0.5), 2 * 1.5**0.5).cdf).statistic < 0.07


def test_mass_at_an_edge():
    """The readings ask for b = 2.02, so the posterior is the tail of a normal distribution."""
    found = waves().posterior(wave([1, 2.02, 0], 0), 0.03, 1.0, {"a": 1, "c": 0})
    std = 0.03 / np.linalg.norm(np.sin(2 * np.pi * X))
    exact = stats.truncnorm(-np.inf, -0.02 / std, 2.02, std)
    assert found.mu["b"] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert found.quantile(0.025).mu["b"] == pytest.approx(exact.ppf(0.025), abs=0.4 * exact.std())


def test_too_few_sensors_are_called_so():
    case = zoo.shared(zoo.bare)
    with pytest.warns(tdv.AccuracyWarning, match="Too few sensors to tell noise"):
        found = case.truth.posterior([0.3, 0.5])
    assert found.mu == {} and "TOO FEW SENSORS" in str(found)
    assert not case.truth.posterior([0.3, 0.5], noise=0.1).warnings


def test_failed_sampling_is_called_so(monkeypatch):
    def stuck(*arguments):
        return real(*arguments)._replace(effective=3.0)

    real = sampler.importance_sample
    monkeypatch.setattr(sampler, "importance_sample", stuck)
    monkeypatch.setattr(sampler, "move_particles", lambda _, cloud, *__: cloud)
    with pytest.warns(tdv.AccuracyWarning, match="sampling has failed, with 3 effective"):
        assert "SAMPLING FAILED" in str(problems(zoo.block)[0].posterior(measured(), **KNOWN))


def test_what_the_model_lacks_shows_in_the_residuals_and_the_evidence():
    known = {"fixed": {"a": 1, "c": 0}, "samples": 100}
    right, wrong = (waves().posterior(wave([1, 0.5, 0.3, x]), **known) for x in (0, 0.1))
    assert wrong.residual_test.correlated and "CORRELATED" in str(wrong)
    assert not right.residual_test.correlated and right.log_evidence > wrong.log_evidence + 20
    too_sure = waves().posterior(wave([1, 0.5, 0.3]), noise=0.003, **known)
    assert too_sure.residual_test.too_large and not right.residual_test.too_large


def test_relative_noise_gets_one_factor():
    sizes = np.geomspace(1, 100, len(X))
    readings, known = wave([1, 0.5, 0.3], 0.002 * sizes), {"a": 1, "c": 0}
    found = waves().posterior(readings, fixed=known, relative_noise=sizes)
    assert found.quantile(0.025).noise < 0.002 < found.quantile(0.975).noise < 0.004
    in_mm = waves().posterior(readings, fixed=known, relative_noise=1000 * sizes)
    assert in_mm.log_evidence == pytest.approx(found.log_evidence, abs=1e-6)
    assert 1000 * in_mm.noise == pytest.approx(found.noise, rel=1e-6)


def test_a_camera_needs_no_table_of_all_pairs_of_pixels():
    rom, readings = waves(20_000), wave([1, 0.5, 0.3], 0.1, np.linspace(0, 1, 20_000))
    readings[:100], readings[7000] = np.nan, 5
    tracemalloc.start()
    found = rom.posterior(readings, fixed={"a": 1, "c": 0}, samples=100)
    outliers, peak = found.leave_one_out.outliers, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outliers == ["s7001"] and peak < 8 * 20_000**2 / 10
    assert found.noise == pytest.approx(0.104, rel=0.02)
    assert found.std.mu["b"] == pytest.approx(found.noise / 100, rel=0.2)


def test_progress_shows_on_a_terminal_alone(monkeypatch):
    monkeypatch.setattr(greedy, "tqdm", lambda **options: tqdm(**options | {"delay": 0}))
    for is_terminal in (True, False):
        monkeypatch.setattr(sys, "stderr", console := io.StringIO())
        console.isatty = lambda answer=is_terminal: answer
        problems(zoo.block)[0].posterior(measured(), samples=50)
        assert ("Sampling the posterior" in console.getvalue()) == is_terminal


def test_the_seed_decides_and_a_pickle_keeps_the_answer(answer):
    again, other = (
        problems(zoo.block)[0].posterior(measured(), seed=x, samples=300) for x in (0, 1)
    )
    assert str(again) == str(answer) == str(pickle.loads(pickle.dumps(answer))) != str(other)
    assert all((again.samples[name] == x).all() for name, x in answer.samples.items())
    assert [*answer.samples] == [
        *MU,
        "spot",
        *(f"correction[{i}]" for i in range(3)),
        "noise",
        "lam",
    ]


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [zoo.block, zoo.boundary_field])
def test_paraview_gets_mean_and_spread(kind, shared_path):
    rom = problems(kind)[0]
    found = rom.posterior(measured(), samples=100)
    rom.write_vtu(shared_path / "mean.vtu", found)
    state, correction = (meshio.read(shared_path / f"mean{x}.vtu") for x in ("", "_correction"))
    nodes = tdv.PointSensors(found.state.function_space, state.points[:, :2])
    for name, field in {"state": found.state, "state_std": found.std.state}.items():
        np.testing.assert_allclose(state.point_data[name], nodes.read(field), 1e-6, 1e-9)
    if kind is zoo.block:  # at x = 0 it is the first coefficient
        at = correction.points[:, 0].argmin()
        drawn = [correction.point_data[name][at] for name in ("correction", "correction_std")]
        assert drawn == pytest.approx([found.correction[0], found.std.correction[0]])
    else:
        largest = MPI.COMM_WORLD.allreduce(found.std.correction.x.array.max(initial=0), MPI.MAX)
        assert correction.point_data["correction_std"].max() == pytest.approx(largest)
    with pytest.raises(ValueError, match="this very model's posterior"):
        waves().write_vtu(shared_path / "other.vtu", found)


def test_the_plot(answer, tmp_path):
    figure = answer.plot(tmp_path / "fit.png", ["mu2", "lam"])
    pairs, fit = (part.axes for part in figure.subfigs)
    assert [axes.get_xlabel() for axes in pairs] == ["", "mu2", "lam"]
    assert (pairs[1].lines[0].get_xdata() == answer.samples["mu2"]).all()
    assert (fit[0].lines[0].get_ydata() == measured()).all()
    assert matplotlib.image.imread(tmp_path / "fit.png").std() > 0.1
    with pytest.raises(ValueError, match="Choose from: mu1, mu2"):
        answer.plot(names=["mu3"])


def test_arviz_takes_the_samples(answer):
    summary = pytest.importorskip("arviz").summary(answer.to_arviz(), round_to="none")
    assert summary["mean"]["mu2"] == pytest.approx(answer.mu["mu2"], rel=0.02)


def test_a_saved_model_needs_numpy_and_scipy_alone(answer, tmp_path):
    problems(zoo.block)[0].save(tmp_path / "block.npz")
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "petsc4py", "mpi4py", "matplotlib"]))
import pickle, threedvar_fenicsx as tdv
rom = tdv.load({str(tmp_path / "block.npz")!r})
found = pickle.loads(pickle.dumps(rom.posterior({measured().tolist()}, samples=300)))
print(found.log_evidence, found.std.state.max(), found.leave_one_out.rmse)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    wanted = answer.log_evidence, answer.std.state.x.array.max(), answer.leave_one_out.rmse
    assert [*map(float, done.stdout.split())] == pytest.approx(wanted)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": "auto"}, "or 'unknown' to integrate"),
        ({"lam": np.inf}, "positive, finite"),
        ({"noise": "auto"}, "must be 'unknown'"),
        ({"noise": NOISE, "noise_groups": 12 * "a"}, "Drop noise"),
        ({"noise_groups": {"all": ["s1", "s2"]}}, "leaves out s3"),
        ({"noise_groups": ["a", "b"]}, "12 labels"),
        ({"prior": {"mu3": stats.norm()}}, "no parameter"),
        ({"prior": {"mu1": stats.norm()}, "fixed": MU}, "is fixed"),
        ({"prior": {"mu1": stats.norm(100, 1)}}, "no weight"),
        ({"prior": {"mu1": (1, 2)}}, "SciPy distribution"),
        ({"samples": 5}, "samples"),
        ({"readings": np.ones((3, 12))}, "not 3 sets"),
        ({"readings": np.full(12, np.nan)}, "(?i)sensor"),
    ],
)
def test_mistakes_are_named(arguments, message):
    for problem in problems(zoo.block):
        with pytest.raises(ValueError, match=message):
            problem.posterior(**{"readings": measured()} | arguments)
