"""All that a reduced model consists of."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..core.arrays import Array, Function, Mask
from ..core.sensor_layout import SensorLayout
from .fields import Field, Modes
from .projection import Projection
from .report import PlacementReport, Report


class Contents(NamedTuple):
    """The parts of a reduced model, as the offline phase makes them and the file holds them."""

    projection: Projection
    sensors: SensorLayout
    corrections: Field
    states: Field | None
    report: Report
    placement: PlacementReport | None
    modes: Modes | None = None
    transient: "Transient | None" = None

    def state_field(self) -> Field:
        """The basis of the state, which a model need not have."""
        if self.states is None:
            raise ValueError(
                "This model was saved or pickled without its mesh and basis. Save with fields=True."
            )
        return self.states

    def portable(self) -> "Contents":
        """The same without what lives on a distributed mesh."""
        if not self.corrections.is_plain:
            raise TypeError(
                "A model whose correction is a Function cannot be pickled, nor can its results. "
                "Use rom.save(path): the model that load(path) gives can be."
            )
        states = self.states if self.states and self.states.is_plain else None
        modes = self.modes if self.modes and self.modes.is_plain else None
        sensors, transient = self.sensors.portable(), self.transient and self.transient.portable()
        return self._replace(sensors=sensors, states=states, modes=modes, transient=transient)


class Mass(NamedTuple):
    """What the bounds need to know of the terms of m.

    Attributes:
        is_mass: Which terms of a + σm they are.
        norms: For each, at least its norm on Y.
        signs: For each, 1 or −1 if it is semidefinite, and otherwise 0.
        anchors: Rows of coefficients for which m has been shown to be positive semidefinite.
    """

    is_mass: Mask
    norms: Array
    signs: Array
    anchors: Array


class Transient(NamedTuple):
    """What a reduced model needs for time series.

    Attributes:
        model: The form a + σm on a basis of trajectories. Its lifting ends with the shapes of
            initial states, which have the coefficient zero. The stability factor is not its own,
            but that of the model that holds this record.
        shift: σ.
        has_steady_state: Whether that model is for a, as usual. If not, it is for a + σm too.
        timescales: The shortest step and the longest duration that the basis was built for.
        shapes: The names of those shapes, after the first, which is 1 in every entry.
        with_shapes: Makes this record again with more shapes, as long as the mesh is at hand.
    """

    model: Contents
    mass: Mass
    shift: float
    has_steady_state: bool
    timescales: tuple[float, float]
    shapes: tuple[str, ...]
    with_shapes: Callable[[Sequence[Function]], "Transient"] | None = None

    def summary(self) -> dict[str, str]:
        data, (shortest, longest) = self.model.projection, self.timescales
        space = "" if data.has_adjoints else " (no adjoints)"
        lines = {
            "in time": f"steps from {shortest:g}, durations to {longest:g}; "
            f"dim Y_R = {data.a.shape[1]}{space}",
            "initial states": ", ".join(
                [*["steady"] * self.has_steady_state, "any number", *self.shapes]
            ),
        }
        return lines | {f"{name} in time": x for name, x in self.model.report.summary().items()}

    def gathered(self, with_states: bool) -> "Transient | None":
        """With whole fields, for the one process that writes files."""
        states = self.model.state_field().gathered() if with_states else None
        if (corrections := self.model.corrections.gathered()) is None:
            return None
        return self._replace(model=self.model._replace(corrections=corrections, states=states))

    def portable(self) -> "Transient":
        return self._replace(model=self.model.portable(), with_shapes=None)
