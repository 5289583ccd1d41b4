"""``threedvar build`` on a user's file, alone and under mpirun."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import threedvar_fenicsx as tdv
from threedvar_fenicsx.cli.main import main

MODEL = """\
from mpi4py import MPI
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner
import threedvar_fenicsx as tdv
from plate_size import CELLS

assert __name__ != "__main__"
msh = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS)
V = fem.functionspace(msh, ("Lagrange", 1))
y, v = TrialFunction(V), TestFunction(V)
k = tdv.Parameter(msh, "k", 1, 4)
U = [1.0]
mass = lambda u, w: u * w * dx
model = tdv.Model(
    a=inner(grad(y), grad(v)) * dx + k * y * v * dx,
    f=v * dx,
    correction=tdv.Correction(U, b=mass, product=mass),
)
sensors = tdv.PointSensors(V, [[0.2, 0.3], [0.8, 0.6]], ["=a", "b"])
outputs = {"mean": v * dx}
"""
LAST_LINE = MODEL.count("\n") + 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("source").mkdir()
    Path("source/plate_size.py").write_text("CELLS = 3")
    Path("plate.npz").write_bytes(b"earlier")
    yield
    sys.modules.pop("plate_size", None)


def build(text):
    Path("source/plate.py").write_text(text)
    return ["build", "source/plate.py"]


def in_parallel(mpirun, text):
    command = [*mpirun(2), "-m", "threedvar_fenicsx", *build(text)]
    return subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=120)


def is_intact():
    files = {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    return files == {"plate.npz": b"earlier"}


def test_a_file_on_two_ranks(mpirun):
    done = in_parallel(mpirun, MODEL)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Saved plate.npz") == 1
    # −Δy + ky = 1 + u has a constant solution.
    assert tdv.load("plate.npz").forward({"k": 2}, [2]) == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("if msh.comm.rank: 1 / 0", f"On rank 1: source/plate.py, line {LAST_LINE}: ZeroDivision"),
        ("if msh.comm.rank: import signal; signal.raise_signal(2)", "On rank 1: Interrupted"),
        ("del sensors", "source/plate.py does not define `sensors`"),
    ],
    ids=["one fails", "one is interrupted", "all fail"],
)
def test_a_failure_ends_all_ranks_with_one_message(mpirun, ending, message):
    done = in_parallel(mpirun, MODEL + ending)
    assert done.returncode != 0 and is_intact()
    assert f"threedvar: error: {message}" in done.stderr
    assert done.stderr.count("threedvar: error") == 1 and "Traceback" not in done.stderr


def test_an_interrupt_while_saving(monkeypatch):
    def interrupted(stream, **_):
        stream.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    assert main(build(MODEL)) == 130 and is_intact()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x = 1\nx +", [], "source/plate.py, line 2: SyntaxError"),
        ("def f():\n    return y\nf()", [], "source/plate.py, line 2: NameError"),
        ("raise SystemExit", [], "line 1: The file called exit"),
        (MODEL + "tdv.PointSensors(V, [[7, 7]])", [], f"plate.py, line {LAST_LINE}: "),
        ("model = 3", [], "`model` must be a Model, not int"),
        ("rom = 3", ["--tol", "0.1"], "--tol has no effect"),
        ("1 / 0", ["--tol", "0"], "tol must be a positive"),
        ("1 / 0", ["--cells", "8"], "thermal-block alone"),
        ("1 / 0", ["-o", "absent/a.npz"], "does not exist"),
        ("1 / 0", ["-o", "source/plate.py"], "is an input"),
    ],
    ids=range(10),
)
def test_mistakes(capsys, text, options, message):
    assert main(build(text) + options) == 2 and is_intact()
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_rom_with_no_parameters_no_fields_and_a_warning(capsys):
    text = MODEL.replace('tdv.Parameter(msh, "k", 1, 4)', "2.0")
    text += "import warnings; warnings.warn('two\\nlines')\nrom = tdv.reduce(model, sensors)"
    assert main([*build(text), "--no-fields"]) == 0
    assert capsys.readouterr().err == "threedvar: warning: two lines\n"
    assert main(["simulate", "plate.npz", "--correction", "2", "-o", "r.csv"]) == 0
    assert Path("r.csv").read_text().startswith("label,'=a,b\n")
    words = ["assimilate", "plate.npz", "r.csv", "--lam", "inf"]
    assert main([*words, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["correction"] == pytest.approx([2])
    assert main([*words, "--vtu", "a.vtu"]) == 2 and "--fields" in capsys.readouterr().err


def test_a_correction_that_is_a_field(capsys):
    assert main([*build(MODEL.replace("U = [1.0]", "U = V")), "--tol", "1e-3"]) == 0
    Path("r.csv").write_text("=a,b\n0.6,0.7\n")
    words = ["assimilate", "plate.npz", "r.csv", "--mu", "k=2", "--lam", "1e6", "--noise", "0.01"]
    assert main([*words, "--csv", "a.csv", "--vtu", "a.vtu", "--plot", "a.png"]) == 0
    assert Path("a_correction.vtu").exists() and "correction.1" not in Path("a.csv").read_text()
    capsys.readouterr()
    assert main([*words, "--json"]) == 0
    [fit] = json.loads(capsys.readouterr().out)
    assert len(fit["correction"]) == 16 and fit["readings"] == pytest.approx([0.6, 0.7], abs=1e-4)
