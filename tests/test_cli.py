"""The commands on a saved model: the measured rod, unless a test says otherwise."""

import base64
import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

import threedvar_fenicsx as tdv
from threedvar_fenicsx.cli import assimilation, result_files, series_plot
from threedvar_fenicsx.cli.main import main
from threedvar_fenicsx.examples.rod import READINGS
from threedvar_fenicsx.tables.delimited import MAX_LINE_CHARACTERS

NAMES = [f"x{x}" for x in range(10, 70, 4)]
KNOWN = ("--mu", "h=0.002", "--lam", "100")
COMMAND = [sys.executable, "-m", "threedvar_fenicsx"]


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    path = tmp_path_factory.mktemp("rod") / "rod.npz"
    assert main(["build", "rod", "-o", str(path)]) == 0
    return path


@pytest.fixture(scope="module")
def measured():
    return tdv.read_readings(READINGS, NAMES).to_array()[0]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        out, err = capsys.readouterr()
        data = json.loads(out, parse_constant=pytest.fail) if out and "--json" in words else None
        return SimpleNamespace(status=status, out=out, err=err, json=data)

    return call


def write(name, rows):
    with Path(name).open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(rows)
    return name


@pytest.fixture
def log(run, measured):
    """Good rows between a bad one, an empty one, two with a dead sensor and one with a wild one."""
    rows = [[f"t{i}", *(measured + 0.01 * i)] for i in range(8)]
    rows[0][0], rows[1][3], rows[2][1:] = "=1+1", "1,5", ["NaN"] * 15
    rows[3][2] = rows[5][2] = ""
    rows[6][8] += 5
    return write("log.csv", [["time", *NAMES], *rows])


def test_the_rod_gives_the_published_estimate(run, rod):
    words = "assimilate", rod, READINGS, "--estimate", "--lam", "1e6", "--noise", "0.2397"
    [fit] = run(*words, "--json").json
    assert [fit["mu"]["h"], *fit["correction"]] == pytest.approx([1.9143e-3, 18.415], rel=1e-3)
    spread = [fit["std"]["mu"]["h"], *fit["std"]["correction"]]
    assert spread == pytest.approx([1.39e-5, 0.139], rel=0.05)
    table = run(*words)
    assert (table.status, table.err) == (0, "")
    for text in ("0.001914", "18.41", "1.39e-05", "noise std", "posterior std", "reduction bound"):
        assert text in table.out


def test_simulated_readings_are_the_exact_solution_and_come_back(run, rod, tmp_path):
    words = "simulate", rod, "--mu", "h=0.002", "--correction", "-1.8e1"
    assert run(*words, "-o", "r.csv").status == 0
    assert run(*words).out == run(*words, "--noise", 0).out == (tmp_path / "r.csv").read_text()
    k, h, x = 2.37, 0.002, 70 - np.arange(10, 70, 4)
    m = (4 * h / (0.95 * k)) ** 0.5
    shape = np.cosh(m * x) + h / (k * m) * np.sinh(m * x)
    exact = 21.29 - 18 * shape / (k * m * np.sinh(70 * m) + h * np.cosh(70 * m))
    [values] = tdv.read_readings("r.csv", NAMES).to_array()
    assert values == pytest.approx(exact, abs=1e-5)
    assert values.tolist() == tdv.load(rod).forward({"h": h}, [-18]).tolist()
    [fit] = run("assimilate", rod, "r.csv", "--estimate", "--lam", "inf", "--json").json
    assert [fit["mu"]["h"], *fit["correction"]] == pytest.approx([h, -18], rel=1e-6)
    assert (fit["lam"], fit["paper_bounds"]["state"], fit["std"]) == ("inf", "inf", None)


def test_simulated_noise_has_the_covariance_and_repeats(run, rod):
    covariance = 0.04 * 0.7 ** np.abs(np.subtract.outer(range(15), range(15)))
    words = "--covariance", write("c.csv", [NAMES, *covariance]), "--sets", 3000, "--seed", 1
    text = run("simulate", rod, "--mu", "h=0.002", *words).out
    assert text == run("simulate", rod, "--mu", "h=0.002", *words).out
    draws = np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)[:, 1:]
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.004)


