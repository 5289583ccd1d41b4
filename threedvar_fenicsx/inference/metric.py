"""The norm of the misfit.

With G the sensor functionals and X the inner product of Y, the paper measures the misfit through
C Cᵀ = G X⁻¹ Gᵀ, and classical 3D-VAR through C Cᵀ = Σ, the noise covariance. Either way the
observation operator is W = C⁻¹G, so noise and failed sensors change nothing but C.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..core.arrays import EPS, Array, Mask, Numbers, first_dependent, row_norms, tall_qr

#: Sensors within this relative distance of the others' span read nothing new.
_DEPENDENT = 1e-5
#: Units of round-off allowed for a reading, and for C. The tests compare with refined solves.
_READING_ULPS, _FACTOR_ULPS = 8, 4


class NormBound(NamedTuple):
    """What stands in for G X⁻¹ Gᵀ where that is too large: ‖diag(scales)⁻¹ G‖ ≤ 1."""

    scales: Array


#: The sensors' Gram matrix G X⁻¹ Gᵀ, or a bound on it.
type SensorNorms = Array | NormBound


class Metric(ABC):
    """The matrix C for the working sensors.

    Attributes:
        working: Which sensors have a reading.
        count: How many independent readings they give.
        gains: For each sensor, the length of C⁻¹m per unit of its reading.
        span: Rows of readings of which all that a reduced model predicts is a combination.
    """

    count: int
    gains: Array

    def __init__(
        self, sensor_norms: SensorNorms, working: Mask, has_noise: bool, span: Array | None
    ) -> None:
        self.sensor_norms, self.working = sensor_norms, working
        self.has_noise, self.span = has_noise, span

    @abstractmethod
    def whiten(self, readings: Array) -> Array:
        """C⁻¹m, for readings along the last axis."""

    @property
    @abstractmethod
    def whole(self) -> "SensorMetric":
        """The same norm, in coordinates from which every sensor's misfit can be told."""

    @cached_property
    def on_span(self) -> Array:
        """The whitened rows of :attr:`span`."""
        assert self.span is not None
        return self.whiten(self.span)

    @cached_property
    def norm(self) -> float:
        """γ_W ≥ ‖W‖."""
        whole = self.whole
        if not self.has_noise and self.count == np.count_nonzero(self.working):
            return 1.0
        if not isinstance(self.sensor_norms, NormBound):
            return (
                float(linalg.eigvalsh(whole.whiten(whole.whiten(self.sensor_norms).T))[-1]) ** 0.5
            )
        if isinstance(whole, DiagonalMetric):
            return float((self.sensor_norms.scales * self.gains).max())
        return float(linalg.norm(whole.whiten(np.diag(self.sensor_norms.scales)), 2))

    @cached_property
    def without_noise(self) -> "Metric":
        """The paper's metric for the same sensors; with a :class:`NormBound`, a weaker one."""
        if not self.has_noise:
            return self
        if isinstance(self.sensor_norms, NormBound):
            return DiagonalMetric(
                self.sensor_norms, self.working, self.sensor_norms.scales, self.span
            )
        return DenseMetric(self.sensor_norms, self.working, None, self.span)


class SensorMetric(Metric):
    """A metric with a coordinate for each independent reading.

    Attributes:
        deviations: For each sensor, the root of its entry on the diagonal of C Cᵀ.
    """

    deviations: Array

    @abstractmethod
    def pull(self, misfits: Array) -> Array:
        """C⁻ᵀd: the weight of each sensor in the functional Wᵀd."""

    @abstractmethod
    def colour(self, misfits: Array) -> Array:
        """Cd, for the working sensors: the inverse of :meth:`whiten`."""

    @property
    @abstractmethod
    def relative_error(self) -> float:
        """The round-off in C."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log det CCᵀ, for a metric with noise."""

    @property
    def whole(self) -> "SensorMetric":
        return self

    def reading_error(self, sizes: Array) -> Numbers:
        """The round-off in C⁻¹m, for readings of these sizes."""
        return _READING_ULPS * EPS * sizes.dot(self.gains)


