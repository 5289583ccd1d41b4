"""From an evidence and the priors to weighted draws of μ, λ and the noise."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..sampling.sampler import sample
from ..sampling.weights import normalised, resample
from .evidence import Draws, Evidence
from .plan import Plan
from .priors import Priors


class Weighted(NamedTuple):
    """Draws, with weights that sum to 1."""

    draws: Draws
    weights: Array

    def thinned(self, count: int) -> "Weighted":
        """At most so many different draws that stand for all."""
        chosen = self.draws.take(resample(self.weights, count))
        rows = np.column_stack(chosen)
        starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        return Weighted(chosen.take(starts), np.diff(starts, append=count) / count)

    def equal(self, count: int, rng: np.random.Generator) -> Draws:
        """So many draws of equal weight, in random order."""
        return self.draws.take(rng.permutation(resample(self.weights, count, rng.random())))


class Sampled(NamedTuple):
    """What the sampler has found.

    Attributes:
        effective: The effective sample size.
        evaluations: At how many parameters the model was solved.
    """

    cloud: Weighted
    effective: float
    log_evidence: float
    evaluations: int


def draw_posterior(evidence: Evidence, plan: Plan) -> Sampled:
    """Sample the free parameters and the evidence's levels. Collective if the evidence is."""
    priors, rng = Priors([*plan.priors, *evidence.levels]), np.random.default_rng(plan.seed)

    def parameters(values: Array) -> Array:
        mu = np.tile(plan.mu, (len(values), 1))
        mu[:, plan.free] = values[:, : len(plan.free)]
        return mu

    def target(points: Array) -> Array:
        values = priors.box.from_unit(points)
        logs, draws = evidence.evaluate(parameters(values), values[:, len(plan.free) :], rng)
        if not np.isfinite(logs).all():
            where = evidence.system.box.describe(draws.mu[np.isfinite(logs).argmin()])
            raise ValueError(
                f"The likelihood is not finite at {where}. Check the size of the readings, of "
                "noise and of lam, and the model's coefficients there."
            )
        return np.column_stack([logs + priors.log_density(values), draws.lam, draws.noise])

    cloud, evaluations = sample(target, len(priors.box), plan.aim, rng, evidence.system.is_first)
    weights = normalised(cloud.log_weights)
    points, records = cloud.points[weights > 0], cloud.records[weights > 0]
    draws = Draws(parameters(priors.box.from_unit(points)), records[:, 1], records[:, 2:])
    return Sampled(
        Weighted(draws, weights[weights > 0]), cloud.effective, cloud.log_integral, evaluations
    )
