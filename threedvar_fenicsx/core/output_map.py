"""How named outputs are made of affine terms."""

from collections.abc import Sequence

import numpy as np

from .arrays import Array
from .coefficients import Coefficients
from .expressions import Tree


class OutputMap:
    """Term t, times its coefficient ``trees[t]``, adds to the output ``owners[t]``."""

    def __init__(self, names: Sequence[str], trees: Sequence[Tree], owners: Sequence[int]) -> None:
        self.names, self.owners = list(names), list(owners)
        self.coefficients = Coefficients(trees)
        self._selection = np.eye(len(names))[self.owners]

    def __call__(self, mu: Array) -> Array:
        """The matrix that takes a row of the terms' values to a row of outputs; or a stack."""
        return self.coefficients(mu)[..., None] * self._selection
