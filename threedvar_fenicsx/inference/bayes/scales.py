"""λ and the scale of the noise, where they are not given: integrated out, or at their best."""

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import TINY, Array, Numbers
from ..spectra import Spectra
from . import log_integrals
from .priors import LAM_LIMITS, NOISE_LIMITS, lam_density, noise_density

_LEAST_INNOVATION = 1e-7  # relative to the readings; a smaller one is round-off, and no unit
_BLOCK = 2048  # singular values at once, so that they and their nodes stay in the cache
_DEPTH = 10.0  # below the peak of the noise's likelihood, in the logarithm


class Units(NamedTuple):
    """The units of the default priors.

    Attributes:
        noise: The typical innovation per sensor, in multiples of the given or relative noise.
        lam: The λ at which the correction would typically cause that much.
    """

    noise: float
    lam: float

    @classmethod
    def of(cls, spectra: Spectra, size: float) -> "Units":
        """From the medians over some parameters, for whitened readings of that norm."""
        square = float(np.median(spectra.rest + spectra.powers.sum(axis=1)))
        square = max(square, (_LEAST_INNOVATION * size) ** 2) or 1.0
        effect = float(np.median(spectra.strengths.sum(axis=1)))
        return cls(math.sqrt(square / spectra.count), square / effect if effect > TINY else 1.0)


class Scaled(NamedTuple):
    """For each parameter: log L + ½ log det Σ, with a λ and a factor s on the noise."""

    log_likelihood: Array
    lam: Array
    noise: Array


