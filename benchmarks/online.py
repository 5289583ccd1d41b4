"""The reduced model's solves, batches and estimates."""

import tracemalloc

import numpy as np
from measure import Row, faster, per_call, timed, within
from scipy.linalg import lapack

from threedvar_fenicsx.examples.thermal_block import MU_TRUE

LAM = 100.0


def single_solves(rom, readings, competitor):
    """Every call is at another parameter than the one before, so nothing is reused."""
    points, data = rom.parameters.sobol(256, seed=7), rom.system.projection
    named = [rom.parameters.named(mu) for mu in points]
    theirs = [competitor.parameter(mu) for mu in points]
    forward = competitor.reduced(rom.system.contents.states.basis)

    A, B = np.tensordot(data.theta_a(points[0]), data.a, 1), data.b[0].T
    W = rom.system.weighting.plain.whiten(data.sensors.T).T
    (N, M), zeros = B.shape, np.zeros
    system = np.asfortranarray(
        np.block(
            [[np.eye(M), zeros((M, N)), -B.T], [zeros((N, M)), LAM * W.T @ W, A], [-B, A, 0 * A]]
        )
    )
    A, load = np.asfortranarray(A), np.ones(len(system))
    solve, bounded, lu, cholesky, pymor = per_call(
        [
            lambda i: rom.solve(readings, mu=named[i], lam=LAM).correction,
            lambda i: ((s := rom.solve(readings, mu=named[i], lam=LAM)).correction, s.bounds),
            lambda i: lapack.dgesv(system, load),
            lambda i: lapack.dposv(A, load[:N], lower=1),
            lambda i: forward.compute(solution=True, solution_error_estimate=True, mu=theirs[i]),
        ],
        range(len(points)),
    )
    yield faster(f"`solve` at a new μ, N = {N}", solve, "LU of the (M + 2N) system", lu, 2.5)
    yield within("The same", solve, "bare N × N Cholesky solve", cholesky, 3)
    yield faster("The same with four bounds", bounded, "pyMOR, forward solve and bound", pymor, 1)


def sweep(rom, readings, count=4096):
    points, data = rom.parameters.sobol(count, seed=7), rom.system.projection
    named = dict(zip(rom.parameters.names, points.T, strict=True))
    A, load = np.asfortranarray(np.tensordot(data.theta_a(points[0]), data.a, 1)), data.f[0]

    def with_bounds(_):
        return rom.solve(readings, mu=named, lam=LAM).bounds

    def one_by_one(_):
        for mu in points[: count // 8]:
            rom.solve(readings, mu=rom.parameters.named(mu), lam=LAM).bounds  # noqa: B018

    def bare(_):
        for _ in points:
            lapack.dposv(A, load, lower=1)

    contenders = [lambda _: rom.solve(readings, mu=named, lam=LAM).correction, bare]
    ours, cholesky, bounded, looped = (
        per_call([*contenders, with_bounds, one_by_one], [0], 5) / count
    )
    yield within("A sweep, per parameter", ours, "bare N × N Cholesky solve", cholesky, 1.6)
    yield within("The same with four bounds", bounded, "a loop", 8 * looped, 1)


def bounded_solves(roms, noise=None):
    """The seconds per solve with bounds at a new μ, for several models in turn."""

    def solver(rom):
        exact = rom.forward(MU_TRUE, [0.5, -0.16, 0.0, 0.14])
        readings = np.random.default_rng(0).normal(exact, noise or 0)
        return lambda mu: rom.solve(readings, mu=mu, lam=LAM, noise=noise).bounds

    box = roms[0].parameters
    return per_call([solver(rom) for rom in roms], [box.named(mu) for mu in box.sobol(256)])


def batch(rom, readings, count=10**6):
    rows = readings + 0.01 * np.random.default_rng(0).normal(size=(count, len(readings)))

    def solve(values):
        solution = rom.solve(values, mu=MU_TRUE, lam=LAM)
        return solution.correction, solution.outputs, solution.bounds, solution.output_bounds

    together, (looped,) = per_call([solve], [rows], 3)[0], per_call([solve], rows[:2000], 5)
    yield faster("1e6 sets of readings, per set", together / count, "a loop", looped, 100)
    tracemalloc.start()
    timed(lambda: solve(rows))
    peak = (tracemalloc.get_traced_memory()[1] + rows.nbytes) / 1e9
    tracemalloc.stop()
    yield Row("The same: memory, with the input", f"{peak:.2f} GB", "", peak, at_most=1)


def estimate(rom, readings):
    def with_optimiser(name):
        return lambda cost: rom.estimate(readings, lam=LAM, cost=cost, optimiser=name, starts=1)

    optimisers = [with_optimiser(name) for name in ("gauss-newton", "nelder-mead")]
    ours, simplex = per_call(optimisers, ["objective", "readings", "misfit"])
    yield faster("One local parameter estimate", ours, "Nelder–Mead", simplex, 5)
