"""The reduced model's solution for a time series."""

from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.text import numbers
from ...inference.series.track import RowNorms, SeriesSolution
from .reduced_dynamics import ReducedDynamics
from .series_bounds import SeriesBounds


class ReducedSeries(SeriesSolution):
    """A series from the reduced model, with bounds. These cost some sweeps on first use.

    They refer to the finite-element solution for the same timeline, so they do not cover the
    error of the time step. :attr:`step_error` shows that.
    """

    system: ReducedDynamics

    @cached_property
    def certificate(self) -> SeriesBounds:
        return SeriesBounds(self.system, self.course, self.smoother)

    @property
    def bounds(self) -> RowNorms:
        """Bounds on the distance to the finite-element solution, at each time."""
        return self.certificate.norms

    @property
    def output_bounds(self) -> dict[str, Array]:
        """Bounds on the distance of each output from its finite-element value, at each time."""
        names = self.system.output_names
        return dict(zip(names, self.certificate.outputs.T, strict=True)) if names else {}

    @property
    def caveat(self) -> str | None:
        """Why the bounds are not certified, or None if they are."""
        if np.isfinite(self.bounds).all():
            return self.system.model.report.caveat
        return self.certificate.obstacle or "the bounds overflow on this timeline"

    @property
    def certified(self) -> bool:
        """Whether the bounds are finite and rigorous."""
        return self.caveat is None

    def summary(self) -> dict[str, str]:
        largest = {name: bounds.max() for name, bounds in self.output_bounds.items()}
        return super().summary() | {
            "bounds": f"{self.bounds} (the time step's error is in .step_error)",
            "output bounds": numbers(largest, 3),
            "NOT CERTIFIED": self.caveat or "",
        }
