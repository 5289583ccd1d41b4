"""The states that A(μ) shrinks most. They bound β from above, and lead to where it vanishes."""

import numpy as np
from scipy.optimize import least_squares

from ..core.arrays import TINY, Array, row_norms
from ..distributed.basis import Basis
from ..truth.discretisation import Forward
from ..truth.natural_product import uneven_load
from ..truth.singular_values import Weakest, weakest
from ..truth.singularity import singular
from .term_spectra import Spectra

_NEAREST = 8  # states, whose span gives the upper bounds
_DISTINCT = 1e-6  # the least share of a state that must lie outside the span of the others
_RESOLVED = 4.0  # times the resolution, which β must exceed for a bound to be of use
_FALL = 2.0  # in β, that a step towards a singular parameter must bring
_NEW = 1e-12  # the least relative part of an image outside the others that is more than round-off
_INSET = 1e-3  # of the box; at a wall, the search's first steps would be too short to count
_ROUND_OFF = 1e-15  # as a tolerance of the search, which must land on a singular parameter


class WeakestStates:
    """Computes them at given parameters, and remembers them.

    Attributes:
        forward: The solver for A.
    """

    def __init__(self, spectra: Spectra) -> None:
        self._spectra, self._problem = spectra, spectra.problem
        self.forward = Forward(spectra.problem, spectra.whole, direct=True)
        self._load = uneven_load(spectra.problem.Y)
        self._places: list[Array] = []
        self._vectors: list[Array] = []

    def at(self, mu: Array) -> Weakest:
        """The state at ``mu``. A form that round-off cannot tell from singular is refused."""
        spectra, problem, solver = self._spectra, self._problem, self.forward.at(mu)
        state = weakest(problem.riesz, solver, self._load)
        if not state.value > _RESOLVED * np.abs(spectra.theta(mu)) @ spectra.resolutions:
            raise singular(problem.Y, solver.matrix, problem.box.describe(mu))
        self._places.append(problem.box.to_unit(mu))
        self._vectors.append(state.vector)
        return state

    def upper_bounds(self, thetas: Array, near: Array) -> Array:
        """For each row of coefficients, the least ‖Av‖ among the states found near a parameter."""
        problem, basis = self._problem, Basis(self._problem.Y)
        distances = row_norms(np.array(self._places) - problem.box.to_unit(near)).round(9)
        nearest = np.argsort(distances, kind="stable")[:_NEAREST]
        basis.add(np.array([self._vectors[index] for index in nearest]), _DISTINCT)
        images = Basis(problem.Y).add(problem.riesz.solve(self._images(basis.rows)), _NEW)
        rows = np.tensordot(thetas, images.reshape(thetas.shape[1], len(basis), -1), 1)
        # The eigenvector is accurate enough, but not the eigenvalue, which is a square.
        least = np.linalg.eigh(rows @ rows.mT).eigenvectors[:, None, :, 0]
        return np.maximum(row_norms((least @ rows)[:, 0]), TINY)

    def hunt(self, mu: Array, state: Weakest) -> Array:
        """Follow β downhill by Newton's method, and give the parameter where that ends.

        No sample of the box would hit a resonance. This does, in a few steps, and :meth:`at` then
        refuses it.
        """
        while len(mu) and (target := self._root(mu, state)) is not None:
            if not (found := self.at(target)).value * _FALL < state.value:
                break
            mu, state = target, found
        return mu

    def _root(self, mu: Array, state: Weakest) -> Array | None:
        """Where (A(·)v, A(μ)v) comes nearest to zero, unless it hardly falls."""
        problem, theta, box = self._problem, self._spectra.theta, self._problem.box
        images = self._images(state.vector[None])
        shares = problem.Y.dot(images, problem.riesz.solve(theta(mu) @ images)) / state.value**2
        result = least_squares(
            lambda x: theta(box.from_unit(x)[None]) @ shares,
            np.clip(box.to_unit(mu), _INSET, 1 - _INSET),
            bounds=(0, 1),
            xtol=_ROUND_OFF,
            gtol=_ROUND_OFF,
        )
        return box.from_unit(result.x) if abs(result.fun[0]) * _FALL < 1 else None

    def _images(self, vectors: Array) -> Array:
        return np.vstack([self._problem.Y.apply(A, vectors) for A in self._spectra.whole.terms])
