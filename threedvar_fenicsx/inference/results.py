"""What every solution has, whether it comes from the truth or from the reduced model."""

import warnings
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Function
from ..core.errors import AccuracyWarning
from ..core.parameters import ParameterBox
from ..core.sensor_layout import first_few
from ..core.text import describe, numbers
from .estimation import distance_to_mode
from .fit import Fit
from .misfit import MisfitTest, exceeds_noise, is_alarming, misfit_test
from .outcome import Outcome
from .residuals import WORSE_THAN_MEAN, Residual, residuals
from .response import Response
from .system import Search, Setting, System
from .uncertainty import Deviations
from .weighting import MOST_FOR_GRAM

_CHOSEN = "chosen: error bars leave out how far it pulls the correction towards zero"
OFF_CENTRE = 1.0  # standard deviations from the mode, beyond which posterior_std misleads


class Norms[T](NamedTuple):
    """A number for each part of a solution: norms, or bounds on the norms of its errors.

    The correction is measured in U, state and adjoint in Y, and the misfit in Y or, with
    ``noise``, in standard deviations. For many sets of readings each field is an array.
    """

    correction: T
    state: T
    misfit: T
    adjoint: T

    def __str__(self) -> str:
        return numbers(self._asdict(), 3)


class Solution(Outcome):
    """A 3D-VAR solution.

    Attributes:
        lam: The regularisation parameter λ, as given or as chosen.
        correction: The coefficients of the correction's expressions, or a Function.
        readings: What the sensors read on the estimated state, failed ones included.
        outputs: The named outputs on the estimated state.
        norms: The norms of correction, state, misfit and adjoint.
    """

    correction: Array | Function
    readings: Array
    outputs: dict[str, float]
    norms: Norms[float]

    def __init__(self, system: System, setting: Setting) -> None:
        self.system, self.setting, self.lam = system, setting, setting.lam

    @property
    def mu(self) -> dict[str, float]:
        """The parameters, as given or as estimated."""
        return self.system.box.named(self.setting.mu)

    @property
    def failed(self) -> list[str]:
        """The sensors whose reading was NaN."""
        names = self.system.sensors.names
        return [names[index] for index in np.flatnonzero(~self.setting.data.metric.working)]

    @cached_property
    def beta_T(self) -> float:
        """The inf-sup constant β_T of the sensors that work; beyond 1,000, a lower bound."""
        return self.fit.response.observability(self.setting.data.metric).beta_T

    @cached_property
    def residuals(self) -> list[Residual[float, bool]]:
        """The size of measured less fitted readings, for each unit that the sensors have."""
        measured, _, metric = self.setting.data
        found = residuals(self.system.sensors, metric, measured[None], self.readings[None])
        return [
            Residual(float(rms[0]), float(spread[0]), unit, bool(is_worse[0]))
            for rms, spread, unit, is_worse in found
        ]

    @cached_property
    def distance_to_mode(self) -> float:
        """From the estimate to the posterior's mode, in standard deviations. Needs ``noise``."""
        self._require_noise("distance_to_mode")
        return distance_to_mode(self.system, self.setting)

    @cached_property
    def std(self) -> Deviations:
        """The scatter that the noise causes, over repeated measurements. Needs ``noise``."""
        self._require_noise("std")
        return Deviations(self.system, self.setting, self.fit, posterior=False)

    @cached_property
    def posterior_std(self) -> Deviations:
        """The Bayesian posterior's spread, for a prior variance λ of u. Needs ``noise``."""
        self._require_noise("posterior_std")
        if (distance := self.distance_to_mode) > OFF_CENTRE:
            warnings.warn(
                f"posterior_std is not centred: the estimate lies {distance:.1f} standard "
                "deviations from the posterior's mode. Use cost='evidence', or posterior().",
                AccuracyWarning,
                stacklevel=3,
            )
        return Deviations(self.system, self.setting, self.fit, posterior=True)

    @cached_property
    def misfit_test(self) -> MisfitTest:
        """Whether the misfit is too large for the noise, and why. Needs ``noise``."""
        self._require_noise("misfit_test")
        return misfit_test(self.system, self.setting, self.fit)

    @property
    @abstractmethod
    def fit(self) -> Fit[Response]: ...

    @property
    def has_noise(self) -> bool:
        return self.setting.data.metric.has_noise

    @property
    def _search(self) -> Search:
        return self.setting.search

    @property
    def _box(self) -> ParameterBox:
        return self.system.box

    def summary(self) -> dict[str, str]:
        search, correction = self.setting.search, self.correction
        lines = {
            "parameters": numbers(self.mu),
            "lam": f"{self.lam:g}",
            "correction": numbers(correction)
            if isinstance(correction, np.ndarray)
            else "a Function",
            "outputs": numbers(self.outputs),
            "norms": str(self.norms),
            "residual": "; ".join(map(str, self.residuals)),
        }
        if any(residual.is_worse_than_mean for residual in self.residuals):
            lines["WARNING"] = WORSE_THAN_MEAN
        if search.lam_rule == "evidence":
            lines["lam"] += " (the most likely)"
        elif search.chose_lam and self.has_noise:
            lines["lam"] += f" ({_CHOSEN})"
        if search.noise:
            lines["noise"] = f"{search.noise:.3g} (the most likely)"
        # With very many sensors the truth's fit is dear, and is left until it is asked for.
        are_few = len(self.system.sensors) <= MOST_FOR_GRAM
        if self.failed:
            remains = f" (β_T = {self.beta_T:.3g} remains)" if are_few else ""
            lines["failed sensors"] = first_few(self.failed) + remains
        lines |= self._search_lines()
        is_suspect = exceeds_noise(self.norms.misfit**2, self.setting.data.metric.count)
        if self.has_noise and (are_few or is_suspect) and is_alarming(self.misfit_test):
            lines["misfit"] = str(self.misfit_test)
        return lines

    def __repr__(self) -> str:
        return describe(type(self).__name__, self.summary())
