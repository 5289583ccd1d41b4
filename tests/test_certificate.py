"""Every term of the certificate, against the manual's formulas on dense finite-element matrices."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import zoo
from checks import assert_bounded
from dense import Dense
from numpy.linalg import inv, norm
from numpy.testing import assert_allclose

import threedvar_fenicsx as tdv
from threedvar_fenicsx.examples.thermal_block import MU_TRUE
from threedvar_fenicsx.inference import metric
from threedvar_fenicsx.online import coordinates

pytestmark = pytest.mark.filterwarnings("ignore::threedvar_fenicsx.AccuracyWarning")


def two_sensors(comm):
    case = zoo.block(comm)
    return replace(case, sensors=case.sensors[:2])


MODELS = {
    "all of U": (zoo.block, {"max_size": 18, "adjoints": True}),
    "coarse": (zoo.block, {"max_size": 4, "adjoints": True}),
    "a part of U": (zoo.block, {"tol": 1e-2, "corrections": 2}),
    "not symmetric": (zoo.advection, {"tol": 1e-2, "adjoints": True}),
    "more modes than sensors": (zoo.boundary_field, {"tol": 1e-2}),
    "two sensors": (two_sensors, {"max_size": 12, "adjoints": True}),
    "no adjoints": (zoo.block, {"max_size": 14, "adjoints": False}),
    "no adjoints, a part of U": (zoo.block, {"tol": 1e-2, "adjoints": False, "corrections": 2}),
}


@cache
def built(name):
    kind, options = MODELS[name]
    case = zoo.serial(kind)
    return case, tdv.reduce(case.model, case.sensors, training=16, **options)


def with_slack(rom, **slack):
    """The same model, told that its terms are that uncertain."""
    contents = rom.system.contents
    return tdv.ReducedModel(contents._replace(projection=replace(contents.projection, **slack)))


def in_orthonormal_bases(case, rom, mu, covariance):
    """The dense matrices, and the projections on the reduced spaces."""
    dense, contents = Dense(case, mu), rom.system.contents
    of_Y, of_U = (inv(np.linalg.cholesky(gram)) for gram in (dense.X, dense.U))
    whiten, W = dense.observation(covariance)
    return SimpleNamespace(
        A=of_Y @ dense.A @ of_Y.T,
        B=of_Y @ dense.B @ of_U.T,
        f=of_Y @ dense.f,
        W=W @ of_Y.T,
        whiten=whiten,
        Z=inv(of_Y.T) @ contents.states.basis[:, dense.free].T,
        Phi=inv(of_U.T) @ contents.corrections.basis.T,
    )


def solved(S, B, f, W, data, lam):
    Q = W @ S @ B
    u = np.linalg.solve(np.eye(B.shape[1]) / lam + Q.T @ Q, Q.T @ (data - W @ S @ f))
    y = S @ (f + B @ u)
    return u, y, (d := data - W @ y), lam * S.T @ W.T @ d


def roundoff(m, readings, uncorrected, has_noise):
    """In the whitened readings, and relative to the misfit; as docs/certified.md states them."""
    colour, gains = inv(m.whiten), norm(m.whiten, axis=0)
    sizes = (abs(readings) + abs(colour @ uncorrected)) @ gains
    if has_noise:
        sizes = len(readings) ** 0.5 * (norm(m.whiten @ readings) + norm(uncorrected))
    return 8 * metric.EPS * sizes, 4 * metric.EPS * gains**2 @ norm(colour, axis=1) ** 2


def by_the_manual(m, readings, lam, has_noise, rom, constants):
    """The paper's bounds and the sharper ones, as docs/method.md states them."""
    A, B, f, W, Z, Phi = m.A, m.B, m.f, m.W, m.Z, m.Phi
    alpha, gamma_b, outside, dA, dB, df = constants
    S, gamma_W, t = Z @ inv(Z.T @ A @ Z) @ Z.T, norm(W, 2), 1 / lam
    u, y, d, p = solved(S, B @ Phi @ Phi.T, f, W, m.whiten @ readings, lam)
    has_adjoints, states = rom.system.projection.has_adjoints, S @ B @ Phi
    reported, p = p, p * has_adjoints
    r_u, r_y, r_p = norm(B.T @ p - u), norm(f + B @ u - A @ y), norm(lam * W.T @ d - A.T @ p)
    r_u, r_p = r_u + dB * norm(p), r_p if has_adjoints else lam * gamma_W * norm(d)
    of_readings, relative = roundoff(m, readings, W @ S @ f, has_noise)
    of_misfit = (relative + rom.system.projection.roundoff) * norm(d)
    delta_d, of_pull = (
        of_readings + of_misfit,
        of_misfit + coordinates._KRYLOV_ERROR * gamma_W * norm(y),
    )
    delta_y, delta_p = dA * norm(y) + dB * norm(u) + df, dA * norm(p) + lam * gamma_W * of_pull

    def adjoint(Delta_d):
        return (r_p + delta_p + lam * gamma_W * Delta_d) / alpha + norm(reported - p)

    R_y, R_p = r_y + delta_y, r_p + delta_p + lam * gamma_W * delta_d
    p_u, p_d = r_u + gamma_b / alpha * R_p, gamma_W * R_y / alpha
    q_u, q_d = 2 * R_p * R_y / alpha + lam * p_d**2 / 4, (2 * R_p * R_y / alpha + p_u**2 / 4) / lam
    U, D = max(np.roots([1, -p_u, -q_u])), max(np.roots([1, -p_d, -q_d])) + delta_d
    paper = U, (R_y + gamma_b * U) / alpha, D, adjoint(D)

    R_B, delta_B = norm(B @ Phi - A @ states), dA * norm(states) + dB
    eps_B, eps_W = (np.hypot(R_B, outside) + delta_B) / alpha, gamma_W / alpha
    if has_adjoints:
        eps_B, eps_W = min(eps_B, gamma_b / alpha), min(eps_W, norm(W - W @ S @ A) / alpha)
    eta = min(gamma_b / alpha, norm(states) + eps_B)
    (L, _), (M, M_R) = W.shape, Phi.shape
    s = scipy.linalg.svdvals(W @ states)[-1] - eps_W * R_B - gamma_W * delta_B / alpha
    s = max(s, 0) if M_R == M or M_R >= L else 0
    g = s / (t + s**2) if s**2 > t else lam**0.5 / 2
    c_u = t / (t + s**2) if M_R == M <= L else 1
    c_d = t / (t + s**2) if M_R >= L else 1
    rho = r_u * has_adjoints + eps_B * r_p + eta * delta_p
    sigma = eps_W * r_y + gamma_W * delta_y / alpha + delta_d
    U, D = min(U, c_u * rho + g * sigma), min(D, t * g * rho + c_d * sigma + delta_d)
    return paper, (U, R_y / alpha + eta * U, D, adjoint(D))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("slack", [0, 1e-4])
