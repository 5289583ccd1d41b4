"""Solutions of the reduced model."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.arrays import Array, combination_norms, row_norms
from ..core.text import numbers
from ..inference.estimation import Search
from ..inference.fit import Fit
from ..inference.metric import Data
from ..inference.results import Norms, Solution
from .bounds import Certificate
from .reduced_system import ReducedResponse

if TYPE_CHECKING:
    from .model import ReducedModel


class ReducedSolution(Solution):
    """A solution of the reduced model. What costs extra is computed on first use."""

    _problem: "ReducedModel"
    _is_local = True

    def __init__(
        self, rom: "ReducedModel", data: Data, response: ReducedResponse, fit: Fit, search: Search
    ) -> None:
        super().__init__(rom, data, response.mu, fit.lam, search)
        self._response, self._fit = response, fit
        self._innovation = fit.innovation(data.readings)
        self._u = (self._innovation.dot(fit.patterns.T) * fit.gain).dot(fit.modes.T)

    @cached_property
    def _weights(self) -> Array:
        """The share of each of the response's rows."""
        weights = np.ones((*self._u.shape[:-1], 1 + self._u.shape[-1]))
        weights[..., 1:] = self._u
        return weights

    @cached_property
    def _misfit(self) -> Array:
        return self._fit.misfit(self._innovation)

    @cached_property
    def _adjoints(self) -> Array:
        """The adjoint over λ, for each unit misfit."""
        return self._data.metric.whiten.T.dot(self._response.adjoints)

    @property
    def _adjoint_scale(self) -> float:
        return self.lam if self.lam < math.inf else 1.0

    @cached_property
    def _scaled_norms(self) -> Norms:
        """The norms of the state less its lifting, and of the adjoint over λ."""
        return Norms(
            row_norms(self._u),
            combination_norms(self._weights, self._response.states),
            row_norms(self._misfit),
            combination_norms(self._misfit, self._adjoints),
        )

    @cached_property
    def _certificate(self) -> Certificate:
        readings, norms = self._data.readings, self._scaled_norms
        return Certificate(self._fit, readings, self._weights, self._misfit, norms)

    @cached_property
    def correction(self) -> Any:
        """The coefficients of the correction's expressions, or a Function."""
        return self._problem._as_correction(self._u.dot(self._problem._corrections.basis))

    @cached_property
    def state(self) -> Any:
        """The state, once :meth:`ReducedModel.reconstruct` has set it."""
        raise AttributeError("A reduced solution has a state after rom.reconstruct(solution).")

    @cached_property
    def adjoint(self) -> Any:
        """The adjoint, once :meth:`ReducedModel.reconstruct` has set it."""
        raise AttributeError("A reduced solution has an adjoint after rom.reconstruct(solution).")

    @cached_property
    def readings(self) -> Array:
        """What the sensors read on the estimated state."""
        return self._weights.dot(self._response.readings)

    @cached_property
    def outputs(self) -> dict[str, Any]:
        """The named outputs."""
        return self._by_output(self._weights.dot(self._response.outputs()))

    @cached_property
    def norms(self) -> Norms:
        """The norms of correction, state, misfit and adjoint."""
        u, y, d, p = self._scaled_norms
        lift = self._response.projection.lift_norm
        return Norms(u, (y**2 + lift**2) ** 0.5, d, p * self._adjoint_scale)

    @property
    def bounds(self) -> Norms:
        """Bounds on the distance to the finite-element solution for the same readings and μ."""
        return self._certificate.best

    @property
    def paper_bounds(self) -> Norms:
        """The paper's own bounds, which are never smaller, and infinite for ``lam=inf``."""
        return self._certificate.paper

    @cached_property
    def output_bounds(self) -> dict[str, Any]:
        """Bounds on the distance of each output from its finite-element value."""
        return self._output_bounds(self.bounds.state)

    def _output_bounds(self, state_bound: Any) -> dict[str, Any]:
        data, weights = self._response.projection, np.abs(self._response.output_weights)
        norms = np.maximum(data.output_norms @ weights, np.finfo(float).tiny)
        bounds = np.multiply.outer(state_bound, norms)
        return self._by_output(bounds + data.roundoff * np.abs(data.output_offsets) @ weights)

    @property
    def caveat(self) -> str | None:
        """Why the bounds are not certified, or None if they are."""
        if not self._response.residuals.alpha > 0:
            return "no positive lower bound on the coercivity constant is known at these parameters"
        if not np.isfinite(self.bounds.state).all():
            return "lam=inf needs U_R = U, and sensors that provably see every correction"
        return self._problem.report.caveat

    @property
    def certified(self) -> bool:
        """Whether the bounds are finite and rigorous."""
        return self.caveat is None

    def _by_output(self, values: Array) -> dict[str, Any]:
        columns = values.tolist() if values.ndim == 1 else values.T
        return dict(zip(self._problem.output_names, columns, strict=True))

    def _summary(self) -> dict[str, str]:
        noisy = self._data.metric.has_noise
        return super()._summary() | {
            **{f"std of {k}": text for k, text in (self.std._summary() if noisy else {}).items()},
            "bounds": str(self.bounds),
            "output bounds": numbers(self.output_bounds, 3),
            "NOT CERTIFIED": self.caveat or "",
        }
