"""Reduced time series: against dense Gaussian conditioning, and their bounds against the truth."""

import pickle
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from rigs import (
    CASES,
    TIMES,
    DenseSeries,
    assert_conditioned,
    bath,
    built,
    field_source,
    flask,
    logged,
    stream,
    wall,
)

import threedvar_fenicsx as tdv


def assert_bounded(rig, rom, timeline, noise=0.1, lam=3, mu=None):
    """The reduced solution and its errors, which its bounds must cover."""
    arguments = {"mu": mu or rig.mu, "lam": lam, "noise": noise, "timeline": timeline}
    reduced, truth = (problem.solve(logged(), **arguments) for problem in (rom, rig.truth))
    errors = rig.truth.distance(reduced, truth)
    assert np.isfinite(reduced.bounds).all()
    for name, error, bound in zip(errors._fields, errors, reduced.bounds, strict=True):
        assert (error <= bound).all(), (name, error / bound)
    assert (
        abs(reduced.outputs["mean"] - truth.outputs["mean"]) <= reduced.output_bounds["mean"]
    ).all()
    if noise is not None:
        assert abs(reduced.log_evidence - truth.log_evidence) <= reduced.certificate.log_evidence
    return reduced, errors


@pytest.mark.mpi
@pytest.mark.parametrize(("make", "options", "noise"), CASES)
def test_the_reduced_smoother_is_gaussian_conditioning(make, options, noise):
    rig, alone, readings = built(make), built(make, "self"), logged()
    solution, _ = assert_bounded(rig, rig.rom, rig.timeline(**options), noise)
    dense = DenseSeries(alone, alone.timeline(**options), rig.mu, 3)
    assert_conditioned(solution, dense, readings, noise, tol=1e-6)
    assert solution.certified and np.max(solution.bounds) < 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize(("make", "options", "noise"), CASES)
def test_no_bound_is_below_its_error(make, options, noise):
    rig = built(make)
    solution, errors = assert_bounded(rig, rig.rough, rig.timeline(**options), noise)
    assert errors.state.max() > 1e-6
    assert solution.bounds.state.max() < 1e4 * errors.state.max()


@pytest.mark.parametrize(("make", "options", "noise"), CASES)
def test_the_filter_ends_where_the_smoother_does(make, options, noise):
    rig, readings = built(make), logged()
    fixed = {name: x for name, x in rig.mu.items() if not np.ndim(x)}
    live = rig.rough.filter(mu=fixed, lam=3, noise=noise, **options)
    for count, time in enumerate(TIMES, 1):
        mu = {name: x[:count] for name, x in rig.mu.items() if np.ndim(x)}
        live = pickle.loads(pickle.dumps(live))
        latest = live.update(time, readings[count - 1], {name: x[-1] for name, x in mu.items()})
        if count not in (1, 2, 3, 8, 9):
            continue
        timeline = tdv.Timeline(TIMES[:count], **options)
        whole = rig.rough.solve(
            readings[:count], mu=fixed | mu, lam=3, noise=noise, timeline=timeline
        )
        pairs = [
            (latest, whole),
            (latest.posterior_std, whole.posterior_std),
            (latest.std, whole.std),
        ]
        for (one, every), tol in zip(pairs, (1e-9, 1e-8, 1e-5), strict=True):
            np.testing.assert_allclose(one.correction, every.correction[-1], tol, tol)
            np.testing.assert_allclose(one.readings, every.readings[-1], tol, tol)
            np.testing.assert_allclose(one.outputs["mean"], every.outputs["mean"][-1], tol, tol)
        np.testing.assert_allclose(latest.log_evidence, whole.log_evidence, 1e-9)
        np.testing.assert_allclose(latest.misfit, whole.misfits[-1], 1e-8)


