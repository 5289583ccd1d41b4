"""The posterior on the thermal block: its speed against emcee's, and what its intervals cover."""

import emcee
import numpy as np
from measure import faster, per_call, table_head, table_row, timed, within

from threedvar_fenicsx.examples.thermal_block import MU_TRUE

NOISE, LAM = 0.01, 0.1
WALKERS, STEPS, BURN_IN = 16, 1500, 200


def rows(rom, exact):
    """emcee gets the same reduced likelihood for all walkers at once, and starts at the truth."""
    rng, box = np.random.default_rng(0), rom.parameters
    readings = rng.normal(exact, NOISE)

    def log_density(points):
        seen = rom.system.respond(10 ** np.clip(points, -1, 1)).readings
        innovation, Q = readings - seen[:, 0], seen[:, 1:]
        total = LAM * Q.mT @ Q + NOISE**2 * np.eye(len(readings))
        cost = np.sum(innovation * np.linalg.solve(total, innovation[..., None])[..., 0], axis=1)
        logs = -(cost + np.linalg.slogdet(total)[1]) / 2
        return np.where((np.abs(points) < 1).all(axis=1), logs, -np.inf)

    chain = emcee.EnsembleSampler(WALKERS, len(box), log_density, vectorize=True)
    start = rng.normal(np.log10([*MU_TRUE.values()]), 0.01, (WALKERS, len(box)))
    seconds, _ = timed(lambda: chain.run_mcmc(start, STEPS))
    theirs = seconds * chain.get_autocorr_time(discard=BURN_IN, tol=0).max() / (WALKERS * STEPS)

    def per_sample(**known):
        runs = [timed(lambda s=s: rom.posterior(readings, seed=s, **known)) for s in range(5)]
        return np.median([seconds / answer.effective_samples for seconds, answer in runs])

    points = [box.named(mu) for mu in box.sobol(256)]
    (solve,) = per_call([lambda mu: rom.solve(readings, mu=mu, lam=LAM, noise=NOISE)], points)
    ours = per_sample(noise=NOISE, lam=LAM)
    yield faster("An effective sample of `posterior`", ours, "emcee", theirs, 10)
    yield within("500, λ and noise unknown", 500 * per_sample(), "3,000 solves", 3000 * solve, 1)


def coverage(rom, trials=400):
    """The share of 95% intervals that hold what was drawn from the prior, as lines of a table."""
    yield table_head(["Noise", "λ and noise", *rom.parameters.names, "Correction, least"])
    for noise in (0.002, 0.01, 0.05):
        for label, known in (("given", {"noise": noise, "lam": LAM}), ("unknown", {})):
            rng, inside = np.random.default_rng(0), []
            for seed in range(trials):
                mu, u = 10 ** rng.uniform(-1, 1, 2), rng.normal(0, LAM**0.5, 4)
                readings = rng.normal(rom.forward(rom.parameters.named(mu), u), noise)
                ends = rom.posterior(readings, seed=seed, samples=400, **known).quantile(
                    [0.025, 0.975]
                )
                low, high = ([*x.mu.values(), *x.correction] for x in ends)
                inside.append((low < np.append(mu, u)) & (np.append(mu, u) < high))
            shares = np.mean(inside, axis=0)
            yield table_row([noise, label, *(f"{x:.1%}" for x in [*shares[:2], shares[2:].min()])])


if __name__ == "__main__":
    import offline

    print(*coverage(offline.whole_phase(offline.ThermalBlock())), sep="\n")
