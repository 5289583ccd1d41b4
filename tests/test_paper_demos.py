"""The tour, the rod and the paper's experiment run on two ranks, and give the known numbers."""

import os
import re
import runpy
import subprocess
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def run(mpirun, tmp_path):
    """Run a demo in an empty folder, and give what it prints."""

    def run_demo(script, *options):
        command = [*mpirun(2), DEMOS / script, "--small", *options]
        done = subprocess.run(
            command, env=os.environ, cwd=tmp_path, capture_output=True, text=True, timeout=280
        )
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        assert done.stdout.count("ReducedModel") == 1  # only rank 0 prints
        return done.stdout

    return run_demo


def numbers(pattern, text):
    """A row for each match, with a column for each group."""
    return np.array(re.findall(pattern, text), dtype=float)


def is_drawn(path):
    return matplotlib.image.imread(path)[..., :3].std() > 0.05


def test_the_tour_bounds_its_errors_and_finds_the_conductivities(run, tmp_path):
    text = run("tour.py", "--output", "new/folder")
    rows = numbers(r"(?:correction|state|misfit|adjoint)" + r" +(\d\S+)" * 4, text)
    norm, error, bound, paper_bound = rows.T
    assert len(rows) == 4
    assert (error <= bound).all() and (bound <= paper_bound).all() and (bound < 1e-4 * norm).all()
    estimate, deviation = numbers(r"mu\d = (\S+) ± (\S+)", text).T
    assert (abs(estimate - (7, 0.3)) < 3 * deviation).all() and (deviation < 0.1 * estimate).all()
    assert is_drawn(tmp_path / "new" / "folder" / "tour.png")


def test_the_rod_gives_the_published_flux_and_cooling(run, tmp_path):
    text = run("rod.py")
    assert numbers(r"flux = (\S+) W", text) == pytest.approx([18.41], rel=0.01)
    # Least squares on the closed-form solution, with its standard deviations.
    for name, expected, expected_deviation in ("flux", 18.41485, 0.139), ("h", 1.9143e-3, 1.39e-5):
        ((value, deviation),) = numbers(rf"{name} = (\S+) ± (\S+)", text)
        assert value == pytest.approx(expected, rel=1e-3)
        assert deviation == pytest.approx(expected_deviation, rel=0.05)
    ((error, bound),) = numbers(r"error (\S+), bound (\S+)", text)
    assert error <= bound < 1e-6
    assert is_drawn(tmp_path / "results" / "rod.png")


def test_the_experiment_writes_every_figure_and_table(run, tmp_path):
    run("paper/experiment.py")
    folder = tmp_path / "results" / "paper"
    for name in ("sensors", "beta", "coercivity", "errors", "fluxes"):
        assert is_drawn(folder / f"{name}.png")

    def table(name):
        return np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None)

    sensors, summary = table("sensors"), {name: ours for name, ours, _ in table("summary")}
    assert sensors["beta_pairs"][-2] <= 0.5 < sensors["beta_pairs"][-1]
    assert summary["sensors_for_pairs"] == len(sensors)
    assert summary["sensors_for_single_parameters"] == sensors["sensors"][sensors["beta"] > 0.5][0]

    coercivity = table("coercivity")
    assert (coercivity["bound"] <= coercivity["alpha_A0"]).all()
    assert 1 <= summary["alpha_A0_over_bound"] < 1.2

    errors = table("errors")
    assert set(errors["dim_U_R"]) == {1, 2, 3, 4} and len(set(errors["part"])) == 4
    assert (errors["error"] <= errors["bound"]).all()
    assert (errors["bound"] <= errors["paper_bound"]).all()
    assert errors["bound"][errors["dim_U_R"] == 4].max() < 1e-4

    fluxes = table("fluxes")
    trusting = fluxes[fluxes["lam"] == 1000]
    true_flux = 1.5 + 0.3 * np.sin(2 * np.pi * trusting["x"])
    assert trusting["noise_free"] == pytest.approx(true_flux, abs=0.1)
    assert 1e-3 < abs(trusting["draw_1"] - trusting["noise_free"]).max() < 1

    table_1, table_2a, table_2b = map(table, ("table_1", "table_2a", "table_2b"))
    assert len(table_1) == len(table_2a) == len(table_2b) == 12
    for name in ("mu1", "mu2"):  # on the small run's mesh; test_paper.py has the manual's 3%
        assert table_1[name] == pytest.approx(table_1[f"paper_{name}"], rel=0.06)
    for name in ("flux_error", "state_error"):
        assert table_1[name] == pytest.approx(table_1[f"paper_{name}"], rel=0.6)
    assert table_2a["distance"].max() < 1e-6
    assert (abs(np.log2(table_2b["mean"] / table_2b["paper_mean"])) < 1.5).all()  # of few draws


def test_the_best_fit_errors_are_the_papers(paper_block):
    best_fit_errors = runpy.run_path(str(DEMOS / "paper" / "distances.py"))["best_fit_errors"]
    assert best_fit_errors(paper_block) == pytest.approx((1.9877e-2, 4.7576e-3), rel=0.01)
