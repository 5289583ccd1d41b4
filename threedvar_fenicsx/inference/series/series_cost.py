"""The costs of an estimate over a whole series, as sums of squares."""

import math
from functools import cached_property, lru_cache

import numpy as np

from ...core.arrays import Array, Indices
from ...core.parameters import ParameterBox
from ...core.recent import Recent
from ..search.descent import Squares
from ..system import Cost
from .chain import Chain, values
from .likelihood import Likelihood
from .record import Course
from .smoother import Smoother

#: Of a forward difference, in unit coordinates. It leaves 1e-4 of a slope to a solver's tolerance.
STEP = 1e-6


class SeriesCost(Squares):
    """A cost over the unit cube of the ``free`` parameters, with λ, memory and noise held.

    Attributes:
        box: Of the free parameters.
        start: Where the course itself lies.
    """

    precision = 1e-9  # differences cannot do better

    def __init__(self, likelihood: Likelihood, course: Course, free: Indices, name: Cost) -> None:
        self._likelihood, self._course, self._free, self.name = likelihood, course, free, name
        self.box = ParameterBox(likelihood.system.box.ranges[index] for index in free)
        self.start = np.clip(self.box.to_unit(course.schedule.mu_at(0)[free]), 0, 1)
        # After its differences, a search asks again for the point that they started from.
        self._residuals, self._jacobian = lru_cache(4)(self._evaluate), Recent[Array]()

    def course_at(self, x: Array) -> Course:
        return self._course.at(self._free, self.box.from_unit(x))

    def residual(self, x: Array) -> Array:
        return self._residuals(x.tobytes()).copy()

    def jacobian(self, x: Array) -> Array:
        def differences() -> Array:
            here = self.residual(x)
            return np.column_stack([self.secant(x, here, index, STEP) for index in range(len(x))])

        return self._jacobian.get(x.tobytes(), differences).copy()

    def _evaluate(self, key: bytes) -> Array:
        reference = self._reference
        smoother = self._likelihood.smoother(self.course_at(np.frombuffer(key)))
        return residual(smoother, self.name, reference)

    @cached_property
    def _reference(self) -> Chain:
        return self._likelihood.chain(self._course)


def residual(smoother: Smoother, name: Cost, reference: Chain) -> Array:
    """The vector whose squared norm is the cost. Corrections are in the reference's basis."""
    record, chain = smoother.record, smoother.chain
    if name == "readings" and not record.has_noise:
        errors = record.readings - values(chain, smoother.path, "readings")
        return errors[~np.isnan(errors)]
    if name in ("readings", "misfit"):
        return smoother.misfit
    w = chain.aligned(smoother.innovations, reference)
    determinant = [math.sqrt(1 + smoother.log_det)] if name == "evidence" else []  # 1: for a slope
    return np.concatenate([smoother.path.c, w.ravel(), smoother.misfit, determinant])
