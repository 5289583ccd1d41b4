"""A posterior's fields in the reduced bases, for drawing."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..inference.bayes.posterior import Posterior
from ..inference.bayes.steady import SteadyEvidence
from ..inference.response import Response
from .reduced_response import ReducedResponse
from .reduced_system import ReducedSystem


class Spreads(NamedTuple):
    """Each has its mean in row 0, and below that a root R of its covariance RᵀR.

    Attributes:
        state: As finite-element vectors.
        correction: In the coordinates of U_R.
    """

    state: Array
    correction: Array


def spreads(system: ReducedSystem, answer: Posterior) -> Spreads:
    """For a posterior of this model."""
    evidence = answer.findings.evidence
    is_reduced = isinstance(source := evidence.system, ReducedSystem)
    if not isinstance(evidence, SteadyEvidence):
        raise ValueError("A file holds one state. Give the posterior of one set of readings.")
    if not is_reduced or source.fingerprint != system.fingerprint:
        raise ValueError("Expected this very model's posterior, not a truth's or another model's.")
    field, size = system.contents.state_field(), system.projection.b.shape[1]
    state, correction = (
        evidence.moments(*answer.findings.thinned(["state"]), table)
        for table in (_coordinates, lambda _: np.eye(1 + size, size, -1))
    )
    count = len(field.basis)
    return Spreads(state[:, :count] @ field.basis + state[:, count:] @ field.offsets, correction)


def _coordinates(response: Response) -> Array:
    """Those in Y_R, and then those of the Dirichlet lifting."""
    assert isinstance(response, ReducedResponse)
    lifts = np.zeros((*response.states.shape[:-1], response.theta_g.shape[-1]))
    lifts[..., 0, :] = response.theta_g
    return np.concatenate([response.states, lifts], axis=-1)
