"""The posterior for known μ, λ and noise, which is normal and exact."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...core.arrays import EPS, Array, times
from ..response import Response, Responses
from ..spectra import Patterns
from .evidence import Draws, Normal
from .noise_model import Grouped


class Conditional:
    """u ~ N(mean, λ(I + ρQᵀQ)⁻¹) for each of some draws, with ρ = λ / s².

    Attributes:
        u: Its mean.
    """

    def __init__(self, responses: Responses, data: Grouped, draws: Draws) -> None:
        self.responses, self.draws, self._data = responses, draws, data
        self._seen = data.seen(responses, draws.noise)
        self.svd = svd = Patterns.of_table(self._seen, data.whitened(draws.noise))
        ratios = (draws.lam / draws.noise[:, 0] ** 2)[:, None]
        self._damping = 1 / (1 + ratios * svd.sigma**2)
        self.u = times(svd.amplitudes * ratios * svd.sigma * self._damping, svd.modes.mT)

    @cached_property
    def misfit(self) -> Array:
        """d, in multiples of the noise divided by the first group's factor."""
        return self.svd.outside + times(self.svd.amplitudes * self._damping, self.svd.patterns)

    def of(self, table: Callable[[Response], Array], beyond: Array | float = 0.0) -> Normal:
        """Each column of one of the response's tables.

        ``beyond`` is its variance per unit λ from corrections that the response leaves out.
        """
        modes, values = self.svd.modes, self.responses.table(table)
        along = modes.mT @ values.effects
        variance = times(self._damping, along**2) + beyond
        if modes.shape[-2] > modes.shape[-1]:  # what no sensor sees keeps its prior
            variance += np.sum((values.effects - modes @ along) ** 2, axis=-2)
        return Normal(values.at(self.u), self.draws.lam[:, None] * variance)

    def joint(self, table: Callable[[Response], Array]) -> tuple[Array, Array]:
        """The means of a table's columns, and for each draw a root R of their covariance RᵀR."""
        modes, values = self.svd.modes, self.responses.table(table)
        learnt = (1 - np.sqrt(self._damping))[..., None] * (modes.mT @ values.effects)
        roots = np.sqrt(self.draws.lam)[:, None, None] * (values.effects - modes @ learnt)
        return values.at(self.u), roots

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw of u for each."""
        prior = np.sqrt(self.draws.lam)[:, None] * rng.standard_normal(self.u.shape)
        learnt = times(prior, self.svd.modes) * (1 - np.sqrt(self._damping))
        return self.u + prior - times(learnt, self.svd.modes.mT)

    def residuals(self, u: Array) -> Array:
        """The whitened noise that these corrections leave in the readings."""
        factors = self.draws.noise
        return (self._data.whitened(factors) - self._seen.at(u)) / factors[:, :1]

    def left_out(self) -> Normal:
        """Each reading less its prediction from the others; NaN for a sensor that failed.

        With P the precision of the readings, that is (Pr)ᵢ / Pᵢᵢ, and its variance is 1 / Pᵢᵢ. The
        data must be in whole coordinates.
        """
        data, factors, svd = self._data, self.draws.noise, self.svd
        shares, gains = data.pull(svd.patterns, factors) ** 2, data.gains(factors) ** 2
        precisions = times(self._damping, shares)
        if not svd.are_all:
            precisions += np.maximum(gains - shares.sum(axis=-2), EPS * gains)
        precisions[gains == 0] = np.nan
        pulled = data.pull(self.misfit[:, None], factors)[:, 0]
        return Normal(pulled / precisions, factors[:, :1] ** 2 / precisions)