def test_info(run, rod):
    facts = run("info", rod, "--json").json
    assert facts["parameters"] == [{"name": "h", "low": 1e-4, "high": 1e-2, "log": True}]
    assert facts["sensors"][1] == {"name": "x14", "position": [14.0]}
    assert facts["certified"] and facts["report"]["reached"] <= 1e-5
    text = run("info", rod).out
    assert f"β_T = {facts['stability']['beta_T']:.4g}" in text
    assert "x66" in text and "heated_end" in text


def test_bad_rows_lose_no_others_and_chunks_equal_single_solves(run, rod, log, monkeypatch):
    monkeypatch.setattr(assimilation, "_CHUNK_SETS", 7)
    result = run("assimilate", rod, log, "--mu", "h=0.0019", "--lam", 1e6, "--noise", 0.3, "--json")
    assert result.status == 1 and "2 rows could not be used" in result.err
    assert [index for index, fit in enumerate(result.json) if "error" in fit] == [1, 2]
    assert result.json[3]["failed"] == ["x14"]
    assert result.json[6]["misfit_test"]["suspect"] == "x38"
    rom = tdv.load(rod)
    for row, fit in zip(tdv.read_readings(log, NAMES), result.json, strict=True):
        assert (fit["line"], fit["label"]) == (row.line, row.label)
        if "error" not in fit:
            alone = rom.solve(row.values, mu={"h": 0.0019}, lam=1e6, noise=0.3)
            for name in ("correction", "readings", "outputs", "beta_T"):
                assert fit[name] == pytest.approx(getattr(alone, name))
            for name in ("norms", "bounds", "paper_bounds", "misfit_test"):
                assert fit[name] == pytest.approx(getattr(alone, name)._asdict())
            assert fit["std"]["outputs"] == pytest.approx(alone.std.outputs)


def test_the_table_and_the_csv_of_a_log(run, rod, log, tmp_path):
    words = "assimilate", rod, log, "--estimate", "--lam", "auto", "--noise", 0.3
    table = run(*words, "--csv", "out.csv").out
    for text in ("'1,5' does not fit", "no sensor has", "failed: x14 (β_T", "suspect: x38"):
        assert text in table
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines()))
    fits = run(*words, "--json").json
    assert [row["error"] for row in rows] == [fit.get("error", "") for fit in fits]
    assert rows[0]["label"] == "'=1+1" and rows[3]["failed"] == "x14"
    assert float(rows[4]["mu.h"]) == fits[4]["mu"]["h"]
    assert float(rows[4]["std.correction.1"]) == fits[4]["std"]["correction"][0]


def test_a_file_that_turns_unreadable_keeps_its_first_rows(run, rod, measured):
    write("long.csv", [NAMES, *[measured] * 600, ["9" * (MAX_LINE_CHARACTERS + 1)]])
    result = run("assimilate", rod, "long.csv", *KNOWN, "--json")
    assert result.status == 1 and len(result.json) == 601 and "error" in result.json[-1]


def test_estimates_are_flagged(run, rod, monkeypatch):
    write("flat.csv", [NAMES, [50.0] * 15])
    words = "assimilate", rod, "flat.csv", "--estimate", "--lam", 1e6
    assert "on the edge of its range: h" in run(*words).out
    monkeypatch.setattr("threedvar_fenicsx.inference.results.Solution.converged", False)
    result = run(*words, "--starts", 1, "--cost", "objective")
    assert result.status == 1 and "NOT CONVERGED" in result.out


