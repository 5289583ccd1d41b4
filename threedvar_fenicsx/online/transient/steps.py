"""The reduced forms along a schedule, step by step."""

from functools import cached_property

import numpy as np

from ...core.arrays import Array, Indices
from ...core.recent import Recent
from ...inference.series.timeline import Schedule
from ..contents import Transient
from .evolution import Evolution, Forms, Weights, inverted


def evolution_of(transient: Transient) -> Evolution:
    data = transient.model.projection
    return Evolution(data.operator, transient.mass.is_mass, transient.shift, len(data.lift_scales))


class Along:
    """Some terms, combined for each step. It combines again only those that have changed."""

    def __init__(self, terms: Forms, weights: Weights) -> None:
        self._terms, self._weights = terms, weights
        self._changes = [_counted_changes(theta) for theta in weights]
        self._recent = [Recent[Array]() for _ in weights]
        self._fixed = None
        if not any(changes[-1] for changes in self._changes):
            self._fixed = terms.at(weights.take(0))

    def __call__(self, step: int) -> Forms:
        return self._fixed or Forms(*(self._combined(form, step) for form in range(4)))

    def version(self, step: int) -> tuple[int, int]:
        """What is the same for two steps only if a and m are."""
        return self._changes[0][step], self._changes[1][step]

    def _combined(self, form: int, step: int) -> Array:
        theta, terms = self._weights[form][step], self._terms[form]
        return self._recent[form].get(
            self._changes[form][step], lambda: np.tensordot(theta, terms, 1)
        )


def _counted_changes(theta: Array) -> Indices:
    return np.cumsum(np.append(0, np.any(theta[1:] != theta[:-1], axis=1)))


class Steps:
    """The steps of a schedule.

    Attributes:
        weights: The forms' coefficients, with a row per step.
        offsets: Those of the offsets.
        forms: Gives the forms on Y_R at a step.
    """

    def __init__(self, transient: Transient, evolution: Evolution, schedule: Schedule) -> None:
        data, count = transient.model.projection, len(schedule.rates)
        self.evolution, self.schedule, self.rates = evolution, schedule, schedule.rates
        points = schedule.mu[None] if schedule.mu.ndim == 1 else schedule.points
        thetas = (*evolution.weights(data.thetas(points)), data.theta_g(points))
        for step in np.flatnonzero(~np.isfinite(np.hstack(thetas)).all(axis=1))[:1]:
            raise ValueError(f"A coefficient is not finite at {data.box.describe(points[step])}.")
        *weights, self.offsets = (np.broadcast_to(x, (count, x.shape[1])) for x in thetas)
        self.weights = Weights(*weights)
        self.forms = Along(evolution.galerkin, self.weights)
        self._inverse = Recent[Array]()

    @cached_property
    def has_one_operator(self) -> bool:
        """Whether a and m stay the same."""
        return self.forms.version(-1) == (0, 0)

    def inverse(self, step: int) -> Array:
        """Of A + sM, for rows of loads."""
        key = self.forms.version(step), self.rates[step]
        return self._inverse.get(key, lambda: inverted(self.forms(step).matrix(self.rates[step])))

    def advance(self, step: int, before: Array, corrections: Array, is_state: Array) -> Array:
        """Rows ξ after a step, each with its correction. Those that are no state are changes."""
        forms = self.forms(step)
        loads, offsets = forms.loads(corrections, is_state), is_state[:, None] * self.offsets[step]
        inverse, rate = self.inverse(step), self.rates[step]
        return forms.advance(inverse, loads, before, offsets, rate, is_first=step == 1)
