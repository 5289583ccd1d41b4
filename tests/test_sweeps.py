"""Arrays of parameters."""

from functools import cache

import numpy as np
import pytest
import zoo
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv


@cache
def zoo_rom(kind, adjoints):
    case = zoo.shared(kind)
    options = {"training": 16, "adjoints": adjoints, "outputs": case.sensors[:2]}
    return tdv.reduce(case.model, case.sensors, 1e-2, **options)


@pytest.mark.parametrize(
    ("kind", "adjoints"),
    [
        (zoo.block, True),
        (zoo.block, False),
        (zoo.advection, True),
        (zoo.lifted, False),
        (zoo.boundary_field, True),
    ],
)
@pytest.mark.parametrize(("lam", "noise"), [(10.0, None), (0.1, 0.05), ("auto", 0.05)])
def test_a_sweep_equals_single_solves(kind, adjoints, lam, noise):
    case, rng = zoo.shared(kind), np.random.default_rng(0)
    rom = zoo_rom(kind, adjoints)
    draws = [case.draw(rng) for _ in range(7)]
    mu = {name: np.array([point[name] for point, _ in draws]) for name in rom.parameters.names}
    rows = np.array([values for _, values in draws])
    rows[::3, 1] = np.nan
    for readings in (rows, rows[0]):
        batch = rom.solve(readings, mu=mu, lam=lam, noise=noise)
        assert len(batch) == 7 and batch.certified and "7 parameters" in repr(batch)
        for index, values in enumerate(np.broadcast_to(readings, rows.shape)):
            one = rom.solve(values, mu=draws[index][0], lam=lam, noise=noise)
            assert batch[index].mu == one.mu == {name: x[index] for name, x in batch.mu.items()}
            assert_allclose(batch.readings[index], one.readings, rtol=1e-9)
            # A bound at its floor holds residuals that are round-off, and differ as much.
            for name, atol in (("norms", 1e-13), ("bounds", 1e-12), ("paper_bounds", 1e-12)):
                found = np.array(getattr(batch, name))[:, index]
                assert_allclose(found, getattr(one, name), rtol=1e-6, atol=atol)
            for name in ("outputs", "output_bounds"):
                found = getattr(batch, name)["s1"][index]
                assert found == pytest.approx(getattr(one, name)["s1"], rel=1e-5)


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        ({"mu1": [1, 2, 3], "mu2": 1}, "2 sets of readings, but 3 values"),
        ({"mu1": [1, 2], "mu2": [1, 2, 3]}, "flat arrays of one length"),
        ({"mu1": [1, 20], "mu2": 1}, "Row 1: Parameter mu1 = 20"),
        ({"mu1": [1, np.nan], "mu2": 1}, "Row 1"),
        ({"mu1": [1, 2]}, "Missing parameter mu2"),
    ],
)
def test_bad_sweeps_are_refused(mu, message):
    with pytest.raises(ValueError, match=message):
        zoo_rom(zoo.block, True).solve(np.ones((2, 6)), mu=mu, lam=1.0)


def test_a_sweep_takes_one_value_and_a_table_of_one_row():
    rom, readings = zoo_rom(zoo.block, True), np.ones(6)
    one = rom.solve(readings, mu={"mu1": 2, "mu2": 1}, lam=1.0).correction
    # A masked array of one entry converts to a float, as any array does in older NumPy.
    short = rom.solve(readings, mu={"mu1": np.ma.array([2.0]), "mu2": 1}, lam=1.0)
    assert short.correction.shape == (1, len(one))
    longer = rom.solve(readings[None], mu={"mu1": [1, 2, 3], "mu2": 1}, lam=1.0)
    assert_allclose([short.correction[0], longer.correction[1]], [one, one], rtol=1e-9)
