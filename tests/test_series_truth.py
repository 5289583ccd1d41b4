"""The truth's time series, against dense Gaussian conditioning and a closed form."""

from datetime import UTC, datetime, timedelta, timezone

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from rigs import (
    CASES,
    TIMES,
    DenseSeries,
    assert_conditioned,
    built,
    field_source,
    flask,
    logged,
    wall,
)
from zoo import boundary, held, over, symbols

import threedvar_fenicsx as tdv
from threedvar_fenicsx.inference.series import smoother


@pytest.mark.mpi
@pytest.mark.parametrize(("make", "options", "noise"), CASES)
def test_the_smoother_is_gaussian_conditioning(make, options, noise):
    rig, alone, readings = built(make), built(make, "self"), logged()
    timeline = rig.timeline(**options)
    solution = rig.truth.solve(readings, mu=rig.mu, lam=3, noise=noise, timeline=timeline)
    dense = DenseSeries(alone, alone.timeline(**options), rig.mu, 3)
    assert_conditioned(solution, dense, readings, noise)


@pytest.mark.mpi
def test_a_large_correction_space_is_cut_to_what_is_seen():
    rig, alone, readings = built(field_source), built(field_source, "self"), logged()
    timeline = rig.timeline(memory=0.2)
    solution = rig.truth.solve(readings, mu=rig.mu, lam=30, noise=0.1, timeline=timeline)
    assert len(solution.smoother.chain.corrections) < 81
    dense = DenseSeries(alone, timeline, rig.mu, 30)
    assert_conditioned(solution, dense, readings, 0.1, parts=["correction", "readings", "outputs"])


def test_a_long_series_drops_and_recomputes_its_policies(monkeypatch):
    monkeypatch.setattr(smoother, "_SEGMENT", 16)
    monkeypatch.setattr(smoother, "_MOST_KEPT", 1500)
    rig, readings, mu = built(wall), logged(70), {"k": 1.0, "c": 1.0, "air": 0.5}
    timeline = rig.timeline(times=np.linspace(0, 1, 70), memory=0.1)
    solution = rig.truth.solve(readings, mu=mu, lam=3, noise=0.1, timeline=timeline)
    assert len(solution.path.x[-1]) <= 42  # the mesh's unknowns, for 140 corrections
    assert_conditioned(solution, DenseSeries(rig, timeline, mu, 3), readings, 0.1)


def test_a_very_wide_prior_keeps_its_digits():
    rig, readings = built(wall), logged()
    wide, wider = (
        rig.truth.solve(readings, mu=rig.mu, lam=lam, noise=0.1, timeline=rig.timeline())
        for lam in (1e12, 1e16)
    )
    np.testing.assert_allclose(wider.correction, wide.correction, 1e-6)
    np.testing.assert_allclose(wider.posterior_std.correction, wide.std.correction, 1e-5)


@pytest.mark.mpi
def test_a_sine_decays_as_it_should_and_the_step_error_shows():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
    V, y, v, _ = symbols(msh, ("Lagrange", 3))
    correction = tdv.Correction([1.0], b=over(ufl.dx(msh)), product=over(ufl.dx(msh)))
    forms = {"a": y.dx(0) * v.dx(0) * ufl.dx, "mass": 2 * y * v * ufl.dx}
    model = tdv.Model(**forms, correction=correction, bcs=[held(V, boundary(msh))])
    sensors, sine, times = tdv.PointSensors(V, [[0.5]]), fem.Function(V), np.linspace(0, 0.4, 5)
    sine.interpolate(lambda x: np.sin(np.pi * x[0]))
    truth, timeline = tdv.TruthProblem(model, sensors), tdv.Timeline(times, 0, sine, substeps=10)
    forecast = truth.solve(np.full(5, np.nan), lam=1, noise=0.1, timeline=timeline)
    error = forecast.readings[:, 0] - np.exp(-(np.pi**2) * times / 2)
    assert 1e-3 < error.max() < 1e-2
    np.testing.assert_allclose(forecast.step_error.readings[:, 0], error, 0.03, 1e-6)
    simulated = [sensors.read(state) for state in truth.forward(timeline=timeline)]
    np.testing.assert_allclose(simulated, forecast.readings, 1e-12)


