"""All that the inference knows of a model, and the record of what it was asked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ..core.arrays import Array, Function
from ..core.parameters import ParameterBox
from ..core.sensor_layout import SensorLayout
from .response import Errors, Response, Responses
from .weighting import Data

type Cost = Literal["objective", "readings", "misfit", "evidence"]


class Coverage(NamedTuple):
    """How far some corrections account for a field's prior variance, over all its nodes.

    Attributes:
        missed: The mean variance per node and per unit λ that the rest of U adds.
    """

    share: float
    missed: float


class System(Protocol):
    """A model with sensors: the finite-element one, or the reduced one.

    Attributes:
        is_local: Whether one rank alone can use it.
        is_first: Whether this is the rank that shows progress.
        is_portable: Whether it can be pickled.
        stack_size: For how many parameters at once :meth:`respond` is best called.
        caveat: Why :meth:`errors` are not rigorous, or None.
    """

    box: ParameterBox
    sensors: SensorLayout
    output_names: list[str]
    is_local: bool
    is_first: bool
    is_portable: bool
    has_field_correction: bool
    stack_size: int
    caveat: str | None

    def agreed[T: tuple[object, ...]](self, check: Callable[[], T]) -> T:
        """The arguments that ``check`` gives as a named tuple, if all ranks have the same."""

    def weigh(self, readings: Array, noise: Array | None) -> Data:
        """The readings with the norm of their misfit."""

    def respond(self, mu: Array) -> Response:
        """The response to corrections that include every possible solution at ``mu``."""

    def respond_to_all(self, mu: Array) -> Response:
        """The response to all of U, for when :meth:`respond` gives less."""

    def shares_effects(self, mu: Array) -> bool:
        """Whether the corrections have the same effects at all these rows of parameters."""

    def respond_to_source(self, mu: Array) -> Response:
        """A cheap response, for its row 0 alone."""

    def coverage(self, mu: Array) -> dict[str, Coverage]:
        """For the fields whose spread leaves out a part of U; NaN where that is not known."""

    def errors(self, responses: Responses, data: Data, u: Array) -> Errors | None:
        """For its own responses and rows of corrections in their basis; None for the truth."""

    def as_correction(self, values: Array) -> Array | Function:
        """A combination of :meth:`Response.corrections` as users see it."""

    def as_state(self, values: Array) -> Array | Function:
        """A combination of :meth:`Response.nodal_states` as users see it."""


@dataclass(frozen=True)
class Search:
    """How μ and λ came about. The default says that both were given.

    Attributes:
        free: The indices of the estimated parameters.
        rough: Those of them that have no useful derivative at the estimate.
        rivals: The parameters at other minima that fit about as well.
        lam_rule: How λ was chosen, if it was.
        noise: The noise level, if it was estimated.
    """

    cost: Cost = "misfit"
    free: tuple[int, ...] = ()
    evaluations: int = 1
    converged: bool = True
    on_edge: tuple[str, ...] = ()
    undetermined: tuple[str, ...] = ()
    rough: tuple[int, ...] = ()
    rivals: tuple[tuple[float, ...], ...] = ()
    lam_rule: Literal["auto", "evidence"] | None = None
    noise: float | None = None

    @property
    def chose_lam(self) -> bool:
        return self.lam_rule is not None


class Setting(NamedTuple):
    """What determines a solution of a system."""

    data: Data
    mu: Array
    lam: float
    search: Search = Search()
