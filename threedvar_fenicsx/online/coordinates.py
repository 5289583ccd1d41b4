"""Solutions as coordinates in the reduced bases, with their residuals and bounds.

One code serves one solution, many sets of readings with one fit, and a stack of fits.
"""

from functools import cached_property

import numpy as np

from ..core.arrays import (
    TINY,
    Array,
    Numbers,
    combination_norms,
    combine,
    frobenius,
    row_norms,
    times,
)
from ..core.lifting import lift_norm
from ..inference.fit import Fit
from ..inference.metric import DiagonalMetric
from ..inference.results import Norms
from ..inference.weighting import Data
from .bounds import (
    Deltas,
    Gains,
    Residuals,
    Spectrum,
    adjoint_scale,
    galerkin_gains,
    paper_bounds,
    sharp_bounds,
    widened,
    with_adjoint,
)
from .reduced_response import ReducedResponse

#: A solver for the whole optimality system forms λWᵀWy, which can far exceed λWᵀd. This relative
#: error of that term covers the truth's fieldsplit solver in the tests.
_KRYLOV_ERROR = 4e-14


class ReducedFit(Fit[ReducedResponse]):
    """A fit, with what the bounds need whatever the readings and λ."""

    @cached_property
    def adjoints(self) -> Array:
        """p / λ, for each unit misfit."""
        on_basis, _, riesz = self.response.sensors(self.metric)
        return self.response.factor.adjoints(on_basis.T, riesz.T if len(riesz) else None)

    @property
    def adjoint_residuals(self) -> Array:
        """R_W, their residuals, for a model with adjoints."""
        return self._residuals[1]

    @property
    def state_residuals(self) -> Array:
        """Those of the response's states."""
        if self.response.projection.has_adjoints:
            return self._residuals[0]
        return self.response.factor.state_residuals

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        loads = self.response.sensors(self.metric).riesz.T
        return self.response.factor.both_residuals(self.adjoints, loads)

    @cached_property
    def gains(self) -> Gains:
        response = self.response
        return galerkin_gains(
            response.constants,
            self.metric.norm,
            states=frobenius(response.states[..., 1:, :]),
            R_B=frobenius(self.state_residuals[..., 1:, :]),
            R_W=frobenius(self.adjoint_residuals) if response.projection.has_adjoints else None,
            is_corrected=response.is_corrected,
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        """By Weyl's inequality, s = σ_min(Q_R) − ε_Q, if U_R holds all singular vectors."""
        modes, count, is_complete = self.modes.shape[-2], self.metric.count, self.response.complete
        is_wide = modes >= count
        least = np.maximum(self.sigma[..., -1] - self.gains.eps_Q, 0)
        return Spectrum(
            least if is_complete or is_wide else 0.0, is_complete and modes <= count, is_wide
        )

    def innovation_roundoff(self, data: Data) -> Numbers:
        """The round-off in r, from the readings and from those of the uncorrected model."""
        metric = self.metric.whole
        if isinstance(metric, DiagonalMetric):
            return metric.roundoff(row_norms(data.whitened) + row_norms(self.uncorrected))
        return metric.reading_error(
            np.abs(data.readings) + np.abs(self.response.readings[..., 0, :])
        )


class Coordinates:
    """The solution for a fit and its data.

    Attributes:
        u: The correction, in the basis of U_R.
    """

    def __init__(self, fit: ReducedFit, data: Data) -> None:
        self.fit, self.data, self.response = fit, data, fit.response
        self._innovation = fit.innovation(data)
        self.u = fit.correction(self._innovation)
        self._shares_one_fit = self.u.ndim > fit.sigma.ndim  # among many sets of readings

    @cached_property
    def weights(self) -> Array:
        """The share of each of the response's rows."""
        weights = np.ones((*self.u.shape[:-1], 1 + self.u.shape[-1]))
        weights[..., 1:] = self.u
        return weights

    @cached_property
    def misfit(self) -> Array:
        return self.fit.damp(self._innovation)

    def state(self) -> Array:
        """y, less its lifting."""
        return times(self.weights, self.response.states)

    def adjoint(self) -> Array:
        """p / λ."""
        if self.response.projection.has_adjoints or self._shares_one_fit:
            return times(self.misfit, self.fit.adjoints)
        loads = self.misfit @ self.response.sensors(self.fit.metric).on_basis.T
        return self.response.factor.adjoints(loads[..., None, :])[..., 0, :]

    def readings(self) -> Array:
        data = self.response.projection
        if self._shares_one_fit or self.response.is_corrected:
            return times(self.weights, self.response.readings)
        return self.state().dot(data.sensors.T) + self.response.theta_g.dot(data.sensor_offsets)

    def outputs(self) -> Array:
        return times(self.weights, self.response.outputs())

    def norms(self) -> Norms[Numbers]:
        u, y, d, p = self._scaled_norms
        lift = lift_norm(self.response.theta_g, self.response.projection.lift_gram)
        return Norms(u, (y**2 + lift**2) ** 0.5, d, p * adjoint_scale(self.fit.lam))

    def bounds(self) -> Norms[Numbers]:
        fit = self.fit
        sharp = sharp_bounds(self.residuals, fit.gains, fit.spectrum, fit.lam, self._paper)
        return self._with_adjoint(sharp)

    def paper_bounds(self) -> Norms[Numbers]:
        return self._with_adjoint(self._paper)

    def output_bounds(self, state_bound: Numbers) -> Array:
        """|ℓ(e_y)| ≤ ‖ℓ‖ Δ_y, and the round-off in ℓ on the lifting."""
        data, weights = self.response.projection, np.abs(self.response.output_weights)
        norms = np.maximum(data.output_norms @ weights, TINY)  # zero times infinity is no bound
        sizes = np.abs(self.response.theta_g).dot(np.abs(data.output_offsets))
        on_lift = data.roundoff * times(sizes, weights)
        return np.expand_dims(state_bound, -1) * norms + on_lift

    @cached_property
    def residuals(self) -> Residuals:
        """Their norms, and δ_y = δA ‖y‖ + δB ‖u‖ + δf and δ_p = δA ‖p‖ + δW for the slack."""
        fit, response, data = self.fit, self.response, self.response.projection
        constants, gamma_W, (u, y, d, p) = response.constants, fit.metric.norm, self._scaled_norms
        if data.has_adjoints:
            r_p = combination_norms(self.misfit, fit.adjoint_residuals)
        else:
            r_p, p = gamma_W * d, 0.0  # see galerkin_gains
        r_u = constants.slack_b * p
        if data.residual_u is not None:
            missed = fit.adjoints @ combine(response.factor.thetas.b, data.residual_u)
            r_u = r_u + combination_norms(self.misfit, missed)
        metric_error = (fit.metric.whole.relative_error + data.roundoff) * d
        return Residuals(
            r_u=r_u,
            r_y=combination_norms(self.weights, fit.state_residuals),
            r_p=r_p,
            delta_y=constants.slack_a * y + constants.slack_b * u + constants.slack_f,
            delta_p=constants.slack_a * p + gamma_W * (metric_error + _KRYLOV_ERROR * gamma_W * y),
            delta_d=fit.innovation_roundoff(self.data) + metric_error,
        )

    @cached_property
    def _scaled_norms(self) -> Norms[Numbers]:
        """With the state less its lifting, and the adjoint over λ."""
        if self._shares_one_fit:
            adjoint = combination_norms(self.misfit, self.fit.adjoints)
        else:
            adjoint = row_norms(self.adjoint())
        state = combination_norms(self.weights, self.response.states)
        return Norms(row_norms(self.u), state, row_norms(self.misfit), adjoint)

    @cached_property
    def _paper(self) -> Deltas:
        residuals, lam = self.residuals, self.fit.lam
        if not self.response.projection.has_adjoints:
            # With p = 0, all of u is the residual of u = Bᵀp.
            residuals = residuals._replace(r_u=self._scaled_norms.correction / lam)
        gains = widened(self.fit.gains) if self.response.is_corrected else self.fit.gains
        return paper_bounds(residuals, gains, lam)

    def _with_adjoint(self, deltas: Deltas) -> Norms[Numbers]:
        apart = 0.0 if self.response.projection.has_adjoints else self._scaled_norms.adjoint
        return with_adjoint(deltas, self.residuals, self.fit.gains, self.fit.lam, apart)
