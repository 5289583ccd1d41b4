"""The finite-element model's response at one parameter."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Array
from ..distributed.basis import Basis
from ..inference.metric import Metric
from ..inference.response import Observability, Response
from .correction_basis import in_user_terms, whole_basis

if TYPE_CHECKING:
    from .problem import TruthProblem


class TruthResponse(Response):
    """The response to all of U, or only to the corrections that the sensors can call for.

    Every solution lies in the span of the L vectors U⁻¹BᵀA⁻ᵀGᵀ. So with more corrections than
    sensors, L adjoint solves take the place of M forward solves.
    """

    def __init__(self, truth: "TruthProblem", mu: Array, complete: bool) -> None:
        self.mu, self.complete, self._truth = mu, complete, truth
        problem = self._problem = truth._discretisation
        if complete:
            self.basis = whole_basis(problem)
        else:
            active, wanted = Basis(problem.U), problem.b.apply(mu, self.adjoints, problem.U, True)
            active.add(problem.riesz_U.solve(wanted), 1e-13)
            self.basis = active.rows if len(active) else np.zeros((1, problem.U.size))
        self.loads = np.vstack([problem.source(mu), problem.b.apply(mu, self.basis, problem.Y)])
        if complete:
            self.readings = truth._observation.read(self.states)
        else:
            self.readings = problem.Y.dot(self.loads, self.adjoints)
        self.readings[0] += truth._observation.offsets

    @cached_property
    def states(self) -> Array:
        """A⁻¹f and A⁻¹B, less the lifting."""
        return self._truth._forward.at(self.mu).solve(self.loads)

    @cached_property
    def adjoints(self) -> Array:
        """A⁻ᵀGᵀ."""
        sensors = self._truth._observation.rows()
        return self._truth._forward.at(self.mu).solve(sensors, transpose=True)

    def derivatives(self) -> Array:
        problem, Y, adjoints = self._problem, self._problem.Y, self.adjoints
        states = self.states.copy()
        states[0] += problem.lift
        slopes = -problem.a.differentiate(self.mu, lambda A: Y.dot(Y.apply(A, states), adjoints))
        slopes[:, 0] += problem.f.differentiate(
            self.mu, lambda F: Y.dot(Y.apply(F, problem.unit), adjoints)
        )
        slopes[:, 1:] += problem.b.differentiate(
            self.mu, lambda B: Y.dot(Y.apply(B, self.basis), adjoints)
        )
        return slopes

    def corrections(self) -> Array:
        return in_user_terms(self._problem, np.vstack([0 * self.basis[0], self.basis]))

    def outputs(self) -> Array:
        values = self._truth._outputs_of(self.states, self.mu)
        values[0] += self._truth._outputs_of(self._problem.lift, self.mu)
        return values

    def nodal_states(self) -> Array:
        return self.states

    def state_coordinates(self) -> Array:
        coordinates = Basis(self._problem.Y).add(self.states[1:], 1e-14)
        return np.pad(coordinates, [(0, 0), (0, len(coordinates) - coordinates.shape[1])])

    def observability(self, metric: Metric) -> Observability:
        constants = super().observability(metric)
        # Left out are corrections that no sensor sees.
        return constants if self.complete else constants._replace(eta_min=0.0, beta_T=0.0)