class DenseMetric(SensorMetric):
    """C from a covariance matrix or, without one, from the sensors' Gram matrix.

    Sensors that depend on each other span the same T as fewer would. Without noise their
    readings are fitted to T by least squares.
    """

    def __init__(
        self, norms: SensorNorms, working: Mask, covariance: Array | None, span: Array | None = None
    ) -> None:
        super().__init__(norms, working, covariance is not None, span)
        square = np.asarray(norms if covariance is None else covariance)[working][:, working]
        self.deviations = np.zeros(len(working))
        self.deviations[working] = np.sqrt(square.diagonal())
        if self.has_noise or first_dependent(square, _DEPENDENT) is None:
            self._colour = linalg.cholesky(square)
            inverse = linalg.solve_triangular(self._colour, np.eye(len(square)))
        else:
            sizes = np.sqrt(square.diagonal())
            values, vectors = linalg.eigh(square / sizes / sizes[:, None])
            kept = values > _DEPENDENT**2
            self._colour = (vectors[:, kept] * np.sqrt(values[kept])).T * sizes
            inverse = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
            impossible = linalg.qr(vectors[:, ~kept] / sizes[:, None], mode="economic")[0]
            inverse -= impossible @ (impossible.T @ inverse)
        self.count = len(self._colour)
        self._whiten = np.zeros((len(working), self.count))
        self._whiten[working] = inverse
        self.gains = row_norms(self._whiten)

    def whiten(self, readings: Array) -> Array:
        return readings.dot(self._whiten) if readings.ndim < 3 else readings @ self._whiten

    def pull(self, misfits: Array) -> Array:
        return misfits @ self._whiten.T

    def colour(self, misfits: Array) -> Array:
        return misfits @ self._colour

    @cached_property
    def relative_error(self) -> float:
        condition = self.gains[self.working] ** 2 @ np.sum(self._colour**2, axis=0)
        return _FACTOR_ULPS * EPS * float(condition)

    @cached_property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._colour.diagonal()).sum())


class DiagonalMetric(SensorMetric):
    """C for independent noise, which takes no matrix at all."""

    def __init__(
        self, norms: SensorNorms, working: Mask, deviations: Array, span: Array | None = None
    ) -> None:
        super().__init__(norms, working, True, span)
        self.count, self.deviations = int(np.count_nonzero(working)), deviations
        self.gains = np.divide(1, deviations, where=working, out=np.zeros(len(working)))
        self._used = np.flatnonzero(working)
        self._used_gains = self.gains[self._used]

    def whiten(self, readings: Array) -> Array:
        if self.count == len(self.working):
            return readings * self.gains
        whitened = readings.take(self._used, axis=-1)  # by rows, where indexing would transpose
        whitened *= self._used_gains
        return whitened

    def pull(self, misfits: Array) -> Array:
        weights = np.zeros((*misfits.shape[:-1], len(self.working)))
        weights[..., self._used] = misfits * self._used_gains
        return weights

    def colour(self, misfits: Array) -> Array:
        return misfits / self._used_gains

    @property
    def relative_error(self) -> float:
        return _FACTOR_ULPS * EPS * self.count

    @cached_property
    def log_determinant(self) -> float:
        return -2 * float(np.log(self._used_gains).sum())

    def roundoff(self, length: Numbers) -> Numbers:
        """At least :meth:`reading_error`, from the length of C⁻¹m alone, by Cauchy–Schwarz."""
        return _READING_ULPS * EPS * self.count**0.5 * length


class CompressedMetric(Metric):
    """Another metric, in few coordinates: for many more sensors than a reduced model has states.

    They are those in an orthonormal basis of the whitened span, and last the length of what lies
    outside it. No prediction has a part there, so every misfit keeps its norm.
    """

    def __init__(self, whole: SensorMetric) -> None:
        super().__init__(whole.sensor_norms, whole.working, whole.has_noise, whole.span)
        assert whole.span is not None
        self._whole, self.count, self.gains = whole, whole.count, whole.gains
        self._basis, triangle = tall_qr(whole.whiten(whole.span).T)
        self.on_span = np.pad(triangle.T, [(0, 0), (0, 1)])

    @property
    def whole(self) -> SensorMetric:
        return self._whole

    def whiten(self, readings: Array) -> Array:
        whitened = self._whole.whiten(readings)
        inside = whitened @ self._basis
        length = row_norms(whitened)
        outside = np.sqrt(np.abs(length**2 - row_norms(inside) ** 2))
        # The difference of squares saves a pass, where it is as exact as `roundoff` allows.
        if np.any(length > _READING_ULPS / 2 * self.count**0.5 * outside):
            outside = row_norms(whitened - inside @ self._basis.T)
        return np.concatenate([inside, np.expand_dims(outside, -1)], axis=-1)
