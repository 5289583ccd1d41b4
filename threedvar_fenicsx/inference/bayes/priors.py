"""What is believed before the readings: of the parameters, of λ and of the noise.

λ and the noise get their units from the readings' distance to the uncorrected model, so a change
of units or of the zero point changes no result.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ...core.arrays import Array, Indices, Numbers
from ...core.parameters import ParameterBox, Range

#: In units of the typical innovation: the noise is log-uniform between the two knees. Its density
#: in the logarithm falls off linearly beyond them, and nothing is sought beyond the limits.
NOISE_KNEES, NOISE_LIMITS = (1e-3, 10.0), (1e-7, 1e3)
#: The same for λ, in units of the λ at which the correction would explain that innovation.
LAM_LIMITS = (1e-16, 1e8)
_LEAST_MASS = 1e-12  # of a prior inside the range; below, the difference of two cdf is round-off


class Distribution(Protocol):
    """A continuous distribution from ``scipy.stats``."""

    def logpdf(self, x: Numbers, /) -> Numbers: ...
    def cdf(self, x: Numbers, /) -> Numbers: ...
    def support(self) -> tuple[Numbers, Numbers]: ...


class Prior(NamedTuple):
    """An unknown's range and log density, which is None for uniform in the range's scale."""

    range: Range
    log_density: Callable[[Array], Array] | None = None


class Priors:
    """Independent priors, as a density on the unit cube."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.box, self._priors = ParameterBox(prior.range for prior in priors), priors

    def log_density(self, values: Array) -> Array:
        """For rows of values, per volume of their unit coordinates."""
        logs, stretch = np.zeros(len(values)), self.box.stretch(values)
        for index, (_, log_density) in enumerate(self._priors):
            if log_density is not None:
                logs += log_density(values[:, index]) + np.log(stretch[:, index])
        return np.where(np.isfinite(logs), logs, -np.inf)


def parameter_priors(
    box: ParameterBox, free: Indices, given: Mapping[str, Distribution] | None
) -> list[Prior]:
    """Those of the free parameters. A given distribution is cut to the parameter's range."""
    ranges = {box.names[index]: box.ranges[index] for index in free}
    if not isinstance(given, Mapping | None):
        raise ValueError("prior maps names to distributions, as in {'k': stats.norm(2, 0.1)}.")
    for name in (given := given or {}):
        if name not in ranges:
            cause = "fixed" if name in box.names else "no parameter"
            raise ValueError(
                f"prior names {name!r}, which is {cause}. The free parameters are: "
                f"{', '.join(ranges) or 'none'}."
            )
    return [_cut(given[name], x) if name in given else Prior(x) for name, x in ranges.items()]


def _cut(distribution: Distribution, limits: Range) -> Prior:
    try:
        low, high = (float(end) for end in distribution.support())
        low, high = max(low, limits.low), min(high, limits.high)
        mass = float(distribution.cdf(high) - distribution.cdf(low))
        float(distribution.logpdf(low))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"The prior of {limits.name} must be a continuous SciPy distribution of one variable, "
            f"such as scipy.stats.norm(2, 0.1), not {distribution!r}."
        ) from None
    if not (low < high and mass > _LEAST_MASS):
        raise ValueError(
            f"The prior of {limits.name} has no weight on {limits}. It is a distribution of the "
            "value itself, even for a range with log=True."
        )
    return Prior(limits._replace(low=low, high=high), partial(_renormalised, distribution, mass))


def _renormalised(distribution: Distribution, mass: float, values: Array) -> Array:
    return np.asarray(distribution.logpdf(values)) - math.log(mass)


def lam_density(roots: Array) -> Array:
    """The prior density of log λ, at √λ in its unit: √λ is half-Cauchy (Gelman, 2006)."""
    return roots / (math.pi * (1 + roots * roots))


def noise_density(levels: Array) -> Array:
    """The prior density of the logarithm of the noise, at levels in its unit."""
    low, high = NOISE_KNEES
    return (high - low) / math.log(high / low) * levels / ((levels + low) * (levels + high))


def lam_prior(unit: float) -> Prior:
    """The default prior of λ, for the sampler to explore."""
    limits = Range("lam", unit * LAM_LIMITS[0], unit * LAM_LIMITS[1], True)
    return Prior(limits, lambda lam: np.log(lam_density(np.sqrt(lam / unit)) / lam))


def noise_prior(name: str, unit: float) -> Prior:
    """The default prior of a noise level, for the sampler to explore."""
    limits = Range(name, unit * NOISE_LIMITS[0], unit * NOISE_LIMITS[1], True)
    return Prior(limits, lambda level: np.log(noise_density(level / unit) / level))
