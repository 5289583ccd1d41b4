"""The finite-element model's response at one parameter."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.output_map import OutputMap
from ..distributed.basis import Basis
from ..inference.metric import Metric
from ..inference.response import Observability, Response
from .correction_basis import in_user_terms, whole_basis
from .coverage import felt_by, outside
from .discretisation import Discretisation, Forward
from .observation import Observation

_NEW = 1e-13  # the least relative part of a vector outside a basis that is more than round-off


class Parts(NamedTuple):
    """A model with its solver, its sensors, and the terms of its outputs as functionals."""

    problem: Discretisation
    forward: Forward
    observation: Observation
    output_map: OutputMap
    output_terms: Array

    def outputs(self, states: Array, mu: Array) -> Array:
        return self.problem.Y.dot(states, self.output_terms) @ self.output_map(mu)


class TruthResponse(Response):
    """The response to all of U, or only to the corrections that the sensors can call for.

    Every solution lies in the span of the L vectors U⁻¹BᵀA⁻ᵀGᵀ. So with more corrections than
    sensors, L adjoint solves take the place of M forward solves.

    Attributes:
        basis: The orthonormal corrections, as vectors of U.
        loads: The source, and what each of those adds to it.
    """

    def __init__(
        self, parts: Parts, mu: Array, complete: bool, is_for_source: bool = False
    ) -> None:
        self.mu, self.complete, self._parts = mu, complete, parts
        problem = self._problem = parts.problem
        if complete:
            self.basis = whole_basis(problem)
        elif is_for_source:
            self.basis = np.empty((0, problem.U.size))
        else:
            active, wanted = Basis(problem.U), problem.b.apply(mu, self.adjoints, problem.U, True)
            active.add(problem.riesz_U.solve(wanted), _NEW)
            self.basis = active.rows if len(active) else np.zeros((1, problem.U.size))
        self.loads = np.vstack([problem.source(mu), problem.b.apply(mu, self.basis, problem.Y)])
        if complete or is_for_source:
            self._readings = parts.observation.read(self.states)
        else:
            self._readings = problem.Y.dot(self.loads, self.adjoints)
        self._readings[0] += parts.observation.offsets(mu)

    @cached_property
    def states(self) -> Array:
        """A⁻¹f and A⁻¹B, less the lifting."""
        return self._parts.forward.at(self.mu).solve(self.loads)

    @cached_property
    def adjoints(self) -> Array:
        """A⁻ᵀGᵀ."""
        return self._parts.forward.at(self.mu).solve(self._parts.observation.rows(), transpose=True)

    @property
    def readings(self) -> Array:
        return self._readings

    def seen(self, metric: Metric) -> Array:
        return metric.whiten(self._readings)

    def seen_derivatives(self, metric: Metric) -> Array:
        problem, Y, states = self._problem, self._problem.Y, self.states.copy()
        states[0] += problem.lift(self.mu)
        by_adjoints = self._readings.shape[1] <= len(self.mu) * len(states) or not self.complete

        def tested(loads: Array) -> Array:
            return Y.dot(loads, self.adjoints) if by_adjoints else loads

        slopes = -problem.a.differentiate(self.mu, lambda A: tested(Y.apply(A, states)))
        slopes[:, 0] += problem.f.differentiate(self.mu, lambda F: tested(Y.apply(F, problem.unit)))
        slopes[:, 1:] += problem.b.differentiate(self.mu, lambda B: tested(Y.apply(B, self.basis)))
        moved = problem.theta_g.jacobian(self.mu)  # how the lifting changes
        if moved.any():
            slopes[:, 0] -= moved @ tested(problem.a.apply(self.mu, problem.lifts, Y))
        if not by_adjoints:
            solver, sensors = self._parts.forward.at(self.mu), self._parts.observation
            slopes = np.array([sensors.read(solver.solve(loads)) for loads in slopes])
        slopes[:, 0] += moved @ self._parts.observation.on_lifts
        return metric.whiten(slopes)

    def corrections(self) -> Array:
        return in_user_terms(self._problem, np.vstack([0 * self.basis[0], self.basis]))

    def outputs(self) -> Array:
        values = self._parts.outputs(self.states, self.mu)
        values[0] += self._parts.outputs(self._problem.lift(self.mu), self.mu)
        return values

    def outputs_beyond(self) -> Array:
        parts, problem = self._parts, self._problem
        if self.complete or not len(parts.output_terms):
            return np.zeros((0, len(parts.output_map.names)))
        loads = parts.output_map(self.mu).T @ parts.output_terms
        felt = felt_by(problem, parts.forward, self.mu, loads)
        return Basis(problem.U).add(outside(problem.U, felt, self.basis), _NEW).T

    def nodal_states(self) -> Array:
        return np.vstack([self.states[0] + self._problem.lift(self.mu), self.states[1:]])

    def state_coordinates(self) -> Array:
        coordinates = Basis(self._problem.Y).add(self.states[1:], _NEW / 10)
        return np.pad(coordinates, [(0, 0), (0, len(coordinates) - coordinates.shape[1])])

    def observability(self, metric: Metric) -> Observability:
        constants = super().observability(metric)
        # Left out are corrections that no sensor sees.
        return constants if self.complete else constants._replace(eta_min=0.0, beta_T=0.0)