def test_the_bounds_are_those_of_the_manual(name, slack, monkeypatch):
    (case, rom), rng = built(name), np.random.default_rng(0)
    monkeypatch.setattr(metric, "EPS", slack / 100)  # large enough to show
    monkeypatch.setattr(coordinates, "_KRYLOV_ERROR", slack / 100)
    data = rom.system.projection
    sizes = {term: np.full(len(getattr(data, term)), slack) for term in "abf"}
    rom = with_slack(rom, roundoff=slack, **{f"slack_{term}": x for term, x in sizes.items()})
    for lam, noise in [(1e-2, None), (1e2, None), (1e6, None), (1e-2, 0.05), (1e3, 0.05)]:
        mu, readings = case.draw(rng)
        m = in_orthonormal_bases(case, rom, mu, noise and noise**2 * np.eye(len(readings)))
        solution = rom.solve(readings, mu=mu, lam=lam, noise=noise)
        constants, thetas = solution.fit.response.constants, data.thetas(solution.setting.mu)
        paper, sharp = by_the_manual(m, readings, lam, noise, rom, constants)
        assert_allclose([solution.paper_bounds, solution.bounds], [paper, sharp], rtol=1e-4)

        slacks = [slack * abs(theta).sum() for theta in thetas[1:]]
        assert_allclose(constants[3:], slacks, atol=1e-15)
        alpha = np.linalg.eigvalsh(m.A + m.A.T)[0] / 2
        assert alpha / 20 <= constants.alpha <= alpha - slacks[0]
        assert 1 - 1e-9 <= (constants.gamma_b - slacks[1]) / norm(m.B, 2) <= 1.01
        outside = norm(m.B - m.B @ m.Phi @ m.Phi.T, 2)
        assert outside - 1e-9 <= constants.gamma_outside <= 1.01 * outside + 2e-4 * norm(m.B, 2)