class Scales(NamedTuple):
    """What is known of λ and of s. None stands for unknown."""

    units: Units
    lam: float | None
    noise: float | None

    def integrate(self, spectra: Spectra, rng: np.random.Generator) -> Scaled:
        """The likelihood averaged over the priors, with a draw of each from its posterior."""
        size = max(_BLOCK // spectra.strengths.shape[1], 1)
        starts = range(0, len(spectra.rest), size)
        blocks = [self._integrate(spectra.take(slice(i, i + size)), rng) for i in starts]
        return Scaled(*map(np.concatenate, zip(*blocks, strict=True)))

    def maximise(self, spectra: Spectra) -> Scaled:
        """The likelihood at its maximum, and where that is."""
        if self.lam is None and self.noise is None:

            def profile(logs: Array) -> Array:
                return self._at_best_noise(spectra, np.exp(logs))[0]

            ratios = np.exp(log_integrals.maximum(profile, *self._limits(spectra)))[:, None]
            best, variance = self._at_best_noise(spectra, ratios)
            return Scaled(best[:, 0], (ratios * variance)[:, 0], np.sqrt(variance[:, 0]))
        logs = np.zeros(len(spectra.rest))
        if self.lam is None or self.noise is None:
            logs = log_integrals.maximum(lambda x: self._along(spectra, x), *self._limits(spectra))
        return self._scaled(self._along(spectra, logs[:, None])[:, 0], logs)

    def _integrate(self, spectra: Spectra, rng: np.random.Generator) -> Scaled:
        if self.lam is not None and self.noise is not None:
            return self.maximise(spectra)
        if self.lam is None and self.noise is None:
            return self._integrate_both(spectra, rng)

        def integrand(logs: Array) -> Array:
            if self.lam is None:
                prior = lam_density(np.exp(logs / 2) / math.sqrt(self.units.lam))
            else:
                prior = noise_density(np.exp(logs / 2) / self.units.noise) / 2
            return self._along(spectra, logs) + np.log(prior)

        freedom = spectra.strengths.shape[1] if self.lam is None else spectra.count
        grid = log_integrals.resolved(integrand, *self._limits(spectra), _step(freedom))
        return self._scaled(log_integrals.log_integral(*grid), log_integrals.draw(*grid, rng))

    def _integrate_both(self, spectra: Spectra, rng: np.random.Generator) -> Scaled:
        """Over ρ, and for each ρ over z, the logarithm of s² in multiples of its best value."""
        offsets, shape = _noise_nodes(spectra.count)
        stretches, weights = np.exp(offsets / 2), np.exp(shape) * (offsets[1] - offsets[0]) / 2

        def priors(ratios: Array, variance: Array) -> Array:
            levels = np.sqrt(variance)[..., None] * stretches
            roots = np.sqrt(ratios / self.units.lam)[..., None] * levels
            return lam_density(roots) * noise_density(levels / self.units.noise)

        def integrand(logs: Array) -> Array:
            best, variance = self._at_best_noise(spectra, ratios := np.exp(logs))
            return best + np.log(priors(ratios, variance) @ weights)

        step = _step(spectra.strengths.shape[1])
        grid = log_integrals.resolved(integrand, *self._limits(spectra), step)
        ratios = np.exp(log_integrals.draw(*grid, rng))[:, None]
        variance = self._at_best_noise(spectra, ratios)[1]
        logs = np.log(priors(ratios, variance)[:, 0]) + shape
        drawn = variance[:, 0] * np.exp(log_integrals.draw(offsets + 0 * logs, logs, rng))
        return Scaled(log_integrals.log_integral(*grid), ratios[:, 0] * drawn, np.sqrt(drawn))

    def _at_best_noise(self, spectra: Spectra, ratios: Array) -> tuple[Array, Array]:
        """The log-likelihood at the best s² for each ρ, and that s²."""
        J, log_det = spectra.terms(ratios)
        variance = J / spectra.count + self._least_variance
        return -(log_det + spectra.count * (1 + np.log(2 * math.pi * variance))) / 2, variance

    @property
    def _least_variance(self) -> float:
        """Added to every misfit, so that exact readings do not drive the noise to zero."""
        return (NOISE_LIMITS[0] * self.units.noise) ** 2

    def _along(self, spectra: Spectra, logs: Array) -> Array:
        """The log-likelihood at logarithms of the one that is unknown: λ, or s²."""
        if self.noise is not None:
            lam = np.exp(logs) if self.lam is None else np.full(logs.shape, self.lam)
            return spectra.log_likelihood(lam, self.noise**2)
        floored = spectra._replace(rest=spectra.rest + spectra.count * self._least_variance)
        return floored.log_likelihood(self.lam, np.exp(logs))

    def _scaled(self, log_likelihood: Array, logs: Array) -> Scaled:
        lam = np.exp(logs) if self.lam is None else np.full(len(logs), self.lam)
        noise = np.exp(logs / 2) if self.noise is None else np.full(len(logs), self.noise)
        return Scaled(log_likelihood, lam, noise)

    def _limits(self, spectra: Spectra) -> tuple[Array, Array]:
        """Of the logarithm of λ, of s², or of ρ if both are unknown."""
        lam: Numbers = np.log(LAM_LIMITS) + math.log(self.units.lam)
        variance: Numbers = 2 * (np.log(NOISE_LIMITS) + math.log(self.units.noise))
        if self.noise is not None:
            low, high = lam
        elif self.lam is not None:
            low, high = variance - [_DEPTH / 2, 0.0]  # the floor is a soft one
        else:
            low, high = lam - variance[::-1]
        return np.full(len(spectra.rest), low), np.full(len(spectra.rest), high)


def _step(freedom: int) -> float:
    """The spread of the logarithm of a variance, as far as so many normal variables can fix it."""
    return min(math.sqrt(2 / freedom), 0.8)


def _noise_nodes(count: int) -> tuple[Array, Array]:
    """Nodes z and log L there, less its peak. They reach as far as the priors could lift it."""
    offsets = _step(count) * np.arange(-12, 60)
    shape = -count / 2 * (offsets + np.expm1(-offsets))
    matters = shape + np.maximum(offsets, 0) > -_DEPTH
    return offsets[matters], shape[matters]
