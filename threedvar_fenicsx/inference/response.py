"""The model at one parameter, as an affine map from the correction to what is observed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Numbers, thin_svd, times
from .metric import Metric

#: Below this relative size a singular value is round-off, and β_T counts as zero.
RANK_TOLERANCE = 1e-9


class Observability(NamedTuple):
    """The extremes of ‖y‖/‖u‖ and the inf-sup constant β_T of the paper's Theorem 2."""

    eta_min: float
    eta_max: float
    beta_T: float
    rank: int  # dim Y_μ


class Errors(NamedTuple):
    """Bounds on how far a response is from the truth's, in a metric.

    Attributes:
        of_readings: σ, on the readings that some given corrections cause.
        of_Q: ε_Q ≥ ‖Q − Q_R‖, on the response's corrections.
        outside: ε_⊥, on the Frobenius norm of Q on the rest of U.
        relative: The round-off in the metric.
    """

    of_readings: Numbers
    of_Q: Numbers
    outside: Numbers
    relative: float


class Response(ABC):
    """The forward solutions for the source and for m orthonormal corrections.

    Every table has 1 + m rows. Row 0 belongs to the best-knowledge model, and row i is the change
    that the i-th correction causes. The truth and the reduced model each provide one, and all
    that follows from it (the fit, estimation, uncertainty) is written once.

    A reduced model also responds to a row of parameters each, and then gives stacks of tables.

    Attributes:
        complete: Whether the corrections span all of U.
    """

    mu: Array
    complete: bool

    @property
    @abstractmethod
    def readings(self) -> Array:
        """What the sensors read."""

    @abstractmethod
    def seen(self, metric: Metric) -> Array:
        """The readings in the metric's coordinates."""

    @abstractmethod
    def seen_derivatives(self, metric: Metric) -> Array:
        """Their derivatives for these same corrections, one table per parameter."""

    @abstractmethod
    def corrections(self) -> Array:
        """The corrections in the user's terms: coefficients of expressions, or nodal values."""

    @abstractmethod
    def outputs(self) -> Array:
        """The values of the named outputs."""

    @abstractmethod
    def outputs_beyond(self) -> Array:
        """Their changes by further orthonormal corrections: all that they feel of the rest of U."""

    @abstractmethod
    def nodal_states(self) -> Array:
        """The states' nodal values, with the Dirichlet values in row 0."""

    @abstractmethod
    def state_coordinates(self) -> Array:
        """The m changes of state, in some orthonormal basis of Y."""

    def observability(self, metric: Metric) -> Observability:
        """η and β_T over these corrections, for the sensors that work."""
        left, eta, _ = thin_svd(self.state_coordinates())
        rank = int(np.count_nonzero(eta > RANK_TOLERANCE * eta[0]))
        seen = (left[:, :rank] / eta[:rank]).T @ self.seen(metric.without_noise)[1:]
        beta = thin_svd(seen)[1][-1] if 0 < rank <= seen.shape[1] else 0.0
        return Observability(
            eta_min=float(eta[-1]) if rank == len(left) else 0.0,
            eta_max=float(eta[0]),
            beta_T=float(beta) if beta > RANK_TOLERANCE else 0.0,
            rank=rank,
        )


class Table(NamedTuple):
    """A response's table in two parts, of which either may be a stack: row 0, and the others."""

    uncorrected: Array
    effects: Array

    def at(self, u: Array) -> Array:
        """The values for rows of corrections."""
        return self.uncorrected + times(u, self.effects)


class Responses(NamedTuple):
    """The response to the source and that to the corrections, at some rows of parameters.

    They are one object, unless the parameters change only the source.
    """

    source: Response
    effects: Response

    def table(self, of: Callable[[Response], Array]) -> Table:
        whole = of(self.effects)
        first = whole if self.source is self.effects else of(self.source)
        return Table(first[..., 0, :], whole[..., 1:, :])
