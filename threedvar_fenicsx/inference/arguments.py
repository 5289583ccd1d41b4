"""The checks on what users pass to a solve or an estimate. None of them communicates."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.parameters import ParameterBox, Values
from ..core.sensor_layout import PerSensor, SensorLayout
from .regularisation import Lam, Tuning, checked_lam
from .system import Cost, Setting, System
from .weighting import Data


class Measured(NamedTuple):
    """Readings with NaN for a failed sensor, their noise, and λ unless it is to be chosen."""

    readings: Array
    noise: Array | None
    lam: float | None
    by_evidence: bool = False

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.lam, self.by_evidence, self.by_evidence and self.noise is None)

    @property
    def weights(self) -> Array | None:
        """The noise to weigh the readings with. The evidence takes an unknown one as even."""
        return np.array(1.0) if self.noise is None and self.by_evidence else self.noise


def measured(
    sensors: SensorLayout,
    readings: PerSensor,
    noise: PerSensor | None,
    lam: Lam,
    cost: Cost = "misfit",
) -> Measured:
    """One set of readings, or one per row."""
    levels = None if noise is None else sensors.in_order(noise, "noise levels")
    value = checked_lam(lam)
    by_evidence = value is None and lam == "evidence"
    if cost == "evidence":
        if value == math.inf or (value is None and noise is None and not by_evidence):
            raise ValueError(
                "cost='evidence' takes λ as the correction's prior variance. Give a finite number "
                "as lam, or lam='evidence'."
            )
        by_evidence |= noise is None
    return Measured(sensors.checked(readings), levels, value, by_evidence)


def one_set(
    system: System, readings: PerSensor, noise: PerSensor | None, lam: Lam, cost: Cost = "misfit"
) -> tuple[Data, Tuning]:
    """The data of one set of readings, and what is to be chosen from them."""
    given = system.agreed(lambda: measured(system.sensors, readings, noise, lam, cost))
    if given.readings.ndim != 1:
        raise ValueError(
            f"Expected one set of {len(system.sensors)} readings, not {len(given.readings)} sets. "
            "Loop over the rows; only a reduced model's solve takes many at once."
        )
    return system.weigh(given.readings, given.weights), given.tuning


class KnownSets(NamedTuple):
    """The readings for which a model is to be made, a set per row, with their noise and λ."""

    readings: Array
    noise: Array | None
    lam: float

    def settings(self, system: System, mu: Array) -> list[Setting]:
        return [Setting(system.weigh(row, self.noise), mu, self.lam) for row in self.readings]


def known_sets(
    system: System, readings: PerSensor, noise: PerSensor | None, lam: Lam | None
) -> KnownSets:
    """One set of readings, or one per row."""
    given = system.agreed(
        lambda: measured(system.sensors, readings, noise, "auto" if lam is None else lam)
    )
    if given.lam is None or given.lam == math.inf:
        raise ValueError("A model for given readings needs a finite number as lam.")
    return KnownSets(np.atleast_2d(given.readings), given.noise, given.lam)


class Unknowns(NamedTuple):
    """All parameters, at their fixed or starting values, and the indices of those sought."""

    parameters: Array
    free: Indices


def unknowns(box: ParameterBox, fixed: Values | None, start: Values | None = None) -> Unknowns:
    """Those not fixed start at the centre of their range, unless ``start`` names them."""
    centre = box.named(box.centre)
    if not all(isinstance(values, Mapping | None) for values in (start, fixed)):
        raise ValueError(f"fixed and start map names to values, as in {centre}.")
    mu = box.vector({**centre, **(start or {}), **(fixed or {})})
    return Unknowns(mu, np.flatnonzero([name not in (fixed or {}) for name in box.names]))
