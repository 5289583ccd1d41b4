"""The reduced model's response at one parameter: one N × N factorisation."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from ..core.arrays import Array
from ..inference.response import Response
from .bounds import Residuals
from .projection import combine

if TYPE_CHECKING:
    from .model import ReducedModel


class ReducedResponse(Response):
    """The reduced forward solutions for the source and for the basis of U_R.

    Attributes:
        states: Their coordinates in Y_R.
    """

    def __init__(self, rom: "ReducedModel", mu: Array) -> None:
        data = self.projection = rom._projection
        self.mu, self.complete, self._rom = mu, data.is_complete, rom
        self.theta_a, self.theta_b = data.theta_a(mu), data.theta_b(mu)
        self.theta_f = self._with_lifting(data.theta_f(mu), self.theta_a)
        loads = np.empty((1 + data.b.shape[1], data.b.shape[2]))
        loads[0], loads[1:] = self.theta_f.dot(data.f), combine(self.theta_b, data.b)
        self.states = self._solve(loads, transpose=False)
        self.readings = self.states.dot(data.sensors.T)
        self.readings[0] += data.sensor_offsets

    def _with_lifting(self, of_f: Array, of_a: Array) -> Array:
        if of_f.shape[-1] == len(self.projection.f):
            return of_f
        return np.concatenate([of_f, of_a], axis=-1)

    def _solve(self, loads: Array, transpose: bool) -> Array:
        """Solve for each row, in place. LAPACK sees every array here as its transpose."""
        data, size = self.projection, loads.shape[1]
        owner, factor, pivots = self._rom._factorisation
        if owner is not self.mu:
            if len(data.residual_transposed):
                matrix = combine(self.theta_a, data.a).T
                factor, pivots, failed = lapack.dgetrf(matrix, overwrite_a=1)
            else:
                matrix, pivots = self.theta_a.dot(data.packed_a), None
                factor, failed = lapack.dpftrf(size, matrix, uplo="L", overwrite_a=1)
            if failed:
                raise ValueError(
                    f"The form a is not coercive at {data.box.describe(self.mu)}. "
                    "Narrow the parameters' ranges."
                )
            # The model keeps the latest alone, so that stored solutions stay small.
            self._rom._factorisation = self.mu, factor, pivots
        if pivots is None:
            return lapack.dpftrs(size, factor, loads.T, uplo="L", overwrite_b=1)[0].T
        return lapack.dgetrs(factor, pivots, loads.T, trans=not transpose, overwrite_b=1)[0].T

    @cached_property
    def adjoints(self) -> Array:
        """The reduced adjoint solution for each sensor."""
        return self._solve(self.projection.sensors.copy(), transpose=True)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self)

    @cached_property
    def output_weights(self) -> Array:
        return self.projection.output_map(self.mu)

    def derivatives(self) -> Array:
        data, adjoints = self.projection, self.adjoints.T
        slopes_a = data.theta_a.jacobian(self.mu)
        slopes_f = self._with_lifting(data.theta_f.jacobian(self.mu), slopes_a)

        def along(slopes: Array, terms: Array) -> Array:
            return slopes.dot(terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])

        loads = -along(slopes_a, self.states @ data.a.mT)
        loads[:, 0] += slopes_f @ data.f
        loads[:, 1:] += along(data.theta_b.jacobian(self.mu), data.b)
        return loads @ adjoints

    def corrections(self) -> Array:
        basis = self._rom._corrections.basis
        return np.vstack([np.zeros(basis.shape[1]), basis])

    def outputs(self) -> Array:
        terms = self.states @ self.projection.outputs.T
        terms[0] += self.projection.output_offsets
        return terms @ self.output_weights

    def nodal_states(self) -> Array:
        return self.states @ self._rom._state_field().basis

    def state_coordinates(self) -> Array:
        return self.states[1:]
