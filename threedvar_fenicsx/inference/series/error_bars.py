"""The parts of a solution for a series, and their error bars, each with a row per time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...core.arrays import Array, Function
from .chain import Chain, Dynamics, Part, Path
from .record import Course
from .smoother import Smoother

#: The relative change of the noise's precision in a central difference. Its own error and the
#: round-off then both stay near 1e-8 of the posterior variance.
_PRECISION_STEP = 1e-4

type PerRow = Array | list[Function]


def tables(chain: Chain, part: Part) -> Iterator[Array]:
    """The chain's table for each row, for any part but the correction."""
    if part == "state":
        return chain.nodal_tables()
    return map(chain.readings if part == "readings" else chain.outputs, range(len(chain.schedule)))


def values(chain: Chain, path: Path, part: Part) -> Array:
    """A part's values along a path."""
    if part == "correction":
        return path.u @ chain.corrections
    if part == "state":
        return np.array(list(chain.nodal_states(path)))
    return np.array([t[0] + x.dot(t[1:]) for x, t in zip(path.x, tables(chain, part), strict=True)])


def variances(smoother: Smoother, part: Part) -> Array:
    """A part's posterior variances, as far as the chain's corrections cause them."""
    return smoother.variances(None if part == "correction" else tables(smoother.chain, part))


class Parts:
    """Correction, readings, outputs and state as users see them, each computed on first use."""

    system: Dynamics

    def of(self, part: Part) -> Array:
        """The plain numbers of one part, with a row per time."""
        raise NotImplementedError

    @cached_property
    def correction(self) -> PerRow:
        """A row of coefficients of the expressions for each time, or a Function for each."""
        return _stacked([self.system.as_correction(row) for row in self.of("correction")])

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
        return _stacked([self.system.as_state(row) for row in self.of("state")])


def _stacked(rows: list[Array | Function]) -> PerRow:
    return np.array(rows) if isinstance(rows[0], np.ndarray) else rows  # type: ignore[return-value]


class SeriesDeviations(Parts):
    """Standard deviations of a solution's parts.

    The posterior covariance is P(t) = (I + t QᵀQ)⁻¹ at t = 1. The scatter over repeated noise is
    P QᵀQ P, which is −dP/dt.
    """

    def __init__(
        self, system: Dynamics, course: Course, smoother: Smoother, posterior: bool
    ) -> None:
        self.system, self._course = system, course
        self._smoother, self._posterior = smoother, posterior

    def of(self, part: Part) -> Array:
        if self._posterior:
            left_out = self._course.lam * self._smoother.chain.left_out(part)
            squares = variances(self._smoother, part) + left_out
        else:
            less, more = (variances(smoother, part) for smoother in self._beside)
            squares = (less - more) / (2 * _PRECISION_STEP)
        return np.sqrt(np.maximum(squares, 0))

    @cached_property
    def _beside(self) -> list[Smoother]:
        chain, course = self._smoother.chain, self._course
        weights = np.sqrt([1 - _PRECISION_STEP, 1 + _PRECISION_STEP])
        return [Smoother(chain, course.record, course.lam, course.memory, w) for w in weights]

    def __repr__(self) -> str:
        title = f"Standard deviations {'of the posterior' if self._posterior else 'from the noise'}"
        return f"<{title}, a row per time: .correction, .readings, .outputs and .state>"
