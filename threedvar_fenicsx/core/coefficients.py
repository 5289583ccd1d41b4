"""The coefficients θ(μ) of an affine expansion."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .expressions import Tree, differentiate, evaluator, leaves


class Interpolated(NamedTuple):
    """The coefficients of an empirical interpolant: ``tree`` at its points, times ``mixing``."""

    tree: Tree
    fields: Array  # the tree's fields at the interpolation points, one per row
    mixing: Array


class Coefficients:
    """One coefficient per tree, followed by those of the interpolants."""

    def __init__(self, trees: Iterable[Tree], interpolated: Iterable[Interpolated] = ()) -> None:
        self.trees = tuple(trees)
        self.interpolated = tuple(interpolated)
        self._exact = [evaluator(tree) for tree in self.trees]
        self._at_points = [evaluator(block.tree) for block in self.interpolated]
        self._uses = [set(leaves(tree, "parameter")) for tree in self.trees]
        self._constant: Array | None = None  # most forms but a hold no parameter
        if not self.interpolated and not any(self._uses):
            self._constant = self(np.empty(0))
            self._constant.flags.writeable = False

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Coefficients, (self.trees, self.interpolated)  # the evaluators do not pickle

    def __len__(self) -> int:
        return len(self.trees) + sum(len(block.mixing) for block in self.interpolated)

    def __call__(self, mu: Array) -> Array:
        """θ at one parameter vector, or at each row of ``mu``."""
        if mu.ndim == 1:
            if self._constant is not None:
                return self._constant
            theta = np.array([function(mu, ()) for function in self._exact])
            if not self.interpolated:
                return theta
        else:
            theta = np.empty((len(mu), len(self.trees)))
            for q, function in enumerate(self._exact):
                theta[:, q] = function(mu.T, ())
        blocks = [
            function(mu.T[..., None], block.fields) @ block.mixing
            for function, block in zip(self._at_points, self.interpolated, strict=True)
        ]
        return np.concatenate([theta, *blocks], axis=-1)

    def jacobian(self, mu: Array) -> Array:
        """∂θ/∂μ, with a row per parameter. Zero stands for a slope that is not finite."""
        rows = np.zeros((len(mu), len(self)))
        if self._constant is not None:
            return rows
        with np.errstate(all="ignore"):
            for q, tree in enumerate(self.trees):
                for index in self._uses[q]:
                    rows[index, q] = differentiate(tree, index, mu, ())[1] or 0.0
            start = len(self.trees)
            for tree, fields, mixing in self.interpolated:
                for index, row in enumerate(rows):
                    slope = differentiate(tree, index, mu, fields)[1]
                    if slope is not None:
                        row[start : start + len(mixing)] = (slope * np.ones(len(mixing))) @ mixing
                start += len(mixing)
        rows[~np.isfinite(rows)] = 0.0
        return rows