def test_every_form_of_noise(run, rod, measured):
    std = np.array([0.5, 0.4] + [0.2] * 13)
    full = np.outer(std, std) * 0.5 ** np.abs(np.subtract.outer(range(15), range(15)))
    order = np.roll(np.arange(15), 4)
    names = [NAMES[index].upper() for index in order]
    named = [["", *names], *([name, *row[order]] for name, row in zip(NAMES, full, strict=True))]
    lower = [NAMES, *(row[: index + 1] for index, row in enumerate(full))]
    for noise, *words in (
        (std, "--noise", "0.2", "X10=0.5", "--noise", "x14=0.4"),
        (std, "--noise", write("a.csv", [["sensor", "std"], *zip(names, std[order], strict=True)])),
        (std, "--noise", write("b.csv", [NAMES, std])),
        (full, "--covariance", write("c.csv", [row[::-1] for row in named])),
        (full, "--covariance", write("d.csv", [names, *full[order][:, order]])),
        (full, "--covariance", write("e.csv", lower)),
    ):
        [fit] = run("assimilate", rod, READINGS, *KNOWN, *words, "--json").json
        expected = tdv.load(rod).solve(measured, mu={"h": 0.002}, lam=100, noise=noise)
        assert fit["correction"] == pytest.approx(expected.correction, rel=1e-12)


def test_fields_and_plots(run, rod, log, tmp_path, monkeypatch):
    [fit] = run(
        "assimilate", rod, READINGS, *KNOWN, "--json", "--vtu", "a.vtu", "--plot", "a.png"
    ).json
    text = ElementTree.parse("a.vtu").find(".//DataArray[@Name='state']").text
    state = np.frombuffer(base64.b64decode(text), offset=8)
    assert state.max() == pytest.approx(fit["outputs"]["heated_end"])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setattr(result_files, "MAX_VTU_FILES", 2)
    monkeypatch.setattr(series_plot, "_MOST_POINTS", 5)
    result = run("assimilate", rod, log, *KNOWN, "-q", "--vtu", "b.vtu", "--plot", "b.svg")
    assert sorted(path.name for path in tmp_path.glob("b_????.vtu")) == [
        "b_0001.vtu",
        "b_0002.vtu",
    ]
    assert (tmp_path / "b.svg").exists()
    assert not result.out and "first 2 of 6" in result.err
    assert "one in 2 is shown" in (tmp_path / "b.svg").read_text("utf-8")


def test_help_version_and_debug(run):
    for command in ([], ["build"], ["info"], ["simulate"], ["assimilate"]):
        result = run(*command, "--help")
        assert result.status == 0 and "examples:" in result.out
    assert run("--version").out == f"threedvar {tdv.__version__}\n"
    assert "Traceback" in run("--debug", "info", "absent").err
    assert "Traceback" in run("info", "absent", "--debug").err


def test_the_base_install_on_an_ascii_console(rod, tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "ufl", "petsc4py", "mpi4py", "matplotlib"]))
from threedvar_fenicsx.cli.main import main
fit = ["assimilate", sys.argv[1], "r.csv", *{KNOWN}]
assert main(["info", sys.argv[1]]) == 0
assert main(["simulate", sys.argv[1], "--mu", "h=0.002", "-o", "r.csv"]) == 0
assert main([*fit, "--vtu", "a.vtu"]) == 0
assert main([*fit, "--plot", "a.png"]) == main(["build", "rod"]) == 2
"""
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [sys.executable, "-c", script, rod], env=environment, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"beta_T" in done.stdout and b"lambda = 100" in done.stdout
    plot, build = done.stderr.splitlines()
    assert b"[plot]" in plot and b"[wheels]" in build


def test_a_closed_pipe_is_no_error_and_loses_no_file(rod, measured, tmp_path):
    readings, out = write(tmp_path / "r.csv", [NAMES, *[measured] * 1500]), tmp_path / "out.csv"
    for words in (
        ["simulate", rod, "--mu", "h=0.002", "--sets", "1000"],
        ["assimilate", rod, readings, *KNOWN, "--csv", out],
    ):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen([*COMMAND, *words], env=os.environ, **pipes) as process:
            process.stdout.close()
            assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert len(out.read_text().splitlines()) == 1501
