"""The likelihood at each of many parameters, for every λ and every scale of the noise.

With r and Q whitened by a noise that is known up to a factor s, and ρ = λ / s²,

    −2 log L = J / s² + log det(I + ρQQᵀ) + L log 2πs² + log det Σ,    J = rᵀ(I + ρQQᵀ)⁻¹r.

So one SVD of Q leaves a few numbers per parameter, from which all of this follows.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices, Numbers, row_norms, thin_svd, times
from .response import Responses, Table
from .system import System

_AT_ONE_MU = 256  # draws that are worked on at once where they share their parameters
_SOURCES = 64  # and where they share the corrections' effects, so that one SVD serves many


def stacks(system: System, mu: Array, most: int = _AT_ONE_MU) -> Iterator[tuple[slice, Responses]]:
    """The rows in turn, with their responses: stacks, or single ones that serve them all."""
    is_one = bool((mu == mu[0]).all())
    shared = system.respond(mu[0]) if is_one or system.shares_effects(mu) else None
    size = system.stack_size
    if shared and size > 1:
        size = max(size, _SOURCES)
    size = min(_AT_ONE_MU if is_one else size, most)
    for start in range(0, len(mu), size):
        rows = slice(start, min(start + size, len(mu)))
        some = mu[start] if size == 1 else mu[rows]
        if shared:
            yield rows, Responses(shared if is_one else system.respond_to_source(some), shared)
        else:
            yield rows, Responses(response := system.respond(some), response)


class Patterns(NamedTuple):
    """r, and ``Qᵀ = modes @ diag(sigma) @ patterns`` as in :class:`Fit`; or stacks of these."""

    innovation: Array
    modes: Array
    sigma: Array
    patterns: Array

    @classmethod
    def of(cls, seen: Array, whitened: Array) -> "Patterns":
        return cls.of_table(Table(seen[..., 0, :], seen[..., 1:, :]), whitened)

    @classmethod
    def of_table(cls, seen: Table, whitened: Array) -> "Patterns":
        return cls(whitened - seen.uncorrected, *thin_svd(seen.effects))

    @property
    def are_all(self) -> bool:
        """Whether nothing lies outside the patterns."""
        return bool(self.patterns.shape[-2] == self.patterns.shape[-1])

    @property
    def amplitudes(self) -> Array:
        return times(self.innovation, self.patterns.mT)

    @property
    def outside(self) -> Array:
        """The part of r that no correction can fit."""
        if self.are_all:
            return np.zeros_like(self.innovation)
        return self.innovation - times(self.amplitudes, self.patterns)


class Spectra(NamedTuple):
    """A row for each parameter.

    Attributes:
        strengths: σ².
        powers: The squares of r's amplitudes in the patterns.
        rest: The square of what lies outside them.
        count: L.
    """

    strengths: Array
    powers: Array
    rest: Array
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, parts: Iterable[tuple[slice, Patterns]], count: int) -> "Spectra":
        """From the patterns for consecutive rows."""
        small = [(rows, x.sigma, x.amplitudes, row_norms(x.outside)) for rows, x in parts]
        shape = small[-1][0].stop, max(sigma.shape[-1] for _, sigma, _, _ in small)
        strengths, powers, rest = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
        for rows, sigma, amplitudes, outside in small:
            place = rows, slice(sigma.shape[-1])
            strengths[place], powers[place], rest[rows] = sigma**2, amplitudes**2, outside**2
        return cls(strengths, powers, rest, count)

    def take(self, rows: slice | Indices) -> "Spectra":
        return Spectra(self.strengths[rows], self.powers[rows], self.rest[rows], self.count)

    def terms(self, ratios: Array) -> tuple[Array, Array]:
        """J and log det(I + ρQQᵀ), for a row of ρ per parameter."""
        growth = 1 + self.strengths[:, :, None] * ratios[:, None, :]
        fitted = (self.powers[:, None, :] @ np.reciprocal(growth))[:, 0]
        return self.rest[:, None] + fitted, np.log(growth).sum(axis=1)

    def log_likelihood(self, lam: Numbers, variance: Numbers) -> Array:
        """log L + ½ log det Σ, for a row of λ or of s² per parameter."""
        J, log_det = self.terms(np.atleast_2d(lam / variance))
        return -(J / variance + log_det + self.count * np.log(2 * math.pi * variance)) / 2

    def squares(self, lam: float, power: float) -> Array:
        """‖D^power r‖², with D as in :class:`Fit`."""
        seen = self.strengths > 0
        damping = 1 / (1 + np.multiply(lam, self.strengths, where=seen, out=np.zeros(seen.shape)))
        return self.rest + np.sum(self.powers * damping ** (2 * power), axis=1)
