"""The parts of a solution for a series, and their error bars, each with a row per time."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...core.arrays import EPS, Array, Function, row_norms
from ...core.text import describe, numbers
from ..bayes.evidence import Normal
from ..search.minima import WIDE_STEP
from ..system import Cost
from ..uncertainty import FLAT, posterior_shifts
from .chain import Dynamics, Part, tables, values
from .likelihood import Likelihood
from .record import Course
from .series_cost import STEP, residual
from .smoother import Smoother

#: The relative change of the noise's precision in a central difference. Its own error and the
#: round-off then both stay near 1e-8 of the posterior variance.
_PRECISION_STEP = 1e-4

type PerRow = Array | list[Function]


def variances(smoother: Smoother, part: Part) -> Array:
    """A part's posterior variances, as far as the chain's corrections cause them."""
    return smoother.variances(None if part == "correction" else tables(smoother.chain, part))


def left_out(smoother: Smoother) -> Normal:
    """Each reading as all the others, of any time, predict it; one that is missing, as all do.

    With P the precision of the readings and r their innovation, a reading less its prediction is
    (Pr)ᵢ / Pᵢᵢ, with the variance 1 / Pᵢᵢ. At one time, P is Σ⁻¹ − Σ⁻¹ Cov(fit) Σ⁻¹.
    """
    chain, record = smoother.chain, smoother.record
    means = values(chain, smoother.path, "readings")
    squares, errors = np.empty_like(means), np.nan_to_num(record.readings - means)
    for row, (metric, spread) in enumerate(zip(record.metrics, smoother.factors(), strict=True)):
        effects = spread.x @ chain.readings(row)[1:]
        squares[row] = np.sum(effects**2, axis=0) + record.variances
        if metric:
            used, whole = metric.working, metric.whole
            pulled = whole.pull(whole.whiten(np.vstack([errors[row], effects])))[:, used]
            gains = metric.gains[used] ** 2
            precisions = np.maximum(gains - np.sum(pulled[1:] ** 2, axis=0), EPS * gains)
            means[row, used] = record.readings[row, used] - pulled[0] / precisions
            squares[row, used] = 1 / precisions
    return Normal(means, squares)


def in_rows(wrap: Callable[[Array], Array | Function], rows: Array) -> PerRow:
    """A Function for each row, or one array if they are plain numbers."""
    wrapped = [wrap(row) for row in rows]
    return np.array(wrapped) if isinstance(wrapped[0], np.ndarray) else wrapped  # type: ignore[return-value]


class Parts:
    """Correction, readings, outputs and state as users see them, each computed on first use."""

    system: Dynamics

    def of(self, part: Part) -> Array:
        """The plain numbers of one part, with a row per time."""
        raise NotImplementedError

    @cached_property
    def correction(self) -> PerRow:
        """A row of coefficients of the expressions for each time, or a Function for each."""
        return in_rows(self.system.as_correction, self.of("correction"))

    @cached_property
    def readings(self) -> Array:
        """What the sensors read on the state, failed ones included."""
        return self.of("readings")

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """The named outputs."""
        names = self.system.output_names
        return dict(zip(names, self.of("outputs").T, strict=True)) if names else {}

    @cached_property
    def state(self) -> PerRow:
        """A Function for each time, or a row of nodal values for a model without its space."""
        return in_rows(self.system.as_state, self.of("state"))


class Slopes:
    """Derivatives of a solution in the unit coordinates of the estimated parameters."""

    def __init__(self, system: Dynamics, course: Course, smoother: Smoother) -> None:
        self._smoother, self._beside = smoother, list[tuple[float, Smoother]]()
        box, search, likelihood = system.box, course.search, Likelihood(system, course)
        unit = box.to_unit(course.schedule.mu_at(0))
        for index in search.free:
            size = WIDE_STEP if index in search.rough else STEP
            step = size if unit[index] < 0.5 else -size
            moved = course.at(np.array([index]), box.from_unit(unit + step)[[index]])
            self._beside.append((step, likelihood.smoother(moved)))

    def of(self, quantity: Callable[[Smoother], Array]) -> Array:
        """With a first axis over the parameters."""
        here = quantity(self._smoother)
        return np.array([(quantity(there) - here) / step for step, there in self._beside])

    def of_cost(self, name: Cost) -> Array:
        return self.of(lambda smoother: residual(smoother, name, self._smoother.chain))


class SeriesDeviations(Parts):
    """Standard deviations of a solution's parts, linearised in the parameters that were estimated.

    The posterior covariance is P(t) = (I + t QᵀQ)⁻¹ at t = 1. The scatter over repeated noise is
    P QᵀQ P, which is −dP/dt.
    """

    def __init__(
        self, system: Dynamics, course: Course, smoother: Smoother, posterior: bool
    ) -> None:
        self.system, self._course = system, course
        self._smoother, self._posterior = smoother, posterior

    @cached_property
    def mu(self) -> dict[str, float]:
        """Of the estimated parameters; infinite for one that the data cannot determine."""
        box, search = self.system.box, self._course.search
        if not search.free:
            return {}
        stretch = box.stretch(self._course.schedule.mu_at(0))
        return {
            box.names[i]: math.inf if box.names[i] in search.undetermined else float(x * stretch[i])
            for i, x in zip(search.free, row_norms(self._shifts), strict=True)
        }

    def of(self, part: Part) -> Array:
        if self._posterior:
            left_out = self._course.lam * self._smoother.chain.left_out(part)
            squares = variances(self._smoother, part) + left_out
        else:
            less, more = (variances(smoother, part) for smoother in self._reweighted)
            squares = (less - more) / (2 * _PRECISION_STEP)
        if self._course.search.free:
            squares += self._from_parameters(part)
        return np.sqrt(np.maximum(squares, 0))

    def _from_parameters(self, part: Part) -> Array:
        def along(smoother: Smoother) -> Array:
            return values(smoother.chain, smoother.path, part)

        slopes, shifts = self._slopes.of(along), self._shifts
        covariances = np.tensordot(shifts @ shifts.T, slopes, 1)
        if not self._posterior:  # the noise that moves the parameters moves the correction too
            covariances += 2 * self._responses(along, shifts)
        return np.sum(slopes * covariances, axis=0)

    @cached_property
    def _shifts(self) -> Array:
        """For each estimated unit coordinate, its change per independent unit normal variable.

        Noise n changes half the gradient of J by d′n, and half that of ‖d‖² by about d′Dn, where
        D takes the whitened readings to the misfit d.
        """
        if self._posterior:
            return posterior_shifts(self._slopes.of_cost("objective")).T
        name, pulls = self._course.search.cost, self._slopes.of_cost("misfit")
        if name in ("objective", "evidence"):
            inverse = np.linalg.pinv(self._slopes.of_cost("objective"), rtol=FLAT)
        else:
            inverse = np.linalg.pinv(pulls, rtol=FLAT)
            pulls = self._responses(lambda smoother: smoother.misfit, pulls)
        return -inverse.T @ inverse @ pulls

    def _responses(self, quantity: Callable[[Smoother], Array], changes: Array) -> Array:
        """How a quantity follows each row of changes to the whitened readings."""
        course, here = self._course, quantity(self._smoother)

        def response(change: Array) -> Array:
            size = row_norms(change) or 1.0  # a tiny change would drown in round-off
            record = course.record.moved(change / size)
            there = Smoother(self._smoother.chain, record, course.lam, course.memory)
            return size * (quantity(there) - here)

        return np.array([response(change) for change in changes])

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.system, self._course, self._smoother)

    @cached_property
    def _reweighted(self) -> list[Smoother]:
        chain, course = self._smoother.chain, self._course
        weights = np.sqrt([1 - _PRECISION_STEP, 1 + _PRECISION_STEP])
        return [Smoother(chain, course.record, course.lam, course.memory, w) for w in weights]

    def __repr__(self) -> str:
        title = f"Standard deviations {'of the posterior' if self._posterior else 'from the noise'}"
        lines = {
            "parameters": numbers(self.mu, 3) if self.system.is_local else "ask all ranks for .mu",
            "a row per time": ".correction, .readings, .outputs and .state",
        }
        return describe(title, lines)
