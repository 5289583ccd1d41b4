"""Inf-sup constants of small spaces of states, for many parameters at once."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import EPS, Array, Indices, Mask
from .response import RANK_TOLERANCE

#: The span for two parameters leaves out directions in which their spaces differ by less.
PAIR_TOLERANCE = 1e-3
_UNSEEN = 1e-13  # a β² that is only the eigensolver's round-off
_FAINT = 1e-7  # a relative change of state below which the reduced model's own error decides


class Span(NamedTuple):
    """``mixing @ vectors`` is an orthonormal basis of their span, with zero rows to fill up."""

    mixing: Array
    kept: Mask

    @classmethod
    def of(cls, vectors: Array) -> "Span":
        """The span of the rows, for each matrix in a stack."""
        left, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
        return cls.scaled(left, sizes, RANK_TOLERANCE)

    @classmethod
    def of_pair(cls, first: Array, second: Array) -> "Span":
        """The joint span of two sets of orthonormal rows, one stacked on the other."""
        both = np.concatenate([first, second], axis=-2)
        squares, left = np.linalg.eigh(both @ both.mT)
        return cls.scaled(left, np.sqrt(np.abs(squares)), PAIR_TOLERANCE)

    @classmethod
    def scaled(cls, left: Array, sizes: Array, rtol: float) -> "Span":
        """The span of vectors with these left singular vectors and values."""
        kept = sizes > rtol * sizes.max(axis=-1, keepdims=True)
        return cls(left.mT / np.where(kept, sizes, np.inf)[..., None], kept)

    def take(self, which: int | Indices) -> "Span":
        return Span(self.mixing[which], self.kept[which])

    def seen_gram(self, seen: Array) -> Array:
        """The Gram matrix of the basis projected on T, given the vectors' coordinates in T."""
        projected = self.mixing @ seen
        return projected @ projected.mT + ~self.kept[..., None] * np.eye(self.kept.shape[-1])

    def beta(self, seen: Array) -> Array:
        """The least share of any state in the span that the sensors see."""
        square = np.linalg.eigvalsh(self.seen_gram(seen))[..., 0]
        return np.sqrt(np.where(square > _UNSEEN, square, 0.0))

    def beta_lower_bound(self, seen: Array, errors: Array) -> Array:
        """A bound (1 − ε) β − ε for the exact states, from the paper's section 5.1.

        Any combination of the rows of ``errors`` must be at least as long as the error in that
        combination of the vectors.
        """
        relative = np.linalg.matrix_norm(self.mixing @ errors, ord=2)
        epsilon = relative / np.maximum(1 - relative, EPS)
        bound = np.maximum((1 - epsilon) * self.beta(seen) - epsilon, 0.0)
        whole = self.kept.sum(axis=-1) == errors.shape[-2]
        return np.where(whole & (epsilon < 1), bound, 0.0)


def error_rows(residuals: Array, slack: Array) -> Array:
    """Rows for :meth:`Span.beta_lower_bound` that cover both parts: a + b ≤ √2 √(a² + b²)."""
    return 2**0.5 * np.concatenate([residuals, slack], axis=-1)


def pair_basis(states: Array) -> Array:
    """Orthonormal rows for the best-knowledge state, which is the first row, and the others."""
    sizes = np.linalg.norm(states, axis=-1, keepdims=True)
    sizes[..., 1:, :] = sizes[..., 1:, :].max(axis=-2, keepdims=True)
    scaled = states / np.where(sizes > 0, sizes, 1.0)
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return Span.scaled(left, values, _FAINT).mixing @ scaled


def pair_beta(first: Array, second: Array, observe: Array) -> float:
    """β_T(μ, ν) from the states at both, in coordinates that ``observe`` takes to those of T."""
    bases = pair_basis(first), pair_basis(second)
    return float(Span.of_pair(*bases).beta(np.vstack(bases) @ observe))
