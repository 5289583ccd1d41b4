"""The command on loggers' files, on tables that are still being written, and on arrays."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib.dates import num2date
from matplotlib.figure import Figure
from ufl import TestFunction, TrialFunction, dx, grad, inner

import threedvar_fenicsx as tdv
from threedvar_fenicsx.cli.main import main
from threedvar_fenicsx.examples.rod import READINGS, rod

NAMES = [f"x{x}" for x in range(10, 70, 4)]
KNOWN = ["--mu", "h=0.002", "--lam", "100"]
MEASURED = tdv.read_readings(READINGS, NAMES).to_array()[0]
HEADER = ",".join(["time", *NAMES]) + "\n"


def line(label, values=MEASURED):
    return ",".join(map(str, [label, *values])) + "\n"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("rod") / "rod.npz"
    tdv.reduce(*rod(), tol=1e-3).save(path)
    return str(path)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        capsys.readouterr()
        assert main([str(word) for word in words]) == status
        out, err = capsys.readouterr()
        return (json.loads(out) if "--json" in words and out else out), err

    return call


@contextmanager
def started(*words):
    command = [sys.executable, "-m", "threedvar_fenicsx", "assimilate", *map(str, words)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}

    def hear_interrupts():  # which a shell turns off for its background jobs
        signal.signal(signal.SIGINT, signal.default_int_handler)

    options = {"env": environment, "encoding": "utf-8", "preexec_fn": hear_interrupts}
    with subprocess.Popen(command, **pipes, **options) as process:
        watchdog = threading.Timer(60, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def expected(model, values=MEASURED, **options):
    solution = tdv.load(model).solve(values, mu={"h": 0.002}, lam=100, **options)
    return pytest.approx(solution.correction)


def test_standard_input_is_answered_line_by_line(model):
    with started(model, "-", *KNOWN, "--json") as process:
        lines = []
        for index, text in enumerate(["booting\n" + HEADER + line(0), line(1, MEASURED + 1)]):
            process.stdin.write(text)
            process.stdin.flush()
            lines += [process.stdout.readline() for _ in range(2 - index)]
            fit = json.loads(lines[-1].lstrip(","))
            assert fit["correction"] == expected(model, MEASURED + index)
        rest, _ = process.communicate()
        assert process.returncode == 0
        assert [fit["label"] for fit in json.loads("".join(lines) + rest)] == ["0", "1"]


def test_a_followed_file_keeps_its_results_at_an_interrupt(model, tmp_path):
    log, out, plot = (tmp_path / name for name in ("log.csv", "out.csv", "out.png"))
    second = line("12:01", ["BURNOUT", *MEASURED[1:]])
    log.write_text(HEADER + line("12:00") + second[:-4])
    with started(model, log, *KNOWN, "--follow", "--csv", out, "--plot", plot) as process:
        assert "12:00" in [process.stdout.readline() for _ in range(3)][-1]
        assert len(out.read_text().splitlines()) == 2
        with log.open("a") as stream:
            stream.write(second[-4:])
        assert "failed: x10" in process.stdout.readline()
        assert "BURNOUT" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [float(rows[1]["correction.1"])] == expected(model, [np.nan, *MEASURED[1:]])
    assert len(rows) == 2 and plot.read_bytes().startswith(b"\x89PNG")


def test_columns_codes_and_ignored_sensors(run, model):
    channels = [f"CH{i}" for i in range(1, 16)]
    Path("log.csv").write_text(line("time", channels) + line(0, [-9999, *MEASURED[1:]]))
    Path("map.txt").write_text("channel;sensor\n" + "".join(map("{};{}\n".format, channels, NAMES)))
    _, err = run("assimilate", model, "log.csv", *KNOWN, status=2)
    assert "'CH1'" in err and "--column" in err
    _, err = run("assimilate", model, "log.csv", *KNOWN, "--column", "2-16")
    assert "warning" in err and "--missing" in err
    for columns in (
        ["2-16"],
        ["map.txt"],
        map("{}={}".format, NAMES, channels),
        map("{}={}".format, NAMES, range(2, 17)),
    ):
        words = "--column", *columns, "--missing", "-9999", "7999", "--ignore", "x14,x18", "--json"
        [fit], err = run("assimilate", model, "log.csv", *KNOWN, *words)
        assert fit["correction"] == expected(model, [np.nan] * 3 + [*MEASURED[3:]])
        assert not err


def test_the_csv_has_every_digit_of_the_json_and_its_infinities(run, model):
    Path("log.csv").write_text(HEADER + line("a") + line("null", 1e-9 * MEASURED))
    words = "--mu", "h=0.002", "--lam", "inf", "--json", "--csv", "out.csv"
    fits, _ = run("assimilate", model, "log.csv", *words)
    for fit, row in zip(
        fits, csv.DictReader(Path("out.csv").read_text().splitlines()), strict=True
    ):
        assert [float(row[f"readings.{name}"]) for name in NAMES] == fit["readings"]
        assert (row["label"], row["lam"], row["error"]) == (fit["label"], "inf", "")


def test_units_are_saved_printed_and_converted(run, model):
    assert "°C" in run("info", model)[0]
    headings = [f"{name} [°F]" for name in NAMES]
    Path("log.csv").write_text(line("time", headings) + line(0, 1.8 * MEASURED + 32))
    Path("noise.csv").write_text(line("", headings) + line("", [0.36] * 15))
    [fit], err = run("assimilate", model, "log.csv", *KNOWN, "--noise", "noise.csv", "--json")
    assert fit["correction"] == expected(model, noise=0.2)
    assert "from °F to °C" in err
    assert "measured [°C]" in run("assimilate", model, "log.csv", *KNOWN)[0]
    np.save("kelvin.npy", MEASURED + 273.15)
    [fit], _ = run("assimilate", model, "kelvin.npy", *KNOWN, "--file-unit", "K", "--json")
    assert fit["correction"] == expected(model)


def test_a_plot_has_real_times_gaps_and_a_scale_that_a_wild_value_leaves(run, model, monkeypatch):
    minutes = [*range(10), *range(100, 110)]
    rows = [line(f"2024-02-01 {12 + m // 60}:{m % 60:02d}", MEASURED + m % 3) for m in minutes]
    rows[4:6] = [line(f"2024-02-01 12:0{m}", 100 * MEASURED) for m in (4, 5)]
    Path("log.csv").write_text(HEADER + "".join(rows))
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    run("assimilate", model, "log.csv", *KNOWN, "--plot", "a.png")
    axes = figures[0].axes[0]
    x, y = axes.lines[0].get_data()
    assert f"{num2date(x[-1]):%F %R}" == "2024-02-01 13:49"
    assert np.flatnonzero(np.isnan(y)).tolist() == [10]
    assert axes.get_ylim()[1] < 1.1 * np.nanmedian(y) < y[4] / 10


def test_a_camera_from_an_array(run, tmp_path):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    y, v = TrialFunction(V), TestFunction(V)
    correction = tdv.Correction(
        [1.0], b=lambda u, v: u * v * dx, product=lambda u, w: u * w * dx(msh)
    )
    plate = tdv.Model(a=inner(grad(y), grad(v)) * dx + y * v * dx, f=v * dx, correction=correction)
    pixels = np.stack(np.meshgrid(np.linspace(0, 1, 30), np.linspace(0, 1, 20)), axis=-1)
    tdv.reduce(plate, tdv.PointSensors(V, pixels, unit="K")).save("plate.npz")
    run("simulate", "plate.npz", "--correction", 2, "-o", "frame.npy")
    frame = np.load("frame.npy")
    assert frame == pytest.approx(np.full((20, 30), 3))  # −Δy + y = 1 + 2
    frames = np.array([frame, frame + 1])
    frames[:, 0], frames[:, 1, 0] = np.nan, -9999
    np.save("frame.npy", frames[0].astype(np.float32))
    np.save("frames.npy", frames)
    np.save("noise.npy", np.full((20, 30), 0.1))
    words = "--lam", "inf", "--noise", "noise.npy", "--missing", -9999
    fits, _ = run("assimilate", "plate.npz", "frames.npy", *words, "--json")
    assert [fit["correction"][0] for fit in fits] == pytest.approx([2, 3])
    out, _ = run("assimilate", "plate.npz", "frame.npy", *words, "--plot", "a.png")
    assert "and 23 more" in out and out.count("\n") < 40
    assert run("info", "plate.npz")[0].count("\n") < 30
    np.savetxt("frame.csv", frame, delimiter=",")
    assert "numpy.save" in run("assimilate", "plate.npz", "frame.csv", *words, status=2)[1]
    np.save("turned.npy", frame.T)
    assert "(20, 30)" in run("assimilate", "plate.npz", "turned.npy", *words, status=2)[1]


def test_an_array_of_objects_is_not_unpickled(run, model):
    class Marker:
        def __reduce__(self):
            return Path.touch, (Path("unpickled"),)

    np.save("objects.npy", np.array([Marker()] * 15))
    assert "never loaded" in run("assimilate", model, "objects.npy", *KNOWN, status=2)[1]
    assert not Path("unpickled").exists()
