"""Choosing from many candidate sensors without one solve for each."""

import numpy as np
from scipy.linalg import solve_triangular

from ..core.arrays import Array, first_largest, row_norms
from ..model.sensors import Sensors
from ..truth.discretisation import Discretisation
from ..truth.observation import Functionals

_TIE = 1e-6
_INDEPENDENT = 1e-3  # a candidate's least relative distance from the span of those chosen
_MARGIN = 1e-5  # keeps the estimate of a squared norm below the true one, despite round-off
_UNSEEN = 1e-7  # a score that is round-off


class Library:
    """Candidates, their dual norms as far as they are known, and the space T of those chosen.

    A candidate's score is divided by its dual norm. Each norm that is computed also gives a
    column of G X⁻¹ Gᵀ, and a partial Cholesky factor of these bounds all other norms from below.
    So only the candidates that can still win are ever solved for.

    Attributes:
        chosen: The indices of the chosen sensors.
    """

    def __init__(self, problem: Discretisation, sensors: Sensors, basis: Array) -> None:
        self._problem, self._functionals = problem, Functionals(problem, sensors)
        self.chosen: list[int] = []
        self._on_basis = self._functionals.read(basis)
        self._useless = self._functionals.blind.copy()
        self._columns: dict[int, Array] = {}
        self._factor = np.empty((0, len(sensors)))
        self._from_basis = np.sum(self._on_basis**2, axis=0)
        self._on_T = np.empty((0, len(sensors)))  # every candidate on an orthonormal basis of T

    @property
    def observe(self) -> Array:
        """The matrix from coordinates in the reduced basis to those of the projection on T."""
        triangle = self._on_T[:, self.chosen]
        return solve_triangular(triangle, self._on_basis[:, self.chosen].T, trans="T").T

    def _compute(self, indices: list[int]) -> None:
        riesz, functionals = self._problem.riesz, self._functionals
        columns = functionals.read(riesz.solve(functionals.rows(indices)))
        for index, column in zip(indices, columns, strict=True):
            self._columns[index] = column
            if (row := _next_row(self._factor, column, index)) is not None:
                self._factor = np.vstack([self._factor, row])

    def choose(self, index: int) -> bool:
        """Add a candidate to T, unless it is as good as in it."""
        if index not in self._columns:
            self._compute([index])
        self._useless[index] = True
        if (row := _next_row(self._on_T, self._columns[index], index)) is None:
            return False
        self._on_T = np.vstack([self._on_T, row])
        self.chosen.append(index)
        return True

    def choose_best(self, states: Array) -> bool:
        """Add the candidate that sees most of what T misses of the states, if any sees some."""
        values = row_norms((states @ self._on_basis - states @ self.observe @ self._on_T).T)
        while True:
            squares = np.maximum(self._from_basis, np.sum(self._factor**2, axis=0)) * (1 - _MARGIN)
            for index, column in self._columns.items():
                squares[index] = column[index]
            scores = np.where(self._useless, 0, values / np.sqrt(squares + np.finfo(float).tiny))
            known = np.zeros(len(scores), dtype=bool)
            known[list(self._columns)] = True
            level = max(scores[known].max(initial=0) * (1 - 2 * _TIE), _UNSEEN)
            if len(rivals := np.flatnonzero(~known & (scores > level))):
                self._compute([int(rivals[scores[rivals].argmax()])])
            elif level == _UNSEEN:
                return False
            elif self.choose(first_largest(scores * known, _TIE)):
                return True


def _next_row(factor: Array, column: Array, index: int) -> Array | None:
    """The next row of a Cholesky factor, pivoting on ``index``; None if that pivot is too weak."""
    rest = column - factor[:, index] @ factor
    return rest / rest[index] ** 0.5 if rest[index] > _INDEPENDENT**2 * column[index] else None
