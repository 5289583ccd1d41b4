"""The sampler: importance sampling where it can follow the density, and particles beyond."""

import logging
import math

import numpy as np

from ...core.arrays import Array
from ...core.greedy import progress
from .importance import importance_sample
from .particles import move_particles
from .weights import Cloud, Target

logger = logging.getLogger(__name__)

_LEAST_PARTICLES = 1000  # for a local fit in ten dimensions
_BATCH = 256  # points between two updates of the progress bar


def sample(
    target: Target, dimension: int, aim: int, rng: np.random.Generator, show: bool
) -> tuple[Cloud, int]:
    """About ``aim`` effective samples of the target, and the number of its evaluations.

    The caller has to look at the cloud's ``effective``: it is lower where the sampling has failed.
    """
    if dimension == 0:  # what the target keeps with each point may still be random
        records = target(points := np.empty((2 * aim, 0)))
        log_weights = records[:, 0] - math.log(len(points))
        return Cloud(points, records, log_weights, 1.0, len(points)), 1

    evaluations = 0
    with progress("Sampling the posterior", show, unit="solves") as bar:

        def counted(points: Array) -> Array:
            nonlocal evaluations
            records = []
            for batch in np.array_split(points, math.ceil(len(points) / _BATCH)):
                records.append(target(batch))
                bar.update(len(batch))
            evaluations += len(points)
            return np.vstack(records)

        cloud = importance_sample(counted, dimension, aim, rng)
        if cloud.power < 1 or cloud.effective < aim / 2:
            cloud = move_particles(counted, cloud, max(aim, _LEAST_PARTICLES), rng)
    if show:
        logger.info("Posterior: %d solves, %d effective samples", evaluations, cloud.effective)
    return cloud, evaluations