def test_dates_count_in_seconds():
    start, east = datetime(2024, 3, 31, tzinfo=UTC), timezone(timedelta(hours=2))
    for times in (
        [start, (start + timedelta(seconds=90)).astimezone(east)],
        np.array(["2024-03-31T00:00", "2024-03-31T00:01:30"]),
        [timedelta(minutes=1), timedelta(minutes=2.5)],
    ):
        timeline = tdv.Timeline(times, memory=timedelta(hours=1))
        assert timeline.elapsed.tolist() == [0, 90] and timeline.memory == 3600


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 1]}, "Row 2: the time 1.0 repeats"),
        ({"times": [0, 2, 1, 3]}, "Row 2: the time 1.0 is before 2.0"),
        ({"times": [0, np.nan]}, "Row 1: the time is nan"),
        ({"times": []}, "list of times"),
        ({"times": ["noon"]}, "numbers, dates or durations"),
        ({"times": [0], "memory": -1}, "memory must be"),
        ({"times": [0], "substeps": 0}, "substeps must be"),
        ({"times": [0], "initial": np.inf}, "initial must be"),
    ],
)
def test_a_bad_timeline_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tdv.Timeline(**arguments)


@pytest.mark.mpi
def test_bad_series_are_refused(truth):
    rig, air = built(wall), np.ones(len(TIMES))

    def solve(readings=None, timeline=None, lam=1, **mu):
        readings = logged() if readings is None else readings
        rig.truth.solve(readings, mu=rig.mu | mu, lam=lam, timeline=timeline or rig.timeline())

    for arguments, message in [
        ({"air": np.where(TIMES == 0.57, 9, air)}, "Row 3: Parameter air = 9 is outside"),
        ({"air": np.where(TIMES == 0.56, np.nan, air)}, "Row 2: the value of air is missing"),
        ({"air": np.ma.masked_where(TIMES == 0.56, air)}, "Row 2: the value of air is missing"),
        ({"air": air[1:]}, "one for each of the 9 times"),
        ({"readings": logged()[1:]}, "9 times, but there are 8 rows"),
        ({"readings": np.nan_to_num(logged(), nan=np.inf)}, "Row 2: the reading of sensor"),
        ({"lam": np.inf}, "finite lam"),
        ({"timeline": list(TIMES)}, "must be a Timeline"),
        ({"timeline": rig.timeline(built(flask).bump)}, "state's own space"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(**arguments)
    with pytest.raises(ValueError, match="needs a model with a mass"):
        truth.solve(logged(), lam=1, timeline=rig.timeline())
    with pytest.raises(ValueError, match="steady start"):
        built(flask).truth.solve(logged(), mu={"k": 1}, lam=1, timeline=rig.timeline())


@pytest.mark.mpi
def test_a_mass_must_be_semidefinite():
    def changed(mass):
        rig = wall(MPI.COMM_WORLD)
        x = ufl.SpatialCoordinate(rig.V.mesh)
        rig.mass = mass(ufl.TrialFunction(rig.V), ufl.TestFunction(rig.V), x, rig.parameters[1])
        return rig

    with pytest.raises(ValueError, match="not positive semidefinite"):
        _ = changed(lambda y, v, x, c: -c * y * v * ufl.dx).model
    with pytest.raises(ValueError, match="must be symmetric"):
        _ = changed(lambda y, v, x, c: c * y.dx(0) * v * ufl.dx).model
    rig = changed(lambda y, v, x, c: (c - x[0]) * y * v * ufl.dx)
    mu = rig.mu | {"c": np.where(TIMES < 0.7, 1.2, 0.6)}
    with pytest.raises(ValueError, match="Row 5: the mass is not positive semidefinite"):
        rig.truth.solve(logged(), mu=mu, lam=1, timeline=rig.timeline())
