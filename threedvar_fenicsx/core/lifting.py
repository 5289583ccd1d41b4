"""The Dirichlet lifting Σ θ_g(μ) lift_g, as far as the offline and the online phase share it.

A state is its lifting plus a vector of Y. Each argument is for one μ, or has a row per μ.
"""

import numpy as np

from .arrays import Array, Numbers


def source_coefficients(f: Array, g: Array, a: Array) -> Array:
    """Those of the source: of the terms of f, and then of each −a_q(lift_g, ·), with q fastest."""
    if not g.shape[-1]:
        return f
    products = g[..., :, None] * a[..., None, :]
    return np.concatenate([f, products.reshape(*products.shape[:-2], -1)], axis=-1)


def lift_norm(g: Array, gram: Array) -> Numbers:
    """The norm of the lifting, from the inner products of its terms."""
    return np.abs(np.vecdot(g.dot(gram), g)) ** 0.5 if len(gram) else 0.0
