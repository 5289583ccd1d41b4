"""The command on a time series, against the same calls in Python."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import test_cli_live
from matplotlib.dates import num2date
from matplotlib.figure import Figure
from rigs import built, flask, wall

import threedvar_fenicsx as tdv

run, started = test_cli_live.run, test_cli_live.started

MINUTES = np.array([0, 2, 3, 7, 12, 13, 20, 30])
AIR = 1 + np.sin(MINUTES)
KNOWN = ["--mu", "k=0.8", "c=1.7"]
OPTIONS = ["--lam", "3", "--noise", "0.01", "--memory", "0.2", "--time-unit", "h"]
MU, TIMELINE = {"k": 0.8, "c": 1.7, "air": AIR}, tdv.Timeline(MINUTES / 60, 0.2)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    built(wall).rough.save(path := tmp_path_factory.mktemp("wall") / "wall.npz")
    return path


@pytest.fixture(scope="module")
def readings():
    values = built(wall).rough.forward(MU, np.outer(np.cos(MINUTES / 9), [1, 2]), timeline=TIMELINE)
    values[2, 1] = values[-1] = np.nan
    return values


@pytest.fixture
def lines(readings):
    rows = zip(MINUTES, AIR, readings, strict=True)
    cells = [[f"2024-05-01 10:{minute:02d}", air, *row] for minute, air, row in rows]
    return ["time,air,s1,s2,s3\n", *(",".join(map(str, row)) + "\n" for row in cells)]


def test_a_file_is_smoothed(run, model, readings, lines, tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_text("".join(lines))
    expected = built(wall).rough.solve(readings, mu=MU, lam=3, noise=0.01, timeline=TIMELINE)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    files = ["--csv", "out.csv", "--plot", "out.png", "--vtu", "out.vtu"]
    records, _ = run("assimilate", model, "log.csv", *KNOWN, *OPTIONS, "--json", *files)
    np.testing.assert_allclose([x["correction"] for x in records], expected.correction, 1e-9)
    np.testing.assert_allclose([x["bounds"]["state"] for x in records], expected.bounds.state, 1e-6)
    assert [x["mu"]["air"] for x in records] == AIR.tolist() and records[2]["failed"] == ["s2"]
    with (tmp_path / "out.csv").open() as stream:
        spreads = [float(row["posterior_std.outputs.mean"]) for row in csv.DictReader(stream)]
    np.testing.assert_allclose(spreads, expected.posterior_std.outputs["mean"], 1e-9)
    frames = ElementTree.parse(tmp_path / "out.pvd").findall(".//DataSet[@name='state']")
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(MINUTES / 60)
    drawn = figures[0].axes[1].lines[0]
    assert [round(num2date(x).timestamp() / 60) % 60 for x in drawn.get_xdata()] == list(MINUTES)
    np.testing.assert_allclose(drawn.get_ydata(), expected.correction[:, 0], 1e-9)


@pytest.mark.parametrize(
    ("heading", "per_minute", "note"),
    [("t [ms]", 60_000, "from ms to h"), ("minutes", 1, "from min to h"), ("t", 1 / 60, "no unit")],
)
def test_plain_times_are_converted(run, model, lines, tmp_path, heading, per_minute, note):
    times = [heading, *(per_minute * MINUTES)]
    rows = [f"{time},{line.partition(',')[2]}" for time, line in zip(times, lines, strict=True)]
    (tmp_path / "log.csv").write_text("".join(rows))
    records, messages = run("assimilate", model, "log.csv", *KNOWN, *OPTIONS, "--json")
    assert [x["time"] for x in records] == pytest.approx(MINUTES / 60) and note in messages


def test_an_estimate_with_a_signal_under_another_heading(run, model, readings, lines, tmp_path):
    (tmp_path / "log.csv").write_text("".join(lines).replace("air", "T_out"))
    words = ["--estimate", "--mu", "c=1.7", "--signal", "air=T_out", "--cost", "evidence"]
    text, _ = run("assimilate", model, "log.csv", *words, *OPTIONS)
    options = {"lam": 3, "noise": 0.01, "cost": "evidence", "timeline": TIMELINE}
    fit = built(wall).rough.estimate(readings, fixed={"c": 1.7, "air": AIR}, **options)
    assert f"{fit.mu['k']:.6g} ± {fit.posterior_std.mu['k']:.3g}" in text
    assert "time step's error" in text and "failed: s2" in text and "no readings" in text


def test_a_posterior_of_the_whole_series(run, model, readings, lines, tmp_path):
    (tmp_path / "log.csv").write_text("".join(lines))
    words = ["--posterior", "--signal", "air", "--json", "--plot", "fit.png", "--csv", "fit.csv"]
    records, _ = run("assimilate", model, "log.csv", *KNOWN, *OPTIONS, *words)
    exact = built(wall).rough.solve(readings, mu=MU, lam=3, noise=0.01, timeline=TIMELINE)
    upper = exact.correction + 1.96 * exact.posterior_std.correction
    np.testing.assert_allclose([x["high"]["correction"] for x in records], upper, atol=1e-3)
    assert len((tmp_path / "fit.csv").read_text().splitlines()) == len(lines)


def test_a_stream_is_filtered_row_by_row(model, readings, lines):
    live = built(wall).rough.filter(mu={"k": 0.8, "c": 1.7}, lam=3, noise=0.01, memory=0.2)
    with started(model, "-", *KNOWN, *OPTIONS, "--json") as process:

        def answer(line):
            process.stdin.write(line)
            process.stdin.flush()
            while (text := process.stdout.readline().strip(",\n")) == "[":
                pass
            return json.loads(text)

        process.stdin.write(lines[0])
        for row in range(4):
            expected = live.update(MINUTES[row] / 60, readings[row], {"air": AIR[row]})
            record = answer(lines[row + 1])
            np.testing.assert_allclose(record["correction"], expected.correction, 1e-9)
            if row == 1:
                assert "Row 4: the time" in answer(lines[1])["error"]
        process.stdin.close()
        assert process.wait() == 1


@pytest.mark.parametrize(
    ("old", "new", "words", "message"),
    [
        ("10:07", "10:03", [], "Row 5: the time '2024-05-01 10:03' repeats"),
        ("10:07", "09:07", [], "Row 5: the time '2024-05-01 09:07' runs backwards"),
        ("10:00,1.0", "10:00,9.0", [], "Row 2: Parameter air = 9 is outside"),
        ("10:00,1.0", "10:00,", [], "Row 2: the signal 'air' has no value"),
        ("air", "wind", [], "no column for the signal 'air'"),
        ("", "", ["--signal", "wind"], "--signal names no parameter"),
        ("", "", ["--signal", "k"], "k is given twice"),
        ("", "", ["--initial", "hump"], "no initial state 'hump'"),
        ("", "", ["--memory", "long"], "memory must be"),
        ("", "", ["--steady"], "--memory is for a time series"),
        ("", "", ["--follow", "--estimate"], "never sees the whole series"),
    ],
)
def test_mistakes(run, model, lines, tmp_path, old, new, words, message):
    (tmp_path / "log.csv").write_text("".join(lines).replace(old, new))
    _, error = run(
        "assimilate", model, "log.csv", *KNOWN, *OPTIONS, *words, "--csv", "out.csv", status=2
    )
    assert message in error and not (tmp_path / "out.csv").exists()


def test_build_takes_the_timescales(run, tmp_path):
    script = (
        "from rigs import built, flask\nmodel, sensors = built(flask).model, built(flask).sensors\n"
    )
    (tmp_path / "flask.py").write_text(
        script + "timescales, initial = (1, 2), {'a': built(flask).bump}"
    )
    assert "any number, a" in run("build", "flask.py", "--tol", 0.1, "--timescales", 0.5, 3)[0]
    assert run("info", "flask.npz", "--json")[0]["timescales"] == [0.5, 3]


def test_steady_rows_and_a_body_without_a_steady_state(run, model, tmp_path):
    mu = [*KNOWN, "air=1"]
    run("simulate", model, *mu, "--correction", 1, 2, "--sets", 2, "-o", "rest.csv")
    records, _ = run("assimilate", model, "rest.csv", *mu, "--lam", "inf", "--steady", "--json")
    assert records[1]["correction"] == pytest.approx([1, 2])

    built(flask).rough.save(tmp_path / "flask.npz")
    assert "durations to 1;" in run("info", "flask.npz")[0]
    start = ["--mu", "k=1", "--initial", "bump", "--substeps", 2]
    run(
        "simulate",
        "flask.npz",
        *start,
        "--correction",
        4,
        "--interval",
        0.1,
        "--sets",
        5,
        "-o",
        "a.csv",
    )
    records, _ = run("assimilate", "flask.npz", "a.csv", *start, "--lam", "1e12", "--json")
    assert records[-1]["time"] == 0.4 and records[-1]["correction"] == pytest.approx([4])
