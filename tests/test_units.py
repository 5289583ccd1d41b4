"""No unit changes the answer: not of a field, an equation, a sensor, or the mesh's lengths."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
import zoo
from checks import assert_bounded
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from ufl import div, dot, dx, grad, inner

import threedvar_fenicsx as tdv

MU, LAM, TOL = {"k": 2.3}, 0.5, 1e-4


def rescaled(kind, fields=(1, 1), equations=(1, 1), sensors=(1,) * 6, length=1, product=None):
    """One problem in any units, with the size of each reading. Constants keep its compiled code."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    msh.geometry.x[:] *= length
    first = ("Lagrange", 2, (2,)) if kind == "flow" else ("Lagrange", 1, (2,))
    V, trials, tests, x = zoo.mixed(msh, first, ("Lagrange", 1, None))
    k, L = tdv.Parameter(msh, "k", 1, 4), fem.Constant(msh, float(length))
    w, p = (y * fem.Constant(msh, 1 / unit) for y, unit in zip(trials, fields, strict=True))
    v, q = (z * fem.Constant(msh, 1.0 * unit) for z, unit in zip(tests, equations, strict=True))
    a = (inner(grad(w), grad(v)) + k * dot(w, v) / L**2) * dx
    if kind == "flow":
        a -= (p * div(v) + q * div(w)) / L * dx
    else:
        coupling = fem.Constant(msh, 3.0 if kind == "coupled" else 0.0)
        a += (dot(grad(p), grad(q)) - coupling * p * div(v) / L) * dx
    held = zoo.side(msh, 0, 0)[0]
    bcs = [zoo.held_part(V, part, held) for part in ((0,) if kind == "flow" else (0, 1))]
    correction = tdv.Correction(
        [1.0, x[1] / L],
        b=lambda u, _: u * (v[0] + x[0] / L * q) / L**2 * dx,
        product=lambda u, z: u * z / L**2 * dx,
    )
    f = (v[1] + q) * x[1] / L**3 * dx
    model = tdv.Model(a=a, f=f, correction=correction, bcs=bcs, product=product and product(V))
    gains = [fem.Constant(msh, float(unit)) for unit in sensors]
    weights = [(x[0] / L) ** (1 + i % 3) * (x[1] / L) ** (i % 3) / L**2 for i in range(6)]
    read = [gains[i] * weights[i] * tests[i // 3][(0,) * (i < 3)] * dx for i in range(6)]
    return model, tdv.FormSensors(read), np.repeat(fields, 3) * sensors


@cache
def reference(kind):
    model, sensors, _ = rescaled(kind)
    truth = tdv.TruthProblem(model, sensors, "elimination")
    readings = sensors.read(truth.forward(MU, [1.0, -2.0]))
    noise = 0.05 * np.abs(readings)
    readings += noise * np.random.default_rng(0).normal(size=6)
    return readings, noise, truth.solve(readings, mu=MU, lam=LAM, noise=noise)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.mpi), 1, 2])
@pytest.mark.parametrize("kind", ["apart", "coupled", "flow"])
def test_random_units_leave_the_answer_and_useful_bounds(kind, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, 11)
    units[:4] *= [1, (1, 1e12, 1e-12)[seed], 1, (1, 1e-12, 1e12)[seed]]
    model, sensors, sizes = rescaled(kind, units[:2], units[2:4], units[4:10], units[10])
    readings, noise, expected = reference(kind)
    readings, arguments = sizes * readings, {"mu": MU, "lam": LAM, "noise": sizes * noise}
    truths = [tdv.TruthProblem(model, sensors, method) for method in ("fieldsplit", "elimination")]
    for truth in truths:
        found = truth.solve(readings, **arguments)
        assert_allclose(found.correction, expected.correction, rtol=1e-7)
        assert_allclose(found.readings / sizes, expected.readings, rtol=1e-7)
    rom = tdv.reduce(model, sensors, TOL, training=16)
    solution = assert_bounded(rom, truths[1], readings, **arguments)[1]
    assert solution.certified and solution.bounds.correction < TOL * solution.norms.correction
    assert solution.bounds.state < 10 * TOL * solution.norms.state


def test_a_product_that_drowns_a_field_is_warned_of():
    def plain(V):
        return inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx

    model, sensors, _ = rescaled("apart", (1, 1e-6), (1, 1e-6), product=plain)
    with pytest.warns(tdv.AccuracyWarning, match=r"e\+0[56] times the size.*leave product out"):
        tdv.reduce(model, sensors, 0.1, training=4)