@pytest.mark.parametrize("adjoints", [True, False])
@pytest.mark.parametrize("term", "abf")
def test_the_slack_covers_a_truth_that_differs_by_as_much(term, adjoints):
    case, rng, size = zoo.serial(zoo.block), np.random.default_rng(1), 1e-5
    exact = tdv.reduce(case.model, case.sensors, 1e-11, training=16, adjoints=adjoints)
    rom = with_slack(exact, **{f"slack_{term}": np.full(3 if term == "a" else 1, size)})
    for lam in (1e-2, 1e2, 1e6):
        mu, readings = case.draw(rng)
        m, solution = in_orthonormal_bases(case, rom, mu, None), rom.solve(readings, mu=mu, lam=lam)
        terms = {"a": m.A, "b": m.B, "f": m.f}
        change = terms[term] * size / norm(terms[term], 2)
        moved = terms | {term: terms[term] - change}
        before, after = (
            solved(inv(x["a"]), x["b"], x["f"], m.W, m.whiten @ readings, lam)
            for x in (terms, moved)
        )
        errors = np.array([norm(one - other) for one, other in zip(before, after, strict=True)])
        assert (errors <= solution.bounds).all()
        assert errors[0] > exact.solve(readings, mu=mu, lam=lam).bounds.correction


def test_an_output_bound_is_the_dual_norm_times_the_state_bound():
    case, rng = zoo.serial(zoo.block), np.random.default_rng(2)
    rom = tdv.reduce(case.model, case.sensors, 1e-2, training=16, outputs=case.sensors[:2])
    mu, readings = case.draw(rng)
    dense, solution = Dense(case, mu), rom.solve(readings, mu=mu, lam=10)
    duals = np.diag(dense.G @ np.linalg.solve(dense.X, dense.G.T))[:2] ** 0.5
    assert_allclose(list(solution.output_bounds.values()), duals * solution.bounds.state, rtol=1e-6)


def test_the_slack_counts_on_the_dirichlet_lifting_too():
    case, rng = zoo.serial(zoo.lifted), np.random.default_rng(2)
    wall = tdv.PointSensors(case.V, [[0.0, 1.0, 0.5]])  # held at 35
    rom = tdv.reduce(case.model, case.sensors, 0.1, training=9, outputs=wall)
    data, (mu, readings) = rom.system.projection, case.draw(rng)
    rom = with_slack(rom, roundoff=1e-6, slack_a=0 * data.slack_a + 1e-6, slack_f=0 * data.slack_f)
    solution = rom.solve(readings, mu=mu, lam=1)
    constants = solution.fit.response.constants
    assert 1 - 1e-9 <= constants.slack_f / (constants.slack_a * data.lift_gram.item() ** 0.5) < 100
    assert solution.output_bounds == pytest.approx({"s1": 35e-6})


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("adjoints", "rate", "most"), [(True, 2, (250, 7, 50, 7)), (False, 1, (1500, 350, 150, 15))]
)
def test_how_sharp_the_bounds_are_and_how_fast_they_fall(
    paper_block, reference, adjoints, rate, most
):
    """``most`` is for the median of bound ÷ error, for u, y, d and p."""
    sensors = tdv.PointSensors(paper_block.V, reference["positions"])
    truth, medians = tdv.TruthProblem(paper_block.model, sensors, "elimination"), []
    readings, box = sensors.read(paper_block.true_state()), truth.parameters
    for tol in (1e-2, 1e-3, 1e-4):
        rom = tdv.reduce(paper_block.model, sensors, tol=tol, training=121, adjoints=adjoints)
        checked = (
            assert_bounded(rom, truth, readings, mu=box.named(x), lam=100) for x in box.sobol(8)
        )
        errors, solutions = zip(*checked, strict=True)
        factors = np.median(np.divide([each.bounds for each in solutions], errors), axis=0)
        assert (factors < most).all()
        residuals = [rom.system.solve(each.setting).residuals for each in solutions]
        sizes = [(r.r_y * r.r_p) ** 0.5 if adjoints else r.r_y for r in residuals]
        medians.append(np.median([sizes, [s.bounds.correction for s in solutions]], axis=1))
    assert np.polyfit(*np.log(medians).T, 1)[0] == pytest.approx(rate, abs=0.35)


def test_no_stability_factor_gives_no_finite_bound():
    case, rom = built("all of U")
    mu, readings = case.draw(np.random.default_rng(3))
    unstable = with_slack(rom, slack_a=np.full(3, 10.0))
    for result in (unstable.solve(values, mu=mu, lam=1) for values in (readings, [readings])):
        assert np.isposinf([result.bounds, result.paper_bounds]).all() and not result.certified
    assert "no positive lower bound" in result[0].caveat


def test_a_bound_that_says_little_is_pointed_out(rom, readings):
    one_precise = np.where(np.arange(len(readings)) == 0, 1e-13, 0.01)
    usual, absurd = (rom.solve(readings, mu=MU_TRUE, lam=1, noise=x) for x in (0.01, one_precise))
    assert absurd.bounds.state > absurd.norms.state and "LOOSE BOUNDS" in repr(absurd)
    assert "LOOSE" not in repr(usual)
