"""All that the sampler and the posterior know of a likelihood."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ...core.arrays import Array, Function, Indices, Times
from ...core.parameters import ParameterBox
from ...core.sensor_layout import SensorLayout
from ..system import Coverage
from .noise_model import NoiseModel
from .priors import Prior

#: What is normal once μ, λ and the noise are known. ``left_out`` is each reading as the others
#: predict it, noise included; ``residuals`` is the noise in the readings, in standard deviations.
type Part = Literal["correction", "outputs", "readings", "state", "left_out", "residuals"]


class Draws(NamedTuple):
    """All that the model is not linear in, with a row or an entry for each draw.

    Attributes:
        noise: A column for each group of sensors: the factor on its given or relative noise.
    """

    mu: Array
    lam: Array
    noise: Array

    def take(self, rows: Indices | slice) -> "Draws":
        return Draws(*(column[rows] for column in self))


class Normal(NamedTuple):
    """Means and variances, with a first axis over some draws."""

    mean: Array
    variance: Array


class InTime(NamedTuple):
    """What is known of a series: its times, the correction's memory, and the known signals."""

    times: Times
    memory: float
    signals: dict[str, Array]


class Subject(Protocol):
    """The part of a :class:`System` that a posterior needs. A series has a field for each time."""

    box: ParameterBox
    sensors: SensorLayout
    output_names: list[str]
    is_local: bool
    is_first: bool
    is_portable: bool
    has_field_correction: bool
    caveat: str | None

    def coverage(self, mu: Array) -> dict[str, Coverage]: ...

    def as_correction(self, values: Array) -> Array | Function | list[Function]: ...

    def as_state(self, values: Array) -> Array | Function | list[Function]: ...


class Evidence(Protocol):
    """The likelihood of some readings with the correction integrated out.

    Attributes:
        readings: With the sensors along the last axis, and NaN for one that failed.
        levels: The priors of what the sampler has to explore beside μ, such as noise levels.
    """

    readings: Array
    noise: NoiseModel

    @property
    def system(self) -> Subject: ...

    @property
    def in_time(self) -> InTime | None: ...

    @property
    def levels(self) -> Sequence[Prior]: ...

    def evaluate(self, mu: Array, levels: Array, rng: np.random.Generator) -> tuple[Array, Draws]:
        """The log-likelihood for rows of both, with a draw of what else it integrates out."""

    def most_draws(self, part: Part) -> int:
        """For how many draws that part is affordable."""

    def conditionals(self, draws: Draws, parts: Sequence[Part]) -> Iterator[list[Normal]]:
        """Those parts, for a few of the draws at a time, in their order."""

    def samples(self, draws: Draws, parts: Sequence[Part], rng: np.random.Generator) -> list[Array]:
        """One joint sample per draw: of correction, outputs or residuals."""

    def bounds(self, draws: Draws) -> Array | None:
        """Bounds on the log-likelihood's distance from the finite-element one, if it has any."""

    def without(self, reading: int) -> "Evidence | None":
        """The evidence of the other readings, if it is worth sampling anew. The index is flat."""
