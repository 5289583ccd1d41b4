"""3D-VAR with the state eliminated: a small Tikhonov problem, solved by an SVD.

With Q = W A⁻¹ B and the innovation r = C⁻¹m − W A⁻¹ f, the correction minimises
½‖u‖² + ½λ‖r − Qu‖² (Remark 2 of the paper). The misfit is then d = Dr, with D = (I + λQQᵀ)⁻¹.
D is the identity but for a few patterns, so it is never formed.
"""

import math
from copy import copy
from typing import Self

import numpy as np

from ..core.arrays import Array, thin_svd, times
from .metric import Metric
from .response import Response
from .weighting import Data


class Fit[R: Response]:
    """The filter for one response, one metric and one λ.

    For a stack of responses it holds stacks, λ is finite, and there are no derivatives.

    Attributes:
        uncorrected: W A⁻¹ f.
        sigma: The singular values of Q, with ``Qᵀ = modes @ diag(sigma) @ patterns``.
        gain: σ / (1/λ + σ²), which takes a pattern in the innovation to its mode.
        damping: 1 / (1 + λσ²), the share of a pattern that stays in the misfit.
    """

    def __init__(self, response: R, metric: Metric, lam: float) -> None:
        self._response, self.metric, seen = response, metric, response.seen(metric)
        self.uncorrected = seen[..., 0, :]
        self.modes, self.sigma, self.patterns = thin_svd(seen[..., 1:, :])
        self.lam = lam
        self.gain, self.damping = self._filter_factors(lam)

    @property
    def response(self) -> R:
        return self._response

    def at(self, lam: float) -> Self:
        """The fit for another λ, from the same SVD."""
        other = copy(self)
        other.lam, (other.gain, other.damping) = lam, self._filter_factors(lam)
        return other

    def _filter_factors(self, lam: float) -> tuple[Array, Array]:
        if lam < math.inf:
            weighted = lam * self.sigma
            damping = np.reciprocal(1.0 + weighted * self.sigma)
            return weighted * damping, damping
        constants = self.response.observability(self.metric)
        if constants.beta_T == 0:
            raise ValueError(
                "lam=inf has no unique limit here, since β_T = 0: the working sensors cannot see "
                "every state that the correction causes. Use a finite lam, more sensors, or a "
                "smaller correction space."
            )
        seen = np.arange(len(self.sigma)) < constants.rank
        gain = np.divide(1, self.sigma, where=seen, out=np.zeros(len(seen)))
        return gain, np.where(seen, 0.0, 1.0)

    @property
    def has_all_patterns(self) -> bool:
        """Whether the patterns are a basis, so that nothing lies outside them."""
        return bool(self.patterns.shape[-2] == self.patterns.shape[-1])

    def innovation(self, data: Data) -> Array:
        """r, for one set of readings or one per row."""
        return data.whitened - self.uncorrected

    def correction(self, innovation: Array) -> Array:
        """u, in the response's basis."""
        return times(times(innovation, self.patterns.mT) * self.gain, self.modes.mT)

    def damp(self, rows: Array, power: float = 1.0) -> Array:
        """The rows times D to a power. For r this gives d, where r − Qu would cancel."""
        amplitudes = times(rows, self.patterns.mT)
        damping = self.damping if power == 1 else self.damping**power
        if self.has_all_patterns:
            return times(amplitudes * damping, self.patterns)
        return rows - times(amplitudes * (1 - damping), self.patterns)

    def precisions(self) -> Array:
        """For each sensor, its entry on the diagonal of C⁻ᵀ D C⁻¹."""
        shares = self.metric.whole.pull(self.patterns) ** 2
        if self.has_all_patterns:
            return self.damping @ shares
        return self.metric.gains**2 - (1 - self.damping) @ shares

    def log_determinant_derivatives(self) -> Array:
        """Those of log det(I + λQQᵀ), by parameter."""
        slopes = self.response.seen_derivatives(self.metric)[:, 1:]
        return 2 * np.tensordot(slopes, self.modes * self.gain @ self.patterns, 2)

    def damped_derivatives(self, innovation: Array, power: float) -> Array:
        """The derivatives of ``damp(innovation, power)``, by parameter; for a power of 1 or ½.

        It is a function of QQᵀ applied to r, so it does not depend on the basis of the
        corrections, and the Daleckii–Krein formula differentiates it.
        """
        slopes, patterns = self.response.seen_derivatives(self.metric), self.patterns
        moves = self.gain[:, None] * (self.modes.T @ slopes[:, 1:])
        amplitudes, roots = patterns @ innovation, np.sqrt(self.damping)

        # How each pattern turns towards the others.
        along = moves @ patterns.T
        within = along * self.damping + (along * self.damping).mT
        if power != 1:
            sums = roots[:, None] + roots
            within /= np.where(sums > 0, sums, 1.0)
        change = within @ amplitudes @ patterns

        # How it turns towards what lies outside them all, where the damping is 1.
        if not self.has_all_patterns:
            outwards = moves - along @ patterns
            if power != 1:
                outwards /= roots[:, None] + 1
            change += outwards @ (innovation - amplitudes @ patterns) @ patterns
            change += amplitudes @ outwards
        return -change - self.damp(slopes[:, 0], power)
