"""Non-affine terms: on interior facets, and where their interpolation cannot converge."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import zoo
from checks import assert_bounded
from dolfinx import fem, mesh
from ufl import avg, conditional, dS, dx, grad, inner, jump

import threedvar_fenicsx as tdv
from threedvar_fenicsx.offline.factor_samples import sampled_fields

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
V, y, v, x = zoo.symbols(MESH, ("Lagrange", 1))
p, q = tdv.Parameter(MESH, "p", 0.2, 0.8), tdv.Parameter(MESH, "q", 0.2, 0.8)
SENSORS = tdv.PointSensors(V, zoo.POINTS[:2])


def model(a, f=None, **more):
    load = tdv.Correction([1.0], b=zoo.over(dx), product=zoo.over(dx))
    return tdv.Model(a=a, f=f, correction=load, **more)


def contact(comm):
    """Cells that exchange heat through a conductance, which depends on the data of both sides."""
    msh = mesh.create_unit_square(comm, 4, 4)
    W, y, v, x = zoo.symbols(msh, ("DG", 0))
    k, data = tdv.Parameter(msh, "k", 0, 2), fem.Function(W)
    data.interpolate(lambda x: x[0] + x[1] ** 2)
    gap = ufl.exp(k * avg(x[1]) * abs(jump(data)))
    return model(gap * jump(y) * jump(v) * dS + y * v * dx, x[0] * v * dx)


@pytest.mark.mpi
def test_a_non_affine_term_on_interior_facets():
    built = contact(MPI.COMM_WORLD)
    ours, alone = (
        sampled_fields(m.assembled.a.non_affine[0]) for m in (built, contact(MPI.COMM_SELF))
    )
    np.testing.assert_allclose(ours, alone, atol=1e-14)
    sensors = tdv.PointSensors(built.function_space, zoo.POINTS[:2])
    rom, truth = tdv.reduce(built, sensors, tol=1e-5, training=9), tdv.TruthProblem(built, sensors)
    for k in (0.13, 1.91):
        _, solution = assert_bounded(rom, truth, [1.0, 2.0], mu={"k": k}, lam=10)
        assert solution.bounds.state < 1e-3 * solution.norms.state and not solution.certified


@pytest.mark.mpi
def test_an_inclusion_of_one_cell_is_not_lost_among_the_samples(monkeypatch):
    monkeypatch.setattr("threedvar_fenicsx.offline.factor_samples._SAMPLES", 10)
    data = fem.Function(fem.functionspace(MESH, ("DG", 0)))
    data.interpolate(lambda x: 3.0 * (np.hypot(x[0] - 0.555, x[1] - 0.527) < 0.01))
    built = model(inner(grad(y), grad(v)) * dx + y * v * dx, ufl.exp(p * data) * v * dx)
    rom, truth = tdv.reduce(built, SENSORS), tdv.TruthProblem(built, SENSORS)
    found, solution = assert_bounded(rom, truth, [1.0, 2.0], mu={"p": 0.31}, lam=10)
    assert found.state < 1e-8 * solution.norms.state


def test_a_moving_jump_stops_early_and_its_bounds_allow_for_it():
    heater = conditional(x[0] + 0.37 * x[1] < p, 1, 0)
    built = model(inner(grad(y), grad(v)) * dx + y * v * dx, heater * x[0] ** 2 * v * dx)
    with pytest.warns(tdv.AccuracyWarning, match=r"< \(p\).* does not converge.* a jump or a kink"):
        rom = tdv.reduce(built, SENSORS, tol=1e-3)
    assert len(rom.system.projection.theta_f) <= 32 and "does not converge" in rom.report.caveat
    for place in (0.31, 0.77):
        assert_bounded(rom, tdv.TruthProblem(built, SENSORS), [1.0, 2.0], mu={"p": place}, lam=10)


def test_the_same_jump_converges_when_it_is_smoothed():
    heater = 1 + ufl.tanh((p - x[0] - 0.37 * x[1]) / 0.1)
    built = model(inner(grad(y), grad(v)) * dx + y * v * dx, heater * v * dx)
    assert "interpolated" in tdv.reduce(built, SENSORS, tol=1e-3).report.caveat


def test_an_interpolation_that_spoils_the_form_is_blamed():
    hole = conditional((x[0] - p) ** 2 + (x[1] - q) ** 2 < 0.04, 0.001, 1)
    built = model(hole * inner(grad(y), grad(v)) * dx + y * v * dx)
    with pytest.raises(ValueError, match=r"cannot be reduced, since the interpolation of .*q"):
        tdv.reduce(built, SENSORS)
