"""The reduced model's response: one N × N factorisation for each parameter."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, combine
from ..inference.metric import Metric
from ..inference.response import Response
from .bounds import Constants
from .contents import Contents
from .projection import Projection


def sensor_span(projection: Projection) -> Array:
    """The rows of readings that a metric has to whiten; :class:`WhitenedSensors` names them."""
    rows = [projection.sensors.T, projection.sensor_offsets]
    if projection.residual_sensors is not None:
        rows.append(projection.residual_sensors.T)
    return np.vstack(rows)


class WhitenedSensors(NamedTuple):
    """W, with a column for each coordinate of the misfit.

    Attributes:
        on_basis: Its values on the basis of Y_R.
        on_lifts: Its values on the terms of the Dirichlet lifting.
        riesz: Its Riesz coordinates, for a model with adjoints.
    """

    on_basis: Array
    on_lifts: Array
    riesz: Array


class ReducedResponse(Response):
    """The reduced forward solutions for the source and for the basis of U_R.

    Attributes:
        states: Their coordinates in Y_R.
        theta_g: The coefficients of the Dirichlet lifting.
        is_corrected: Whether the readings hold a dual correction, beside what the states give.
    """

    def __init__(self, contents: Contents, mu: Array) -> None:
        self.contents, self.projection = contents, contents.projection
        self.mu, self.complete = mu, self.projection.is_complete
        self.factor = self.projection.operator.at(self.projection.thetas(mu))
        self.states, self.theta_g = self.factor.states, self.projection.theta_g(mu)
        self.is_corrected = self.factor.operator.corrects_readings

    def sensors(self, metric: Metric) -> WhitenedSensors:
        rows, size = metric.on_span, self.states.shape[-1]
        end = size + self.theta_g.shape[-1]
        return WhitenedSensors(rows[:size], rows[size:end], rows[end:])

    @cached_property
    def readings(self) -> Array:
        data = self.projection
        values = self._evaluate(data.sensors.T, data.sensor_offsets)
        if self.is_corrected:
            assert data.residual_sensors is not None
            values += self.factor.dual_corrections(data.residual_sensors.T)
        return values

    def seen(self, metric: Metric) -> Array:
        on_basis, on_lifts, riesz = self.sensors(metric)
        values = self._evaluate(on_basis, on_lifts)
        return values + self.factor.dual_corrections(riesz) if self.is_corrected else values

    def seen_derivatives(self, metric: Metric) -> Array:
        on_basis, on_lifts, riesz = self.sensors(metric)
        slopes = self.factor.derivatives(
            self.projection.slopes(self.mu), on_basis.T, riesz.T if self.is_corrected else None
        )
        if len(on_lifts):
            slopes[:, 0] += self.projection.theta_g.jacobian(self.mu) @ on_lifts
        return slopes

    def corrections(self) -> Array:
        basis = self.contents.corrections.basis
        return np.vstack([np.zeros(basis.shape[1]), basis])

    def outputs(self) -> Array:
        terms = self._evaluate(self.projection.outputs.T, self.projection.output_offsets)
        return terms @ self.output_weights

    def outputs_beyond(self) -> Array:
        data = self.projection
        if data.residual_u is None or not len(data.outputs):
            return np.zeros((0, len(data.output_map.names)))
        terms = self.factor.adjoints(data.outputs) @ combine(self.factor.thetas.b, data.residual_u)
        return terms.mT @ self.output_weights

    def nodal_states(self) -> Array:
        field = self.contents.state_field()
        return self._evaluate(field.basis, field.offsets)

    def state_coordinates(self) -> Array:
        return self.states[1:]

    @cached_property
    def output_weights(self) -> Array:
        return self.projection.output_map(self.mu)

    @cached_property
    def constants(self) -> Constants:
        """What the bounds need of the forms at these parameters."""
        data, thetas = self.projection, self.factor.thetas
        sizes_b = np.abs(thetas.b)
        slack_a, slack_b = np.abs(thetas.a).dot(data.slack_a), sizes_b.dot(data.slack_b)
        if data.is_complete and len(data.b) > 1:
            gamma_b = np.linalg.matrix_norm(combine(thetas.b, data.residual_b), ord=2)
        else:
            gamma_b = sizes_b.dot(data.b_norms)
        lift_scale = np.abs(self.theta_g).dot(data.lift_scales)
        return Constants(
            alpha=data.coercivity(self.mu, thetas.a) - slack_a,
            gamma_b=gamma_b + slack_b,
            gamma_outside=sizes_b.dot(data.b_norms_outside),
            slack_a=slack_a,
            slack_b=slack_b,
            slack_f=np.abs(thetas.f).dot(data.slack_f) + slack_a * lift_scale,
        )

    def _evaluate(self, on_basis: Array, on_lifts: Array) -> Array:
        """Functionals, given as columns, on the states."""
        if self.states.ndim == 2:
            values = self.states.dot(on_basis)
        else:
            values = np.tensordot(self.states, on_basis, 1)
        if len(on_lifts):
            values[..., 0, :] += self.theta_g.dot(on_lifts)
        return values
