"""All that the smoother knows of a model: an affine map from each row to the next."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ...core.arrays import Array, Function
from ...core.parameters import ParameterBox
from ...core.sensor_layout import SensorLayout
from ..metric import Metric
from ..weighting import Data
from .timeline import Schedule

type Part = Literal["correction", "readings", "outputs", "state"]


class Start(NamedTuple):
    """The initial state: the steady one or nothing, plus ``mean``, plus c @ ``shapes``.

    The c are standard normal. The vectors are in the terms of the system that made the record.
    """

    is_steady: bool
    mean: Array
    shapes: Array


class Step(NamedTuple):
    """x_k = shift + x_{k−1} @ carry + u_k @ drive, from one row to the next.

    Before the first row, x holds the coefficients of the uncertain shapes. Its length may change
    from row to row. A ``carry`` with one axis is a diagonal.
    """

    shift: Array
    carry: Array
    drive: Array

    def carried(self, states: Array) -> Array:
        return states * self.carry if self.carry.ndim == 1 else states.dot(self.carry)

    def pulled_back(self, functionals: Array) -> Array:
        """Functionals of x_k, given as columns, as functionals of x_{k−1}."""
        if self.carry.ndim == 1:
            return functionals * self.carry[:, None]
        return self.carry.dot(functionals)


class Chain(ABC):
    """A model on a schedule, in few coordinates x_k for the state at each row.

    It is to a time series what a :class:`Response` is to a steady state. A table has 1 + len(x_k)
    rows: the value for x_k = 0, and the change that each coordinate causes.

    Attributes:
        corrections: The orthonormal corrections that u_k combines, in the user's terms.
        is_complete: Whether they span all of U.
    """

    schedule: Schedule
    start: Start
    corrections: Array
    is_complete: bool

    @abstractmethod
    def step(self, row: int) -> Step:
        """The way to a row from the one before."""

    @abstractmethod
    def readings(self, row: int) -> Array:
        """The table of what the sensors read."""

    @abstractmethod
    def seen(self, row: int, metric: Metric) -> Array:
        """That table in a metric's coordinates."""

    @abstractmethod
    def outputs(self, row: int) -> Array:
        """The table of the named outputs."""

    @abstractmethod
    def nodal_tables(self) -> Iterator[Array]:
        """The table of the state's nodal values, for each row in turn."""

    @abstractmethod
    def nodal_states(self, path: "Path") -> Iterator[Array]:
        """The nodal values along a path, for each row in turn."""

    @abstractmethod
    def left_out(self, part: Part) -> Array | float:
        """The prior variance, over λ, that the rest of U adds. It is refused if it is not known."""

    def aligned(self, rows: Array, other: "Chain") -> Array:
        """Rows of corrections in the basis of a chain at other parameters, with the same norm."""
        return rows


class Path(NamedTuple):
    """One history of the model.

    Attributes:
        c: The coefficients of the uncertain shapes.
        u: The correction at each row, in the chain's basis.
        x: The chain's coordinates at each row.
    """

    c: Array
    u: Array
    x: list[Array]


def follow(chain: Chain, c: Array, u: Array) -> Path:
    """The path that given coefficients and corrections cause."""
    states, x = [], c
    for row, correction in enumerate(u):
        step = chain.step(row)
        states.append(x := step.shift + step.carried(x) + correction.dot(step.drive))
    return Path(c, u, states)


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


class Dynamics(Protocol):
    """A model with a mass, and sensors. What it shares with a :class:`System` means the same."""

    box: ParameterBox
    sensors: SensorLayout
    output_names: list[str]
    is_local: bool
    is_first: bool
    is_portable: bool
    has_field_correction: bool
    caveat: str | None

    def agreed[T: tuple[object, ...]](self, check: Callable[[], T]) -> T: ...

    def weigh(self, readings: Array, noise: Array | None) -> Data: ...

    def as_correction(self, values: Array) -> Array | Function: ...

    def as_state(self, values: Array) -> Array | Function: ...

    def chain(self, schedule: Schedule, start: Start, is_constant: bool) -> Chain:
        """The model on a schedule. With ``is_constant``, only for a u that never changes."""
