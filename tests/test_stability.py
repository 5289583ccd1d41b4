"""Stability constants beyond the dense comparison of test_kinds, and coercivity bounds."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
import zoo
from dense import Dense
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE

pytestmark = pytest.mark.mpi
MU = {"mu1": 3.0, "mu2": 0.2}


@pytest.mark.parametrize("solver", ["direct", "gamg"])
@pytest.mark.parametrize("factor", [5.0, 0.2])
def test_dirichlet_rows_give_no_false_eigenvalue(factor, solver):
    case = zoo.shared(zoo.block)
    model = replace(case, a=factor * case.product).model
    found = tdv.stability(model, case.sensors, lam=1.0, solver=solver)
    assert (found.alpha_a, found.gamma_a) == pytest.approx((factor, factor), rel=1e-8)


def test_the_verdict_names_the_cause():
    case = zoo.shared(zoo.block)
    assert "stays bounded" in str(tdv.stability(case.model, case.sensors, mu=MU, lam=10))
    few = tdv.stability(case.model, case.sensors[:2], mu=MU, lam=10)
    assert few.beta_T == 0 and "the sensors miss" in str(few) and "η_min = 0" not in str(few)

    # Where y = 0, a correction has no effect, though its norm sees it.
    x = ufl.SpatialCoordinate(case.V.mesh)
    idle = replace(case, space=[1.0, x[1]], product_U=zoo.over(ufl.dx))
    found = tdv.stability(idle.model, case.sensors, mu=MU, lam=1e14)
    assert found.eta_min == 0 < found.beta_T and abs(found.alpha_A0 - 1) <= 1e-9
    assert "the correction space holds" in str(found) and "sensors miss" not in str(found)


def test_a_large_correction_space_needs_no_dense_basis(monkeypatch):
    case = zoo.shared(zoo.domain_field)
    mu = case.draw(np.random.default_rng(0))[0]
    expected = Dense(zoo.serial(zoo.domain_field), mu).constants(300.0)
    monkeypatch.setattr("threedvar_fenicsx.truth.stability.fits_densely", lambda problem: False)
    found = tdv.stability(case.model, case.sensors, mu=mu, lam=300.0)
    for name in ("eta_max", "alpha_A0", "beta_T"):
        assert getattr(found, name) == pytest.approx(expected[name], rel=1e-6)


def test_beta_for_a_pair(block, sensors, rom):
    case = zoo.shared(zoo.block)
    first, second = (Dense(zoo.serial(zoo.block), mu) for mu in (MU, MU_TRUE))
    root = np.linalg.cholesky(first.X).T
    states = [
        root @ np.linalg.solve(d.A, np.column_stack([d.f, d.B[:, :1]])) for d in (first, second)
    ]
    span = scipy.linalg.orth(np.hstack(states), 1e-9)
    expected = scipy.linalg.svdvals(first.observation()[1] @ np.linalg.solve(root, span))[-1]
    model = replace(case, space=[1.0]).model
    found = tdv.stability(model, case.sensors, mu=MU, nu=MU_TRUE, lam=1.0)
    assert found.beta_T_pair == pytest.approx(expected, rel=1e-8)

    exact = tdv.stability(block.model, sensors, mu=MU, nu=MU_TRUE, lam=1.0)
    names, reduced = ("eta_min", "eta_max", "beta_T", "beta_T_pair"), rom.stability(MU, MU_TRUE)
    assert_allclose(*([getattr(x, name) for name in names] for x in (reduced, exact)), rtol=1e-4)
    assert 0.999 * exact.beta_T < reduced.beta_T_lb <= exact.beta_T


@pytest.mark.parametrize("kind", [zoo.sign_change, zoo.advection, zoo.elasticity])
def test_successive_constraints_are_valid_and_sharp(kind):
    case = zoo.shared(kind)
    rom = tdv.reduce(case.model, case.sensors, tol=0.5, training=16, coercivity="scm")
    box = case.model.parameters
    for points, share in ((box.sample(16), 0.5), (box.sobol(12, seed=99), 0.3)):
        for mu in map(box.named, points):
            dense = Dense(zoo.serial(kind), mu)
            alpha = scipy.linalg.eigh(dense.A + dense.A.T, 2 * dense.X, eigvals_only=True)[0]
            assert share * alpha <= rom.stability(mu).alpha_lb <= alpha


def test_the_method_is_chosen_by_its_assumptions():
    for kind, method in ((zoo.sign_change, "scm"), (zoo.advection, "min-theta")):
        case = zoo.shared(kind)
        assert method in repr(tdv.reduce(case.model, case.sensors, tol=0.5, training=9))
    with pytest.raises(ValueError, match="min-θ does not apply"):
        case = zoo.shared(zoo.sign_change)
        tdv.reduce(case.model, case.sensors, coercivity="min-theta")


def with_flow(speed):
    case = zoo.shared(zoo.block)
    y, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    flow = zoo.fem.Constant(case.V.mesh, speed)
    return replace(case, a=case.a + flow * y.dx(1) * v * ufl.dx)


def test_constraints_refuse_a_form_that_is_not_coercive():
    inflow, outflow = with_flow(2.0), with_flow(-2.0)
    with pytest.raises(ValueError, match=r"not coercive at mu1 = .*'inf-sup'"):
        tdv.reduce(inflow.model, inflow.sensors, coercivity="scm")
    found = tdv.stability(inflow.model, inflow.sensors, mu={"mu1": 1, "mu2": 1}, lam=1.0)
    assert found.alpha_a <= 0 < found.beta_a
    assert tdv.reduce(outflow.model, outflow.sensors, tol=1e-2, training=25).report.reached < 0.1


def test_a_form_that_fails_in_one_corner_is_refused():
    case = zoo.sign_change(MPI.COMM_WORLD)
    y, v, c = ufl.TrialFunction(case.V), ufl.TestFunction(case.V), case.parameters[0]
    case.a += 2.2 * ufl.min_value(c, 0) * y * v * ufl.dx
    with pytest.raises(ValueError, match=r"singular at c = -.*resonance"):
        tdv.reduce(case.model, case.sensors, training=[{"c": 1.0, "s": 0.0}])


def test_the_users_own_bound(shared_path):
    case = zoo.shared(zoo.block)

    def reduce(bound):
        return tdv.reduce(case.model, case.sensors, tol=0.1, training=9, coercivity=bound)

    exact = ufl.min_value(1.0, ufl.min_value(*case.parameters))
    reduce(exact).save(shared_path / "model.npz")
    assert tdv.load(shared_path / "model.npz").stability(MU).alpha_lb == pytest.approx(0.2)
    assert reduce(0.05).stability(MU).alpha_lb == pytest.approx(0.05)
    rom = reduce(lambda mu: min(1, *mu.values()))
    assert rom.stability(MU).alpha_lb == pytest.approx(0.2)
    with pytest.raises(ValueError, match="cannot be saved"):
        rom.save(shared_path / "other.npz")
    with pytest.raises(ValueError, match="at most"):
        reduce(0.5)
    with pytest.raises(ValueError, match="not positive"):
        reduce(exact - 0.2)
