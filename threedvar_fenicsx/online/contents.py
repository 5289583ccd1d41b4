"""All that a reduced model consists of."""

from typing import NamedTuple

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
        return self._replace(sensors=self.sensors.portable(), states=states, modes=modes)
