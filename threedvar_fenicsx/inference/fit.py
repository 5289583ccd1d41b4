"""3D-VAR with the state eliminated: a small Tikhonov problem, solved by an SVD.

With Q = W A⁻¹ B and the innovation r = C⁻¹m − W A⁻¹ f, the correction minimises
½‖u‖² + ½λ‖r − Qu‖² (Remark 2 of the paper).
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array, thin_svd
from .metric import Metric
from .response import Response


class Fit:
    """The filter for one response, one set of working sensors and one λ.

    Attributes:
        sigma: The singular values of Q, with ``Qᵀ = modes @ diag(sigma) @ patterns``.
        gain: σ / (1/λ + σ²), which takes a pattern in the innovation to its mode.
        damping: 1 / (1 + λσ²), the share of a pattern that stays in the misfit.
    """

    def __init__(self, response: Response, metric: Metric, lam: float) -> None:
        self.response, self.metric, self.lam = response, metric, lam
        self.modes, self.sigma, self.patterns = thin_svd(response.readings[1:].dot(metric.whiten))
        if lam < math.inf:
            weighted = lam * self.sigma
            self.damping = np.reciprocal(1.0 + weighted * self.sigma)
            self.gain = weighted * self.damping
            return
        constants = response.observability(metric)
        if constants.beta_T == 0:
            raise ValueError(
                "lam=inf has no unique limit here, since β_T = 0: the working sensors cannot see "
                "every state that the correction causes. Use a finite lam, more sensors, or a "
                "smaller correction space."
            )
        seen = np.arange(len(self.sigma)) < constants.rank
        self.damping = np.where(seen, 0.0, 1.0)
        self.gain = np.divide(1, self.sigma, where=seen, out=np.zeros(len(seen)))

    def innovation(self, readings: Array) -> Array:
        """r, for one set of readings or one per row."""
        return (readings - self.response.readings[0]).dot(self.metric.whiten)

    @cached_property
    def to_correction(self) -> Array:
        """The matrix with ``u = r @ to_correction``."""
        return (self.modes * self.gain @ self.patterns).T

    def misfit(self, innovation: Array) -> Array:
        """d = r − Qu. That difference itself would cancel for large λ."""
        amplitudes = innovation @ self.patterns.T
        if len(self.sigma) == innovation.shape[-1]:
            return (amplitudes * self.damping) @ self.patterns
        return innovation - (amplitudes * (1 - self.damping)) @ self.patterns

    def damping_matrix(self, power: float = 1.0) -> Array:
        """(I + λQQᵀ) to the power ``-power``."""
        basis, damping, _ = self._padded
        return (basis.T * damping**power) @ basis

    def damped(self, readings: Array, root: bool) -> Array:
        """The misfit d, or with ``root`` the vector whose squared norm is ‖u‖²/λ + ‖d‖²."""
        innovation = self.innovation(readings)
        return innovation @ self.damping_matrix(0.5) if root else self.misfit(innovation)

    def damped_derivatives(self, readings: Array, root: bool) -> Array:
        """The derivatives of :meth:`damped`, with a row per parameter.

        Both vectors are a function of QQᵀ applied to r, so they do not depend on the basis of
        the corrections, and the Daleckii–Krein formula differentiates them.
        """
        basis, damping, gain = self._padded
        slopes = self.response.derivatives() @ (self.metric.whiten @ basis.T)
        change = np.zeros((len(slopes), len(basis), len(basis)))
        change[:, : len(self.sigma)] = self.modes.T @ slopes[:, 1:]
        change *= gain[:, None] * damping
        change += change.transpose(0, 2, 1)
        if root:
            damping = np.sqrt(damping)
            sums = damping[:, None] + damping
            change /= np.where(sums > 0, sums, 1.0)
        return -(change @ (basis @ self.innovation(readings)) + damping * slopes[:, 0]) @ basis

    @cached_property
    def _padded(self) -> tuple[Array, Array, Array]:
        """Patterns, damping and gain, completed by the patterns that no correction causes."""
        count, size = self.patterns.shape
        if count == size:
            return self.patterns, self.damping, self.gain
        basis = lapack.dgesvd(self.patterns, full_matrices=1)[2]
        basis[:count] = self.patterns
        damping, gain = np.ones(size), np.zeros(size)
        damping[:count], gain[:count] = self.damping, self.gain
        return basis, damping, gain
