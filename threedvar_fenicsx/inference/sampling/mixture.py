"""Gaussian mixtures that imitate weighted points in the unit cube."""

import math
from typing import Self

import numpy as np

from ...core.arrays import EPS, TINY, Array, Indices, Mask
from .weights import log_sum

_ITERATIONS = 6  # of EM; a proposal need not be a converged fit
_RIDGE = 1e-12  # relative; keeps a covariance positive definite in the thinnest valley
_WIDE_SHARE = 0.1  # of the draws, for the tails that a Gaussian lacks
_BLOCK = 250_000  # numbers at once, which stay in the cache


class Mixture:
    """Σ shares[k] N(means[k], factors[k] factors[k]ᵀ)."""

    def __init__(self, shares: Array, means: Array, factors: Array) -> None:
        self.shares, self.means, self.factors = shares / shares.sum(), means, factors
        self._whiten = np.linalg.inv(factors)
        volumes = np.log(factors.diagonal(axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
        self._peaks = np.log(self.shares) - volumes

    @classmethod
    def fit(
        cls, points: Array, weights: Array, count: int, rng: np.random.Generator, censored: bool
    ) -> Self:
        """At most ``count`` components, by expectation–maximisation.

        If ``censored``, only the mixture's part inside the cube has to match. Its own draws then
        stand in for the rest, so that it does not fall off towards a face where the points do not.
        """
        weights = weights / weights.sum()
        whole = cls._of_parts(points, weights[None])
        parts = _clusters(np.linalg.solve(whole.factors[0], points.T).T, weights, count, rng)
        mixture = cls._of_parts(points, parts * weights)
        for _ in range(_ITERATIONS):
            rows, masses = points, weights
            if censored:
                drawn = mixture.draw(len(points), rng)
                outside = drawn[~is_inside(drawn)]
                mass = 1 / max(len(points) - len(outside), 1)
                rows = np.vstack([points, outside])
                masses = np.concatenate([weights, np.full(len(outside), mass)])
            logs = mixture.log_parts(rows)
            mixture = cls._of_parts(rows, np.exp(logs - log_sum(logs, axis=0)) * masses)
        return mixture

    @classmethod
    def _of_parts(cls, points: Array, parts: Array) -> Self:
        """A component for each row of weights that has enough points for a covariance."""
        dimension, shares = points.shape[1], parts.sum(axis=1)
        sizes = shares**2 / np.maximum((parts**2).sum(axis=1), TINY)
        kept = (sizes >= min(dimension + 2, sizes.max())) & (shares > 0)
        parts = parts[kept] / shares[kept, None]
        means = parts @ points
        offsets = points.T - means[:, :, None]
        covariances = (offsets * parts[:, None]) @ offsets.mT
        # Few points underrate the spread of the next one.
        covariances *= (1 + (dimension + 1) / sizes[kept])[:, None, None]
        ridge = _RIDGE * covariances.diagonal(axis1=1, axis2=2) + EPS**2
        factors = np.linalg.cholesky(covariances + ridge[:, None] * np.eye(dimension))
        return cls(shares[kept], means, factors)

    def with_tails(self) -> "Mixture":
        """The mixture with a wider copy of each component."""
        widening = 1 + 1.5 / math.sqrt(self.means.shape[1])
        return Mixture(
            np.concatenate([self.shares * (1 - _WIDE_SHARE), self.shares * _WIDE_SHARE]),
            np.vstack([self.means, self.means]),
            np.vstack([self.factors, widening * self.factors]),
        )

    def log_parts(self, points: Array) -> Array:
        """The log density of each component, times its share: a row for each."""
        whitened = self._whiten @ (points.T - self.means[:, :, None])
        return self._peaks[:, None] - np.einsum("kin,kin->kn", whitened, whitened) / 2

    def log_density(self, points: Array) -> Array:
        step = max(_BLOCK // self.means.size, 1)
        blocks = (points[start : start + step] for start in range(0, len(points), step))
        return np.concatenate([log_sum(self.log_parts(block), axis=0) for block in blocks])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        components = rng.choice(len(self.shares), count, p=self.shares)
        return self.means[components] + self.scatter(components, rng)

    def scatter(self, components: Indices, rng: np.random.Generator) -> Array:
        """A draw from each of these components, less its mean."""
        normal = rng.standard_normal((len(components), self.means.shape[1]))
        return np.einsum("nij,nj->ni", self.factors[components], normal)


def _clusters(rows: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Which rows are nearest to each of some centres that lie well apart (k-means++)."""
    chances, distances, nearest = weights, [], np.full(len(rows), np.inf)
    for _ in range(count):
        edges = np.cumsum(chances)
        offsets = rows - rows[np.searchsorted(edges, rng.random() * edges[-1])]
        distances.append(np.einsum("ij,ij->i", offsets, offsets))
        nearest = np.minimum(nearest, distances[-1])
        chances = weights * nearest
    return np.array(distances) == nearest


def is_inside(points: Array) -> Mask:
    """Which points lie in the unit cube."""
    return np.asarray(((points > 0) & (points < 1)).all(axis=1))
