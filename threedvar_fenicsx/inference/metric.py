"""The norm of the misfit.

With G the sensor functionals and X the inner product of Y, the paper measures the misfit through
C Cᵀ = G X⁻¹ Gᵀ, and classical 3D-VAR through C Cᵀ = Σ, the noise covariance. Either way the
observation operator is W = C⁻¹G, so noise and failed sensors change nothing but the small matrix C.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from ..core.arrays import EPS, Array, first_dependent


class Metric:
    """The matrix C for the working sensors.

    Attributes:
        whiten: C⁻ᵀ with a zero row for each failed sensor, so ``readings @ whiten`` is C⁻¹m.
        colour: Cᵀ, which takes whitened rows back to readings of the working sensors.
    """

    def __init__(self, gram: Array, working: NDArray[np.bool_], covariance: Array | None) -> None:
        self.gram, self.working = gram, working
        self.has_noise = covariance is not None
        self.colour = cholesky((gram if covariance is None else covariance)[working][:, working])
        self.whiten = np.zeros((len(gram), len(self.colour)))
        self.whiten[working] = solve_triangular(self.colour, np.eye(len(self.colour)))

    @cached_property
    def norm(self) -> float:
        """γ_W, the norm of W."""
        if not self.has_noise:
            return 1.0
        return float(np.linalg.eigvalsh(self.whiten.T @ self.gram @ self.whiten)[-1]) ** 0.5

    @cached_property
    def roundoff(self) -> tuple[Array, float]:
        """The error that each unit of a reading causes in C⁻¹m, and the relative error of C."""
        gains = np.linalg.norm(self.whiten, axis=1)
        condition = np.sum(gains[self.working] ** 2 * np.sum(self.colour**2, axis=0))
        return 8 * EPS * gains, 4 * EPS * float(condition)

    @cached_property
    def without_noise(self) -> "Metric":
        """The paper's metric for the same working sensors."""
        return Metric(self.gram, self.working, None) if self.has_noise else self


class Data(NamedTuple):
    """Readings, with zero in place of a failed sensor's, and the norm of their misfit."""

    readings: Array
    metric: Metric


def noise_covariance(values: Array, names: Sequence[str], working: NDArray[np.bool_]) -> Array:
    """The covariance for one standard deviation, one per sensor, or a covariance matrix."""
    count = len(names)
    if values.shape in ((), (count,)):
        deviations = np.broadcast_to(values, count)
        if len(bad := np.flatnonzero(working & ~(np.isfinite(deviations) & (deviations > 0)))):
            raise ValueError(
                f"The noise of sensor {names[bad[0]]} is {deviations[bad[0]]:g}; a standard "
                "deviation must be positive and finite."
            )
        return np.diag(deviations**2)
    if values.shape != (count, count):
        raise ValueError(
            f"noise has shape {values.shape}. Give one standard deviation, {count} of them, or a "
            f"{count} × {count} covariance matrix."
        )
    used = values[working][:, working]
    scale = np.sqrt(np.abs(np.outer(used.diagonal(), used.diagonal())))
    symmetric = np.isfinite(used).all() and (np.abs(used - used.T) <= 1e-10 * scale).all()
    if not symmetric or first_dependent(used, 1e-7) is not None:
        raise ValueError("The noise covariance must be finite, symmetric and positive definite.")
    return values
