"""The reduced model with its mass, as the inference for time series sees it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real

import numpy as np

from ...core.arrays import Array, Function, Mask
from ...core.sensor_layout import first_few
from ...inference.series.chain import Start
from ...inference.series.timeline import Schedule, Shape, is_steady
from ...inference.weighting import Data, Weighting
from ..contents import Contents
from ..reduced_response import sensor_span
from .evolution import Weights
from .reduced_chain import ModalChain, ReducedChain
from .steps import Steps, evolution_of

NOT_IN_TIME = (
    "A timeline needs a model with a mass, reduced for it: give Model(mass=...) and "
    "reduce(timescales=(shortest step, longest duration))."
)
_BLOCK = 256  # parameters at which the stability factor is evaluated at once


class ReducedDynamics:
    """The :class:`Dynamics` of a reduced model. Threads may share it."""

    is_local = is_first = True

    def __init__(self, contents: Contents) -> None:
        if contents.transient is None:
            raise ValueError(NOT_IN_TIME)
        self.contents, self.transient = contents, contents.transient
        self.model, self.projection = self.transient.model, self.transient.model.projection
        self.box, self.sensors = self.projection.box, contents.sensors
        self.output_names = self.projection.output_map.names
        corrections = self.model.corrections
        self.caveat, self.is_portable = self.model.report.caveat, corrections.is_plain
        self.has_field_correction = not self.is_portable or corrections.drawing is not None
        self.evolution = evolution_of(self.transient)
        norms, span = self.projection.sensor_norms, sensor_span(self.projection)
        self._weighting = Weighting(self.sensors.names, norms, span)
        self._extended: ReducedDynamics | None = None

    def __reduce__(self) -> tuple[type, tuple[Contents]]:
        return ReducedDynamics, (self.contents.portable(),)

    def agreed[T: tuple[object, ...]](self, check: Callable[[], T]) -> T:
        return check()

    def weigh(self, readings: Array, noise: Array | None) -> Data:
        return self._weighting.data(readings, noise)

    def as_correction(self, values: Array) -> Array | Function:
        return self.model.corrections.wrap(values, "correction")

    def as_state(self, values: Array) -> Array | Function:
        return self.model.state_field().wrap(values, "state")

    def started(
        self, initial: Shape, uncertain: Sequence[Shape]
    ) -> tuple["ReducedDynamics", Start]:
        """The initial state in terms of the offsets, with a system that has those it takes."""
        shapes = [0.0 if is_steady(initial) else initial, *uncertain]
        for system in filter(None, [self, self._extended]):
            rows = [system.as_offsets(shape) for shape in shapes]
            if all(row is not None for row in rows):
                table = np.array(rows)
                return system, Start(is_steady(initial), table[0], table[1:])
        if self.transient.with_shapes is None:
            raise ValueError(
                "A model that was saved or pickled can start only from states that it was reduced "
                "for. Give reduce(initial={'name': function}), and that name to the timeline."
            )
        functions = [shape for shape in shapes if not isinstance(shape, Real | float | str)]
        transient = self.transient.with_shapes(functions)._replace(with_shapes=None)
        self._extended = ReducedDynamics(self.contents._replace(transient=transient))
        return self._extended.started(initial, uncertain)

    def as_offsets(self, shape: Shape) -> Array | None:
        """The coefficients of the offsets that give a shape, if there are any."""
        names, units = self.transient.shapes, np.eye(self.evolution.offsets)
        ones, *named = units[len(units) - len(names) - 1 :]
        if isinstance(shape, Real | float):
            return float(shape) * ones
        if not isinstance(shape, str):
            return self.model.states.as_offsets(shape) if self.model.states else None
        if shape not in names:
            raise ValueError(
                f"The model knows no initial state {shape!r}. It has: "
                f"{first_few(['steady', *names])}. Add it with reduce(initial=...)."
            )
        return named[names.index(shape)]

    def chain(self, schedule: Schedule, start: Start, is_constant: bool) -> ReducedChain:
        steps = self.steps(schedule, start.is_steady)
        if self.projection.is_symmetric and steps.has_one_operator and len(schedule) > 2:
            return ModalChain(self.model, steps, start, self.transient.shift)
        return ReducedChain(self.model, steps, start)

    def steps(self, schedule: Schedule, is_steady: bool) -> Steps:
        """The steps of a schedule, whose first may be a steady state."""
        steps = Steps(self.transient, self.evolution, schedule)
        if is_steady and not self.transient.has_steady_state:
            mu = schedule.mu_at(0)
            if not self.alphas(mu[None], steps.weights.take(slice(1)), 0.0)[0] > 0:
                raise ValueError(
                    f"The model has no steady state at {self.box.describe(mu)}, as when a body "
                    "is insulated all round. Give initial=, a number or a state."
                )
        return steps

    def alphas(self, points: Array, weights: Weights, shift: float) -> Array:
        """Lower bounds on the coercivity constant of a + shift m, for rows of parameters."""
        transient, theta = self.transient, weights.a
        if not transient.has_steady_state:
            theta = np.empty((len(points), len(transient.mass.is_mass)))
            theta[:, ~transient.mass.is_mass] = weights.a
            theta[:, transient.mass.is_mass] = weights.mass * (shift / transient.shift)
        coercivity = self.contents.projection.coercivity
        blocks = [slice(first, first + _BLOCK) for first in range(0, len(points), _BLOCK)]
        alphas = np.concatenate([coercivity(points[block], theta[block]) for block in blocks])
        slack = self.slack
        return alphas - np.abs(weights.a) @ slack.a - shift * np.abs(weights.mass) @ slack.mass

    @cached_property
    def slack(self) -> Weights:
        """How far each term may be from the truth's, through round-off or interpolation."""
        data, is_mass = self.projection, self.transient.mass.is_mass
        of_f = data.slack_f[: len(data.theta_f)]
        of_mass = data.slack_a[is_mass] / self.transient.shift
        return Weights(data.slack_a[~is_mass], of_mass, data.slack_b, of_f)

    def is_mass_evident(self, theta: Array) -> Mask:
        """For rows of coefficients, whether each term of m is positive semidefinite by itself."""
        return np.all((theta * self.transient.mass.signs > 0) | (theta == 0), axis=1)
