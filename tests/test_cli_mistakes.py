"""Bad input to the commands that use a saved model."""

import numpy as np
import pytest

from threedvar_fenicsx.cli.main import main

NAMES = [f"x{x}" for x in range(10, 70, 4)]
TABLES = {
    "r.csv": [NAMES, [50] * 15],
    "bad.csv": [NAMES, ["=A1", *[50] * 14]],
    "skew.csv": [NAMES, *np.tri(15)],
    "squares.csv": [["sensor", "Variance"], *([name, 0.04] for name in NAMES)],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("mistakes")
    assert main(["build", "rod", "--tol", "0.01", "-o", str(path / "ROD")]) == 0
    for name, rows in TABLES.items():
        (path / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "required: COMMAND"),
        ("info absent.npz", "There is no file absent.npz"),
        ("info r.csv", "not a saved model"),
        ("simulate ROD", "Missing parameter h"),
        ("simulate ROD --mu h=0.002 --correction 1 2", "one per expression"),
        ("simulate ROD --mu h=0.002 --sets 0", "from 1 up"),
        ("simulate ROD --mu h=0.002 -o ROD", "is an input"),
        ("assimilate ROD r.csv --estimate", "required: --lam"),
        ("assimilate ROD r.csv --lam 1", "--mu h=VALUE, or --estimate"),
        ("assimilate ROD r.csv --lam 1 --mu h=0,002", "decimal point"),
        ("assimilate ROD r.csv --lam 1 --mu h=5", "outside its range"),
        ("assimilate ROD r.csv --lam 1 --mu h=0.002 h=0.003", "twice"),
        ("assimilate ROD r.csv --lam 1 --mu k=1 --estimate", "Unknown parameter 'k'"),
        ("assimilate ROD r.csv --lam 1 --mu h=0.002 --starts 3", "goes with --estimate"),
        ("assimilate ROD r.csv --estimate --lam -1", "positive number"),
        ("assimilate ROD absent.csv --estimate --lam 1 --json", "absent.csv"),
        ("assimilate ROD bad.csv --estimate --lam 1 --csv r.csv", "Row 2, column 1"),
        ("assimilate ROD r.csv --estimate --lam 1 --csv ./r.csv", "is an input"),
        ("assimilate ROD r.csv --estimate --lam 1 --csv a.png --plot a.png", "two results"),
        ("assimilate ROD r.csv --estimate --lam 1 --csv absent/a.csv", "does not exist"),
        ("assimilate ROD r.csv --estimate --lam 1 --plot a.doc", "png, pdf, svg"),
        ("assimilate ROD r.csv --estimate --lam 1 --noise 0", "positive"),
        ("assimilate ROD r.csv --estimate --lam 1 --noise 0,2", "decimal point"),
        ("assimilate ROD r.csv --estimate --lam 1 --noise x10=1", "no value for 'x14'"),
        ("assimilate ROD r.csv --estimate --lam 1 --noise skew.csv", "--covariance"),
        ("assimilate ROD r.csv --estimate --lam 1 --noise squares.csv", "square roots"),
        ("assimilate ROD r.csv --estimate --lam 1 --covariance r.csv", "use --noise"),
        ("assimilate ROD r.csv --estimate --lam 1 --covariance skew.csv", "symmetric"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(folder, capsys, monkeypatch, words, message):
    monkeypatch.chdir(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status = main(words.split())
    out, err = capsys.readouterr()
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("threedvar: error: ") and message in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
