"""How far the reduced model may be from the truth, as far as the likelihood depends on it."""

import math

from ..core.arrays import Array, combine, frobenius, row_norms, times
from ..inference.response import Errors
from ..inference.weighting import Data
from .coordinates import ReducedFit
from .reduced_response import ReducedResponse


def likelihood_errors(source: ReducedResponse, fit: ReducedFit, data: Data, u: Array) -> Errors:
    """For a response to the source and rows of corrections, in the symbols of :mod:`.bounds`:

        σ = ε_W r_y + γ_W δ_y / α + δ_d,    ε_⊥ = ‖P B_Rᵀ p_R‖ + γ_⊥ ‖R_W‖ / α.

    P projects on the complement of U_R, and γ_⊥ bounds B there. Both norms are Frobenius norms.
    """
    response, gains = fit.response, fit.gains
    constants, projection = response.constants, response.projection
    of_source = fit.state_residuals if source is response else source.factor.state_residuals
    r_y = row_norms(of_source[..., 0, :] + times(u, fit.state_residuals[..., 1:, :]))
    y = row_norms(source.states[..., 0, :] + times(u, response.states[..., 1:, :]))
    delta_y = constants.slack_a * y + constants.slack_b * row_norms(u) + source.constants.slack_f
    sigma = gains.eps_W * r_y + gains.gamma_W / gains.alpha * delta_y
    outside = 0.0
    if projection.residual_u is not None:
        missed = frobenius(fit.adjoints @ combine(response.factor.thetas.b, projection.residual_u))
        p = frobenius(fit.adjoints)
        R_W = frobenius(fit.adjoint_residuals) + constants.slack_a * p
        gamma = constants.gamma_outside + constants.slack_b
        outside = missed + constants.slack_b * p + gamma * R_W / gains.alpha
    elif not projection.is_complete:
        gamma = constants.gamma_outside + constants.slack_b
        outside = math.sqrt(fit.metric.count) * gains.gamma_W * gamma / gains.alpha
    relative = fit.metric.whole.relative_error + projection.roundoff
    delta_d = ReducedFit(source, fit.metric, fit.lam).innovation_roundoff(data)
    return Errors(sigma + delta_d, gains.eps_Q, outside, relative)
