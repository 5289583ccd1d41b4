"""`threedvar assimilate --posterior` on the measured rod."""

import csv
from pathlib import Path

import meshio
import pytest
from test_cli import NAMES, measured, rod, run, write  # noqa: F401

from threedvar_fenicsx.examples.rod import READINGS

# ruff: noqa: F811


def test_it_needs_neither_lam_nor_noise(run, rod):
    done = run("assimilate", rod, READINGS, "--posterior", "--json", "--vtu", "rod.vtu")
    (record,) = done.json
    assert done.status == 0 and record["certified"]
    assert record["correction"] == pytest.approx([18.41], abs=0.03)
    assert record["low"]["noise"] < 0.24 < record["high"]["noise"]
    assert meshio.read("rod.vtu").point_data["state_std"].min() > 0


def test_a_bad_row_spares_the_others(run, rod, measured):
    log = write("log.csv", [["time", *NAMES], ["t0", *measured], ["t1", *15 * ["NaN"]]])
    done = run("assimilate", rod, log, "--posterior", "--noise", 0.24, "--csv", "out.csv")
    good, bad = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert done.status == 1 and "95% intervals" in done.out and bad["error"]
    assert float(good["std.correction.1"]) == pytest.approx(0.139, rel=0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--estimate"], "--lam"),
        (["--posterior", "--lam", "auto"], "prior variance"),
        (["--posterior", "--starts", "2"], "does not go with"),
    ],
)
def test_mistakes_are_named(run, rod, words, message):
    done = run("assimilate", rod, READINGS, *words)
    assert done.status == 2 and message in done.err
