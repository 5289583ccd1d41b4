"""A posterior's fields for ParaView."""

import numpy as np

from ..core.arrays import Array
from ..core.files import FilePath
from ..inference.bayes.posterior import Posterior
from ..inference.bayes.steady import SteadyEvidence
from ..inference.response import Response
from .reduced_response import ReducedResponse
from .reduced_system import ReducedSystem
from .vtu import with_spread, write_correction, write_field


def write_posterior(path: FilePath, system: ReducedSystem, answer: Posterior) -> None:
    """Means and standard deviations. They are found in the reduced bases, and only then drawn."""
    evidence = answer.findings.evidence
    source = evidence.system
    if not isinstance(evidence, SteadyEvidence):
        raise ValueError("A file holds one state. Give the posterior of one set of readings.")
    if not isinstance(source, ReducedSystem) or source.fingerprint != system.fingerprint:
        raise ValueError("Expected this very model's posterior, not a truth's or another model's.")
    field, size = system.contents.state_field(), system.projection.b.shape[1]
    state, correction = (
        evidence.moments(*answer.findings.thinned(["state"]), table)
        for table in (_coordinates, lambda _: np.eye(1 + size, size, -1))
    )
    inner, lifted = np.hsplit(state, [len(field.basis)])
    write_field(
        path, field, with_spread("state", field, inner @ field.basis + lifted @ field.offsets)
    )
    write_correction(path, system.contents, correction)


def _coordinates(response: Response) -> Array:
    """Those in Y_R, and then those of the Dirichlet lifting."""
    assert isinstance(response, ReducedResponse)
    lifts = np.zeros((*response.states.shape[:-1], response.theta_g.shape[-1]))
    lifts[..., 0, :] = response.theta_g
    return np.concatenate([response.states, lifts], axis=-1)
