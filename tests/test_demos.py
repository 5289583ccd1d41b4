"""The application demos run under MPI, and find what was hidden in their synthetic data."""

import os
import re
import subprocess
from pathlib import Path

import matplotlib.image
import meshio
import numpy as np
import pytest

DEMOS = Path(__file__).parents[1] / "demos"
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?"


@pytest.fixture
def run(mpirun, tmp_path):
    """Run a demo and check what all have in common. Gives its text and its ParaView file."""

    def run_demo(name, bounds=2, largest=0.01, ranks=2):
        folder = tmp_path / "new" / "results"
        command = [*mpirun(ranks), DEMOS / f"{name}.py", "--small", "--output", folder]
        done = subprocess.run(
            command, env=os.environ, cwd=tmp_path, capture_output=True, text=True, timeout=280
        )
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        assert done.stdout.count("ReducedModel") == 1  # only rank 0 prints
        pairs = np.array(re.findall(r"error (\S+), bound (\S+)", done.stdout), dtype=float)
        assert len(pairs) == bounds
        assert (pairs[:, 0] <= pairs[:, 1]).all()
        assert 0 < pairs[0, 1] < largest
        assert matplotlib.image.imread(folder / f"{name}.png").std() > 0.1
        return done.stdout, folder / f"{name}.vtu"

    return run_demo


def after(label, text):
    """The numbers between a label and the end of its line."""
    return [float(n) for n in re.findall(NUMBER, text.split(label)[1].splitlines()[0])]


def test_plate_reproduces_nafems_t4_and_finds_the_deposit(run):
    text, path = run("plate", ranks=1)
    assert after("Clean plate: T(0.6, 0.2) =", text)[0] == pytest.approx(18.25, abs=0.02)
    estimate, _, actual = after("Fouled plate: T(0.6, 0.2) =", text)
    assert actual > 28 and estimate == pytest.approx(actual, abs=1)
    assert 0.18 < after("largest blocked flux:", text)[0] < 0.42  # the deposit's extent
    drawn = meshio.read(path)
    assert drawn.point_data["state"][np.isclose(drawn.points[:, 1], 0)] == pytest.approx(100)


def test_pollutant_finds_the_larger_leak_and_the_total_rate(run):
    text, path = run("pollutant")
    assert after("Outflow of pollutant:", text)[0] == pytest.approx(6 + 4, rel=0.1)
    source = meshio.read(path.with_stem("pollutant_correction"))
    peak = source.points[source.point_data["correction"].argmax(), :2]
    assert np.linalg.norm(peak - (50, 38)) < 20  # half the distance between two buoys
    assert after("Strongest source:", text)[:2] == pytest.approx(peak, abs=0.5)
    assert meshio.read(path).point_data["state"].max() > 0.3


def test_bracket_finds_the_load_and_the_wall(run):
    text, path = run("bracket")
    truths = {"outwards (N):": 1500, "downwards (N):": 6000, "(N m):": 48, "(Pa/m):": 2e12}
    for label, actual in truths.items():
        estimate, deviation, _ = after(label, text)
        assert abs(estimate - actual) <= 3 * deviation < 0.2 * actual
    drawn = meshio.read(path)
    assert drawn.points[drawn.point_data["state"][:, 1].argmin(), 0] == pytest.approx(0.2)


def test_heat_sink_finds_the_power_and_the_cooling(run):
    text, path = run("heat_sink", ranks=1)
    assert after("Chip power:", text)[0] == pytest.approx(20 + 12, rel=0.1)
    assert after("Heat transfer:", text)[0] == pytest.approx(90, rel=0.1)
    drawn = meshio.read(path)
    hottest = drawn.points[drawn.point_data["state"].argmax()]
    assert np.linalg.norm(hottest - (20, 32, 0)) < 4  # the larger core


def test_infrared_finds_the_source_and_the_cooling(run):
    text, _ = run("infrared")
    assert "(no adjoints)" in text and "agrees with the noise" in text
    assert after("Hidden power:", text)[0] == pytest.approx(0.4, rel=0.1)
    assert after("Its centre:", text)[:2] == pytest.approx([104, 43], abs=5)
    estimate, deviation, _ = after("Heat transfer:", text)
    assert abs(estimate - 12) <= 3 * deviation < 0.5


def test_pumping_test_gives_the_published_aquifer(run):
    text, _ = run("pumping_test", bounds=1, largest=1, ranks=1)
    transmissivity, deviation = after("T by estimate:", text)
    assert transmissivity == pytest.approx(462.6, rel=0.01)
    assert deviation == pytest.approx(11.5, rel=0.1)
    assert after("S by estimate:", text)[0] == pytest.approx(1.779e-4, rel=0.01)
    assert after("T by posterior:", text)[0] == pytest.approx(462.6, abs=5)
    assert after("residuals correlate by", text)[0] > 0.5


def test_wall_flux_follows_the_burner(run):
    text, path = run("wall_flux", largest=1)
    estimate, deviation, actual = after("Heat transfer:", text)
    assert abs(estimate - actual) <= 3 * deviation < 0.05 * actual
    assert after("rms error", text)[0] < 15 and after("covers the truth:", text)[0] >= 88
    assert path.with_suffix(".pvd").is_file()


def test_channel_finds_the_flow_rate_and_the_drag(run):
    text = run("channel")[0]
    for label, actual in {"Drag:": 60, "Flow rate:": 15 / 30 + 1 / 6}.items():
        estimate, deviation = after(label, text)[:2]
        assert abs(estimate - actual) <= 3 * deviation < 0.2 * actual


def test_room_finds_the_panel_and_the_admittance(run):
    text = run("room", largest=0.05, ranks=1)[0]
    assert after("Amplitudes of the panels:", text)[:4] == pytest.approx([0, 0, 1, 0], abs=0.15)
    assert after("Admittance of the walls:", text)[0] == pytest.approx(0.3, rel=0.1)


def test_wolfcamp_predicts_the_wells_that_are_left_out(mpirun, tmp_path):
    command = [*mpirun(2), DEMOS / "wolfcamp.py", "--small", "--output", tmp_path]
    done = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    error, inside, _ = after("Each well from the others:", done.stdout)
    assert error < 58 and inside >= 78  # on this coarse mesh; a plane alone gives 63.8 m
    assert meshio.read(tmp_path / "wolfcamp.vtu").point_data["state_std"].min() > 10
