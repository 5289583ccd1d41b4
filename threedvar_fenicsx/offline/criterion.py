"""What placement maximises: the least share β of a state that the sensors see."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..core.arrays import Array, Indices, row_norms
from ..core.greedy import WorstCase
from ..distributed.parallel import shared
from ..inference.spans import Span, pair_basis

_CHUNK = 1024  # pairs handled at once
_TIE = 1e-6  # relative; values this close count as equal, so that round-off decides nothing


class WorstSeen(NamedTuple):
    """The least β, the span where it occurs, and that span's vectors."""

    beta: float
    span: Span
    vectors: Array


class Singles:
    """The spaces Y_μ of the training parameters."""

    def __init__(self, states: Array) -> None:
        self.states, self.span = states, Span.of(states)

    def worst(self, observe: Array) -> WorstSeen:
        betas = self.span.beta(self.states @ observe)
        index = int(np.argmax(betas <= betas.min() * (1 + _TIE)))
        return WorstSeen(float(betas[index]), self.span.take(index), self.states[index])


class Pairs:
    """The joint spaces of all pairs. β never falls, so few pairs need a second look."""

    def __init__(self, comm: MPI.Comm, states: Array, units: Array) -> None:
        self._bases = pair_basis(states)
        first, second = np.triu_indices(len(states))
        # Far apart first: while many pairs tie at β = 0, those differ most.
        order = np.argsort(-row_norms(units[first] - units[second]).round(9), kind="stable")
        self._pairs = np.column_stack([first, second])[order]
        width = 2 * states.shape[1]
        self._spans = Span(
            np.empty((len(order), width, width)), np.zeros((len(order), width), bool)
        )
        self._cases = WorstCase(shared(comm, self._negated_betas), len(order), batch=256)
        self._cases.known[:] = 0

    def _negated_betas(self, indices: Indices) -> Array:
        betas = []
        for start in range(0, len(indices), _CHUNK):
            chunk = indices[start : start + _CHUNK]
            if len(new := chunk[~self._spans.kept[chunk].any(axis=1)]):
                span = Span.of_pair(*(self._bases[side] for side in self._pairs[new].T))
                self._spans.mixing[new], self._spans.kept[new] = span
            seen = self._seen[self._pairs[chunk]].reshape(len(chunk), -1, self._seen.shape[-1])
            betas.append(self._spans.take(chunk).beta(seen))
        return -np.concatenate(betas)

    def worst(self, observe: Array) -> WorstSeen:
        self._seen = self._bases @ observe
        self._cases.invalidate()
        index = self._cases.find()
        bases = self._bases[self._pairs[index]]
        return WorstSeen(
            abs(float(self._cases.known[index])), Span.of_pair(*bases), np.vstack(bases)
        )


def least_seen(worst: WorstSeen, observe: Array, variant: str) -> Array:
    """Orthonormal states for the next sensor to see.

    While there are fewer sensors than states, a whole subspace is unseen. It is taken as one, so
    that no arbitrary choice of a vector in it decides.
    """
    _, span, vectors = worst
    basis = span.mixing @ vectors
    if variant == "collective":
        return basis
    squares, directions = np.linalg.eigh(span.seen_gram(vectors @ observe))
    return directions[:, squares <= squares[0] * (1 + 10 * _TIE) + _TIE**2].T @ basis
