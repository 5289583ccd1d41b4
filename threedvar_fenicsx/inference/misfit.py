"""Whether the stated noise explains a solution's misfit, and which sensor is to blame if not."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..core.arrays import Array, Numbers
from .best_scales import best_scales, spectrum
from .costs import POWERS
from .fit import Fit
from .response import Response
from .system import Setting, System
from .uncertainty import FLAT, estimated_slopes

_SIGNIFICANCE = 1e-3
_UNIT_MISFIT = 1.05  # per sensor: the discrepancy principle's aim, with its tolerance
_TESTABLE = 1e-12  # of a sensor's precision; a residual's variance below it is round-off


class MisfitTest(NamedTuple):
    """A χ² test of the misfit against the stated noise.

    Attributes:
        chi_squared: The squared misfit, weighted by the noise.
        expected: Its mean if model, noise and λ are right: the degrees of freedom left by the fit.
        p_value: The chance of a misfit at least this large if they are, from a χ² distribution.
            Where the correction can fit nearly any readings, it errs towards 1.
        too_large: Whether that chance is below 0.1%, and the misfit exceeds that of pure noise.
        suspect: If so, the sensor whose removal lowers the cost most.
    """

    chi_squared: float
    expected: float
    p_value: float
    too_large: bool
    suspect: str | None

    def __str__(self) -> str:
        figures = f"χ² = {self.chi_squared:.3g}, expected {self.expected:.3g}"
        if self.too_large:
            return f"TOO LARGE for the noise ({figures}); most likely cause: sensor {self.suspect}"
        if self.p_value < _SIGNIFICANCE:
            return f"is more than this lam leaves ({figures}): lam or the noise is too small"
        return f"agrees with the noise ({figures})"


class _TunedTest(MisfitTest):
    """For a misfit that was made to match the noise, so that their match says nothing."""

    __slots__ = ()

    def __str__(self) -> str:
        return f"was tuned to the noise (χ² = {self.chi_squared:.3g}), so it cannot confirm it"


class _DoubtedTest(MisfitTest):
    """The same, where a larger noise makes the readings far more likely."""

    __slots__ = ()

    def __str__(self) -> str:
        return "was tuned to a noise that seems TOO LOW: lam='evidence' without noise finds it"


def is_alarming(test: MisfitTest) -> bool:
    """Whether the test speaks against the stated noise, so that a printed result must show it."""
    return test.too_large or isinstance(test, _DoubtedTest)


def chance_of(chi_squared: Numbers, expected: float) -> Numbers:
    """The p-value. With fewer than one degree of freedom it would reject an exact fit."""
    return special.chdtrc(max(expected, 1.0), chi_squared)


def exceeds_noise(chi_squared: float, count: int) -> bool:
    """Whether a misfit is larger than that of pure noise in so many sensors."""
    return chi_squared > _UNIT_MISFIT * count


def is_too_large(chi_squared: float, expected: float, count: int) -> bool:
    """Whether a misfit is beyond chance, and beyond that of pure noise."""
    is_unlikely = chance_of(chi_squared, expected) < _SIGNIFICANCE
    return bool(is_unlikely) and exceeds_noise(chi_squared, count)


def misfit_test(system: System, setting: Setting, fit: Fit[Response]) -> MisfitTest:
    """Test the misfit at a setting, whose fit is given."""
    metric, misfit = fit.metric, fit.damp(fit.innovation(setting.data))
    absorbed = fit.damp(_estimated_directions(system, setting, fit), 0.5)
    freedom = fit.damping.sum() + (metric.count - len(fit.damping))
    chi_squared, expected = float(misfit @ misfit), max(float(freedom - np.sum(absorbed**2)), 0.0)
    p_value = float(chance_of(chi_squared, expected))
    if is_too_large(chi_squared, expected, metric.count):
        whole = Fit(fit.response, metric.whole, fit.lam)
        suspect = _suspect(system, setting._replace(data=setting.data.whole), whole)
        return MisfitTest(chi_squared, expected, p_value, True, system.sensors.names[suspect])
    kind = MisfitTest
    if setting.search.noise:
        kind = _TunedTest
    elif setting.search.lam_rule == "auto":
        kind = _DoubtedTest if _is_noisier(setting, fit) else _TunedTest
    return kind(chi_squared, expected, p_value, False, None)


def _is_noisier(setting: Setting, fit: Fit[Response]) -> bool:
    """Whether a larger noise makes the readings far more likely, each with its own best λ."""
    spectra = spectrum(fit, setting.data)
    stated, free = (best_scales(spectra, None, finds_noise) for finds_noise in (False, True))
    gain = max(stated.deviance[0] - free.deviance[0], 0.0)
    return bool(free.factor[0] > 1 and chance_of(gain, 1) < _SIGNIFICANCE)


def _estimated_directions(system: System, setting: Setting, fit: Fit[Response]) -> Array:
    """Orthonormal rows V for the part of the cost's residual that the estimate takes away."""
    slopes = estimated_slopes(system, setting, fit, setting.search.cost)
    return linalg.orth(slopes.T, FLAT).T if len(slopes) else slopes


def _suspect(system: System, setting: Setting, fit: Fit[Response]) -> int:
    """The sensor with the largest standardised residual.

    With P = I − VᵀV, the misfit's covariance is D^½ P D^½ for the objective, and otherwise PDP.
    """
    pull, directions = fit.metric.whole.pull, _estimated_directions(system, setting, fit)
    if POWERS[setting.search.cost] < 1:
        removed = pull(fit.damp(directions, 0.5)) ** 2
    else:
        plain, damped = pull(directions), fit.damp(directions)
        removed = plain * (2 * pull(damped) - damped @ directions.T @ plain)
    variances = fit.precisions() - removed.sum(axis=0)
    testable = variances > _TESTABLE * fit.metric.gains**2
    residuals = pull(fit.damp(fit.innovation(setting.data)))
    return int(np.argmax(residuals**2 / np.where(testable, variances, np.inf)))