def test_a_filter_does_not_grow_and_survives_a_bad_row():
    rom, mu = built(wall).rough, {"k": 1.0, "c": 1.0, "air": 0.5}
    live, sizes = rom.filter(mu=mu, lam=3, noise=0.1, memory=0.1), []
    for row, readings in enumerate(logged(300)):
        live.update(np.datetime64("2024-05-01") + np.timedelta64(10 * row, "ms"), readings)
        sizes.append(len(pickle.dumps(live)) if row % 7 == 0 else 0)
    assert max(sizes[150:]) <= 1.02 * max(sizes[:150])
    before, later = live.latest.correction, np.datetime64("2024-05-02")
    for arguments, message in [
        ((np.datetime64("2024-05-01"), [1, 2, 3]), "Row 300: the time .* is before"),
        ((3.0, [1, 2, 3]), "Row 300: the time 3.0 is of another kind"),
        ((later, [1, np.inf, 3]), "Row 300: the reading of sensor"),
        ((later, [1, 2]), "Row 300: "),
        ((later, [1, 2, 3], {"air": 9}), "Row 300: Parameter air = 9 is outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            live.update(*arguments)
    assert live.rows == 300 and np.array_equal(live.latest.correction, before)
    with pytest.raises(ValueError, match="cannot choose lam"):
        rom.filter(mu=mu, lam="auto")


@pytest.mark.parametrize("make", [wall, stream, flask])
@pytest.mark.parametrize("stretch", [1e-3, 1e3])
def test_a_timeline_outside_the_timescales_is_still_bounded(make, stretch):
    rig = built(make)
    timeline = rig.timeline("bump", times=stretch * TIMES, memory=stretch / 5)
    assert assert_bounded(rig, rig.rough, timeline, noise=None)[0].certified


def test_the_bounds_fall_linearly_without_adjoints_and_faster_with_them():
    rig, bounds = wall(MPI.COMM_WORLD, cells=12), {}
    for adjoints in (False, True):
        for tol in (1e-2, 1e-4):
            rom = rig.reduced(
                tol, adjoints=adjoints, training=[rig.mu | {"air": 1.0}, rig.mu | {"air": 0}]
            )
            solution, _ = assert_bounded(rig, rom, rig.timeline(memory=0.2))
            bounds[adjoints, tol] = solution.bounds.correction.max()
            no_steps = tdv.Timeline([0], initial=1.0)  # and so no residual
            assert rom.solve(
                logged()[:1], mu=rig.mu | {"air": 0}, lam=3, timeline=no_steps
            ).certified
    assert bounds[False, 1e-4] < bounds[False, 1e-2] / 20
    assert bounds[True, 1e-4] < min(bounds[True, 1e-2] / 1e3, bounds[False, 1e-4] / 1e3)


@pytest.mark.mpi
def test_a_correction_in_a_function_space():
    rig = built(field_source)
    rom = rig.reduced(1e-3)
    solution, errors = assert_bounded(rig, rom, rig.timeline(memory=0.2), lam=30)
    assert len(solution.path.u[0]) < 81
    assert errors.correction.max() < 1e-2 * np.linalg.norm(solution.path.u, axis=1).max()


def test_a_mass_that_is_not_affine_or_has_an_indefinite_term():
    def reduced(density):
        rig = wall(MPI.COMM_WORLD)
        y, v, x = (
            ufl.TrialFunction(rig.V),
            ufl.TestFunction(rig.V),
            ufl.SpatialCoordinate(rig.V.mesh),
        )
        rig.mass = density(rig.parameters[1], x[0]) * y * v * ufl.dx
        return rig, rig.reduced(1e-3, adjoints=False)

    rig, rom = reduced(lambda c, x: ufl.exp(-c * x))
    assert "interpolated" in assert_bounded(rig, rom, rig.timeline(memory=0.2))[0].caveat
    rig, rom = reduced(lambda c, x: c + 0.4 * ufl.cos(5 * x))
    assert assert_bounded(rig, rom, rig.timeline(memory=0.2))[0].certified
    changing = rom.solve(logged(), mu=rig.mu | {"c": 1 + TIMES}, lam=1, timeline=rig.timeline())
    assert "the mass changes" in changing.caveat and np.isinf(changing.bounds.state).all()
    with pytest.raises(ValueError, match="mass is not positive semidefinite at"):
        reduced(lambda c, x: c - x)
    # Both factors are negative, so the term grows from nothing as c falls from 3.
    rig, rom = reduced(lambda c, x: 1 + (c - 3) * (x - 1))
    rising = rom.solve(logged(), mu=rig.mu | {"c": 3.5 - TIMES}, lam=1, timeline=rig.timeline())
    assert "grows from zero" in rising.caveat and np.isinf(rising.bounds.state).all()
    assert assert_bounded(rig, rom, rig.timeline(), mu=rig.mu | {"c": 2.5 - TIMES})[0].certified


@pytest.mark.mpi
def test_a_start_that_reduce_was_not_given():
    rig, other = built(wall), fem.Function(built(wall).V)
    other.interpolate(lambda x: np.cos(4 * x[0] * x[1]))
    assert_bounded(rig, rig.rough, rig.timeline(other, ["bump"], memory=0.2))
    with pytest.raises(ValueError, match="only from states that it was reduced for"):
        pickle.loads(pickle.dumps(rig.rough)).filter(lam=1, initial=other)
    with pytest.raises(ValueError, match=r"no initial state 'hump'\. It has: steady, bump"):
        rig.rough.filter(lam=1, initial="hump")


@pytest.mark.mpi
@pytest.mark.parametrize("make", [bath, flask])
def test_the_saved_file_carries_it(make, shared_path):
    rig = built(make)
    rig.rough.save(shared_path / "model.npz")
    arguments = {"mu": rig.mu, "lam": 3, "noise": 0.1}
    original = rig.rough.solve(logged(), timeline=rig.timeline("bump", memory=0.2), **arguments)
    bare, on_mesh = tdv.load(shared_path / "model.npz"), tdv.load(shared_path / "model.npz", rig.V)
    again = bare.solve(logged(), timeline=tdv.Timeline(TIMES, 0.2, "bump"), **arguments)
    np.testing.assert_allclose(again.bounds, original.bounds, 1e-9)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).correction, again.correction)
    spread = on_mesh.solve(logged(), timeline=rig.timeline("bump", memory=0.2), **arguments)
    assert np.max(rig.truth.distance(spread, original)) < 1e-11
    assert "durations to 1;" in repr(bare) and "step_error" in repr(again)

    rig.rough.write_vtu(shared_path / "history.vtu", original)
    listed = ElementTree.parse(shared_path / "history.pvd").findall(".//DataSet[@name='state']")
    assert [float(entry.get("timestep")) for entry in listed] == TIMES.tolist()
    assert all((shared_path / entry.get("file")).is_file() for entry in listed)


def test_forward_in_time():
    rig, u = built(bath), np.column_stack([np.sin(5 * TIMES), TIMES])
    for correction in (u, u[3], None):
        states = rig.truth.forward(rig.mu, correction, timeline=rig.timeline())
        found = rig.rom.forward(rig.mu, correction, timeline=rig.timeline())
        np.testing.assert_allclose(found, [rig.sensors.read(y) for y in states], 1e-6)


def test_what_a_reduced_model_refuses(rom):
    rig, insulated = built(wall), built(flask).rough
    with pytest.raises(ValueError, match="timescales="):
        rom.solve(logged(), lam=1, timeline=rig.timeline())
    with pytest.raises(ValueError, match="no steady state at k = 1"):
        insulated.solve(logged(), mu={"k": 1}, lam=1, timeline=rig.timeline())
    with pytest.raises(ValueError, match="Give a timeline"):
        insulated.solve(logged()[0], mu={"k": 1}, lam=1)
    for timescales in (1.0, (2, 1), (0, 1), (1, np.inf)):
        with pytest.raises(ValueError, match="timescales must be"):
            rig.reduced(1e-2, timescales=timescales)
