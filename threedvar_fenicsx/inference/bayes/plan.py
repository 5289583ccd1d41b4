"""The checks on what users pass to ``posterior``. None of them communicates."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array, Indices
from ...core.errors import require_count
from ...core.parameters import ParameterBox
from ...core.sensor_layout import PerSensor, SensorLayout
from ..arguments import Unknowns
from .noise_model import NoiseModel
from .priors import Distribution, Prior, Priors, parameter_priors

type Variance = float | Literal["unknown"]

_LEAST_SAMPLES = 50  # below, the ends of a 95% interval are single samples


class Plan(NamedTuple):
    """What is to be sampled, and how well.

    Attributes:
        mu: All parameters; those that are not ``free`` keep this value.
        priors: Of the free ones.
        aim: The effective sample size.
    """

    mu: Array
    free: Indices
    priors: list[Prior]
    aim: int
    seed: int

    @classmethod
    def of(
        cls,
        box: ParameterBox,
        sought: Unknowns,
        prior: Mapping[str, Distribution] | None,
        samples: int,
        seed: int,
    ) -> "Plan":
        require_count("samples", samples, _LEAST_SAMPLES)
        require_count("seed", seed, 0)
        priors = parameter_priors(box, sought.free, prior)
        return cls(sought.parameters, sought.free, priors, int(samples), int(seed))


def only_set(sensors: SensorLayout, readings: PerSensor) -> Array:
    """The readings of a steady model."""
    values = sensors.checked(readings)
    if values.ndim != 1 and len(values) > 1:
        raise ValueError(
            f"Expected one set of {len(sensors)} readings, not {len(values)} sets. Loop over the "
            "rows, take the mean of repeated readings, or give a timeline."
        )
    return values.ravel()


def given_lam(lam: Variance) -> float | None:
    """λ, or None if it is unknown."""
    if isinstance(lam, str) and lam == "unknown":
        return None
    if not isinstance(lam, Real) or not 0 < float(lam) < math.inf:
        raise ValueError(
            "For a posterior, lam is the prior variance of the correction: a positive, finite "
            f"number, or 'unknown' to integrate over it. It cannot be {lam!r}."
        )
    return float(lam)


class _Comparable(NamedTuple):
    """A request in plain numbers, for the ranks to compare."""

    readings: Array
    noise: Array
    noise_groups: Indices
    lam: float | None
    parameters: Array
    priors: Array
    samples: int
    seed: int


class Request(NamedTuple):
    """The arguments, checked."""

    readings: Array
    noise: NoiseModel
    lam: float | None
    plan: Plan

    def comparable(self) -> _Comparable:
        plan, priors = self.plan, Priors(self.plan.priors)
        probe = priors.box.centre[None]
        return _Comparable(
            self.readings,
            np.append(self.noise.relative, self.noise.is_given),
            self.noise.memberships,
            self.lam,
            np.append(plan.mu, plan.free),
            np.append(probe, priors.log_density(probe)),
            plan.aim,
            plan.seed,
        )
