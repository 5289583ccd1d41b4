"""What the offline phase does to stay small: its choice of spaces, and its scratch file."""

import errno
from dataclasses import replace

import numpy as np
import pytest
import zoo
from checks import assert_bounded
from dense import Dense
from numpy.testing import assert_allclose
from test_many_sensors import pixels, with_sensors

import threedvar_fenicsx as tdv
from threedvar_fenicsx.distributed import scratch
from threedvar_fenicsx.model import sites
from threedvar_fenicsx.offline import phase, projector
from threedvar_fenicsx.truth import linear

pytestmark = pytest.mark.mpi
MU = {"k": 0.3, "angle": 0.5}


def test_adjoints_are_kept_where_they_are_cheap(rom):
    assert rom.system.projection.has_adjoints
    case = zoo.shared(zoo.advection)
    few, many = (
        tdv.reduce(case.model, sensors, 1e-2, training=16)
        for sensors in (case.sensors, tdv.PointSensors(case.V, pixels(14)))
    )
    assert few.system.projection.has_adjoints and not many.system.projection.has_adjoints


def test_a_scratch_file_and_small_blocks_change_nothing(monkeypatch):
    case = zoo.shared(zoo.advection)
    options = {"tol": 1e-2, "training": 9, "adjoints": True}
    expected = tdv.reduce(case.model, case.sensors, **options)
    files, open_file = [], scratch.tempfile.TemporaryFile
    monkeypatch.setattr(scratch.tempfile, "TemporaryFile", lambda: files.append(1) or open_file())
    monkeypatch.setattr(scratch, "_MOST_IN_MEMORY", 5000)
    monkeypatch.setattr(projector, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(linear, "_BLOCK_ENTRIES", 1)
    found = tdv.reduce(case.model, case.sensors, **options)
    mu, readings = case.draw(np.random.default_rng(0))
    bounds = [rom.solve(readings, mu=mu, lam=10).bounds for rom in (found, expected)]
    assert files and found.size == expected.size
    assert_allclose(*bounds, rtol=1e-6)


def test_sensors_are_the_same_when_added_up_in_small_batches(monkeypatch):
    V = zoo.shared(zoo.block).V
    expected = tdv.GaussianSensors(V, pixels(4), 0.05).rows.toarray()
    monkeypatch.setattr(sites, "_ENTRIES_AT_ONCE", 10)
    assert_allclose(tdv.GaussianSensors(V, pixels(4), 0.05).rows.toarray(), expected, atol=1e-14)


def test_a_full_disk_is_named(monkeypatch):
    def refuse():
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(scratch.tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(scratch, "_MOST_IN_MEMORY", 0)
    case = zoo.shared(zoo.block)
    with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
        tdv.reduce(case.model, case.sensors, training=9)


def test_a_reduction_that_does_not_pay_says_so(monkeypatch, rom):
    monkeypatch.setattr(phase, "LARGE_SIZE", 30)
    case = zoo.shared(zoo.advection)
    with pytest.warns(tdv.AccuracyWarning, match="does not pay: .* near the mesh's 81 unknowns"):
        wasteful = tdv.reduce(case.model, case.sensors, 1e-5, training=25)
    assert "does not pay" in repr(wasteful) and rom.report.waste is None


def test_a_camera_gets_all_of_a_small_function_space():
    case = with_sensors(zoo.shared(zoo.domain_field), pixels(40))
    rom = tdv.reduce(case.model, case.sensors, 1e-8, training=9)
    readings = case.draw(np.random.default_rng(0))[1]
    _, solution = assert_bounded(rom, case.truth, readings, mu=MU, lam=1, noise=0.01)
    assert rom.correction_size == 36 and not rom.system.projection.has_adjoints
    assert solution.bounds.correction < 1e-5 * solution.norms.correction


def test_the_corrections_that_are_seen_best_are_the_singular_vectors():
    case = with_sensors(zoo.serial(zoo.bare), np.linspace(0, 1, 30))
    case = replace(case, space=case.V)
    rom = tdv.reduce(case.model, case.sensors, corrections=3, adjoints=False)
    dense = Dense(case, {})
    scales = np.sqrt(np.diag(dense.G @ np.linalg.solve(dense.X, dense.G.T)))
    root = np.linalg.cholesky(dense.U)
    Q = dense.G @ np.linalg.solve(dense.A, dense.B) @ np.linalg.inv(root).T / scales[:, None]
    best, found = np.linalg.svd(Q)[2][:3], rom.system.contents.corrections.basis @ root
    assert_allclose(np.abs(best @ found.T), np.eye(3), atol=1e-4)


def test_a_function_space_that_does_not_fit_is_cut_with_a_warning():
    case = with_sensors(zoo.shared(zoo.block), pixels(40))
    case = replace(case, space=case.V, b=zoo.over(zoo.dx), product_U=zoo.over(zoo.dx))
    with pytest.warns(tdv.AccuracyWarning, match="only the 18 corrections that the sensors see"):
        rom = tdv.reduce(case.model, case.sensors, 1e-4, training=9, max_size=72)
    mu = {"mu1": 3.0, "mu2": 0.4}
    readings = case.sensors.read(case.truth.forward(mu, lambda x: x[0]))
    errors, solution = assert_bounded(rom, case.truth, readings, mu=mu, lam=1, noise=0.1)
    assert errors.state < 0.01 * solution.norms.state
    assert 1e-4 < rom.report.errors["corrections"] < 0.02
