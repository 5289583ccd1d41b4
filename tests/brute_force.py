"""The posterior on a grid, from dense covariance matrices that come straight from UFL."""

from functools import cache

import numpy as np
from dense import Dense
from scipy import stats
from scipy.special import logsumexp


@cache
def block_matrices(make, *arguments):
    """For a case like the block: A at three parameters, from which it follows at all others."""
    case = make(*arguments)
    return [Dense(case, {"mu1": mu1, "mu2": mu2}) for mu1, mu2 in ((1, 1), (2, 1), (1, 2))]


def responses(matrices, points):
    """For each row of parameters, the states for the source and for a root of u's covariance."""
    base, first, second = matrices
    slopes = np.array([first.A - base.A, second.A - base.A])
    root = np.linalg.inv(np.linalg.cholesky(base.U)).T
    loads = np.column_stack([base.f, base.B @ root])
    states = [np.linalg.solve(base.A + np.tensordot(mu - 1, slopes, 1), loads) for mu in points]
    return np.array(states), root


def midpoints(low, high, count):
    """Nodes that are uniform in the logarithm, and the width of their cells there."""
    edges = np.linspace(np.log(low), np.log(high), count + 1)
    return np.exp((edges[1:] + edges[:-1]) / 2), edges[1] - edges[0]


def lam_nodes(unit, count=14):
    """√λ is half-Cauchy."""
    roots, width = midpoints(1e-3, 1e2, count)
    return unit * roots**2, stats.halfcauchy.pdf(roots) * roots * width


def noise_nodes(unit, count=28):
    """Log-uniform between 1e-3 and 10 units, with tails that fall off linearly."""
    levels, width = midpoints(2e-3, 5, count)
    density = levels / (levels + 1e-3) / (1 + levels / 10)
    return unit * levels, density * width / (10 / (10 - 1e-3) * np.log(1e4))


class Grid:
    """Weights over parameters, λ and noise, along three axes.

    Args:
        seen: For each parameter, the readings of `responses`.
        masses: The prior mass of each parameter's cell.
        lams: Nodes, and their prior masses.
        noises: Covariance matrices, and their prior masses.
    """

    def __init__(self, seen, readings, masses, lams, noises):
        known = ~np.isnan(readings)
        self.Q, innovation = seen[:, known, 1:], (readings - seen[..., 0])[:, known]
        self.lam, self.noise = np.asarray(lams[0])[:, None], np.asarray(noises[0])
        # The covariance λQQᵀ + Σ is RᵀR. Forming it would cost half the digits.
        shape = len(seen), len(self.lam), len(self.noise)
        signal = self.Q.mT[:, None, None] * np.sqrt(self.lam)[..., None, None]
        roots = signal, np.linalg.cholesky(self.noise[:, known][:, :, known]).mT
        roots = [np.broadcast_to(x, shape + x.shape[-2:]) for x in roots]
        R = np.linalg.qr(np.concatenate(roots, axis=-2), "r")
        self.whiten = np.linalg.inv(R).mT
        self.whitened = (self.whiten @ innovation[:, None, None, :, None])[..., 0]
        terms = self.whitened**2 + np.log(2 * np.pi * R.diagonal(axis1=-1, axis2=-2) ** 2)
        self.log_likelihood = -terms.sum(axis=-1) / 2
        logs = self.log_likelihood + np.log(np.einsum("i,j,k->ijk", masses, lams[1], noises[1]))
        self.log_evidence = logsumexp(logs)
        self.weights = np.exp(logs - self.log_evidence)

    def normals(self, tables):
        """Means and variances at each node, for a table per parameter like `seen`."""
        lam, prior = self.lam[..., None], np.sum(tables[..., 1:] ** 2, axis=-1)[:, None, None]
        gain = self.whiten @ (self.Q @ tables[..., 1:].mT)[:, None, None]
        learnt = (self.whitened[..., None, :] @ gain)[..., 0, :]
        return tables[:, None, None, :, 0] + lam * learnt, lam * prior - lam**2 * np.sum(
            gain**2, -2
        )

    def moments(self, means, variances=0.0):
        """The mean and the standard deviation, of values with one more axis than the weights."""
        weights = self.weights[..., None]
        mean = np.sum(weights * means, axis=(0, 1, 2))
        return mean, np.sqrt(np.sum(weights * (variances + (means - mean) ** 2), axis=(0, 1, 2)))

    def below(self, values, means, variances):
        """The probability that each entry stays below its value."""
        chances = stats.norm.cdf(values, means, np.sqrt(np.abs(variances)))
        return np.sum(self.weights[..., None] * chances, axis=(0, 1, 2))
